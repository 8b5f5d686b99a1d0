"""The game behind `least_regret`, solved backwards. docs/limits.md derives it.

The *lead* of option 1 is option 0's total loss less option 1's. The *need* of a lead is the least budget B such that an
algorithm which starts from that lead can stay within B of the better option. As a function of the weight p on option 1,
the need is the maximum of a few lines, whose slopes are known beforehand. So the recursion computes only their
intercepts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.core.numerics import as_float

_NO_LINE = -1e30
"""The intercept that stands for a line that does not exist."""

_FROM_THE_BOTTOM, _FROM_THE_TOP, _WHOLE = range(3)
"""The three families of slopes between −D and D: −D + k, D − k, and k, for whole numbers k."""

_STEEPEST_RISE = 0.999
"""A cap on the slope of the need as a function of the lead. At a slope of 1, no budget could begin an interval."""


class _Lines(NamedTuple):
    slopes: Array  # [L]
    intercepts: Array  # [L, X], for each lead

    def tilted(self, slope: Array) -> "_Lines":
        return self._replace(slopes=self.slopes + slope)

    def lowest_peak(self, steep: Array | slice = slice(None)) -> Array:
        """For each lead [X], the minimum over p in [0, 1] of the greatest of the lines.

        The minimum lies at an end, or where a rising line crosses a falling one. Only crossings with the lines that
        `steep` indexes are tried, so those must include all the lines that rise, or all that fall.
        """
        slopes = self.slopes[:, None]
        at_an_end = (self.intercepts + jnp.where(slopes < 0, slopes, 0)).max(0)

        def with_crossings(peak: Array, line: _Lines) -> tuple[Array, None]:
            both_exist = jnp.minimum(self.intercepts, line.intercepts[None, :]) > _NO_LINE / 2
            are_opposed = slopes * line.slopes < 0
            share = line.slopes / jnp.where(are_opposed, line.slopes - slopes, 1)
            heights = share * self.intercepts + (1 - share) * line.intercepts[None, :]
            return jnp.maximum(peak, jnp.where(both_exist & are_opposed, heights, _NO_LINE).max(0)), None

        peak, _ = lax.scan(with_crossings, at_an_end, _Lines(self.slopes[steep], self.intercepts[steep]))
        return peak


def leads_of(rounds: int, *, in_a_step: int = 1) -> Array:
    """The grid of leads [X]: from −`rounds` to `rounds`, with `in_a_step` points in each unit."""
    return as_float(np.arange(-rounds * in_a_step, rounds * in_a_step + 1) / in_a_step)


def _to_begin_an_interval(lines: _Lines, budget: Array, regret: Array, *, in_a_step: int) -> _Lines:
    """Lines [L, 1] for the least budget w that is at least the need of the lead w − `regret`.

    The need is linearised in the lead, so the lines are accurate for w near `budget`.
    """
    num_leads = lines.intercepts.shape[1]
    place = (budget - regret) * in_a_step
    below = jnp.clip(jnp.floor(place), -(num_leads // 2), num_leads // 2 - 1)
    left, right = lax.dynamic_slice_in_dim(lines.intercepts, below.astype(jnp.int32) + num_leads // 2, 2, axis=1).T
    rise = jnp.minimum((right - left) * in_a_step, _STEEPEST_RISE)
    at_no_budget = left + (right - left) * (place - below) - rise * budget
    intercepts = jnp.where(left > _NO_LINE / 2, at_no_budget / (1 - rise), _NO_LINE)
    return _Lines(lines.slopes / (1 - rise), intercepts[:, None])


def needs(switch_cost: Array, regret: Array | None, *, rounds: int, size: int, in_a_step: int = 1) -> Array:
    """The need [X] of each lead in `leads_of(rounds)`, when the algorithm may choose its first weight at no cost.

    Args:
        switch_cost: D.
        regret: The most regret to option 1 on an interval, which may begin in any round; None for prefixes alone.
        rounds: How many rounds are left.
        size: The most slopes in a family: ⌊2D⌋ + 1, or more.
        in_a_step: As for `leads_of`.
    """
    leads = leads_of(rounds, in_a_step=in_a_step)
    steps = jnp.floor(jnp.stack([2 * switch_cost, 2 * switch_cost, switch_cost])) * as_float(np.array([1, 1, 2]))
    places = as_float(np.arange(-1, size + 1))  # with one more on either side, for the slopes that pass ±D
    slopes = jnp.stack(  # [3, size + 2]
        [places - switch_cost, switch_cost - (steps[_FROM_THE_TOP] - places), places - steps[_WHOLE] / 2]
    )
    is_allowed = (places[None, :] >= 0) & (places[None, :] <= steps[:, None])
    is_used = places[None, :] <= steps[:, None] + 1
    too_low = jnp.arange(3, dtype=jnp.int32) * len(places)
    too_high = too_low + steps.astype(jnp.int32) + 2

    def as_lines(intercepts: Array) -> _Lines:
        return _Lines(slopes.ravel(), intercepts.reshape(-1, len(leads)))

    def one_round_earlier(later: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        intercepts, budget = later
        if_it_rises = jnp.concatenate([intercepts[..., in_a_step:], intercepts[..., -in_a_step:] + 1], axis=-1)
        if_it_falls = jnp.concatenate([intercepts[..., :in_a_step], intercepts[..., :-in_a_step]], axis=-1)
        # A rise takes the weight p off the cost, and so 1 off each slope. A fall adds it.
        worst = jnp.maximum(jnp.roll(if_it_rises, -1, axis=1), jnp.roll(if_it_falls, 1, axis=1))
        if regret is not None:
            for _turn in range(2):  # of Newton's method, from the budget that the later rounds need
                floor = _to_begin_an_interval(as_lines(worst), budget, regret, in_a_step=in_a_step)
                (budget,) = floor.lowest_peak()
            supports = jax.vmap(lambda slope: floor.tilted(-slope).lowest_peak())(slopes.ravel())
            worst = jnp.maximum(worst, jnp.where(is_used, supports.reshape(slopes.shape), _NO_LINE)[:, :, None])
        # Where the need is steeper than D it pays to move, which leaves a line of the slope ±D.
        bottom = as_lines(worst).tilted(switch_cost).lowest_peak(too_low)
        top = as_lines(worst).tilted(-switch_cost).lowest_peak(too_high)
        kept = jnp.where(is_allowed[:, :, None], worst, _NO_LINE).at[_FROM_THE_BOTTOM, 1].set(bottom)
        return (kept.at[_FROM_THE_TOP, steps[_FROM_THE_TOP].astype(jnp.int32) + 1].set(top), budget), None

    is_flat = (np.arange(3) == _WHOLE)[:, None] & (slopes == 0)
    at_the_end = jnp.where(is_flat[:, :, None], jnp.maximum(leads, 0)[None, None, :], _NO_LINE)
    (intercepts, _), _ = lax.scan(one_round_earlier, (at_the_end, as_float(0.0)), length=rounds)
    return as_lines(intercepts).lowest_peak()
