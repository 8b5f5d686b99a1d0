"""`run_kserver`: requests for named points."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from bob_jax import kserver
from bob_jax._xla.programs import cpu_by_default
from bob_jax.analysis import bounds
from bob_jax.api.comparison import Comparison, Path, compare, labelled, numbered_rounds
from bob_jax.api.metrics import Metric, from_distances, from_points
from bob_jax.api.names import Algorithms, Maker, choose, name_baseline
from bob_jax.api.progress import watched
from bob_jax.api.promises import IntervalBounds, Promise, bob_promises, bound_at, budget_from
from bob_jax.api.request import Request
from bob_jax.api.seeds import default_seeds, fork
from bob_jax.combiners.bob import LARGEST_BUDGET, default_budget
from bob_jax.combiners.members import extra_members
from bob_jax.core.runner import decisions_by_chunk
from bob_jax.core.validate import as_members, check_count
from bob_jax.core.windows import default_lengths
from bob_jax.errors import InputError
from bob_jax.io.grid import name_of
from bob_jax.io.messages import listing, quote
from bob_jax.io.tables.metrics import Requests, as_distances
from bob_jax.io.tables.points import as_points
from bob_jax.kserver import Dispatcher, Space
from bob_jax.kserver.configurations import MAX_CONFIGURATIONS, check_listable, count_configurations
from bob_jax.kserver.optimum import falling_optima
from bob_jax.kserver.space import CHUNK
from bob_jax.kserver.tree.descent import check_time, seconds_for_a_request
from bob_jax.report.result import Result

PEERS: dict[str, Maker] = {
    "work-function": lambda _: kserver.WorkFunction(),
    "greedy": lambda _: kserver.Greedy(),
    "harmonic": kserver.Harmonic,
    "tree": kserver.tree_descent,
    "double-coverage": lambda _: kserver.DoubleCoverage(),
}
NAMES = ("baseline", "bob", "bob-strict", "paper", "paper-tuned", "paper-adaptive", *PEERS)

_SECONDS_IN_A_UNIT = 1e-6

_MOST_MEMBERS = 2**62
"""The bounds cap the number of members at this value, so that the number fits a float32."""


@dataclass(frozen=True, kw_only=True)
class _Request(Request):
    """The keywords of `run_kserver` that say what to run, with their defaults filled in. The baseline is a `Maker`."""

    servers: int  # perhaps more than there are points
    baseline_name: str

    @property
    def names(self) -> set[str | None]:
        """The names of the algorithms to run."""
        makers = dict.fromkeys(NAMES, self.baseline)  # Only the keys matter here.
        return {chosen.name for chosen in choose(self.algorithms, makers).values()}


def _find_points(wanted: Requests, names: Sequence[str]) -> np.ndarray:
    """The numbers [T] of the `wanted` points among the `names`."""
    found = pd.Index(names).get_indexer(pd.Index(wanted.names))
    unknown = np.flatnonzero(found < 0)
    if unknown.size:
        first = int(unknown[0])
        raise InputError(
            f"{wanted.place}{wanted.lines[first]}: {quote(wanted.names[first])} is not one of the points "
            f"({listing(names)})"
        )
    return found


def _find_starts(start: Any, names: Sequence[str], servers: int) -> list[int]:
    """The numbers of the starting points: one for all servers, or one for each. A tuple may name one point."""
    if start is None:
        return [0]
    if isinstance(start, Mapping | set | frozenset):
        raise InputError(f"start must be a point, or a list with one for each server, not a {type(start).__name__}")
    is_one = (
        isinstance(start, str)
        or not isinstance(start, Iterable)
        or getattr(start, "ndim", None) == 0
        or (isinstance(start, tuple) and name_of(start) in names)
    )
    wanted = [name_of(each) for each in ([start] if is_one else start)]
    if len(wanted) not in (1, servers):
        raise InputError(
            f"there are {len(wanted)} starts for {servers} servers; give --start once for all, or once for each"
        )
    return _find_points(Requests(names=wanted, lines=[""] * len(wanted), place="the start"), names).tolist()


def _as_requests(requests: Any) -> Requests:
    if isinstance(requests, Requests):
        return requests
    listed = requests.to_pylist() if hasattr(requests, "to_pylist") else requests
    names = [name_of(request) for request in listed]
    if not names:
        raise InputError("there are no requests")
    return Requests(names, lines=range(1, len(names) + 1))


def _metric_of_distances(distances: Any, repair: bool, **columns: Any) -> Metric:
    """The metric of the `distances`, not yet measured. Refuses the keywords `columns`, which are only for points."""
    for name, value in columns.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} needs --points")
    return from_distances(as_distances(distances), wanted=None, repair=repair)


def _check_configurations(num_points: int, starts: list[int], asked: _Request) -> None:
    """Refuse an algorithm that needs more configurations than fit, before any distance is measured."""
    needing_them = {"paper", "paper-tuned", "paper-adaptive", "work-function"}
    if asked.baseline_name == "work-function":
        needing_them |= {"baseline", "bob", "bob-strict"}
    if asked.names & needing_them:
        check_listable(num_points, asked.servers, starts)


def _makers(budget: float, asked: _Request) -> dict[str, Maker]:
    return {
        **asked.bob_makers(kserver.bob, asked.baseline, budget=budget, members=asked.members),
        "paper": lambda key: kserver.paper(fork(key), baseline=asked.baseline(key)),
        "paper-tuned": lambda key: kserver.paper_tuned(fork(key), budget=budget, baseline=asked.baseline(key)),
        "paper-adaptive": kserver.paper_adaptive,
        **PEERS,
    }


def _count_members(space: Space, sequence: np.ndarray, own: Sequence[Dispatcher]) -> float:
    """Return the number of members that the bounds use.

    There is one for each configuration, plus the extra members that the user's algorithms `own` count as.
    """
    count = space.num_configurations
    for member in as_members(own):
        problem, learner = space._build(member, horizon=len(sequence), observations=sequence)
        count += extra_members(problem, [learner], num_options=0)
    return float(min(count, _MOST_MEMBERS))


def _promises(space: Space, sequence: np.ndarray, budget: float, asked: _Request) -> dict[str, Promise]:
    """What is proved of each algorithm, by name. The bounds are worked out in `space.unit`."""
    rounds = len(sequence)
    unit = space.unit
    diameter = space.servers / 2
    count = _count_members(space, sequence, asked.members)

    def capped(bound: Any, *parameters: float, entry: float = 0.0) -> IntervalBounds:
        """Turn `bound` into a function of the intervals' lengths, in the user's units.

        `entry` is added once for each interval. The result is capped at half a unit per request, because no request
        costs more than the largest distance, which is half of `space.unit`.
        """
        return lambda lengths: unit * np.fmin(bound_at(bound, lengths, count, *parameters) + entry, lengths / 2)

    budget_in_units = min(budget / unit, LARGEST_BUDGET)
    max_cost = 1.0
    return {
        **bob_promises(
            budget, asked.tolerance, capped(bounds.kserver_interval, space.servers, rounds, budget_in_units)
        ),
        "paper": Promise(
            budget_from(bounds.member_prefix, unit, rounds, diameter),
            capped(bounds.member_interval, diameter, rounds, diameter, entry=diameter),
        ),
        "paper-tuned": Promise(
            budget, capped(bounds.tuned_member_interval, diameter, rounds, budget_in_units, max_cost, entry=diameter)
        ),
        "paper-adaptive": Promise(budget=None, bounds=capped(bounds.paper_interval, diameter, rounds, entry=diameter)),
    }


def _comparison(space: Space, sequence: np.ndarray, names: Sequence[str], asked: _Request) -> Comparison:
    rounds = len(sequence)
    chunks = -(-rounds // CHUNK)
    budget = asked.budget
    if budget is None:
        budget = float(default_budget(space.servers / 2) * 2 * space.distances.max())

    def play(algorithm: Dispatcher, key: Array, label: str) -> Path:
        by_chunk = decisions_by_chunk(algorithm, sequence, space)
        moved = np.concatenate(list(watched(by_chunk, chunks, label if asked.progress else None)))
        origins = space.origins(sequence, moved)
        return Path.certain(space.distances[origins, sequence], choices=origins)

    def windows() -> list[np.ndarray]:
        return space._best_by_window(sequence, default_lengths(rounds)) if space.listable else []

    return Comparison(
        makers=_makers(budget, asked),
        play=play,
        promises=_promises(space, sequence, budget, asked),
        windows=windows,
        choice_labels=names,
        chunks=chunks,
    )


def _count_seeds(space: Space, rounds: int, asked: _Request) -> int:
    """How many runs to average, by a rough estimate of their work. Refuses the tree algorithm if it is too slow."""
    runs_the_tree = "tree" in {asked.baseline_name, *asked.names}
    work_per_request = space.num_configurations / 20 if space.listable else space.servers**2
    if runs_the_tree:
        work_per_request += seconds_for_a_request(space) / _SECONDS_IN_A_UNIT
    seeds = default_seeds(asked.seeds, work=rounds * max(work_per_request, 10))
    if runs_the_tree:
        check_time(space, requests=rounds * seeds)
    return seeds


def _report(wanted: Requests, sequence: np.ndarray, metric: Metric, starts: list[int], asked: _Request) -> Result:
    """Run the algorithms and build the result. `sequence` [T] has the numbers of the `wanted` points."""
    distances, metric_notes = metric.measure()
    space = Space(distances, asked.servers, starts)
    rounds = len(sequence)
    comparison = _comparison(space, sequence, metric.names, asked)
    outcomes = compare(comparison, asked.algorithms, seed=asked.seed, seeds=_count_seeds(space, rounds, asked))

    notes = [*wanted.notes, *metric_notes]
    try:
        optimum = min(watched(falling_optima(space, sequence), space.servers, "optimum" if asked.progress else None))
    except InputError as error:
        optimum = None
        notes.append(f"Not shown: {error}.")
    if not space.listable:
        notes.append(
            f"There are over {MAX_CONFIGURATIONS:,} ways to place the servers. So bob has its budget but no bound on "
            "intervals, and paper and the best fixed placement are left out."
        )
    settings = {
        "servers": int(asked.servers),
        "points": len(metric.names),
        "start": metric.names[space.start],
        "starts": [metric.names[int(each)] for each in space.starts],
        "baseline": asked.baseline_name,
        "tolerance": asked.tolerance,
        "metric": metric.kind,
        "coordinates": list(metric.coordinates),
    }
    return Result(
        problem="kserver",
        rounds=rounds,
        optimum=optimum,
        best_fixed=kserver.best_fixed(space, sequence) if space.listable else None,
        settings=settings,
        notes=tuple(notes),
        inputs=numbered_rounds(rounds).assign(request=labelled(sequence, metric.names)),
        **outcomes._asdict(),
    )


@cpu_by_default
def run_kserver(
    requests: Sequence[Any],
    servers: int,
    *,
    points: Any = None,
    metric: str | None = None,
    coordinates: Sequence[str] | str | None = None,
    name_column: str | None = None,
    distances: Any = None,
    repair: bool = False,
    start: Any = None,
    baseline: str | Dispatcher | None = None,
    budget: float | None = None,
    tolerance: float = 0.0,
    algorithms: Algorithms = None,
    members: Sequence[Dispatcher] = (),
    seed: int = 0,
    seeds: int | None = None,
    progress: bool = False,
) -> Result:
    """Compare algorithms that send one of k servers to each request.

    Args:
        requests: The names of the requested points [T].
        servers: The number of servers, k.
        points: Coordinates by name: a dict, a table or an array [n, axes].
        metric: For `points`: "l1", "l2" or "great-circle". By default great-circle km between latitudes and
            longitudes, and otherwise l2.
        coordinates: The columns of `points` to use. By default those that are named like coordinates.
        name_column: The column of `points` that names them. By default the one that the requests match.
        distances: Instead of `points`, a matrix [n, n]; as a DataFrame, with names.
        repair: Make a metric of `distances` that were measured.
        start: Where all servers begin, or a list with a point for each. By default the first point.
        baseline: An algorithm or its name. By default the work function algorithm or, where that does not fit, greedy.
        budget: How much further than the baseline `bob` may travel. By default 5·(k + 2) times the largest distance.
        tolerance: The budget grows by this share of what the baseline travels.
        algorithms: Names, or a mapping from your labels to names or algorithms. By default baseline, paper and bob.
        members: Your own algorithms, which `bob` follows when they do well.
        seed: For all random choices.
        seeds: How many runs to average. By default 8, and fewer on large inputs.
        progress: Show bars on a terminal.

    Returns:
        Each algorithm's distance and guarantees, and the yardsticks.

    Example:
        >>> run_kserver(list("bcb"), 2, points={"a": [0], "b": [1], "c": [3]}, algorithms="greedy").optimum
        4.0
    """
    wanted = _as_requests(requests)
    if (points is None) == (distances is None):
        raise InputError("give either points or a matrix of distances")
    if points is None:
        given = _metric_of_distances(distances, repair, coordinates=coordinates, name_column=name_column)
    elif repair:
        raise InputError("--repair needs --distances")
    else:
        found = as_points(points, set(wanted.names), coordinates=coordinates, name_column=name_column)
        given = from_points(found, metric)
    sequence = _find_points(wanted, given.names).astype(np.int32)
    check_count("the number of servers", servers)
    starts = _find_starts(start, given.names, servers)
    listable = count_configurations(len(given.names), servers, starts) <= MAX_CONFIGURATIONS
    if baseline is None:
        baseline = "work-function" if listable else "greedy"
    if algorithms is None and not listable:
        algorithms = ["baseline", "bob"]
    baseline_name, peer = name_baseline(baseline, PEERS)
    asked = _Request.of(locals() | {"baseline": peer})
    _check_configurations(len(given.names), starts, asked)
    return _report(wanted, sequence, metric=given, starts=starts, asked=asked)
