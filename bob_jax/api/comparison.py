"""What all problems share: run algorithms over seeds, and measure their excess and their regret."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from bob_jax._xla.threads import in_background, in_parallel
from bob_jax.analysis.intervals import worst_interval
from bob_jax.api.names import Algorithms, Chosen, Maker, choose
from bob_jax.api.progress import LONG
from bob_jax.api.promises import Promise
from bob_jax.api.seeds import seed_key
from bob_jax.core.validate import holds_a_key
from bob_jax.core.windows import running_totals
from bob_jax.errors import InputError
from bob_jax.io.messages import quote
from bob_jax.report.outcomes import Outcome


class Path(NamedTuple):
    """One seed's run."""

    costs: np.ndarray  # [T], expected over the choices that are integrated out exactly
    moves: np.ndarray | None  # [T], the part of `costs` that an interval starting there is spared
    choices: np.ndarray  # [T], indices of labels; negative for none
    path_costs: np.ndarray  # [T], of those choices
    next_choice: Any = None
    chance_over_budget: float | None = None
    details: Mapping[str, Any] = {}  # further fields of the `Outcome`

    @staticmethod
    def certain(costs: np.ndarray, choices: np.ndarray, **details: Any) -> "Path":
        """Build a run whose costs are exactly those of its `choices`.

        No expectation is taken over random choices, and no moving cost is waived at the start of an interval.
        """
        return Path(costs, moves=None, choices=choices, path_costs=costs, details=details)

    def raised_by(self, level: float) -> "Path":
        """This run with `level` added to the cost of each round."""
        return self._replace(costs=self.costs + level, path_costs=self.path_costs + level) if level else self


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One input, and how to judge an algorithm on it."""

    makers: Mapping[str, Maker]  # of the algorithms that have names
    promises: Mapping[Any, Promise]  # by the name of the algorithm
    play: Callable[[Any, Array, str], Path]  # from an algorithm, a key and a label
    windows: Callable[[], Iterable[np.ndarray]]  # for each length, the best fixed choice's cost in every window
    choice_labels: Sequence[Any] | np.ndarray
    chunks: int  # how long the input is
    warmup: int = 0  # the first rounds, which only the worst excess counts
    level: float = 0.0  # what `play` and `windows` leave out of every round's cost, so that it drowns no difference


class Outcomes(NamedTuple):
    algorithms: dict[str, Outcome]  # by label
    references: dict[str, Outcome]  # baselines that an excess is measured against, and that were not asked for


class _Played(NamedTuple):
    """One algorithm's runs."""

    path: Path  # the mean costs, and the first seed's choices
    outcome: Outcome  # without the comparisons with a baseline and with hindsight


def _mean_of(paths: Iterable[Path], warmup: int) -> tuple[Path, list[float]]:
    """Return the first path with its costs replaced by the mean over all `paths`, and each path's total cost.

    The totals leave out the first `warmup` rounds.
    """
    summed: Any = None
    totals = []
    chances: list[Any] = []
    for path in paths:
        totals.append(path.costs[warmup:].sum().item())
        chances.append(path.chance_over_budget)
        if summed is None:
            summed = path
        else:
            moves = None if path.moves is None else summed.moves + path.moves
            summed = summed._replace(costs=np.add(summed.costs, path.costs, dtype=float), moves=moves)
    if len(totals) == 1:
        return summed, totals
    mean = summed._replace(
        costs=summed.costs / len(totals),
        moves=None if summed.moves is None else summed.moves / len(totals),
        chance_over_budget=None if None in chances else float(np.mean(chances)),
    )
    return mean, totals


def _outcome(comparison: Comparison, mean: Path, totals: list[float], is_random: bool) -> Outcome:
    """The figures of one algorithm by itself, from its `mean` path and each seed's total after the warm-up."""
    path = mean.raised_by(comparison.level)
    counted = slice(comparison.warmup, None)
    total = totals[0]
    standard_error = None if is_random else 0.0
    if len(totals) > 1:
        total = float(np.mean(totals))
        standard_error = float(np.std(totals, ddof=1) / math.sqrt(len(totals)))
    return Outcome(
        cost=total + comparison.level * len(path.costs[counted]) if comparison.level else total,
        costs=path.costs[counted],
        moves=None if path.moves is None else path.moves[counted],
        choices=labelled(path.choices[counted], comparison.choice_labels),
        path_costs=path.path_costs[counted],
        seeds=len(totals) if is_random else 0,
        standard_error=standard_error,
        next_choice=path.next_choice,
        chance_over_budget=path.chance_over_budget,
        **path.details,
    )


