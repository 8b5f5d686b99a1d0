"""The driver, which plays blocks of rounds.

It serves `run`, `stream` and `simulate`, and also the reports and the live use of every problem except blending.

In paging and k-server the members of a combination play each block first, one member at a time, and the combiner then
plays against their recorded choices. A member does not depend on the combiner above it, so the result is that of
playing round by round; but each member has only its own tables in the processor's cache, and can have its own thread.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.loops import each_round
from bob_jax._xla.programs import jit_loop, jit_once, note_a_loop
from bob_jax._xla.threads import one_ahead
from bob_jax._xla.tracing import untransformed
from bob_jax.core.faults import Cause, Fault, faults_in, refuse_fault
from bob_jax.core.learner import Learner, Policy, Replay, State
from bob_jax.core.module import Fixed
from bob_jax.core.numerics import padded
from bob_jax.core.positions import count_rows, row_at
from bob_jax.core.problem import Problem, ProblemSpec
from bob_jax.core.rounds import Carry, Record, Run, advance, first_carry, may_read_state, play_round, recorded
from bob_jax.core.sizes import check_rounds, check_width
from bob_jax.core.team import Combination
from bob_jax.core.validate import blaming_functions, check_count, check_horizon, check_state_keeps_its_types, is_traced
from bob_jax.errors import InputError

_FEW_ROUNDS = 2


class PreparedRun(NamedTuple):
    """An algorithm, set up for a problem."""

    algorithm: Any  # as the caller gave it
    learner: Learner
    problem: Problem
    carry: Carry
    rounds: int | None = None  # of the whole run, if that was known at its start

    def breach_in_words(self, carry: Carry, observations: Any) -> str | None:
        """Describe the limit of a user's own problem that was exceeded in the rounds up to `carry`.

        The result is None if no limit was exceeded, or if the values are traced and so not yet known.
        """
        breach = carry.fault.breach
        if breach is None or is_traced(breach.cause) or breach.cause == Cause.NONE:
            return None
        return f"round {-carry.fault.rounds}: {self.problem._breach_in_words(breach, observations)}"

    def check(self, carry: Carry, observations: Any = None) -> None:
        """Raise an error if something went wrong in the rounds up to `carry`.

        A user's own problem needs some of the run's `observations`, in order to name a condition that failed.
        """
        if breach := self.breach_in_words(carry, observations):
            raise InputError(breach)
        refuse_fault(carry.fault, self.algorithm, self.problem._mistake)
        if self.rounds is None:
            check_rounds(self.algorithm, carry.fault.rounds)
        if carry.horizon is not None and carry.horizon.value is not None:
            check_horizon(self.algorithm, carry.horizon.value, carry.fault.rounds)


def begin(
    algorithm: Any, spec: ProblemSpec, width: int, *, horizon: int | None = None, observations: Any = None
) -> PreparedRun:
    """A run before its first round, over `width` options. `observations` are the whole input, if it is known."""
    if horizon is not None:
        check_count("horizon", horizon, least=0)
        check_rounds(algorithm, horizon)
    check_width(algorithm, width)
    problem, learner = spec._build(algorithm, horizon, observations)
    problem._check_width(learner, width)
    # A lazy problem knows its own sizes. Leaving the width out lets inputs of like size share a program.
    with blaming_functions(algorithm):
        carry = jit_once(first_carry)(learner, problem, num_options=0 if problem._lazy else width)
    if problem._lazy:
        carry = carry._replace(horizon=Fixed(horizon))
    return PreparedRun(algorithm, learner, problem, carry, rounds=horizon)


def resume(algorithm: Any, spec: ProblemSpec, carry: Carry) -> PreparedRun:
    """A run that goes on from `carry`."""
    problem, learner = spec._build(algorithm, None if carry.horizon is None else carry.horizon.value)
    return PreparedRun(algorithm, learner, problem, carry)


class Block(NamedTuple):
    """Consecutive rounds, which one compiled call plays."""

    observations: Any  # [B, ...]
    context: Any  # each leaf [B, ...]; None if there is none
    count: Any = None  # [], how many of the rows are real; None for all


def chunk_size(rounds: int, usual: int) -> int:
    """Return the number of rows in a chunk, which is normally `usual`.

    A live update of one or two rounds gets a small chunk and a program of its own, so that it wastes no time on
    padding.
    """
    return _FEW_ROUNDS if rounds <= _FEW_ROUNDS else usual


@dataclass(frozen=True)
class Chunks:
    """An input on the host, in blocks of exactly `size` rows so that all share a program. The last is padded."""

    rounds: int
    size: int
    read: Callable[[slice], Block]  # gives those rounds

    @staticmethod
    def of(observations: Any, context: Any, size: int) -> "Chunks":
        whole = jax.tree.map(np.asarray, Block(observations, context))
        return Chunks(count_rows(observations), size, read=partial(row_at, whole))

    def slices(self) -> list[slice]:
        """The rounds of each block."""
        return [slice(first, min(first + self.size, self.rounds)) for first in range(0, self.rounds, self.size)]

    def __iter__(self) -> Iterator[Block]:
        for rounds in self.slices():
            block = jax.tree.map(partial(padded, length=self.size), self.read(rounds))
            yield block._replace(count=np.int32(rounds.stop - rounds.start))


def play_chunks(prepared: PreparedRun, chunks: Chunks, record: Record, *, donate: bool = False) -> Iterator[Run]:
    """Play `chunks` as `play_blocks` does, but only outside `jit`.

    A fault raises an error, and the records are NumPy arrays from which the padding has been removed.
    """
    runs = play_blocks(prepared, chunks, record, donate=donate)
    for rounds, run in zip(chunks.slices(), runs, strict=True):
        if is_traced(run.total):
            raise InputError("stream gives NumPy arrays, and so cannot be traced; use run with carry= instead")
        prepared.check(run.carry, None if prepared.problem._is_numbered else chunks.read(rounds).observations)
        count = rounds.stop - rounds.start
        yield run._replace(records=jax.tree.map(lambda leaf, count=count: np.asarray(leaf)[:count], run.records))


def play_blocks(
    prepared: PreparedRun, blocks: Iterable[Block], record: Record, *, checkpoint: bool = False, donate: bool = False
) -> Iterator[Run]:
    """Play each of `blocks` in turn. A fault is left in the carry.

    Args:
        prepared: The learner, the problem and the carry to start from.
        blocks: The blocks to play. They may be iterated over several times, once for each member.
        record: What to keep of each round.
        checkpoint: As for `run`.
        donate: A block may overwrite the state that it was given, so only the last carry is valid.
    """
    note_a_loop()
    learner = prepared.learner
    problem = prepared.problem
    carry = prepared.carry
    horizon = carry.horizon
    by_member = problem._lazy and not may_read_state(record)
    recordings = _recordings(learner, carry.state, blocks, donate) if by_member else itertools.repeat(_Recording())
    for block, members in zip(blocks, recordings, strict=False):
        replaying, state = members.in_place_of_members(learner, carry.state)
        carry = carry._replace(state=state, horizon=None)  # so that all horizons share a program
        play = jit_loop(_play_block, donate=donate)
        with blaming_functions(learner):
            carry, records = play(
                carry, replaying, problem, block, members.faults, record=record, checkpoint=checkpoint
            )
        carry = carry._replace(state=members.restored(carry.state), horizon=horizon)
        yield Run(carry.total.value, records, carry)


def _play_block(
    carry: Carry,
    learner: Learner,
    problem: Problem,
    block: Block,
    member_faults: tuple[Fault, ...],
    *,
    record: Record,
    checkpoint: bool,
) -> tuple[Carry, Any]:
    learner = learner._for_block(carry.state, block.observations)

    def step(carry: Carry, row: tuple[Array, Any]) -> tuple[Carry, Any]:
        after, happened = play_round(learner, problem, carry, *row)
        check_state_keeps_its_types(learner, carry.state, after.state)
        return after, recorded(record, happened)

    carry = carry._replace(fault=carry.fault.earliest(list(member_faults)))
    rows = (block.observations, block.context)
    if checkpoint and count_rows(block.observations) > 1:
        return _checkpointed_scan(step, carry, rows)
    return each_round(step, carry, rows, block.count, in_turn=problem._lazy)


def _checkpointed_scan(step: Callable[..., Any], carry: Carry, rows: Any) -> tuple[Carry, Any]:
    """`lax.scan` in about √T pieces. A gradient keeps the carry between pieces, and plays each piece again."""
    rounds = count_rows(rows)
    piece = math.isqrt(rounds)
    in_pieces = rounds // piece * piece
    scan = partial(lax.scan, step)

    def joined(pieces: Array, rest: Array) -> Array:
        return jnp.concatenate([pieces.reshape(in_pieces, *pieces.shape[2:]), rest])

    pieces = jax.tree.map(lambda leaf: leaf[:in_pieces].reshape(-1, piece, *leaf.shape[1:]), rows)
    carry, first_records = lax.scan(jax.checkpoint(scan), carry, pieces)
    carry, last_records = scan(carry, jax.tree.map(lambda leaf: leaf[in_pieces:], rows))
    return carry, jax.tree.map(joined, first_records, last_records)


class _Recording(NamedTuple):
    """What the members of a combination did in one block. It is empty if they have not played ahead."""

    choices: tuple[Array, ...] = ()  # each member's [B, ...]
    states: tuple[State, ...] = ()  # each member's, after the block
    faults: tuple[Fault, ...] = ()  # all that are inside those states

    def in_place_of_members(self, learner: Any, state: State) -> tuple[Any, State]:
        """Return `learner` and its `state`, with each member replaced by a replay of its recorded choices."""
        if not self.choices:
            return learner, state
        replays = tuple(Replay(choices) for choices in self.choices)
        return learner._with_team(members=replays), _with_member_states(state, [each.init(0) for each in replays])

    def restored(self, state: State) -> State:
        """`state`, with the members' own states back in it."""
        return _with_member_states(state, self.states) if self.choices else state


