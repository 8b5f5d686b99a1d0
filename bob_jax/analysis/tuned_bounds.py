"""The bounds of `paper_tuned` on intervals, which docs/gates.md proves. `bounds` exports them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bob_jax.analysis.steps import POWERS, across_powers, longest_timescale
from bob_jax.combiners.bob import default_budget
from bob_jax.combiners.tuned import LEAST_TIMESCALE, GateDesign, steepest_gates
from bob_jax.core.arguments import takes_amounts
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, least
from bob_jax.experts.ladders import tuned_shares
from bob_jax.experts.weights import share_travel


class _Slots(NamedTuple):
    """A ladder's timescales, with an entry for each of the `POWERS`, longest first.

    The arrays have the same shape for every horizon, so that the horizon may be traced.
    """

    timescales: Array  # [K]; an absent level has the longest that is present
    present: Array  # [K]
    longest: Array  # [], H

    @staticmethod
    def of(horizon: Array, least_timescale: Number) -> "_Slots":
        powers = as_float(POWERS[::-1])
        longest = longest_timescale(horizon)
        present = (powers == longest) | ((powers < longest) & (powers >= least_timescale))
        return _Slots(jnp.where(present, powers, longest), present, longest)


class Levels(NamedTuple):
    """The gates of a tuned ladder, with a place for each of the `POWERS`, longest first."""

    gates: GateDesign
    present: Array  # [K]

    def passing(self, length: Array) -> Array:
        """Each gate's regret [K] over `length` rounds to its base, which is the part of the ladder below that gate."""
        return jnp.where(self.gates.opens, self.gates.wealth + length * self.gates.leak, 0)

    def from_each_up(self, length: Array) -> Array:
        """For each gate [K], the whole ladder's regret over `length` rounds to the part below that gate."""
        return jnp.cumsum(self.passing(length)[::-1])[::-1]

    def regrets(self, length: Array) -> Array:
        """The ladder's regret [K] to each level over `length` rounds.

        It is the sum of the regrets of the level's own gate and of each faster gate.
        """
        gates = self.gates
        own = gates.width - gates.wealth + length * (gates.width / gates.timescale + gates.leak)
        faster = jnp.append(self.from_each_up(length)[1:], 0.0)
        return jnp.where(gates.opens, own + faster, jnp.inf)


def member_levels(horizon: Array, *, switch_cost: Number, budget: Number, least: Number = LEAST_TIMESCALE) -> Levels:
    """The levels of a tuned ladder over members whose costs lie in [0, 1], with timescales down to `least`."""
    slots = _Slots.of(horizon, least)
    travels = jnp.zeros_like(slots.timescales)
    gates = steepest_gates(slots.timescales, travels, slots.present, slots.longest, switch_cost, budget)
    return Levels(gates, slots.present)


def _of_shares(length: Array, num_options: Number, switch_cost: Number, horizon: Array, budget: Number) -> Array:
    slots = _Slots.of(horizon, least_timescale=0)
    shares = tuned_shares(num_options, switch_cost, slots.timescales, slots.longest)
    travels = share_travel(shares)
    gates = steepest_gates(slots.timescales, travels, slots.present, slots.longest, switch_cost, budget)
    levels = Levels(gates, slots.present)
    finding = jnp.log(as_float(num_options) * (slots.longest + 1)) / shares.rate
    each_round = shares.rate / 8 + shares.share * jnp.exp(shares.rate) / shares.rate + as_float(switch_cost) * travels
    by_a_level = least(levels.regrets(length) + finding + length * each_round)
    by_moving_slowly = least(levels.from_each_up(length) + length * gates.reach)
    return jnp.minimum(by_a_level, by_moving_slowly)


@takes_amounts
def tuned_interval(
    length: Number,
    num_options: Number,
    switch_cost: Number,
    horizon: Number,
    budget: Number | None = None,
    *,
    smooth: bool = False,
) -> Array:
    """The regret of `experts.paper_tuned`, over a baseline that is an option, to the best option of an interval.

    Args:
        length: The number of rounds.
        num_options: The number of options, N.
        switch_cost: What a switch costs, D.
        horizon: T, the number of rounds in the run.
        budget: By default 5·(D + 1).
        smooth: Give an upper bound without the steps that this one has in `horizon`. Small steps remain in the other
            settings, at the values where a gate can no longer open. There are no steps in `length`.

    Returns:
        The bound.

    Example:
        >>> round(float(tuned_interval(1024, 2, 1.0, 1024)))
        431
    """
    amount = default_budget(switch_cost) if budget is None else budget

    def at(rounds: Array) -> Array:
        return _of_shares(as_float(length), num_options, switch_cost, rounds, amount)

    return across_powers(at, horizon, smooth=smooth)


@takes_amounts
def tuned_member_interval(
    length: Number,
    num_options: Number,
    diameter: Number,
    horizon: Number,
    budget: Number,
    max_cost: Number,
    *,
    smooth: bool = False,
) -> Array:
    """The regret of `paper_tuned`, over a baseline that moves, to the best fixed choice of an interval.

    Args:
        length: The number of rounds.
        num_options: N; in k-server, the number of placements.
        diameter: D, the largest distance between two of them.
        horizon: T, the number of rounds in the run.
        budget: As given to `paper_tuned`, in the units of `diameter`.
        max_cost: The most that a member's round can cost: D + 1 for experts and task systems. In k-server it is 1, in
            units of twice the largest distance between two points.
        smooth: As for `tuned_interval`.

    Returns:
        The bound. It is at most `length` times `max_cost`.

    Example:
        >>> round(float(tuned_member_interval(1024, 2, 1.0, 1024, budget=10.0, max_cost=2.0)))
        853
    """
    rounds_in_it = as_float(length)
    scale = as_float(max_cost)

    def at(rounds: Array) -> Array:
        levels = member_levels(rounds, switch_cost=diameter / scale, budget=budget / scale)
        combining = least(jnp.minimum(levels.regrets(rounds_in_it), rounds_in_it))
        adaptive = _of_shares(rounds_in_it, num_options, diameter, rounds, default_budget(diameter))
        return jnp.minimum(scale * combining + adaptive + diameter, scale * rounds_in_it)

    return across_powers(at, horizon, smooth=smooth)
