"""Inequality (2) of docs/guarantees.md: bounds on the regret of `combiners.Stakes` to one of its members.

There is one bound for each of the stakes' margins. The bounds are called lines because each is linear in the member's
gap, which `Lines` defines.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bob_jax.combiners.stakes import Stakes, floor_fraction
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, least

_NO_BOUND = 1e30


class Lines(NamedTuple):
    """On an interval I the regret is at most `fixed` + `slope`·G + `per_round`·|I|, for each margin.

    G, the *gap*, is what the member pays on I above each round's cheapest member.
    """

    fixed: Any  # [margins]; `_NO_BOUND` if the margin proves nothing
    slope: Any  # [margins]
    per_round: Any  # [margins], for rounding
    useful_gap: Any  # [2, margins]: no gap above `useful_gap[0]`·|I| − `useful_gap[1]` can raise the regret

    def useful_gap_of(self, length: Any) -> Any:
        """For each margin, G*: the gap beyond which the regret on an interval of this `length` cannot rise."""
        per_round, less = self.useful_gap
        return (per_round * length - less).clip(min=0)

    def at(self, length: Number, gap: Number | None = None) -> Array:
        """The least of the bounds for an interval of this `length`, and at most this `gap` if that is known."""
        length = as_float(length)
        counted_gap = self.useful_gap_of(length)
        if gap is not None:
            counted_gap = jnp.minimum(as_float(gap), counted_gap)
        bounds = self.fixed + self.slope * counted_gap + self.per_round * length
        return least(jnp.where(self.fixed < _NO_BOUND, bounds, jnp.inf))


def regret_lines(
    stakes: Stakes,
    horizon: Number,
    prior: Number,
    reach: Number,
    *,
    allowance: Number | None = None,
    rise: Number | None = None,
    lead: Number | None = None,
) -> Lines:
    """The lines for one member.

    Args:
        stakes: The combiner.
        horizon: The number of rounds in the run.
        prior: The member's share of the prior.
        reach: The most that the member pays in a round above the cheapest member.
        allowance: The value of `stakes.allowance()` in the floating-point precision in which the stakes run, if that
            differs from the current precision.
        rise: The most that any other member pays above this member in a round, if that is known.
        lead: An upper bound on member 0's gap over the whole run, if one is known.
    """
    margins = stakes.margins()  # h
    switch_cost = stakes.switch_cost
    max_cost = as_float(stakes.max_cost)
    allowance = stakes.allowance() if allowance is None else allowance  # η
    rise = max_cost if rise is None else jnp.minimum(rise, max_cost)
    most_lead = max_cost * as_float(horizon)
    lead = most_lead if lead is None else jnp.minimum(lead, most_lead)  # G₀
    most_regret = rise + switch_cost * stakes._slowness(allowance) + 2 * allowance  # ρ
    most_gap = as_float(reach) + 2 * allowance  # b
    usable = (margins > most_gap) & (stakes.budget > 0)

    opening = jnp.where(usable, stakes.opening(as_float(prior)[None])[:, 0], 1)
    log_most_wealth = jnp.log(stakes.budget + lead)
    climb = log_most_wealth - jnp.log((margins + switch_cost) * opening) - jnp.log(floor_fraction(horizon))  # L
    up = jnp.log1p(most_regret / (margins + 2 * switch_cost))  # λ₊
    down = -jnp.log1p(-jnp.where(usable, most_gap / margins, 0.5))  # λ₋

    fixed = jnp.where(usable & jnp.isfinite(climb), most_regret / up * climb, _NO_BOUND)  # μL
    slope = jnp.maximum(most_regret * down / (most_gap * up) - 1, 0)  # σ
    useful_gap = (most_gap / (up + down))[None, :] * jnp.stack([up, jnp.where(jnp.isfinite(climb), climb, 0)])
    return Lines(fixed, slope, per_round=2 * allowance * (1 + slope), useful_gap=useful_gap)