def _with_member_states(state: State, members: Iterable[State]) -> State:
    return state._replace(team=state.team._replace(members=tuple(members)))


class _MemberBlock(NamedTuple):
    """What one member did in one block."""

    choices: Array  # [B, ...]
    state: State
    faults: tuple[Fault, ...]


def _recordings(learner: Learner, state: State, blocks: Iterable[Block], donate: bool) -> Iterator[_Recording]:
    """Record what the members of `learner`, if it has any, do in each block.

    Outside `jit`, each member runs on its own thread, one block ahead of the combiner.
    """
    if not isinstance(learner, Combination) or not learner.team.members:
        return itertools.repeat(_Recording())
    threaded = untransformed()
    members = []
    for member, own_state in zip(learner.team.members, state.team.members, strict=True):
        played = _play_member(member, own_state, blocks, donate)
        members.append(one_ahead(played) if threaded else played)

    def recording(played: tuple[_MemberBlock, ...]) -> _Recording:
        return _Recording(
            choices=tuple(each.choices for each in played),
            states=tuple(each.state for each in played),
            faults=tuple(fault for each in played for fault in each.faults),
        )

    return map(recording, zip(*members, strict=True))


def _play_member(member: Learner, state: State, blocks: Iterable[Block], donate: bool) -> Iterator[_MemberBlock]:
    for block, members in zip(blocks, _recordings(member, state, blocks, donate), strict=False):
        replaying, state = members.in_place_of_members(member, state)
        state, choices = jit_loop(_choices_in_block, donate=donate)(state, replaying, block)
        faults = faults_in(state)
        if untransformed():  # The next block may overwrite the state before the combiner has looked at it.
            choices.block_until_ready()
            faults = [Fault(fault.rounds.item()) for fault in faults]
        yield _MemberBlock(choices, members.restored(state), (*faults, *members.faults))


def _choices_in_block(state: State, policy: Policy, block: Block) -> tuple[State, Array]:
    ready = policy._for_block(state, block.observations)

    def step(state: State, row: tuple[Array, Any]) -> tuple[State, Array]:
        after, acting = advance(ready, state, *row)
        check_state_keeps_its_types(policy, state, after)
        return after, policy.choose(acting)

    return each_round(step, state, (block.observations, block.context), block.count, in_turn=True)
