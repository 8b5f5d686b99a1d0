"""The paper's combiners (Section 5.4): Algorithm 4, and the ladder of Theorems 5.12 and 3.3."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.tracing import as_array
from bob_jax.combiners.gate import (
    Gate,
    GateState,
    HasShapeAndClock,
    ScalarFunction,
    assumed_switch_cost,
    regret_on_a_prefix,
)
from bob_jax.core.algorithm import asking_for_context, only_passes_on
from bob_jax.core.coupling import total_variation
from bob_jax.core.labels import labels_of, named
from bob_jax.core.learner import Budget, Constant, Learner, Number, State
from bob_jax.core.module import Module
from bob_jax.core.numerics import as_float
from bob_jax.core.readings import Kind, Moment, Place, Reading
from bob_jax.core.sizes import built_for
from bob_jax.core.validate import check_count, check_number, is_traced
from bob_jax.errors import InputError


class Schedule(NamedTuple):
    timescales: np.ndarray  # [K], halving from the horizon rounded up to a power of two
    leak: float

    def usable(self) -> np.ndarray:
        """Return the timescales whose gate can open, since the other levels never get any weight.

        The first timescale is always included.
        """
        can_open = self.timescales >= -64 * math.log(self.leak)
        return self.timescales[: max(1, int(can_open.sum()))]


def schedule(horizon: int) -> Schedule:
    """K = ⌈log₂ T⌉ levels (at least one), H = 2^K, τ_u = H/2^u and Z = 1/(2HK)."""
    check_count("horizon", horizon)
    levels = max(1, (int(horizon) - 1).bit_length())
    return Schedule(timescales=2.0 ** np.arange(levels, 0, -1), leak=1 / (2 * 2**levels * levels))


class Played(NamedTuple):
    """A round that the gates have not seen yet."""

    base: Array  # [N], the base's decision
    levels: Array  # [K, N]
    loss: Array  # [N]
    counts: Array  # [], 0 before the first round, else 1


class LadderState(NamedTuple):
    base: State
    levels: State  # each leaf [K, ...]
    gates: GateState  # each leaf [K]
    decision: Array  # [N]
    waiting: Played | None = None  # only if the learners read a context


class _Rung(NamedTuple):
    now: Array  # [N], a learner's decision
    following: Array  # [N], its next one
    paid: Array  # [], its loss


class Ladder(Learner, HasShapeAndClock, trusted=True):
    """A chain of gates, one for each timescale, each of which blends one more learner into those below it.

    B₋₁ is `base`, and Bᵤ plays (1 − g)·Bᵤ₋₁ + g·Aᵤ, where Aᵤ is level u and g the weight of a `Gate`. The whole has
    almost no regret to `base` on prefixes, and little to each level on intervals up to its timescale.

    The source is Daniely and Mansour (2019), Theorem 5.12.

    Args:
        base: The learner at the bottom.
        levels: A learner whose leaves have a leading axis [K] (see `stack`). They run under `vmap`.
        timescales: Each level's τ [K], in rounds, longest first.
        leak: Z, for all the gates.
        switch_cost: D, for losses in [0, 1].
        slowness: The limit M. Every learner in the chain must move at most M/D a round, in total variation. A gate
            sees their costs divided by M + 1.
        shape: The shape of all the gates, as for `Gate`. The paper's bounds hold only with neither this nor a `clock`.
        clock: The clock of all the gates, as for `Gate`.

    Example:
        >>> from bob_jax import Constant, run, stack
        >>> ladder = Ladder(Constant(0), stack([Constant(1), Constant(2)]), jnp.array([4096.0, 2048.0]), 1e-3, 1.0)
        >>> run(ladder, np.tile([1.0, 0.0, 1.0], (3000, 1)), 1.0, record="decision").records[-1].tolist()
        [0.0, 1.0, 0.0]
    """

    base: Learner
    levels: Learner
    timescales: Array  # [K]
    leak: Number
    switch_cost: Number
    slowness: Number = 2.0
    shape: ScalarFunction | None = None
    clock: ScalarFunction | None = None

    _budget_needs_unit_losses: ClassVar[bool] = True

    @property
    def _built_for(self) -> Number:
        return self.switch_cost

    @property
    def _charge_for_a_move(self) -> Array:
        """What the gates take a switch to cost."""
        return assumed_switch_cost(self.switch_cost)

    @property
    def _may_start_open(self) -> bool:
        return self.shape is not None

    def _gate_settings(self) -> Any:
        """The settings that differ from one level's gate to the next. Each leaf has a leading axis [K]."""
        return as_float(self.timescales)

    def _gate(self, setting: Any) -> Gate:
        return Gate(setting, self.leak, self.switch_cost, shape=self.shape, clock=self.clock)

    def proved_budget(self, rounds: int) -> Budget | None:
        if not self._is_the_papers:
            return None
        gates = (self.slowness + 1) * len(self.timescales)
        return Budget(self.base, gates * regret_on_a_prefix(rounds, self.leak, self.switch_cost))

    def proved_slowness(self) -> Number:
        if not self._is_the_papers:
            return 1.0
        # A blend moves as its faster part does, plus the change of its gate.
        fastest = jnp.max(as_float(self.levels.proved_slowness()), initial=self.base.proved_slowness())
        return fastest + self._gate_travels().sum()

    def _gate_travels(self) -> Array:
        """The most that each gate's weight changes in a round [K]."""

        def of_one(timescale: Array) -> Array:
            gate = self._gate(timescale)
            return gate.init(2).opens * gate.proved_slowness()

        return jax.vmap(of_one)(as_float(self.timescales))

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        known = np.zeros(self.timescales.shape) if is_traced(self.timescales) else np.asarray(self.timescales)
        labels = labels_of(named([f"{timescale:.10g}" for timescale in known]))
        yield Reading(moment.before.gates.weight, place.scope, Kind.GATE, labels)

    def _on_each_level(self, function: Callable[..., Any], *states: State) -> Any:
        """`function(level, its state)` for every level, under `vmap`."""
        return jax.vmap(function, axis_size=len(self.timescales))(self.levels, *states)

    def _decisions(self, base: State, levels: State, num_options: int) -> tuple[Array, Array]:
        """The decision [N] of the base, and those [K, N] of the levels, in these states."""
        of_levels = self._on_each_level(
            lambda level, state: level._decide_in_full_precision(state, num_options), levels
        )
        return self.base._decide_in_full_precision(base, num_options), of_levels

    def init(self, num_options: int) -> LadderState:
        base = self.base.init(num_options)
        levels = self._on_each_level(lambda level: level.init(num_options))
        gates = jax.vmap(lambda setting: self._gate(setting).init(num_options=2))(self._gate_settings())
        of_base, of_levels = self._decisions(base, levels, num_options)
        no_round = Played(of_base, of_levels, loss=jnp.zeros(num_options), counts=as_float(0.0))
        waiting = no_round if asking_for_context(self) else None
        state = LadderState(base, levels, gates, decision=of_base, waiting=waiting)
        return self._climb(state, no_round) if self._may_start_open else state

    @only_passes_on
    def read_context(self, state: LadderState, context: Any) -> LadderState:
        if state.waiting is None:
            return state
        base = self.base.read_context(state.base, context)
        levels = self._on_each_level(lambda level, own: level.read_context(own, context), state.levels)
        return self._climb(state._replace(base=base, levels=levels), state.waiting)

    def update(self, state: LadderState, loss: Array) -> LadderState:
        chex.assert_equal_shape([loss, state.decision])
        played = Played(*self._decisions(state.base, state.levels, loss.size), loss=loss, counts=as_float(1.0))
        base = self.base.update(state.base, loss)
        levels = self._on_each_level(lambda level, own: level.update(own, loss), state.levels)
        state = state._replace(base=base, levels=levels)
        # A gate charges each learner for the move to its next decision, which may depend on the next context.
        return self._climb(state, played) if state.waiting is None else state._replace(waiting=played)

    def _climb(self, state: LadderState, played: Played) -> LadderState:
        """Show each gate the round `played`, from the bottom up, and blend the next decisions."""
        base_next, levels_next = self._decisions(state.base, state.levels, played.loss.size)
        base = _Rung(played.base, base_next, paid=(played.base * played.loss).sum())
        rungs = _Rung(played.levels, levels_next, paid=(played.levels * played.loss[None, :]).sum(1))
        scale = played.counts / as_float(self.slowness + 1)

        def move(rung: _Rung) -> Array:
            return self._charge_for_a_move * total_variation(rung.now, rung.following)

        def climb(below: _Rung, level: tuple[Any, GateState, _Rung, Array]) -> tuple[_Rung, Any]:
            setting, old_gate, rung, rung_move = level
            advantage = below.paid + move(below) - (rung.paid + rung_move)
            gate = self._gate(setting).observe(old_gate, advantage * scale)
            weights = _Rung(now=old_gate.weight, following=gate.weight, paid=old_gate.weight)
            return jax.tree.map(_blend, below, rung, weights), (gate.x, gate.weight, gate.residue)

        by_level = (self._gate_settings(), state.gates, rungs, move(rungs))
        top, (x, weight, residue) = lax.scan(climb, base, by_level)
        return state._replace(gates=state.gates._replace(x=x, weight=weight, residue=residue), decision=top.following)

    def decide(self, state: LadderState, num_options: int) -> Array:
        return state.decision


