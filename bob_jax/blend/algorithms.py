"""`bob` for blending. docs/guarantees.md has the proofs.

A guard moves from the baseline toward the advice (see `advice.py`) as far as its budget allows. The stakes
(`combiners.Stakes`) then mix that guard, the unguarded advice and every forecaster.
"""

from collections.abc import Iterator
from typing import Any, Final, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.blend.advice import Advice
from bob_jax.blend.problem import Batch, Blender, BlendState, Forecasting, RevealedBatch, among_present, median_weights
from bob_jax.combiners.bob import GUARD_SHARE, member_stakes, usable_budget
from bob_jax.combiners.guard import Guard
from bob_jax.combiners.stakes import Stakes, StakesState
from bob_jax.core.labels import with_fixed_choices
from bob_jax.core.learner import Budget, Number, State
from bob_jax.core.module import static
from bob_jax.core.numerics import CompensatedSum, as_float, roundoff
from bob_jax.core.readings import Kind, Moment, Place, Reading
from bob_jax.core.validate import check_count, check_tolerance
from bob_jax.errors import InputError

GUARD = 0
ADVICE = 1
FIRST_FORECASTER = 2
"""The members of the stakes: the guard, the unguarded advice, and then each forecaster."""

LEAST_UNIT = 2.0**-20
"""The least unit of the stakes, as a share of the budget. It keeps them finite while all forecasts agree."""

UNIT_WITHOUT_BUDGET = 1e-30
"""This is added to the least unit of the stakes, so that the unit is never 0."""


MEDIAN: Final = "median"

BaselineChoice = int | Literal["median"] | None
"""A forecaster's number, the median, or None for the mean."""


class Baseline(Blender, trusted=True):
    """A blender that plays one forecaster, the mean or the median.

    In a row from which the chosen forecaster is missing, it plays the mean.
    """

    chosen: np.ndarray  # [N], 1 for each forecaster that it averages. As it is traced, such baselines share a program.
    is_median: bool = static(False)

    @staticmethod
    def of(problem: Forecasting, choice: BaselineChoice) -> "Baseline":
        count = problem.num_forecasters
        if choice is None or (isinstance(choice, str) and choice == MEDIAN):
            return Baseline(problem, np.ones(count, np.float32), is_median=choice == MEDIAN)
        check_count("the baseline", choice, least=0)
        if choice >= count:
            raise InputError(f"there is no forecaster {choice}: they are numbered 0 to {count - 1}")
        return Baseline(problem, (np.arange(count) == choice).astype(np.float32))

    def weights(self, forecasts: Array, present: Array) -> Array:
        """Its weights [B, N] on the `forecasts` [B, N] that are `present`."""
        if self.is_median:
            return median_weights(forecasts, present)
        return among_present(lax.stop_gradient(as_float(self.chosen)), present)

    def _weigh(self, learnt: State, batch: Batch, unrevealed: Any) -> tuple[Array, Any]:
        return self.weights(batch.forecasts, batch.present), None


def affordable_share(risk: Array, slack: Array) -> Array:
    """The largest share of a step that risks at most half of `slack`.

    `risk` is the worst-case extra loss of the whole step. That worst case is convex in the step, so a share of the step
    risks at most the same share of `risk`.
    """
    room = jnp.maximum(slack, 0) / 2
    must_shrink = risk > room
    share = jnp.where(must_shrink, room / jnp.where(must_shrink, risk, 1), 1)
    return jnp.where(room > 0, share, 0)  # A risk of 0 may be one that is too small for float32.


def power_of_two_above(value: Array) -> Array:
    """The least power of two above `value`. Rescaling by a power of two rounds nothing."""
    integer = jnp.int64 if value.dtype == jnp.float64 else jnp.int32
    digits = jnp.finfo(value.dtype).nmant
    exponent = lax.bitcast_convert_type(lax.stop_gradient(value), integer) >> digits
    return lax.bitcast_convert_type((exponent + 1) << digits, value.dtype)


def stakes_in(unit: Number, *, budget: Number, delay: int) -> Stakes:
    """One of the `delay` + 1 copies of the stakes, for costs that are measured in `unit`. Nothing is paid to switch."""
    copies = delay + 1
    return member_stakes(diameter=0.0, budget=budget / (unit * copies), favoured=FIRST_FORECASTER)


class StakesCopy(NamedTuple):
    """One of the `delay` + 1 copies of the stakes, with the unit in which it measures losses.

    The copy is stored with the batch that it weighed, so it learns that batch's truths before it weighs another.
    """

    stakes: StakesState
    unit: Array  # [], U_t: above the widest range of losses that any of its batches could have had

    def covering(self, loss_range: Array) -> "StakesCopy":
        """This copy with the same wealth, in a unit above `loss_range`. A larger unit makes smaller stakes."""
        unit = jnp.maximum(self.unit, power_of_two_above(loss_range))
        stakes = lax.cond(unit > self.unit, lambda: self.stakes.times(self.unit / unit), lambda: self.stakes)
        return StakesCopy(stakes, unit)


