"""Running a learner: one round, a whole array, or a stream of any length."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax.core.compiling import compile_loop
from bob_jax.core.coupling import total_variation
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Number, Play, State
from bob_jax.core.numerics import Tally, real
from bob_jax.core.validate import check_learner, check_losses, check_switch_cost
from bob_jax.errors import InputError


class Round(NamedTuple):
    """What happened in one round. Costs are exact expectations."""

    cost: Array  # [], loss + move
    loss: Array  # []
    move: Array  # [], 0 in the first round
    decision: Array  # [N], the distribution that paid this round's loss
    play: Play
    state: State  # the learner's state behind the decision


class Carry(NamedTuple):
    """All that is needed to go on from here."""

    state: State
    previous: Any  # the last decision: [N] under one switching cost, a Play under a matrix
    started: Array  # []
    total: Tally


class Run(NamedTuple):
    total: Array  # [], the cost since the first round, moves included
    records: Any  # what `record` asked for, with a leading axis of rounds
    carry: Carry


Record = str | tuple[str, ...] | Callable[[Round], Any]
"""A field of `Round` (giving an array), a tuple of fields (giving a dict), or a function of the `Round`."""


def start(learner: Learner, num_options: int, switch_cost: Number) -> Carry:
    """The carry before the first round."""
    check_learner(learner, num_options)
    return _start(learner, num_options, switch_cost)


@partial(jax.jit, static_argnames="num_options")
def _start(learner: Learner, num_options: int, switch_cost: Number) -> Carry:
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), learner.init(num_options))
    view = learner.decide if Game(switch_cost).uniform else learner.play
    return Carry(state, view(state, num_options), jnp.array(False), Tally.of(0.0))


def step(learner: Learner, carry: Carry, loss: Array, switch_cost: Number) -> tuple[Carry, Round]:
    """Play one round against `loss` [N]."""
    loss = real(loss)
    chex.assert_rank(loss, 1)
    game = Game(switch_cost)
    state, acting = learner.advance(carry.state, loss)
    decision, play = learner.decide(acting, loss.size), learner.play(acting, loss.size)
    chex.assert_equal_shape([decision, loss])
    if game.uniform:
        move = game.diameter * total_variation(carry.previous, decision)
    else:
        move = game.transport(carry.previous, play, loss.size)
    move, paid = jnp.where(carry.started, move, 0), (decision * loss).sum()
    carry = Carry(state, decision if game.uniform else play, jnp.array(True), carry.total.plus(paid + move))
    return carry, Round(paid + move, paid, move, decision, play, acting)


def _recording(learner: Learner, switch_cost: Number, record: Record) -> Callable[[Carry, Array], tuple[Carry, Any]]:
    names = () if callable(record) else (record,) if isinstance(record, str) else record
    if unknown := set(names) - set(Round._fields):
        raise InputError(f"cannot record {min(unknown)!r}: choose from {', '.join(Round._fields)}")

    def body(carry: Carry, loss: Array) -> tuple[Carry, Any]:
        carry, happened = step(learner, carry, loss, switch_cost)
        if callable(record):
            return carry, record(happened)
        fields = happened._asdict()
        return carry, fields[record] if isinstance(record, str) else {name: fields[name] for name in record}

    return body


@partial(jax.jit, static_argnames=("record", "checkpoint"))
def _scan(learner: Learner, carry: Carry, losses: Array, switch_cost: Number, record: Record, checkpoint: bool) -> Run:
    scan = partial(lax.scan, _recording(learner, switch_cost, record))
    if not checkpoint or len(losses) < 2:
        carry, records = scan(carry, losses)
        return Run(carry.total.value, records, carry)
    block = math.isqrt(len(losses))
    whole = len(losses) // block * block
    carry, head = lax.scan(jax.checkpoint(scan), carry, losses[:whole].reshape(-1, block, losses.shape[1]))
    carry, tail = scan(carry, losses[whole:])
    records = jax.tree.map(lambda a, b: jnp.concatenate([a.reshape(whole, *a.shape[2:]), b]), head, tail)
    return Run(carry.total.value, records, carry)


def run(
    learner: Learner,
    losses: ArrayLike,
    switch_cost: Number,
    *,
    record: Record = "cost",
    carry: Carry | None = None,
    checkpoint: bool = False,
) -> Run:
    """Play `losses` [T, N] in one `lax.scan`. Works under `jit`, `vmap` and `grad`.

    `switch_cost` is a number or a matrix of distances. `carry` continues an earlier run. With `checkpoint`, a
    gradient keeps about 2√T states instead of T, for one more forward pass.

    >>> from bob_jax.core.learner import Constant
    >>> run(Constant(1), [[0.0, 0.25], [0.0, 0.5]], 1.0).total.item()
    0.75
    """
    table = losses if isinstance(losses, jax.Array) else np.asarray(losses, float)
    check_losses(table)
    check_switch_cost(switch_cost, table.shape[1])
    carry = start(learner, table.shape[1], switch_cost) if carry is None else carry
    return _scan(learner, carry, real(table), switch_cost, _hashable(record), checkpoint)


def _hashable(record: Record) -> Record:
    return tuple(record) if isinstance(record, list) else record


def _chunk(learner: Learner, carry: Carry, losses: Array, count: Array, switch_cost: Number, record: Record) -> Run:
    """The first `count` rounds of a buffer. The count is a value, not a shape, so every length shares a program."""
    body = _recording(learner, switch_cost, record)
    shapes = jax.eval_shape(body, carry, losses[0])[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(losses), *leaf.shape), leaf.dtype), shapes)

    def advance(t: Array, loop: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, row = body(loop[0], lax.dynamic_index_in_dim(losses, t, keepdims=False))
        return carry, jax.tree.map(lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, t, 0), loop[1], row)

    carry, records = lax.fori_loop(0, count, advance, (carry, empty))
    return Run(carry.total.value, records, carry)


def chunk_rows(num_options: int) -> int:
    return min(max(2**18 // num_options, 16), 8192)


def stream(
    learner: Learner,
    blocks: Iterable[ArrayLike],
    switch_cost: Number,
    *,
    record: Record = "cost",
    carry: Carry | None = None,
) -> Iterator[Run]:
    """Play blocks [any length, N] one after another, and yield a `Run` with NumPy records for each chunk of rounds.

    Memory does not grow with the number of rounds, and all lengths share one compiled program.
    """
    played, play = 0, compile_loop(_chunk, 5)
    for block in blocks:
        losses = np.asarray(block)
        check_losses(losses, played)
        width = losses.shape[1]
        check_switch_cost(switch_cost, width)
        carry = start(learner, width, switch_cost) if carry is None else carry
        size = chunk_rows(width)
        for first in range(0, len(losses), size):
            rows = losses[first : first + size].astype(jnp.result_type(float), copy=False)
            count = len(rows)
            padded = rows if count == size else np.pad(rows, ((0, size - count), (0, 0)))
            total, records, carry = play(learner, carry, padded, count, switch_cost, _hashable(record))
            yield Run(total, jax.tree.map(lambda leaf, count=count: np.asarray(leaf)[:count], records), carry)
        played += len(losses)