def _blend(lower: Array, upper: Array, weight: Array) -> Array:
    return (1 - weight) * lower + weight * upper


def combine_two(
    base: Learner, other: Learner, timescale: Number, leak: Number, switch_cost: Number, slowness: Number = 1.0
) -> Ladder:
    """Blend two learners by a `Gate`: almost no regret to `base` on prefixes, and little to `other` on intervals.

    The source is Daniely and Mansour (2019), Algorithm 4, with its weights corrected.

    Args:
        base: The learner that you trust.
        other: The learner to move to when it does better.
        timescale: τ, the longest interval on which `other` is matched, in rounds.
        leak: Z, as for `Gate`.
        switch_cost: D, for losses in [0, 1].
        slowness: The limit M. Both learners must move at most M/D a round, in total variation.

    Returns:
        A `Ladder` of one level.

    Example:
        >>> from bob_jax import Constant, run
        >>> both = combine_two(Constant(0), Constant(1), 1000.0, 1e-3, 1.0)
        >>> run(both, np.tile([1.0, 0.0], (2000, 1)), 1.0, record="decision").records[-1].tolist()
        [0.0, 1.0]
    """
    level = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], other)
    return Ladder(base, level, as_float(timescale)[None], leak, switch_cost, slowness)


class Member(Constant, trusted=True):
    """A `Constant` whose index is that of a member of a team, rather than that of an option."""


