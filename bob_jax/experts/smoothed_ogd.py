"""Smoothed OGD (Zhang, Jiang, Yi and Yang): strongly adaptive, with switching costs counted."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.combiners.gate import Curve
from bob_jax.core.coupling import total_variation
from bob_jax.core.learner import Number
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.core.validate import check_count, check_number
from bob_jax.experts.switching import KnowsSwitchCost

_LEAST_HORIZON = 3
"""The least horizon T from which the leak is computed, because the leak 1/T must be at most 1/e."""

_MOST_COMPARED = 128
"""Up to this many options, comparing all pairs is faster than XLA's sort."""

_ROUNDING = 1e-6
"""Coordinates that are this close count as equal. A compiler may compute the two sides of a comparison separately and
round them differently, so that a coordinate would otherwise seem less than itself."""


def onto_simplex(point: Array) -> Array:
    """The distribution that is nearest to `point` [N], in Euclidean distance."""
    if point.size <= _MOST_COMPARED:
        is_no_less = as_float(point[None, :] >= point[:, None] - _ROUNDING)
        top_sums = (is_no_less * point[None, :]).sum(1)
        top_counts = is_no_less.sum(1)
    else:
        top_sums = jnp.sort(point, descending=True).cumsum()
        top_counts = as_float(np.arange(1, point.size + 1))
    return jnp.maximum(point - ((top_sums - 1) / top_counts).max(), 0)


class SmoothedOGDState(NamedTuple):
    descents: Array  # [K, N], the decision of each gradient descent, slowest first
    leads: Array  # [K - 1], of each later descent over the blend of those before it
    weights: Array  # [K - 1], of each later descent in its blend
    curves: Curve  # each leaf [K - 1]
    decision: Array  # [N]


class _Step(NamedTuple):
    now: Array  # [N], a learner's decision
    following: Array  # [N], its next one


class SmoothedOGD(KnowsSwitchCost, trusted=True):
    """Smoothed online gradient descent: regret O(√((D+1)·n·(N + log T))) on any n consecutive rounds, moves included.

    It runs one projected gradient descent for each timescale τ = T, T/2, … down to 32·max(D, 1)·ln T, at the rate
    √(8/(N·(1 + 2D)·τ)). From the slowest on, a discounted normal predictor blends each into those before it, by
    `combiners.gate_weight` at the leak 1/T. The predictor is *conservative*: it ignores a round that only confirms a
    weight of 0 or 1. Its constants are large, so on some thousands of rounds it plays little but the slowest descent.

    From Zhang, Jiang, Yi and Yang, *Smoothed online convex optimization based on discounted-normal-predictor*. This is
    a reconstruction, and docs/related.md says of which parts. The method is for any convex set. Here the predictors see
    moves in total variation and losses in a range of 1, where the Euclidean constants would slow them by √(N/2).

    Args:
        switch_cost: D, for losses in [0, 1].
        horizon: T, the number of rounds, as a Python integer. It can play more.
        slowness: M, the most that a learner in the chain is taken to pay for one move. A predictor sees costs divided
            by (1 + M)·√max(D, 1), so a lower M reacts sooner, but may lose the bound.

    Example:
        >>> from bob_jax import run
        >>> losses = np.repeat([[0.9, 0.1], [0.1, 0.9]], 500, axis=0)  # either option pays 500
        >>> round(run(SmoothedOGD(1.0, 1000), losses, 1.0).total.item())
        136
    """

    horizon: int = static()
    slowness: Number = 2.0

    def __post_init__(self) -> None:
        check_number("switch_cost", self.switch_cost)
        check_count("horizon", self.horizon)
        check_number("slowness", self.slowness)

    @property
    def _leak(self) -> float:
        return 1 / max(self.horizon, _LEAST_HORIZON)

    @property
    def _least_timescale(self) -> float:
        """The shortest timescale for a switching cost of at most 1. It grows in proportion to a greater cost."""
        return -32 * math.log(self._leak)

    @property
    def _timescales(self) -> Array:
        """The timescales [K] of the gradient descents.

        K does not depend on the switching cost, which may be traced. Instead, `update` gives no weight to a timescale
        that is too short for that cost.
        """
        halvings = max(0, math.floor(math.log2(self.horizon / self._least_timescale)))
        return as_float(self.horizon / 2.0 ** np.arange(halvings + 1))

    def init(self, num_options: int) -> SmoothedOGDState:
        timescales = self._timescales
        uniform = jnp.full(num_options, as_float(1 / num_options))
        return SmoothedOGDState(
            descents=jnp.tile(uniform, (len(timescales), 1)),
            leads=jnp.zeros_like(timescales[1:]),
            weights=jnp.zeros_like(timescales[1:]),
            curves=jax.vmap(lambda timescale: Curve.of(timescale, self._leak))(timescales[1:]),
            decision=uniform,
        )

    def update(self, state: SmoothedOGDState, loss: Array) -> SmoothedOGDState:
        chex.assert_equal_shape([loss, state.decision])
        switch_cost = as_float(self.switch_cost)
        at_least_one = jnp.maximum(switch_cost, 1)
        timescales = self._timescales
        scale = (1 + as_float(self.slowness)) * jnp.sqrt(at_least_one)
        # The simplex has the diameter √2, and along it a gradient has at most the length √N/2.
        rates = jnp.sqrt(8 / (loss.size * (1 + 2 * switch_cost) * timescales))
        descents = jax.vmap(onto_simplex)(state.descents - rates[:, None] * loss[None, :])

        def cost(step: _Step) -> Array:
            return (step.now * loss).sum() + switch_cost * total_variation(step.now, step.following)

        def blend_in(below: _Step, level: tuple[_Step, Array, Array, Array, Curve]) -> tuple[_Step, Any]:
            descent, timescale, lead, weight, curve = level
            advantage = (cost(below) - cost(descent)) / scale
            is_sure_and_right = ((lead < 0) & (advantage < 0)) | ((lead > curve.width) & (advantage > 0))
            lead += jnp.where(is_sure_and_right, 0, advantage) - lead / timescale
            next_weight = jnp.where(timescale >= at_least_one * self._least_timescale, curve.at(lead), 0)
            now = below.now + weight * (descent.now - below.now)
            following = below.following + next_weight * (descent.following - below.following)
            return _Step(now, following), (lead, next_weight)

        slowest = _Step(state.descents[0], descents[0])
        levels = (_Step(state.descents[1:], descents[1:]), timescales[1:], state.leads, state.weights, state.curves)
        top, (leads, weights) = lax.scan(blend_in, slowest, levels)
        return SmoothedOGDState(descents, leads, weights, state.curves, decision=top.following)

    def decide(self, state: SmoothedOGDState, num_options: int) -> Array:
        return state.decision
