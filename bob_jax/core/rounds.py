"""One round of any problem, and what is carried from it to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.core.faults import Fault, faults_in
from bob_jax.core.learner import Learner, Play, State
from bob_jax.core.module import Fixed
from bob_jax.core.numerics import CompensatedSum
from bob_jax.core.positions import Position, either
from bob_jax.core.problem import Problem
from bob_jax.core.validate import is_traced
from bob_jax.errors import InputError


class Round(NamedTuple):
    """What happened in one round. For experts and task systems, costs are exact expectations."""

    cost: Array  # [], loss + move
    loss: Array  # [], for paging and k-server the whole cost: a miss, or the distance travelled
    move: Array  # []; in the first round of a built-in problem it is 0
    decision: Any  # the distribution [N] that paid this round's loss; a cache's outcome; the server; the position
    play: Play | None  # the distribution as particles
    state: State  # the learner's state behind the decision


class Carry(NamedTuple):
    """Everything that a run keeps between rounds, and so all that is needed to continue the run."""

    state: State
    previous: Position
    started: Array  # []
    total: CompensatedSum
    fault: Fault
    horizon: Fixed | None = None  # what the learner was built for, where the problem needs one


class Run(NamedTuple):
    total: Array  # [], the cost since the first round, moves included
    records: Any  # what `record` asked for, with a leading axis of rounds
    carry: Carry


Record = str | tuple[str, ...] | Callable[[Round], Any]
"""A field of `Round` (giving an array), a tuple of fields (giving a dict), or a function of the `Round`."""


def _field_names(record: str | tuple[str, ...]) -> tuple[str, ...]:
    return (record,) if isinstance(record, str) else record


def as_record(record: Record) -> Record:
    """`record` in a hashable form, or an error if it names what a `Round` lacks."""
    if callable(record):
        return record
    record = tuple(record) if isinstance(record, list) else record
    unknown = set(_field_names(record)) - set(Round._fields)
    if unknown:
        raise InputError(f"cannot record {min(unknown)!r}: choose from {', '.join(Round._fields)}")
    return record


def may_read_state(record: Record) -> bool:
    return callable(record) or "state" in _field_names(record)


def recorded(record: Record, happened: Round) -> Any:
    """What `record` keeps of a round."""
    if callable(record):
        return record(happened)
    if isinstance(record, str):
        return getattr(happened, record)
    return {name: getattr(happened, name) for name in record}


def first_carry(learner: Learner, problem: Problem, *, num_options: int) -> Carry:
    """The carry before the first round. No leaf is weakly typed, since its type must stay the same in a loop."""
    given = problem._given_to_init(num_options)
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), learner.init(given))
    position = problem._opening(learner, state, num_options)
    return Carry(state, position, started=jnp.array(False), total=CompensatedSum.of(0.0), fault=problem._no_fault())


def admitted(problem: Problem, carry: Carry, observations: Array) -> tuple[Carry, Array]:
    """Check `observations` that may be traced, and return the carry and observations that are safe to play.

    An observation that is out of range raises an error if its value is known. Otherwise it is noted as a fault in the
    carry.
    """
    observations, sound = problem._admit(observations)
    if not is_traced(sound) and not sound:  # Under `grad` alone the values are known.
        raise InputError("an observation is out of range: learners take losses in [0, 1]")
    fault = either(sound, carry.fault, carry.fault.after(sound=False))
    return carry._replace(fault=fault), observations


def advance(learner: Learner, state: State, observation: Array, context: Any) -> tuple[State, State]:
    """The learner's state after a round, and the state whose decision pays for that round."""
    if context is not None:
        state = learner.read_context(state, context)
    return learner.advance(state, observation)


def play_round(
    learner: Learner, problem: Problem, carry: Carry, observation: Array, context: Any
) -> tuple[Carry, Round]:
    """Let the learner play, and charge it. After a fault every cost is NaN."""
    state, acting = advance(learner, carry.state, observation, context)
    charge = problem._charge(learner, acting, carry.previous, observation)
    chex.assert_shape([charge.payment.loss, charge.payment.move], ())
    fault = carry.fault.after(charge.sound).earliest(faults_in(state))
    spoiled = jnp.where(fault.happened, jnp.nan, 1)  # a factor, so that it spoils gradients too
    loss = spoiled * charge.payment.loss
    is_move_charged = carry.started if problem._is_numbered else True
    move = spoiled * jnp.where(is_move_charged, charge.payment.move, 0)
    cost = loss + move
    carry = carry._replace(
        state=state,
        previous=charge.payment.position,
        started=jnp.array(True),
        total=carry.total.plus(cost),
        fault=fault,
    )
    return carry, Round(cost, loss, move, decision=charge.decision, play=charge.play, state=acting)