class BobBlenderState(NamedTuple):
    advice: Advice
    credit: CompensatedSum  # the guard's slack, if no batch were unrevealed
    scaled: StakesCopy  # the copy whose turn is next


class PendingBatch(NamedTuple):
    """What `bob` keeps of a batch until its truths come."""

    blends: Array  # [K, B], the forecasts of the blends inside the advice
    baseline: Array  # [B], its forecasts
    advised: Array  # [B], the step from those to the advice's
    share: Array  # [], how much of that step the guard took
    risk: Array  # [], the most by which the guard may turn out to have lost, with `rounding`
    rounding: Array  # [], what it is charged for the rounding of its step
    scaled: StakesCopy  # the copy that weighed it


class Portions(NamedTuple):
    """`bob`'s weights, split into the weight on the baseline and the rest.

    Each part is precise relative to its own size. If the parts were added in float32, a tiny step away from the
    baseline would be rounded away.
    """

    baseline: Array  # [B, 1], the weight on the baseline's forecast
    forecasters: Array  # [B, N], the rest

    def weights(self, baseline_weights: Any) -> Any:
        """The whole weights [B, N], in the precision of the baseline's own [B, N]."""
        return self.baseline * baseline_weights + self.forecasters


def _portions(advice: Array, pending: PendingBatch, present: Array, *, strict: bool) -> Portions:
    """`bob`'s weights for a batch.

    The guard's weights are a step from the baseline toward the weights of the `advice` [B, N]. If `strict`, they are
    the result. Otherwise the stakes mix the guard with the advice and the forecasters.
    """
    guard = Portions(baseline=jnp.full((len(advice), 1), 1 - pending.share), forecasters=pending.share * advice)
    if strict:
        return guard
    on_members = pending.scaled.stakes.weights
    on_forecasters = on_members[None, FIRST_FORECASTER:]
    on_present = jnp.where(present, on_forecasters, 0)
    on_missing = jnp.where(present, 0, on_forecasters).sum(1, keepdims=True)
    on_guard = on_members[GUARD] + on_missing  # A missing forecaster's member forecasts what the guard does.
    return Portions(
        baseline=on_guard * guard.baseline,
        forecasters=on_guard * guard.forecasters + on_members[ADVICE] * advice + on_present,
    )


