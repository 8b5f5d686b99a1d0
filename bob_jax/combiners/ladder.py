"""The paper's combiners (Section 5.4): Algorithm 4, and the ladder of Theorems 5.12 and 3.3."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.combiners.gate import Gate, GateState
from bob_jax.core.coupling import total_variation
from bob_jax.core.learner import Constant, Learner, Number, State
from bob_jax.core.numerics import real
from bob_jax.core.validate import check_count


class Schedule(NamedTuple):
    timescales: np.ndarray  # [K], halving from the horizon rounded up to a power of two
    leak: float

    def usable(self) -> np.ndarray:
        """The timescales whose gate can open at all; the rest never get any weight. Holds at least the first."""
        return self.timescales[: max(1, int((self.timescales >= -64 * math.log(self.leak)).sum()))]


def schedule(horizon: int) -> Schedule:
    """K = ⌈log₂ T⌉ levels (at least one), H = 2^K, τ_u = H/2^u and Z = 1/(2HK)."""
    check_count("horizon", horizon)
    levels = max(1, (int(horizon) - 1).bit_length())
    return Schedule(2.0 ** np.arange(levels, 0, -1), 1 / (2 * 2**levels * levels))


class LadderState(NamedTuple):
    base: State
    levels: State  # each leaf [K, ...]
    gates: GateState  # each leaf [K]
    decision: Array  # [N]


class Ladder(Learner):
    """Theorem 5.12: B₋₁ = `base`, and B_u is Algorithm 4 applied to B_{u−1} and level u.

    `levels` is a learner whose leaves have a leading axis [K] (see `stack`); they run under `vmap`. B_u plays
    (1 − g)·B_{u−1} + g·A_u, and its gate sees their costs divided by `slowness` + 1. Every learner in the chain
    must move at most `slowness`/D a round.
    """

    base: Learner
    levels: Learner
    timescales: Array  # [K]
    leak: Number
    switch_cost: Number
    slowness: Number = 2.0

    def _gate(self, timescale: Array) -> Gate:
        return Gate(timescale, self.leak, self.switch_cost)

    def _decisions(self, base: State, levels: State, num_options: int) -> tuple[Array, Array]:
        each = jax.vmap(lambda level, state: level.decide(state, num_options), axis_size=len(self.timescales))
        return self.base.decide(base, num_options), each(self.levels, levels)

    def init(self, num_options: int) -> LadderState:
        base = self.base.init(num_options)
        levels = jax.vmap(lambda level: level.init(num_options), axis_size=len(self.timescales))(self.levels)
        gates = jax.vmap(lambda timescale: self._gate(timescale).init(2))(real(self.timescales))
        return LadderState(base, levels, gates, self.base.decide(base, num_options))

    def update(self, state: LadderState, loss: Array) -> LadderState:
        base = self.base.update(state.base, loss)
        each = jax.vmap(lambda level, inner: level.update(inner, loss), axis_size=len(self.timescales))
        levels = each(self.levels, state.levels)
        base_now, levels_now = self._decisions(state.base, state.levels, loss.size)
        base_next, levels_next = self._decisions(base, levels, loss.size)

        def moving(now: Array, following: Array) -> Array:
            return jnp.maximum(self.switch_cost, 1) * total_variation(now, following)

        def climb(below: tuple[Array, ...], rung: tuple) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
            """`below` is the lower algorithm's decision, its next one, and the loss that it pays."""
            timescale, old, now, following, paid, moved = rung
            advantage = below[2] + moving(below[0], below[1]) - (paid + moved)
            new = self._gate(timescale).observe(old, advantage * (1 / (self.slowness + 1)))
            weights = old.weight, new.weight, old.weight
            return tuple(map(_blend, below, (now, following, paid), weights)), (new.x, new.weight)

        costs = (levels_now * loss[None, :]).sum(1), moving(levels_now, levels_next)
        rungs = real(self.timescales), state.gates, levels_now, levels_next, *costs
        bottom: tuple[Array, ...] = base_now, base_next, (base_now * loss).sum()
        (_, decision, _), (x, weight) = lax.scan(climb, bottom, rungs)
        return LadderState(base, levels, state.gates._replace(x=x, weight=weight), decision)

    def decide(self, state: LadderState, num_options: int) -> Array:
        return state.decision


def _blend(lower: Array, upper: Array, weight: Array) -> Array:
    return (1 - weight) * lower + weight * upper


def combine_two(
    base: Learner, other: Learner, timescale: Number, leak: Number, switch_cost: Number, slowness: Number = 1.0
) -> Ladder:
    """Algorithm 4, with its weights corrected: almost no regret to `base`, little to `other` on intervals up to τ."""
    level = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], other)
    return Ladder(base, level, real(timescale)[None], leak, switch_cost, slowness)


class Member(Constant):
    """Stands on a member, rather than on an option."""


class MemberLadder(Learner):
    """Theorem 3.3: the ladder over members that move freely, seen only through their costs.

    Member 0 is the base. The members are vertices of a simplex, and the ladder runs there with D = M = 1 on costs
    divided by `scale`, which must cover both a round's cost and a change of member.
    """

    ladder: Ladder
    scale: Number

    def init(self, num_options: int) -> LadderState:
        return self.ladder.init(num_options)

    def update(self, state: LadderState, loss: Array) -> LadderState:
        return self.ladder.update(state, loss / self.scale)

    def decide(self, state: LadderState, num_options: int) -> Array:
        return state.decision


def member_ladder(horizon: int, scale: Number, *, shared: bool = False) -> MemberLadder:
    """The `MemberLadder` in which level u of `schedule(horizon).usable()` is member u + 1, or member 1 if `shared`."""
    plan = schedule(horizon)
    timescales = plan.usable()
    members = np.ones(len(timescales), np.int32) if shared else np.arange(1, len(timescales) + 1, dtype=np.int32)
    return MemberLadder(Ladder(Member(0), Member(jnp.asarray(members)), real(timescales), plan.leak, 1.0, 1.0), scale)