class MemberLadder(Learner, trusted=True):
    """Theorem 3.3: the ladder over members that move freely, seen only through their costs.

    Member 0 is the base. The members are vertices of a simplex, and the ladder runs there with D = M = 1 on costs
    divided by `scale`, which must cover both a round's cost and a change of member. A ladder of Fixed Shares over the
    members may stand in its place, and has no budget against any of them.
    """

    ladder: Ladder
    scale: Number

    def init(self, num_options: int) -> LadderState:
        return self.ladder.init(num_options)

    def proved_budget(self, rounds: int) -> Budget | None:
        inner = self.ladder.proved_budget(rounds) if isinstance(self.ladder.base, Member) else None
        return inner and inner._replace(amount=self.scale * inner.amount)

    def proved_slowness(self) -> Number:
        return self.ladder.proved_slowness()

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        return self.ladder._readings_for_inside(moment, place)

    def update(self, state: LadderState, loss: Array) -> LadderState:
        return self.ladder.update(state, loss / self.scale)

    def decide(self, state: LadderState, num_options: int) -> Array:
        return state.decision


def members_above_the_base(levels: int, *, shared: bool) -> Member:
    """Build the levels of a ladder over members: members 1, 2, ... in order or, if `shared`, member 1 throughout."""
    return Member(as_array(np.ones(levels) if shared else np.arange(1, levels + 1), np.int32))


class PaperGates(Module, HasShapeAndClock):
    """The gates of `paper`. A field that is None is as in the paper."""

    shape: ScalarFunction | None = None
    clock: ScalarFunction | None = None
    leak: Number | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.leak is None or is_traced(self.leak):
            return
        check_number("leak", self.leak)
        if not 0 < self.leak <= 1 / math.e:
            raise InputError(f"leak must be above 0 and at most 1/e, not {self.leak}")

    def timescales(self, horizon: int) -> np.ndarray:
        """Return the timescales of the levels whose gate may open.

        A user's leak may be traced. So with a custom leak or shape, the largest allowed leak, 1/e, is assumed.
        """
        plan = schedule(horizon)
        if self.shape is None and self.leak is None:
            return plan.usable()
        return plan._replace(leak=1 / math.e).usable()

    def ladder(
        self,
        base: Learner,
        levels: Learner,
        timescales: np.ndarray,
        *,
        horizon: int,
        switch_cost: Number,
        slowness: float,
    ) -> Ladder:
        leak = schedule(horizon).leak if self.leak is None else self.leak
        return Ladder(base, levels, as_float(timescales), leak, switch_cost, slowness, self.shape, self.clock)

    def over_members(self, horizon: int, scale: Number, *, shared: bool) -> MemberLadder:
        """The combiner of `member_ladder`, with these gates."""
        timescales = self.timescales(horizon)
        levels = members_above_the_base(len(timescales), shared=shared)
        ladder = self.ladder(Member(0), levels, timescales, horizon=horizon, switch_cost=1.0, slowness=1.0)
        return MemberLadder(ladder, scale)


def member_ladder(horizon: int, scale: Number, *, shared: bool = False) -> MemberLadder:
    """The paper's combiner for members that move freely: a `Ladder` that sees only their costs.

    Member 0 is the base. The levels have timescales that halve from T, rounded up to a power of two, for as long as
    their gates can open; there is at least one. Level u is member u + 1.

    The source is Daniely and Mansour (2019), Theorem 3.3.

    Args:
        horizon: T, the number of rounds.
        scale: At least a member's cost in a round, and at least the cost of a change of member.
        shared: Member 1 serves every level, so that there are two members in all.

    Returns:
        A learner over the members, to give to `Mixture`.

    Example:
        >>> from bob_jax import Constant, combiners, run
        >>> team = combiners.Team(combiners.Game(1.0), (Constant(0), Constant(1)))
        >>> mixture = combiners.Mixture(member_ladder(8192, 2.0, shared=True), team)
        >>> run(mixture, np.tile([1.0, 0.0], (8192, 1)), 1.0, record="decision").records[-1].tolist()
        [0.0, 1.0]
    """
    return built_for(PaperGates().over_members(horizon, scale, shared=shared), horizon=horizon)
