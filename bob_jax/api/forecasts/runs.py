"""`run_blend`, which blends a table of forecasts and scores the blend against the actual values (the truths)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from bob_jax._xla.programs import cpu_by_default
from bob_jax.api.comparison import Comparison, Outcomes, Path, compare
from bob_jax.api.forecasts import notes
from bob_jax.api.forecasts.baselines import baseline_forecasts, blended, find_baseline
from bob_jax.api.forecasts.blending import Blending, forecasting_problem, least_losses, loss_ranges, spreads, unit_for
from bob_jax.api.forecasts.blocks import Schedule, shared_delays
from bob_jax.api.forecasts.intervals import Intervals
from bob_jax.api.forecasts.pooled import Pooled
from bob_jax.api.forecasts.table import Forecasts, as_forecasts
from bob_jax.api.forecasts.timing import (
    Timing,
    counted_timing,
    most_by,
    running_in_series,
    stated_timing,
)
from bob_jax.api.names import Algorithms, choose
from bob_jax.api.promises import Promise
from bob_jax.api.tables.batches import batch_notes
from bob_jax.blend import Forecasting, best_mix
from bob_jax.blend.algorithms import BaselineChoice
from bob_jax.blend.problem import Blender
from bob_jax.core.validate import check_count, check_number, check_tolerance
from bob_jax.errors import InputError
from bob_jax.report.outcomes import ON_EVERY_RUN, holds_with_clipping
from bob_jax.report.result import Result
from bob_jax.report.text import number

DEFAULT_ALGORITHMS = ("baseline", "mean", "bob")


class _Hindsight(NamedTuple):
    """The least total losses, had the truths been known. All but the first need a forecaster that is never missing."""

    optimum: float
    best_forecaster: float | None = None
    best_mix: float | None = None
    best_mix_weights: dict[str, float] | None = None


def _hindsight(forecasts: Forecasts, problem: Forecasting) -> _Hindsight:
    known = ~np.isnan(forecasts.truths)
    values = forecasts.table.values[known]
    truths = forecasts.truths[known]
    optimum = float(least_losses(problem, values, truths).sum())
    never_missing = np.flatnonzero(~np.isnan(values).any(0))
    if not len(never_missing):
        return _Hindsight(optimum)
    best = float(problem.loss(values[:, never_missing] - truths[:, None]).sum(0).min())
    mix = best_mix(values[:, never_missing], truths, problem)
    names = [forecasts.table.names[column] for column in never_missing]
    weights = dict(zip(names, mix.weights.tolist(), strict=True))
    return _Hindsight(optimum, best_forecaster=best, best_mix=min(mix.loss, best), best_mix_weights=weights)


def blend_path(forecasts: Forecasts, blending: Blending, weights: np.ndarray, coming: np.ndarray) -> Path:
    """Build a blender's `Path` from its `weights` [rows, N]. `coming` indexes the rows that await their truth."""
    ours = blended(forecasts.table.values, weights, blending.baseline)
    return Path.certain(
        np.nan_to_num(blending.problem.loss(ours - forecasts.truths)),
        choices=weights.argmax(1),
        forecasts=ours,
        weights=pd.DataFrame(weights, columns=forecasts.table.names),
        next_forecasts=ours[coming].tolist(),
    )


def _timing(forecasts: Forecasts, series: np.ndarray, problem: Forecasting) -> Timing:
    keys = forecasts.keys
    if problem.batch * (problem.delay + 1) > max(int(np.bincount(series).max()), 1000):
        raise InputError(f"with this --batch and --delay, no truth would come within the {len(series):,} rows")
    if keys.issued is None:
        return counted_timing(series, keys.time, batch=problem.batch, delay=problem.delay)
    timing = stated_timing(series, keys.issued, keys.time + keys.waits, delay=problem.delay)
    return timing._replace(delays=shared_delays(timing.delays))


def _blending(
    forecasts: Forecasts,
    problem: Forecasting,
    timing: Timing,
    *,
    baseline: BaselineChoice,
    budget: float | None,
    tolerance: float,
) -> Blending:
    """Choose each series' budget, unit and error bound. Defaults are computed from that series' rows alone."""
    values = forecasts.table.values
    rounds = timing.rounds
    zeros = np.zeros(len(rounds.lengths))
    bounds = None
    if problem.error_bound is not None:
        bounds = zeros + problem.error_bound
    elif problem.error == "squared":
        misses = np.abs(baseline_forecasts(values, baseline) - forecasts.truths)
        bounds = most_by(rounds.series, misses, at_least=zeros)

    if budget is None:
        ranges = np.bincount(rounds.series_of_rounds, loss_ranges(values, problem, rounds, bounds))
        budgets = 5 * (timing.delays + 1) * ranges / rounds.lengths
    else:
        budgets = zeros + budget

    # The unit is about the usual spread, unless the widest or the error bound would then overflow float32.
    widths = spreads(values)
    usual = np.bincount(rounds.series, widths) / np.bincount(rounds.series)
    least = np.maximum(
        1e-6 * most_by(rounds.series, widths, at_least=zeros), 1e-12 * (zeros if bounds is None else bounds)
    )
    units = unit_for(np.maximum(usual, least))
    return Blending(problem, baseline, tolerance, budgets=budgets, units=units, error_bounds=bounds)


