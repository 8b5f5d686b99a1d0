"""The gates of `paper_tuned`: the steepest of the paper's family that pass a check of its one-step inequality.

docs/gates.md proves the check and the bounds. The comments give its symbols.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.programs import jit_once
from bob_jax.combiners.gate import DataClock, Gate, lead_per_loss, paper_erf, potential
from bob_jax.combiners.ladder import Ladder, Member, MemberLadder, members_above_the_base, schedule
from bob_jax.core.learner import Budget, Learner, Number
from bob_jax.core.module import Module
from bob_jax.core.numerics import as_float, rising_root
from bob_jax.core.problem import Problem

LEAST_TIMESCALE = 64
"""The shortest timescale that a gate may have.

To pass the check, a gate with a shorter timescale would need so gentle a slope that its width would be no smaller.
"""

_MARGIN = 1e-3
"""The safety margin for rounding errors.

A gate's slope is gentler than the check requires by this share, and it leaves this share of its budget unused.
"""

_GENTLEST = 64
"""The search gives up on a gate whose κ is about this many times the least that any gate could have."""

_LEAST_LEAK = 1e-25
_MOST_LEAK = 1.0


class PaperShape(Module):
    """erf(y)·exp(y²/2) for y from 0 to `end`, scaled to rise from 0 to `height`."""

    end: Array  # Y
    height: Number = 1.0

    def __call__(self, position: Array) -> Array:
        y = position * self.end
        return self.height * paper_erf(y) / paper_erf(self.end) * jnp.exp((y - self.end) * (y + self.end) / 2)

    def potential(self, position: Array) -> Array:
        """The integral of this shape from 0 to `position`."""
        return potential(self, position, width=1.0)


class _Candidate(NamedTuple):
    """A gate of the paper's family, for advantages in [−1, 1]."""

    end: Array  # Y
    timescale: Array  # τ
    leak: Array  # ε

    @property
    def log_gentleness(self) -> Array:
        """The logarithm of the gentleness κ, which sets the slope of the gate's weight g by κ·g′ = x·g/τ + ε."""
        return jnp.log(self.timescale) + 2 * jnp.log(self.leak * paper_erf(self.end)) + self.end**2

    @property
    def spread(self) -> Array:
        """σ = √(κτ)."""
        return jnp.exp(self.log_gentleness / 2) * jnp.sqrt(self.timescale)

    @property
    def width(self) -> Array:
        """U, the lead at which the gate is fully open."""
        return self.end * self.spread

    @property
    def decay(self) -> Array:
        """ρ, the most that x loses in a round."""
        return self.width / self.timescale

    @property
    def travel(self) -> Array:
        """The most that the weight changes in a round: the steepest slope, times the longest step."""
        return (self.decay + self.leak) * jnp.exp(-self.log_gentleness) * (1 + self.decay)

    def room(self, switch_cost: Array) -> Array:
        """Return the amount by which ln κ exceeds what both a step up and a step down require.

        The gate passes the check if this amount is above 0.
        """
        growth = (self.end + jnp.minimum(self.end, 1 / self.end)) / self.spread  # λ
        for_a_step_up = jnp.log(switch_cost + 0.5) + growth + jnp.log(-jnp.expm1(-growth) / growth)
        longest_step = 1 + self.decay
        for_a_step_down = jnp.log(longest_step * (longest_step / 2 + switch_cost))
        return self.log_gentleness - jnp.maximum(for_a_step_up, for_a_step_down) - _MARGIN


class GateDesign(NamedTuple):
    """A gate that was checked, in the units of the costs. For a ladder each field has a leading axis [K]."""

    opens: Array  # False if no gate passes, or if no losses could open it fully
    end: Array  # Y
    timescale: Array  # τ
    reach: Array  # R, the largest advantage that it may be shown
    leak: Array  # R·ε
    width: Array  # R·U
    initial: Array  # R·x₀
    wealth: Array  # R·G(U)
    travel: Array  # the most that its weight changes in a round

    def gate(self, switch_cost: Number) -> Gate:
        step = lead_per_loss(switch_cost)
        return Gate(
            self.timescale,
            self.leak,
            switch_cost,
            initial=self.initial * step,
            shape=PaperShape(self.end, height=as_float(self.opens)),
            clock=DataClock(switch_cost, self.reach),
            width=self.width * step,
        )