def _play(comparison: Comparison, label: str, chosen: Chosen, *, seed: int, seeds: int) -> _Played:
    """Run one algorithm and summarise its runs.

    A random algorithm that was chosen by name runs once for each seed. Any other runs only once, since it is
    deterministic or, if the user built it, holds its own random key.
    """
    is_random = holds_a_key(chosen.make(seed_key(seed)))
    runs = range(seeds if is_random and chosen.name else 1)

    def play(run: int) -> Path:
        key = seed_key(seed, run)
        return comparison.play(chosen.make(key), key, label)

    side_by_side = len(runs) > 1 and comparison.chunks < LONG
    path, totals = _mean_of(in_parallel(play, runs) if side_by_side else map(play, runs), comparison.warmup)
    if not math.isfinite(sum(totals)):
        raise InputError(f"the cost of {quote(label)} is not a finite number: check its decisions")
    return _Played(path, _outcome(comparison, path, totals, is_random))


def _add_worst_intervals(played: Sequence[_Played], windows: Iterable[np.ndarray], warmup: int) -> None:
    """Add to each outcome its worst interval of each length, in one pass over `windows`."""
    running = [(outcome, running_totals(path.costs[warmup:])) for path, outcome in played]
    for best in windows:
        for outcome, totals in running:
            worst = worst_interval(totals, outcome.moves, best)
            if worst.regret > -math.inf:  # Perhaps no option lasts so long.
                outcome.intervals.append(worst)


def _with_promise(outcome: Outcome, promise: Promise) -> Outcome:
    intervals = outcome.intervals
    if promise.bounds and intervals:
        proved = promise.bounds(np.array([each.length for each in intervals]))
        intervals = [each._replace(bound=float(bound)) for each, bound in zip(intervals, proved, strict=True)]
    tolerance = None if promise.budget is None else promise.tolerance
    return replace(outcome, budget=promise.amount(), tolerance=tolerance, holds=promise.holds, intervals=intervals)


def _with_excess(outcome: Outcome, ours: Path, baseline: Path) -> Outcome:
    return replace(
        outcome,
        worst_excess=float(np.cumsum(ours.costs - baseline.costs).max(initial=0)),
        path_worst_excess=float(np.cumsum(ours.path_costs - baseline.path_costs).max(initial=0)),
    )


def compare(comparison: Comparison, algorithms: Algorithms, *, seed: int, seeds: int) -> Outcomes:
    """Run `algorithms`, and the baseline too if one of them is measured against it."""
    chosen = choose(algorithms, comparison.makers)
    needs_baseline = any(each.name in (*comparison.promises, "paper") for each in chosen.values())
    running = {"baseline": Chosen("baseline", comparison.makers["baseline"])} if needs_baseline else {}
    running |= chosen
    for each in running.values():
        each.make(seed_key(seed))  # Refusals come before any work.
    windows = in_background(comparison.windows)
    played = {label: _play(comparison, label, each, seed=seed, seeds=seeds) for label, each in running.items()}
    _add_worst_intervals([played[label] for label in chosen], windows.result(), comparison.warmup)

    outcomes = {}
    references = {label: each.outcome for label, each in played.items() if label not in chosen}
    for label, each in chosen.items():
        path, outcome = played[label]
        baseline = None if label == "baseline" else played.get("baseline")
        if promise := comparison.promises.get(each.name):
            outcome = _with_promise(outcome, promise)
            if promise.against:
                baseline = _play(comparison, "baseline", Chosen("baseline", promise.against), seed=seed, seeds=seeds)
                references[f"{label}_baseline"] = baseline.outcome
        outcomes[label] = outcome if baseline is None else _with_excess(outcome, path, baseline.path)
    return Outcomes(outcomes, references)


def labelled(indices: np.ndarray, labels: Sequence[Any] | np.ndarray) -> pd.Categorical:
    """The `labels` at `indices`; none where an index is negative."""
    return pd.Categorical.from_codes(np.maximum(indices, -1), pd.Index(labels, tupleize_cols=False))


def numbered_rounds(count: int, done: int = 0) -> pd.DataFrame:
    """A column that numbers `count` rounds, starting after the `done` earlier ones."""
    return pd.DataFrame({"round": np.arange(done + 1, done + count + 1)})