@dataclass(frozen=True)
class _Player:
    """Runs blenders on the table."""

    forecasts: Forecasts
    blending: Blending
    timing: Timing
    progress: bool

    @cached_property
    def coming(self) -> np.ndarray:
        """The rows that are for a later time than any truth of their series."""
        series = self.timing.rounds.series
        times = self.forecasts.keys.time
        scored = np.where(np.isnan(self.forecasts.truths), np.nan, times)
        return np.flatnonzero(times > most_by(series, scored, np.full(series.max() + 1, -np.inf))[series])

    @cached_property
    def _prior(self) -> np.ndarray | None:
        """The weights [rows, N] learnt from all series by each row's issue time, or None if there is one series."""
        timing = self.timing
        values = self.forecasts.table.values
        if len(timing.delays) == 1:
            return None
        errors = values - self.forecasts.truths[:, None]
        pooled = Pooled.first(len(timing.delays), num_forecasters=values.shape[1])
        return pooled.after(self.blending.problem, errors, timing.rounds.series, timing.known).weights_at(timing.issued)

    def play(self, blender: Blender, key: Array, label: str) -> Path:
        if not isinstance(blender, Blender):
            raise InputError(f"expected a blender such as blend.bob(problem), not {blender!r}")
        values = self.forecasts.table.values
        weights, _ = self.blending.weights(
            blender,
            values,
            self.forecasts.truths,
            schedule=Schedule(self.timing.rounds, self.timing.delays, num_forecasters=values.shape[1]),
            prior=self._prior,
            bar=label if self.progress else None,
        )
        return blend_path(self.forecasts, self.blending, weights, self.coming)


def _compared(player: _Player, algorithms: Algorithms, labels: list[tuple[str, ...]], *, clipped: int) -> Outcomes:
    """The outcomes, with each one's worst intervals and, if it has a budget, its worst series."""
    blending = player.blending
    holds = holds_with_clipping(ON_EVERY_RUN, clipped)
    promise = Promise(float(blending.budgets.sum()), tolerance=blending.tolerance, holds=holds)
    comparison = Comparison(
        makers=blending.makers(),
        play=player.play,
        promises=dict.fromkeys(("bob", "bob-strict"), promise),
        windows=list,  # Intervals end with their series, so they are found below.
        choice_labels=player.forecasts.table.names,
        chunks=1,
    )
    outcomes = compare(comparison, algorithms, seed=0, seeds=1)
    intervals = Intervals(player.forecasts, blending, player.timing)
    series = player.timing.rounds.series
    whole = {}
    for label, chosen in choose(algorithms, comparison.makers).items():
        outcome = outcomes.algorithms[label]
        found = intervals.worst(outcome.costs, with_bounds=chosen.name == "bob" and not clipped)
        worst_series = None
        if outcome.budget is not None:
            baseline = (outcomes.algorithms | outcomes.references)["baseline"]
            excesses = most_by(series, running_in_series(outcome.costs - baseline.costs, series), np.zeros(len(labels)))
            worst_series = notes.worst_series(labels, excesses, blending.budgets)
        whole[label] = replace(outcome, intervals=found, worst_series=worst_series)
    return outcomes._replace(algorithms=whole)


def _notes(player: _Player, *, clipped: int) -> tuple[str, ...]:
    forecasts = player.forecasts
    blending = player.blending
    table = forecasts.table
    problem = blending.problem
    said = [*table.notes, *notes.timing_and_gaps(forecasts, blending)]
    if blending.error_bounds is not None and problem.error_bound is None:
        largest = number(blending.error_bounds.max())
        each = "" if len(blending.budgets) == 1 else ", and in each series by no more than it does there"
        said.append(f"Squared loss assumes that the baseline misses by at most {largest}, as it does here{each}.")
    if forecasts.keys.issued is not None and problem.batch > 1:
        said.append("--batch is not used: the rows of one issue time are a batch.")
    elif len(blending.budgets) == 1:
        said += batch_notes(table, problem.batch)
    said += notes.doubts(forecasts, blending.units[player.timing.rounds.series])
    return (*said, *notes.clipping_notes(clipped))


