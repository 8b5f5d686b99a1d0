"""`experiment`: every algorithm on every environment, at every point of a grid and with every seed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from bob_jax._xla.copies import forget_old_copies
from bob_jax._xla.tracing import untransformed
from bob_jax.api.progress import watched
from bob_jax.core.sweeps import mesh_of
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError
from bob_jax.experimentation.batches import Runs, Settings, groups_of
from bob_jax.experimentation.cases import Case, CaseMaker
from bob_jax.experimentation.fingerprints import Fingerprints
from bob_jax.experimentation.recipes import KEY, grid_points, hashable
from bob_jax.experimentation.store import Store
from bob_jax.experimentation.trials import FIGURES, Metrics
from bob_jax.io.messages import FilePath, quote

LABELS = ("algorithm", "environment", "seed")
ROUND = "round"
ERROR = "error"
NOTED_LABELS = "bob_jax.labels"
"""The key in a frame's `attrs` that lists the columns which identify a run."""

_MOST_SEED = 2**31 - 1


def _check_names(grid: Any, metrics: Any, *, keeps_errors: bool) -> None:
    """Check the names in the grid and the metrics, each of which becomes a column of the result.

    The grid may use the name "moves". The built-in column of that name is then left out.
    """
    taken = {*LABELS, ROUND, KEY, *FIGURES, *[ERROR] * keeps_errors} - {"moves"}
    for what, given, values in (("grid", grid, "lists of values"), ("metrics", metrics, "functions")):
        if not isinstance(given, Mapping):
            raise InputError(f"the {what} must be a dict from names to {values}, not {type(given).__name__}")
        for name in given:
            if not isinstance(name, str) or name in taken:
                raise InputError(f"the {what} cannot have the name {quote(name)}; choose another")
        taken |= {*given, "moves"}
    for name, metric in metrics.items():
        if not callable(metric):
            raise InputError(f"the metric {quote(name)} must be a function of the records and the observations")


def _check_named(what: str, given: Any) -> None:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"the {what} must be a dict from your names to them, with at least one entry")


def _as_seeds(seeds: int | Iterable[int]) -> np.ndarray:
    if not isinstance(seeds, Iterable):
        check_count("seeds", seeds)
        return np.arange(seeds, dtype=np.uint32)
    listed = list(seeds)
    for seed in listed:
        check_count("a seed", seed, least=0)
    if not listed or len(set(listed)) < len(listed) or max(listed) > _MOST_SEED:
        raise InputError(f"there must be at least one seed, each only once, and none above {_MOST_SEED:,}")
    return np.array(listed, np.uint32)


def _frame(runs: dict[tuple[Any, Case], Runs], settings: Settings) -> pd.DataFrame:
    """A row for each algorithm, case, seed and mark, with all columns."""
    seeds = settings.seeds.astype(int)
    counts = [len(seeds) * len(each.marks) for each in runs.values()]

    def by_run(labels: Iterable[Any]) -> Any:
        return pd.Series(list(labels)).array.repeat(counts)

    cases = [case for _, case in runs]
    columns = {
        "algorithm": by_run(name for name, _ in runs),
        "environment": by_run(case.environment_name for case in cases),
        "seed": np.concatenate([seeds.repeat(len(each.marks)) for each in runs.values()]),
        **{name: by_run(case.point.labels[name] for case in cases) for name in cases[0].point.labels},
        ROUND: np.concatenate([np.tile(each.marks, len(seeds)) for each in runs.values()]).astype(int),
    }
    names = [*FIGURES, *dict(settings.metrics.functions)]
    figures = np.concatenate([each.figures.reshape(-1, len(names)) for each in runs.values()])
    has_no_baseline = np.repeat([not case.knows_baseline for case in cases], counts)
    for name in ("excess", "worst_excess"):
        figures[has_no_baseline, names.index(name)] = np.nan
    for name, column in zip(names, figures.T, strict=True):
        columns.setdefault(name, column)
    if settings.keeps_errors:
        columns[ERROR] = np.concatenate([each.errors.repeat(len(each.marks)) for each in runs.values()])
    return pd.DataFrame(columns)


