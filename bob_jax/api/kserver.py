"""`run_kserver`: requests for named points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from bob_jax import kserver
from bob_jax.analysis import bounds
from bob_jax.analysis.intervals import default_lengths
from bob_jax.api import compare
from bob_jax.api.compare import Algorithms, Contest, Maker, Path, Promise, fork
from bob_jax.api.metrics import named_distances, named_points
from bob_jax.combiners.recipes import LARGEST_BUDGET, default_budget
from bob_jax.core.validate import check_number
from bob_jax.errors import InputError
from bob_jax.io.grid import name_of
from bob_jax.io.messages import listing, quote
from bob_jax.kserver import Dispatcher, Space
from bob_jax.kserver.space import CHUNK
from bob_jax.report.result import Result

PEERS: dict[str, Maker] = {
    "work-function": lambda _: kserver.WorkFunction(),
    "greedy": lambda _: kserver.Greedy(),
    "double-coverage": lambda _: kserver.DoubleCoverage(),
}


def find_points(wanted: Sequence[Any], names: Sequence[str], places: Sequence[Any], what: str) -> np.ndarray:
    """The numbers of the `wanted` points. An unknown one is reported as `what`, formatted with its place."""
    found = pd.Index(names).get_indexer(pd.Index([name_of(name) for name in wanted]))
    for t in np.flatnonzero(found < 0)[:1]:
        raise InputError(f"{what}{places[t]}: {quote(wanted[t])} is not one of the points ({listing(names)})")
    return found


def _promises(space: Space, rounds: int, budget: float) -> dict[str, Promise]:
    unit, diameter, count = space.unit, space.servers / 2, float(min(space.num_configurations, 2**62))

    def capped(bound: Any, *parameters: float, entry: float = 0.0) -> Any:
        return lambda lengths: unit * np.fmin(compare.bound_at(bound, lengths, count, *parameters) + entry, lengths / 2)

    return {
        "bob": Promise(
            budget, capped(bounds.kserver_interval, space.servers, rounds, min(budget / unit, LARGEST_BUDGET))
        ),
        "bob-strict": compare.strict_promise(budget),
        "paper": Promise(
            compare.budget_from(bounds.member_prefix, unit, rounds, diameter),
            capped(bounds.member_interval, diameter, rounds, diameter, entry=diameter),
        ),
        "paper-adaptive": Promise(None, capped(bounds.paper_interval, diameter, rounds, entry=diameter)),
    }


def run_kserver(
    requests: Sequence[Any],
    servers: int,
    *,
    points: Any = None,
    metric: str = "l2",
    distances: Any = None,
    start: Any = None,
    baseline: str | Dispatcher | None = None,
    budget: float | None = None,
    algorithms: Algorithms = None,
    members: Sequence[Dispatcher] = (),
    seed: int = 0,
    seeds: int | None = None,
) -> Result:
    """Compare k-server algorithms on requests for `points` (a DataFrame, dict or array) or for rows of `distances`.

    The keywords are the flags of `bob-jax kserver`. All servers begin on `start`, by default the first point.

    >>> run_kserver(list("bcb"), 2, points={"a": [0], "b": [1], "c": [3]}, algorithms="greedy").optimum
    4.0
    """
    if (points is None) == (distances is None):
        raise InputError("give either points or a matrix of distances")
    names, matrix = named_points(points, metric) if distances is None else named_distances(distances)
    space = Space(matrix, servers, 0 if start is None else find_points([start], names, [""], "the start")[0])
    if not (wanted := list(requests)):
        raise InputError("there are no requests")
    sequence = space.points(find_points(wanted, names, range(1, len(wanted) + 1), "request "))
    rounds, notes = len(sequence), list[str]()
    budget = float(default_budget(space.servers / 2) * 2 * matrix.max()) if budget is None else budget
    check_number("the budget", budget)
    baseline_name, base = compare.name_baseline("work-function" if baseline is None else baseline, PEERS)

    def bob(key: Array, strict: bool = False) -> Dispatcher:
        return kserver.bob(fork(key), budget=budget, baseline=base(key), members=members, strict=strict)

    def play(algorithm: Dispatcher, *_: Any) -> Path:
        moved = kserver.simulate(algorithm, space, sequence)
        origins = space.origins(sequence, moved)
        return Path(space.distances[origins, sequence], None, origins, space.distances[origins, sequence])

    def windows() -> list[np.ndarray]:
        return space.best_by_window(sequence, default_lengths(rounds))

    makers: dict[str, Maker] = {
        "baseline": base,
        "bob": bob,
        "bob-strict": lambda key: bob(key, True),
        "paper": lambda key: kserver.paper(fork(key), baseline=base(key)),
        "paper-adaptive": kserver.paper_adaptive,
        **PEERS,
    }
    contest = Contest(
        makers, play, _promises(space, rounds, budget), windows if space.listable else list, names, -(-rounds // CHUNK)
    )
    work = rounds * max(min(space.num_configurations, 10**9) / 20, 10)
    outcomes = compare.compare(contest, algorithms, seed, compare.default_seeds(seeds, work))
    try:
        optimum = kserver.offline_optimum(space, sequence)
    except InputError as error:
        optimum, notes = None, [f"Not shown: {error}."]
    if not space.listable:
        notes.append("There are too many configurations to find the best fixed placement.")
    settings = {"servers": int(servers), "points": len(names), "start": names[space.start], "baseline": baseline_name}
    inputs = compare.numbered_rounds(rounds).assign(request=compare.labelled(sequence, names))
    best = kserver.best_fixed(space, sequence) if space.listable else None
    return Result("kserver", rounds, optimum, best, outcomes, settings, tuple(notes), inputs)