def _report(player: _Player, algorithms: Algorithms, labels: list[tuple[str, ...]]) -> Result:
    """Compare the `algorithms`, and add the best losses that were possible in hindsight."""
    forecasts = player.forecasts
    blending = player.blending
    timing = player.timing
    clipped = notes.count_clipped(forecasts.table.values, forecasts.truths, timing.rounds.series, blending)
    outcomes = _compared(player, algorithms, labels, clipped=clipped)
    hindsight = _hindsight(forecasts, blending.problem)
    batch = blending.problem.batch if forecasts.keys.issued is None else timing.rounds.place.max() + 1
    identities = forecasts.key_frame()
    settings = {
        "best_mix": hindsight.best_mix,
        "best_mix_weights": hindsight.best_mix_weights,
        **notes.shown(blending, forecasts),
        "batch": int(batch),  # Issue times may have set the batch and the delay.
        "delay": int(timing.delays.max()),
        "clipped": clipped,
        "next_rows": identities.iloc[player.coming].to_dict("records"),
    }
    return Result(
        problem="blend",
        rounds=int((~np.isnan(forecasts.truths)).sum()),
        optimum=hindsight.optimum,
        best_fixed=hindsight.best_forecaster,
        algorithms=outcomes.algorithms,
        settings=settings,
        notes=_notes(player, clipped=clipped),
        inputs=identities.assign(**{forecasts.truth_name: forecasts.truths}),
        references=outcomes.references,
    )


@cpu_by_default
def run_blend(
    table: Any,
    truth: Any,
    *,
    error: str = "absolute",
    quantile: float | None = None,
    batch: int = 1,
    delay: int = 0,
    baseline: str | int | None = None,
    budget: float | None = None,
    tolerance: float = 0.0,
    error_bound: float | None = None,
    algorithms: Algorithms = None,
    progress: bool = False,
    **reading: Any,
) -> Result:
    """Blend forecasts into a weighted mean, with weights that are learnt as the truths come in.

    Args:
        table: Forecasts [rows, N], as for `run_experts`; or a file, or a list of files or DataFrames, of which one
            may hold the truths. An empty cell is a forecast that is missing.
        truth: The column of `table` that holds the truths, or the truths [rows]. A row without one is still forecast.
        error: The loss: "absolute", "squared" or "pinball".
        quantile: For pinball loss, the quantile that is forecast.
        batch: How many rows of a series are decided together, and then revealed together.
        delay: How many batches late the truth comes.
        baseline: A column, by name or by position from 0, or "mean" or "median". By default the first column.
        budget: How far `bob`'s total loss may pass the baseline's, in each series. By default 5 × (`delay` + 1) ×
            the mean over that series' batches of the most by which two forecasters' losses could differ.
        tolerance: The budget grows by this share of the baseline's loss.
        error_bound: For squared loss, how far the baseline can be from the truth. By default its largest error.
        algorithms: From baseline, bob, bob-strict, mean, median, mlpol and boa. By default baseline, mean and bob.
        progress: Show a bar on a terminal.
        **reading: The keywords of `read_table` that give columns their roles, such as `columns`, `series_column`,
            `issued_column` and `missing`. The columns `unique_id`, `ds` and `cutoff` need none. With several tables,
            `truth_time_column` names the time in the table of truths, if it has another name there.

    Returns:
        Total losses and guarantees. Each algorithm also has its `forecasts` [rows] and its `weights` [rows, N], in
        order of time. `to_frame()` sets them beside the columns that identify each row.

    Example:
        >>> rows = {"low": [9.0] * 300, "high": [13.0] * 300, "actual": [10.0] * 299 + [None]}
        >>> round(run_blend(rows, "actual")["bob"].next_forecasts[0])
        10
    """
    check_number("the budget", budget or 0)
    check_tolerance(tolerance)
    check_count("the batch", batch)
    check_count("the delay", delay, least=0)
    forecasts = as_forecasts(table, truth, batch=batch, delay=delay, baseline=baseline, **reading)
    names = forecasts.table.names
    problem = forecasting_problem(
        count=len(names), error=error, quantile=quantile, batch=batch, delay=delay, bound=error_bound
    )
    series, labels = forecasts.keys.numbered_series()
    timing = _timing(forecasts, series, problem)
    option = find_baseline(names, baseline)
    blending = _blending(forecasts, problem, timing, baseline=option, budget=budget, tolerance=float(tolerance))
    player = _Player(forecasts, blending, timing, progress=progress)
    return _report(player, DEFAULT_ALGORITHMS if algorithms is None else algorithms, labels)