class BobBlender(Blender, trusted=True):
    """The blender that `bob` builds: a guarded step from the baseline toward the advice, mixed by the stakes."""

    baseline: Baseline
    budget: Number
    tolerance: Number
    strict: bool = static(False)
    prior: Array | None = None  # [N], what other series have taught by this round

    @property
    def _bob(self) -> Any:
        return self

    def proved_budget(self, rounds: int) -> Budget:
        return Budget(self.baseline, self.budget, self.tolerance)

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        if not self.strict:
            labels = with_fixed_choices(("guard", "advice"), place.options)
            yield Reading.of_weights(moment.before.memo.scaled.stakes.weights, labels, place)
        yield Reading(moment.after.inner.credit.value, place.scope, Kind.SLACK, labels=())

    def _portions_in(self, state: BlendState) -> Portions:
        advised = state.inner.advice.weigh(state.batch, self.prior)
        return _portions(advised.weights, state.memo, state.batch.present, strict=self.strict)

    @property
    def _guard(self) -> Guard:
        share_of_budget = 1 if self.strict else GUARD_SHARE
        return Guard(share_of_budget * self.budget, self.tolerance)

    def _stakes(self, unit: Array) -> Stakes:
        return stakes_in(unit, budget=self.budget, delay=self.problem.delay)

    def _centre(self, forecasts: Array, present: Array) -> Array:
        """Centre each row on the baseline's forecast.

        The baseline's error decides where the corner of the loss lies, so that error must be precise however far off
        the other forecasts are.
        """
        return (self.baseline.weights(forecasts, present) * forecasts).sum(1)

    def _open(self) -> BobBlenderState:
        count = self.problem.num_forecasters
        unit = power_of_two_above(as_float(LEAST_UNIT * self.budget + UNIT_WITHOUT_BUDGET))
        stakes = self._stakes(unit).init(FIRST_FORECASTER + count)
        return BobBlenderState(advice=Advice.first(count), credit=self._guard.init(), scaled=StakesCopy(stakes, unit))

    def _weigh(
        self, learnt: BobBlenderState, batch: Batch, unrevealed: PendingBatch | None
    ) -> tuple[Array, PendingBatch]:
        advised = learnt.advice.weigh(batch, self.prior)
        baseline_weights = self.baseline.weights(batch.forecasts, batch.present)
        step = batch.blend(advised.weights - baseline_weights)
        loss_range = self.problem._loss_range(batch.spreads()).sum()
        rounding = roundoff() * loss_range
        risk = self.problem._risk(step).sum() + rounding
        pending_risk = 0 if unrevealed is None else unrevealed.risk.sum()
        share = affordable_share(risk, slack=learnt.credit.value - pending_risk)
        pending = PendingBatch(
            blends=advised.blends,
            baseline=batch.blend(baseline_weights),
            advised=step,
            share=share,
            risk=share * risk,
            rounding=share * rounding,
            scaled=learnt.scaled.covering(loss_range),
        )
        portions = _portions(advised.weights, pending, batch.present, strict=self.strict)
        return portions.weights(baseline_weights), pending

    def _baseline_rounding(self, batch: Batch) -> Array:
        """A bound [B] on the rounding error of the baseline's forecasts. It is 0 where they copy one forecaster."""
        weights = self.baseline.weights(batch.forecasts, batch.present)
        return roundoff() * (weights * jnp.abs(batch.forecasts)).sum(1)

    def _credit_after(self, credit: CompensatedSum, revealed: RevealedBatch) -> CompensatedSum:
        """The guard's credit after a batch: less the extra loss of its step, plus what the tolerance earns.

        Each amount is computed at the least favourable error that rounding of the baseline's forecast allows.
        """
        pending = revealed.memo
        step = pending.share * pending.advised
        errors = pending.baseline - revealed.truths
        doubt = self._baseline_rounding(revealed.batch)
        worst_errors = errors + jnp.where(step > 0, doubt, -doubt)  # The excess of a step is monotone in the error.
        least_errors = errors - jnp.clip(errors, -doubt, doubt)
        excess = jnp.where(revealed.known, self.problem._excess(step, worst_errors), 0).sum()
        paid = jnp.where(revealed.known, self.problem.loss(least_errors), 0).sum()
        return self._guard.update(credit, excess + pending.rounding, earned=self._guard.earned(paid))

    def _stakes_after(self, revealed: RevealedBatch) -> StakesCopy:
        """Update the copy of the stakes that weighed this batch.

        The copy is given each member's loss above that of the best member, measured in the copy's unit.
        """
        pending = revealed.memo
        batch = revealed.batch
        unit = pending.scaled.unit
        advice_step = pending.advised[:, None]
        guard_step = pending.share * advice_step
        forecaster_steps = jnp.where(batch.present, batch.forecasts - pending.baseline[:, None], guard_step)
        steps = jnp.concatenate([guard_step, advice_step, forecaster_steps], axis=1)
        errors = (pending.baseline - revealed.truths)[:, None]
        excess = jnp.where(revealed.known[:, None], self.problem._excess(steps, errors), 0).sum(0)
        gaps = jnp.minimum((excess - excess.min()) / unit, 1)
        return StakesCopy(self._stakes(unit).update(pending.scaled.stakes, gaps), unit)

    def _advice_after(self, advice: Advice, revealed: RevealedBatch) -> Advice:
        pending = revealed.memo
        clipped = revealed._replace(truths=self.problem._within_bound(revealed.truths, around=pending.baseline))
        return advice.after(self.problem, clipped, blends=pending.blends, mixed=pending.baseline + pending.advised)

    def _learn(self, learnt: BobBlenderState, revealed: RevealedBatch) -> BobBlenderState:
        return BobBlenderState(
            advice=self._advice_after(learnt.advice, revealed),
            credit=self._credit_after(learnt.credit, revealed),
            scaled=self._stakes_after(revealed),
        )


def bob(
    problem: Forecasting, *, budget: Number, baseline: BaselineChoice = 0, tolerance: Number = 0.0, strict: bool = False
) -> Blender:
    """The default blend. Nothing in it is random, and it works under `jit`, `vmap` and `grad`.

    On every prefix of every run its loss is at most the baseline's plus the budget, and on every interval it has low
    regret to each forecaster that is present throughout. Only squared loss needs any bound on the data.

    Args:
        problem: A `Forecasting`. For squared loss, a truth beyond its `error_bound` counts as lying on that bound.
        budget: In the units of the loss. A few times the spread of a batch's forecasts is enough.
        baseline: The number of a forecaster, None for the mean, or "median".
        tolerance: Each round the budget grows by this share of the baseline's loss.
        strict: Leave out the stakes, and with them the bound on intervals.

    Returns:
        A learner for `run`, `step` or `stream`.

    Example:
        >>> import numpy as np
        >>> from bob_jax import run
        >>> problem, truths = Forecasting(2), np.zeros(1000)
        >>> forecasts = np.tile([1.0, -3.0], (1000, 1))  # Three parts to one would be exact.
        >>> run(bob(problem, budget=10.0), truths, problem, context=forecasts).total.item() < 200
        True
    """
    budget = usable_budget(budget)
    check_tolerance(tolerance)
    if problem.error == "squared" and problem.error_bound is None:
        raise InputError("under squared loss bob needs error_bound=: how far the baseline can be from the truth")
    return BobBlender(
        problem, baseline=Baseline.of(problem, baseline), budget=budget, tolerance=tolerance, strict=strict
    )
