"""The learners of a live blend, which propose weights for rows, and their running totals beside the baseline's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from bob_jax._xla.programs import jit_once
from bob_jax.api.forecasts.baselines import baseline_forecasts, steps_from_baseline
from bob_jax.api.forecasts.blending import Blending, least_losses
from bob_jax.api.forecasts.blocks import Schedule
from bob_jax.api.forecasts.notes import count_clipped
from bob_jax.api.forecasts.pooled import Pooled
from bob_jax.api.forecasts.timing import (
    RoundsOfRows,
    issued_by_counting,
    known_from,
    most_by,
    running_in_series,
)
from bob_jax.blend.problem import Blender, BlendState, Forecasting
from bob_jax.blend.series import open_series
from bob_jax.errors import InputError
from bob_jax.io.messages import quote
from bob_jax.live.blend_guard import charges
from bob_jax.live.blend_rows import BlendRows, SeriesProgress
from bob_jax.live.totals import running


@dataclass(frozen=True)
class LiveBlending(Blending):
    """A `Blending` with the additional settings that the learners of a live blend need."""

    strict: bool = False
    has_issue_times: bool = False

    @cached_property
    def blender(self) -> Blender:
        return self.bob(self.strict)

    def rounds_of(self, rows: BlendRows) -> RoundsOfRows:
        issued = rows.issued if self.has_issue_times else None
        return RoundsOfRows.of(rows.series, len(self.budgets), batch=self.problem.batch, issued=issued)


def _refuse_early_truths(rows: BlendRows, heard: np.ndarray, problem: Forecasting) -> None:
    """Refuse a row whose answer would depend on a truth from after the row was issued.

    This matters for a row that arrives with its truth, which is scored as if it had been answered when it was issued.
    `heard` [rows] is the time of the latest truth that the learner has received before it answers each row.
    """
    is_early = (heard > rows.issued) & ~rows.is_given & rows.has_truth
    if is_early.any():
        row = is_early.argmax()
        raise InputError(
            f"the forecast issued at {quote(rows.issued_text[row])} for {quote(rows.time[row])} would learn from a "
            f"later truth: this state was made for --batch {problem.batch} rows in an issue, with --delay "
            f"{problem.delay} issues overlapping; send such rows before their truths, or begin a state with larger ones"
        )


class SeriesTotals(NamedTuple):
    """The running totals of each series [S]. The fields are keys of the state file."""

    slack: np.ndarray  # the allowed excess, less the excess
    excess: np.ndarray
    worst_excess: np.ndarray

    def after(self, series: np.ndarray, excesses: np.ndarray, charged: np.ndarray) -> "SeriesTotals":
        """Add rows of these `series` to the totals.

        The amounts are added in order, so that the rounding errors do not depend on how a run is split into updates.
        """
        count = len(self.slack)
        owners = np.append(np.arange(count), series)  # The totals so far come first.
        excesses = np.append(self.excess, excesses)
        return SeriesTotals(
            slack=np.bincount(owners, np.append(self.slack, -charged)),
            excess=np.bincount(owners, excesses),
            worst_excess=most_by(series, running_in_series(excesses, owners)[count:], at_least=self.worst_excess),
        )


class BlendTotals(NamedTuple):
    """The blending `bob` of each series after some rows. The fields, and those of `totals`, are keys of the state file.

    The last three fields are None for a plain table, which no other series can join.
    """

    totals: Any  # a dict of numbers and arrays
    states: BlendState  # each leaf [S, ...]
    series: SeriesTotals
    pooled: Any = None  # what all series have `Pooled`
    heard: Any = None  # [S, delay + 1], the latest truth's time that each of the next rounds will have heard
    reached: Any = None  # the `SeriesProgress`

    @staticmethod
    def opening(blending: LiveBlending, *, is_plain: bool) -> "BlendTotals":
        """The learners and the totals before the first row."""
        count = blending.problem.num_forecasters
        num_series = len(blending.budgets)
        totals = {
            "rounds": 0,  # the rows that have had their truth
            "rows": 0,
            "clipped": 0,
            "columns": np.zeros(count),  # each forecaster's total loss
            "weights": np.eye(count)[blending.baseline if isinstance(blending.baseline, int) else 0],  # of the last row
            "cost": 0.0,
            "baseline_cost": 0.0,
            "worst_excess": 0.0,
            "optimum": 0.0,  # the loss of the best weights for each row
        }
        one = jit_once(open_series)(blending.blender, blending.for_series(1).terms)
        states = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf), num_series, axis=0), one)
        series = SeriesTotals(blending.budgets, excess=np.zeros(num_series), worst_excess=np.zeros(num_series))
        if is_plain:
            return BlendTotals(totals, states, series)
        heard = np.full((num_series, blending.problem.delay + 1), -np.inf)
        pooled = Pooled.first(num_series, count)
        return BlendTotals(totals, states, series, pooled, heard, SeriesProgress.nowhere(num_series))

    def among(self, opening: "BlendTotals", places: np.ndarray) -> "BlendTotals":
        """Copy these series into `opening`, the initial totals for more series, at the indices `places` [S]."""

        def placed(few: np.ndarray, many: np.ndarray) -> np.ndarray:
            many = np.array(many)
            many[places] = few
            return many

        pooled = self.pooled._replace(
            error_sums=placed(self.pooled.error_sums, opening.pooled.error_sums),
            rows=placed(self.pooled.rows, opening.pooled.rows),
        )
        by_series = [each._replace(totals=None, pooled=None) for each in (self, opening)]
        return jax.tree.map(placed, *by_series)._replace(totals=self.totals, pooled=pooled)

    def _pooling(self, blending: LiveBlending, rows: BlendRows, rounds: RoundsOfRows) -> tuple["BlendTotals", Any]:
        """Add the errors of `rows` to the statistics that all series share.

        Returns the new totals, and the prior weights [rows, N] that the shared statistics gave when each row was
        issued. The prior is None if there is only one series.
        """
        if self.pooled is None:
            return self, None
        problem = blending.problem
        if blending.has_issue_times:
            known = known_from(rows.series, rows.issued, rows.keys + rows.waits)
            heard, next_heard = rounds.latest_heard(np.where(rows.has_truth, known, np.nan), self.heard)
            _refuse_early_truths(rows, heard, problem)
            issued = rows.issued
        else:
            known = rows.keys
            heard, next_heard = rounds.latest_heard(known, self.heard)
            issued = issued_by_counting(rounds, known, heard, delay=problem.delay)
        pooled = self.pooled.after(problem, rows.forecasts - rows.truths[:, None], rows.series, known)
        prior = pooled.weights_at(issued) if len(self.heard) > 1 else None
        return self._replace(pooled=pooled.shortened(), heard=next_heard), prior

    def proposing(self, blending: LiveBlending, rows: BlendRows) -> tuple["BlendTotals", np.ndarray]:
        """Teach the learners these `rows`, and also return the weights [rows, N] that they propose for them."""
        if not rows:
            return self, rows.given
        problem = blending.problem
        rounds = blending.rounds_of(rows)
        after, prior = self._pooling(blending, rows, rounds)
        delays = np.full(len(rounds.lengths), problem.delay)
        schedule = Schedule(rounds, delays, num_forecasters=problem.num_forecasters, batch=problem.batch)
        weights, states = blending.weights(
            blending.blender, rows.forecasts, rows.truths, schedule=schedule, prior=prior, states=self.states
        )
        return after._replace(states=states), weights

    def scoring(self, blending: Blending, rows: BlendRows, weights: np.ndarray) -> "BlendTotals":
        """Add these `rows` to the totals. They were answered with these `weights` [rows, N]."""
        if not rows:
            return self
        loss = blending.problem.loss
        old = self.totals
        scored = rows[rows.has_truth]
        values = scored.forecasts
        truths = scored.truths
        theirs = baseline_forecasts(values, blending.baseline)
        steps = steps_from_baseline(values, weights[rows.has_truth], blending.baseline)
        our_losses = loss(theirs + steps - truths)
        their_losses = loss(theirs - truths)
        cost = running(old["cost"], our_losses)
        baseline_cost = running(old["baseline_cost"], their_losses)
        column_losses = np.fmin(loss(values - truths[:, None]), np.inf)  # A missing forecast costs ∞.
        totals = {
            "rounds": old["rounds"] + len(scored),
            "rows": old["rows"] + len(rows),
            "clipped": old["clipped"] + count_clipped(values, truths, scored.series, blending),
            "columns": running(old["columns"], column_losses)[-1],
            "weights": weights[-1],
            "cost": float(cost[-1]),
            "baseline_cost": float(baseline_cost[-1]),
            "worst_excess": float((cost - baseline_cost).max(initial=old["worst_excess"])),
            "optimum": float(running(old["optimum"], least_losses(blending.problem, values, truths))[-1]),
        }
        series = self.series.after(scored.series, our_losses - their_losses, charges(blending, steps, theirs - truths))
        return self._replace(series=series, totals=totals)

    def arrays(self) -> "BlendTotals":
        """All fields but the `totals`. The path of each leaf is its key in the state file."""
        return self._replace(totals=None)

    def restored(self, arrays: "BlendTotals", totals: dict[str, Any]) -> "BlendTotals":
        """The learners with these `arrays` and `totals`, which were saved."""
        return arrays._replace(totals=totals)