def experiment(
    algorithms: Mapping[Any, Any],
    environments: Mapping[Any, Any],
    *,
    grid: Mapping[str, Any] | None = None,
    seeds: int | Iterable[int] = 8,
    problem: Any = None,
    baseline: Any = None,
    curves: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    metrics: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    errors: Literal["raise", "keep"] = "raise",
    store: FilePath | None = None,
) -> pd.DataFrame:
    """Run every algorithm on every environment, at every point of a grid and with every seed.

    An algorithm, an environment, the problem and the baseline may each be a function of `key` and of any of the grid's
    names. All but an environment may also take `num_options`, `rounds` and `predictions`, which come from each
    environment. A function that takes `key` or `predictions` is traced, and so are the floats that it gets; it must be
    pure. Any other is called with plain values.

    All algorithms meet the same inputs. The runs are spread as by `sweep`, in batches, so memory does not grow with
    their number. Your code is traced afresh in each call, so an edit to it is never missed. The call itself cannot be
    traced.

    Args:
        algorithms: A dict from names of your choice to the algorithms.
        environments: A dict from names of your choice to the environments. Each is a function of a key that gives what
            `run` takes: losses [T, N] in [0, 1], or requests [T]; or a pair of that input and its context, such as
            truths and forecasts. Requests that are themselves a pair must be given with their context, as
            `(requests, None)`.
        grid: For each name, a list of values. For values that are not numbers or strings, give a dict from labels to
            the values.
        seeds: The number of seeds, or a list of seeds. `jax.random.split(jax.random.key(seed))` gives two keys: the
            first is for the environment and the problem, and the second for the algorithms.
        problem: What `run` takes as its switching cost. By default the grid's `switch_cost`.
        baseline: What the excess is measured against: an algorithm, or an option. By default the baseline of the first
            `bob` among the algorithms, or else the one that this problem's `bob` has by default.
        curves: Keep the figures at this many evenly spaced rounds, and not only at the end.
        devices: As for `sweep`.
        progress: Show a bar on a terminal or in a notebook.
        metrics: Further columns. Each is a pure function of a run's `records`, a dict with the "cost", "loss", "move"
            and "decision" of each round, and of its `observations`. It gives one number, or one for each round.
        errors: With "keep", a run that fails gets NaN figures and a message in the column `error`, and the other runs
            go on. By default the first failure is raised.
        store: A folder in which finished runs are kept. A later call plays only the runs that are missing there, or
            whose code or data has changed.

    Returns:
        A row for each run: its `algorithm`, `environment` and `seed`, the grid's names, its `cost`, the offline
        `optimum`, the `best_fixed` choice's cost, its `worst_excess` over the baseline on any prefix, its
        `interval_regret`, which is the worst on any interval, and the part of the cost that was paid for `moves`. For
        caches, only intervals whose length is a power of two or T are tried. Where the fixed choices cannot be
        evaluated, as with more than 200,000 placements of servers, `best_fixed` and `interval_regret` are NaN. For a
        `Problem` of your own, a column is also NaN if the problem does not declare what is needed to compute it. With
        `curves` there is a row for each `round` that was kept, with the figures up to that round and the `excess` over
        the baseline at that round.

    Example:
        >>> from bob_jax import environments, experts
        >>> frame = experiment(
        ...     {"bob": lambda switch_cost: experts.bob(switch_cost), "share": experts.FixedShare(0.1, 0.001)},
        ...     {"regimes": environments.Regimes(rounds=1024, num_options=4, changes=3, gap=0.2)},
        ...     grid={"switch_cost": [0.5, 2.0]},
        ...     seeds=4,
        ... )
        >>> len(frame), bool((frame.cost >= frame.optimum).all())
        (16, True)
    """
    if not untransformed():
        raise InputError("experiment gives a DataFrame, and so cannot run inside jit, vmap or grad; use run or sweep")
    _check_named("algorithms", algorithms)
    _check_named("environments", environments)
    num_marks = 1 if curves is None else curves
    check_count("curves", num_marks)
    if errors not in ("raise", "keep"):
        raise InputError(f'errors must be "raise" or "keep", not {quote(errors)}')
    keeps_errors = errors == "keep"
    grid = {} if grid is None else grid
    metrics = {} if metrics is None else metrics
    _check_names(grid, metrics, keeps_errors=keeps_errors)
    forget_old_copies([algorithms, environments, grid, problem, baseline, metrics])
    mesh = mesh_of(devices)
    settings = Settings(
        seeds=_as_seeds(seeds),
        num_marks=num_marks,
        metrics=Metrics(tuple((name, hashable(metric)) for name, metric in metrics.items())),
        mesh=mesh,
        fingerprints=Fingerprints(mesh.devices.flat[0].platform),
        store=None if store is None else Store(store),
        keeps_errors=keeps_errors,
    )
    maker = CaseMaker(list(grid), settings.fingerprints, keeps_errors=keeps_errors)
    cases = maker.cases(grid_points(grid), algorithms, environments, problem, baseline)
    runs = {(name, case): Runs.of(case, name, settings) for name in algorithms for case in cases}
    work = [(group, list(group.batches())) for group in groups_of(cases, runs, settings)]
    steps = (step for group, batches in work for step in group.play(batches))
    total = sum(len(batch.algorithms) for _, batches in work for batch in batches)
    list(watched(steps, total, "experiment" if progress and jax.process_index() == 0 else None, least=1))
    frame = _frame(runs, settings)
    frame.attrs[NOTED_LABELS] = [*LABELS, *grid, ROUND]
    return frame if curves is not None else frame.drop(columns=[ROUND, "excess"])
