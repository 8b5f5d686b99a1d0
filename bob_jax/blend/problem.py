"""The rules of blending, and the frame in which every blender runs."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.loops import not_fused_across_rounds
from bob_jax.core.learner import Learner, Number, State
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.positions import row_at
from bob_jax.core.problem import Charge, NumberedProblem, Payment, Problem
from bob_jax.core.validate import check_amount, check_count, is_traced
from bob_jax.errors import InputError

ERRORS = ("absolute", "squared", "pinball")

_CELLS_IN_A_BLOCK = 2**17
_MOST_ROUNDS_IN_A_BLOCK = 8192


class Forecasting(NumberedProblem):
    """A blending problem. Give it to `run`, `step` or `stream` in the place of a switching cost.

    A round is one batch of B rows. Its context is the forecasts [B, N], and its observation the truths [B]; with B = 1
    that axis may be left out. NaN is a forecast that is missing, or a truth that is unknown and costs nothing. A
    recorded `decision` is the weights [B, N].

    Args:
        num_forecasters: The number of forecasters, N.
        error: The loss of a forecast: "absolute", "squared" or "pinball".
        quantile: For pinball loss, the quantile that is forecast.
        batch: The number of rows in a batch, B.
        delay: How many batches late the truth comes. With 0, a batch's truths are known before the next batch.
        error_bound: For squared loss, how far the baseline's forecast can be from the truth. `bob` needs it.

    Example:
        >>> from bob_jax import run
        >>> from bob_jax.blend import Mean
        >>> problem = Forecasting(2)
        >>> run(Mean(problem), [3.0, 5.0], problem, context=np.array([[1.0, 3], [4, 8]])).records.tolist()
        [1.0, 1.0]
    """

    num_forecasters: int = static()
    error: str = static("absolute")
    quantile: Number = 0.5
    batch: int = static(1)
    delay: int = static(0)
    error_bound: Number | None = None

    sees_first: ClassVar[bool] = False
    _mistake: ClassVar[str] = "had a row with no forecast, or with one that is not finite"

    def __post_init__(self) -> None:
        check_count("the number of forecasters", self.num_forecasters)
        check_count("the batch", self.batch)
        check_count("the delay", self.delay, least=0)
        check_amount("the quantile", self.quantile)
        check_amount("the error bound", 0 if self.error_bound is None else self.error_bound)
        if self.error not in ERRORS:
            raise InputError(f"the error must be one of {', '.join(ERRORS)}, not {self.error!r}")
        if not is_traced(self.quantile) and not 0 < self.quantile < 1:
            raise InputError(f"the quantile must lie between 0 and 1, not {self.quantile}")

    @property
    def _slopes(self) -> tuple[Any, Any]:
        """The loss of a forecast that is one unit too low, and that of one that is one unit too high."""
        return (self.quantile, 1 - self.quantile) if self.error == "pinball" else (1, 1)

    def loss(self, errors: Any) -> Any:  # type: ignore[override]
        """What it costs to miss.

        Args:
            errors: Forecasts less truths, in any shape.

        Returns:
            The loss of each, in the same shape.
        """
        if self.error == "squared":
            return errors**2
        low, high = self._slopes
        xp = jnp if isinstance(errors, Array) else namespace(low)
        return xp.maximum(-low * errors, high * errors)

    def _slope(self, errors: Array, softness: Number = 0.0) -> Array:
        """The loss's derivative; with `softness`, that of a loss whose corner is rounded within this much of 0."""
        if self.error == "squared":
            return 2 * errors
        low, high = self._slopes
        harmonic_mean = 2 * low * high / (low + high)
        return jnp.clip(errors * harmonic_mean / (softness + 1e-18), -low, high)

    def _within_bound(self, values: Array, around: Number = 0.0) -> Array:
        """Under squared loss, `values` clipped to within the error bound of `around`. Other losses need no bound."""
        if self.error != "squared":
            return values
        bound = as_float(self.error_bound)  # type: ignore[arg-type]
        return jnp.clip(values, around - bound, around + bound)

    def _excess(self, steps: Array, errors: Array) -> Array:
        """How much the loss rises if the baseline misses by `errors` and its forecast is moved by `steps`.

        The result is not computed as a difference of two losses, because a small step would then be lost to rounding.
        """
        if self.error == "squared":
            return steps * (steps + 2 * self._within_bound(errors))
        low, high = self._slopes
        above_truth = jnp.where(errors >= 0, jnp.maximum(steps, -errors), jnp.maximum(steps + errors, 0))
        below_truth = steps - above_truth
        return high * above_truth - low * below_truth

    def _risk(self, steps: Any) -> Any:
        """The most that the loss can rise, whatever the truth, if the baseline's forecast is moved by `steps`."""
        if self.error == "squared":
            return steps**2 + 2 * abs(steps) * self.error_bound
        return self.loss(steps)

    def _loss_range(self, spread: Any) -> Any:
        """The most by which the losses of two forecasts can differ, whatever the truth.

        The two forecasts and the baseline's forecast must all lie within `spread` of each other.
        """
        xp = jnp if isinstance(spread, Array) else np
        return xp.maximum(self._risk(spread), self._risk(-spread))

    @property
    def diameter(self) -> Array:
        """The largest cost of a change of weights. It is 0, since changing the weights is free."""
        return as_float(0.0)

    @property
    def start(self) -> Array:
        return jnp.int32(0)

    def _admit(self, observations: Array) -> tuple[Array, Array]:
        return as_float(observations), ~jnp.isinf(observations).any()

    def _charge(self, learner: Learner, state: State, position: Array, observation: Array) -> Charge:
        chex.assert_shape(observation, (self.batch,))
        revealed = state.revealed(observation)
        errors = state.batch.blend(state.weights) - revealed.truths
        loss = jnp.where(revealed.known, self.loss(errors), 0).sum()
        payment = Payment(position, loss=loss, move=as_float(0.0))
        return Charge(payment, decision=state.weights, play=None, sound=jnp.isfinite(errors).all())

    def _checked(self, observations: Any, first_round: int = 0) -> Any:
        truths: Any = observations if isinstance(observations, Array) else np.asarray(observations, float)
        one_for_each_round = self.batch == 1 and truths.ndim == 1
        if truths.shape[1:] != (self.batch,) and not one_for_each_round:
            raise InputError(f"the truths need the shape (rounds, {self.batch}), not {truths.shape}")
        if not is_traced(truths) and np.isinf(truths).any():
            raise InputError(f"round {first_round + np.argwhere(np.isinf(truths))[0, 0] + 1}: a truth is infinite")
        return truths.reshape(-1, self.batch).astype(jnp.result_type(float))

    def _build(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple[Problem, Learner]:
        if not isinstance(algorithm, Blender):
            raise InputError(f"expected a blender such as blend.bob(problem), not {algorithm!r}")
        built = algorithm.problem
        if any(getattr(built, name) != getattr(self, name) for name in ("num_forecasters", "error", "batch", "delay")):
            raise InputError(f"this blender was built for {built}, but runs under {self}")
        return self, algorithm

    def _width(self, observation_shape: tuple[int, ...]) -> int:
        return self.num_forecasters

    def _block(self, width: int) -> int:
        rounds = _CELLS_IN_A_BLOCK // (width * self.batch)
        return min(max(rounds, 1), _MOST_ROUNDS_IN_A_BLOCK)

    def _best_by_window(self, observations: Any, lengths: Sequence[int]) -> list[Any]:
        raise InputError("for a blend's regret on intervals, pass the forecasters' losses and no problem=")

    def _option_names(self, observations: Any, context: Any) -> tuple[str, ...]:
        numbered = [f"forecaster {number}" for number in range(self.num_forecasters)]
        return tuple(map(str, getattr(context, "columns", numbered)))


def among_present(weights: Array, present: Array) -> Array:
    """Renormalise `weights` [N] over the forecasters that are `present` [B, N] in each row.

    In a row where none of those forecasters has any weight, they get equal weights.
    """
    kept = jnp.where(present, weights[None, :], 0)
    kept = jnp.where(kept.sum(1, keepdims=True) > 0, kept, as_float(present))
    return kept / kept.sum(1, keepdims=True)


def median_weights(forecasts: Array, present: Array) -> Array:
    """The weights [B, N] that give each row's median of the `forecasts` [B, N] that are `present`."""
    ranks = jnp.where(present, forecasts, jnp.inf).argsort(1).argsort(1)
    count = present.sum(1, keepdims=True)
    lower_middle = as_float(ranks == (count - 1) // 2)
    upper_middle = as_float(ranks == count // 2)
    return (lower_middle + upper_middle) / 2


class Batch(NamedTuple):
    """One round's forecasts, as offsets from a centre in each row. Float32 keeps differences best near that centre."""

    forecasts: Array  # [B, N], 0 where missing
    present: Array  # [B, N]
    centre: Array  # [B]

    def blend(self, weights: Array) -> Array:
        """The offsets [..., B] of the weighted means, for `weights` [..., B, N]."""
        return (weights * jnp.broadcast_to(self.forecasts, weights.shape)).sum(-1)

    def spreads(self) -> Array:
        """How far apart the forecasts of each row are [B]."""
        return self.forecasts.max(1) - self.forecasts.min(1)


class RevealedBatch(NamedTuple):
    """A batch with its truths."""

    batch: Batch
    memo: Any  # what `_weigh` kept of it while it was pending
    truths: Array  # [B], as offsets; 0 where unknown
    known: Array  # [B]


class BlendState(NamedTuple):
    """A blender's state. The names of these fields, and of all nested fields, are the keys of a saved state."""

    inner: State  # what the subclass has learnt
    batch: Batch  # this round's
    weights: Array  # [B, N], for that batch
    memo: Any  # what `_weigh` keeps of that batch until its truths come
    waiting: RevealedBatch | None  # [delay, ...], held back, the oldest first; None if there is no delay

    def revealed(self, truths: Array) -> RevealedBatch:
        """This round's batch with its `truths` [B], which are NaN where they are unknown."""
        known = ~jnp.isnan(truths)
        offsets = jnp.where(known, truths - self.batch.centre, 0)
        return RevealedBatch(self.batch, memo=self.memo, truths=offsets, known=known)


class Blender(Learner, trusted=True):
    """The base of all blenders, which holds each truth back for the problem's delay.

    A subclass writes `_open`, `_weigh` and `_learn`.
    """

    problem: Forecasting

    def _open(self) -> State:
        """What is known before the first batch."""
        return ()

    def _weigh(self, learnt: State, batch: Batch, unrevealed: Any) -> tuple[Array, Any]:
        """The weights [B, N], and a memo for `_learn`. `unrevealed` [delay] holds the memos of the waiting batches."""
        raise NotImplementedError

    def _learn(self, learnt: State, revealed: RevealedBatch) -> State:
        return learnt

    def _centre(self, forecasts: Array, present: Array) -> Array:
        """The centre [B] of each row, which by default is the forecast nearest to 0.

        A forecast's offset from this centre has nearly the floating-point precision of the forecast itself.
        """
        nearest = jnp.where(present, jnp.abs(forecasts), jnp.inf).argmin(1, keepdims=True)
        return jnp.take_along_axis(forecasts, nearest, axis=1)[:, 0]

    def _centred(self, forecasts: Array) -> Batch:
        present = ~jnp.isnan(forecasts)
        centre = jax.lax.stop_gradient(self._centre(jnp.where(present, forecasts, 0), present))
        return Batch(jnp.where(present, forecasts - centre[:, None], 0), present, centre)

    def init(self, num_options: int) -> BlendState:
        rows = self.problem.batch
        delay = self.problem.delay
        learnt = self._open()
        blank = self._centred(jnp.zeros((rows, self.problem.num_forecasters)))
        weights, pending = self._weigh(learnt, blank, unrevealed=None)
        waiting = None
        if delay:
            no_truths = RevealedBatch(blank, memo=pending, truths=jnp.zeros(rows), known=jnp.zeros(rows, bool))
            waiting = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (delay, *jnp.shape(leaf))), no_truths)
        return BlendState(inner=learnt, batch=blank, weights=weights, memo=pending, waiting=waiting)

    def read_context(self, state: BlendState, context: Any) -> BlendState:
        shape = (self.problem.batch, self.problem.num_forecasters)
        chex.assert_shape(state.weights, shape)
        allowed = [shape, shape[1:]] if self.problem.batch == 1 else [shape]
        if getattr(context, "shape", None) not in allowed:
            raise InputError(f"the context must be an array that has forecasts of the shape {shape} for each round")
        batch = self._centred(as_float(context).reshape(shape))
        unrevealed = None if state.waiting is None else state.waiting.memo
        weights, pending = self._weigh(state.inner, batch, unrevealed)
        return state._replace(batch=batch, weights=weights, memo=pending)

    def update(self, state: BlendState, loss: Array) -> BlendState:
        # In the place of losses, a blender observes the truths [B].
        chex.assert_shape([loss, state.batch.centre], (self.problem.batch,))
        newest = state.revealed(loss)
        if state.waiting is None:
            return state._replace(inner=not_fused_across_rounds(self._learn(state.inner, newest)))
        oldest = row_at(state.waiting, 0)
        waiting = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), state.waiting, newest)
        return state._replace(inner=not_fused_across_rounds(self._learn(state.inner, oldest)), waiting=waiting)

    def decide(self, state: BlendState, num_options: int) -> Array:
        chex.assert_shape(state.weights, (self.problem.batch, self.problem.num_forecasters))
        return state.weights


def linear_regrets(slopes: Array, blend: Array, revealed: RevealedBatch) -> Array:
    """What each forecaster would have saved [B, N] against a `blend` [B], if the loss had these `slopes` [B]."""
    batch = revealed.batch
    counted = batch.present & revealed.known[:, None]
    return jnp.where(counted, slopes[:, None] * (blend[:, None] - batch.forecasts), 0)