def steepest_gate(timescale: Array, switch_cost: Array, *, reach: Array, leak: Array, opening: Array) -> GateDesign:
    """The steepest gate that passes the check. Its regret to expert 0 on n rounds is at most `opening` + n·`leak`."""
    scaled_cost = switch_cost / reach  # d
    scaled_leak = jnp.clip((1 - _MARGIN) * leak / reach, _LEAST_LEAK, _MOST_LEAK)

    def room(end: Array) -> Array:
        return _Candidate(end, timescale, scaled_leak).room(scaled_cost)

    log_range = jnp.log(_GENTLEST * (scaled_cost + 0.5) / timescale) - 2 * jnp.log(scaled_leak)
    gentlest = lax.stop_gradient(jnp.sqrt(jnp.maximum(log_range, 0)) + 1)
    found = _Candidate(rising_root(room, high=gentlest), timescale, scaled_leak)
    passes = room(found.end) > -_MARGIN / 2
    can_open_fully = found.decay * scaled_cost <= scaled_cost + 0.5
    opens = passes & can_open_fully & (scaled_leak > _LEAST_LEAK)

    shape = PaperShape(found.end)
    width = reach * found.width
    first_wealth = jnp.maximum((1 - _MARGIN) * opening / width, _LEAST_LEAK)
    first_position = rising_root(lambda at: shape.potential(at) - first_wealth, high=1 + first_wealth)
    return GateDesign(
        opens,
        found.end,
        timescale,
        reach,
        leak=reach * scaled_leak,
        width=width,
        initial=width * jnp.minimum(first_position, 1),
        wealth=width * shape.potential(as_float(1.0)),
        travel=jnp.where(opens, found.travel, 0),
    )


def steepest_gates(
    timescales: Array, travels: Array, present: Array, horizon: Number, switch_cost: Number, budget: Number
) -> GateDesign:
    """Design the gates of a ladder whose base never moves.

    The gates share the budget equally. Each gets half of its share at the start, and the other half spread evenly over
    the rounds.

    Args:
        timescales: Each level's τ [K], longest first. Its gate has the same τ, but at least `LEAST_TIMESCALE`.
        travels: The most that each level's learner moves in a round [K], in total variation.
        present: Which levels there are [K]. The gates of the others stay shut.
        horizon: At least the number of rounds.
        switch_cost: D, for costs in [0, 1].
        budget: The most regret to the base on a prefix.
    """
    switch_cost = as_float(switch_cost)
    half_share = as_float(budget) / (2 * as_float(present).sum())

    def design(travel_below: Array, level: tuple[Array, Array, Array]) -> tuple[Array, GateDesign]:
        timescale, own_travel, is_present = level
        fastest = jnp.minimum(jnp.maximum(travel_below, own_travel), 1)
        reach = 1 + switch_cost * fastest
        gate = steepest_gate(
            timescale, switch_cost, reach=reach, leak=half_share / as_float(horizon), opening=half_share
        )
        gate = gate._replace(opens=gate.opens & is_present)
        return jnp.where(gate.opens, fastest + gate.travel, travel_below), gate

    _, gates = lax.scan(design, as_float(0.0), (jnp.maximum(timescales, LEAST_TIMESCALE), travels, present))
    return gates


def distinct_timescales(horizon: int) -> np.ndarray:
    """The paper's timescales down to `LEAST_TIMESCALE`, for a ladder whose levels all hold one learner."""
    timescales = schedule(horizon).timescales
    return timescales[: max(1, int((timescales >= LEAST_TIMESCALE).sum()))]


class TunedLadder(Ladder, trusted=True):
    """A `Ladder` whose gates are designed separately for each level, and see the costs without rescaling."""

    designs: Any = None  # a `GateDesign` [K]
    budget: Number = 0.0

    @property
    def _charge_for_a_move(self) -> Array:
        return as_float(self.switch_cost)

    @property
    def _may_start_open(self) -> bool:
        return True

    def proved_budget(self, rounds: int) -> Budget:
        return Budget(self.base, self.budget * jnp.maximum(rounds / self.timescales[0], 1))

    def _gate_travels(self) -> Array:
        return self.designs.travel

    def _gate_settings(self) -> GateDesign:
        return self.designs

    def _gate(self, setting: GateDesign) -> Gate:
        return setting.gate(self.switch_cost)


def tuned_ladder(
    base: Learner, levels: Learner, timescales: np.ndarray, *, travels: Array, switch_cost: Number, budget: Number
) -> TunedLadder:
    """The ladder over a `base` that stands still, for as many rounds as the first timescale. See `steepest_gates`."""
    present = np.ones(len(timescales), bool)
    taus = as_float(timescales)
    designs = jit_once(steepest_gates)(taus, travels, present, timescales[0], switch_cost, budget)
    return TunedLadder(base, levels, taus, designs.leak, switch_cost, slowness=0.0, designs=designs, budget=budget)


def tuned_over_members(problem: Problem, timescales: np.ndarray, budget: Number, *, shared: bool) -> MemberLadder:
    """The combiner of `member_ladder`, with tuned gates. `budget` is in the units of the members' costs."""
    scale = problem._max_cost
    ladder = tuned_ladder(
        Member(0),
        members_above_the_base(len(timescales), shared=shared),
        timescales,
        travels=as_float(np.zeros(len(timescales))),
        switch_cost=as_float(problem.diameter) / scale,
        budget=budget / scale,
    )
    return MemberLadder(ladder, scale)
