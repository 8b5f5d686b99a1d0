"""Running an algorithm on any problem: one round, a whole array, or a stream of any length.

In each function `switch_cost` states the problem, and with it what an observation (`loss`, `losses`) is:

| `switch_cost`                     | Problem         | One observation         |
|-----------------------------------|-----------------|-------------------------|
| a number, or a matrix [N, N]      | experts and MTS | N losses in [0, 1]      |
| a `blend.Forecasting`             | blending        | a batch's truths        |
| a `paging.Paging`                 | paging          | the number of a page    |
| a `kserver.Space`                 | k-server        | the number of a point   |
| a `Problem`                       | the user's own  | any pytree              |

It may also be given by the name `problem`.

A choice that does not exist raises `InputError`, as does an observation out of range. Under `jit` and `vmap` nothing
can be raised, so the costs are NaN instead.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.tracing import untransformed
from bob_jax.core.arguments import refuse_class
from bob_jax.core.driver import Block, Chunks, PreparedRun, begin, play_blocks, play_chunks, resume
from bob_jax.core.game import Game
from bob_jax.core.learner import Number
from bob_jax.core.numerics import namespace
from bob_jax.core.positions import count_rows, row_at, row_shape
from bob_jax.core.problem import ProblemSpec
from bob_jax.core.rounds import Carry, Record, Round, Run, admitted, as_record, play_round
from bob_jax.core.validate import as_arrays, blaming_functions, check_context, check_count
from bob_jax.errors import InputError

SPOILED = -3
"""What `simulate` gives for every request under `jit` or `vmap`, if a request or a choice was not a possible one."""


Stated = Number | ProblemSpec | None
"""What the arguments `switch_cost` and `problem` take."""


def as_spec(switch_cost: Stated, problem: Stated = None) -> ProblemSpec:
    """Return the problem that the caller gave as either `switch_cost` or `problem`."""
    stated = problem if switch_cost is None else switch_cost
    if stated is None or (problem is not None and switch_cost is not None):
        raise InputError("give either a switch_cost or a problem")
    if isinstance(stated, type) and issubclass(stated, ProblemSpec):
        refuse_class("the problem", stated)
    return stated if isinstance(stated, ProblemSpec) else Game(stated)


def start(
    learner: Any,
    num_options: int = 0,
    switch_cost: Stated = None,
    *,
    horizon: int | None = None,
    problem: Stated = None,
) -> Carry:
    """Set up a run that `step` then plays one round at a time.

    Args:
        learner: The algorithm.
        num_options: The number of options, N. Only a switching cost needs it; other problems know their own sizes.
        switch_cost: The problem, as for `run`.
        horizon: The number of rounds. In paging and k-server `paper` needs it, and paging's `bob` is quicker with it.
        problem: Another name for `switch_cost`.

    Returns:
        The *carry*: all that a run keeps between rounds, such as the learner's `state` and the `total` cost.

    Example:
        >>> from bob_jax import experts
        >>> carry = start(experts.Hedge(rate=1.0), 2, 1.0)
        >>> carry.state.tolist()
        [0.0, 0.0]
    """
    if isinstance(num_options, ProblemSpec):
        raise InputError("the second argument of start is the number of options: give the problem as problem=")
    spec = as_spec(switch_cost, problem)
    if isinstance(spec, Game):
        check_count("num_options", num_options)
    return begin(learner, spec, spec._width((num_options,)), horizon=horizon).carry


def step(
    learner: Any, carry: Carry, loss: Any, switch_cost: Stated = None, *, context: Any = None, problem: Stated = None
) -> tuple[Carry, Round]:
    """Play one round. Works under `jit`, `vmap` and `grad`.

    Args:
        learner: The algorithm.
        carry: From `start`, or from the last round.
        loss: This round's observation: losses [N], a page, a point or a request.
        switch_cost: The problem, as for `run`.
        context: This round's side information.
        problem: Another name for `switch_cost`.

    Returns:
        The next carry, and the `Round`: its `cost`, `loss`, `move`, `decision`, `play` and `state`.

    Example:
        >>> from bob_jax import Constant, start
        >>> learner = Constant(1)
        >>> carry, played = step(learner, start(learner, 2, 1.0), [0.0, 0.25], 1.0)
        >>> played.cost.item(), played.decision.tolist()
        (0.25, [0.0, 1.0])
    """
    spec = as_spec(switch_cost, problem)
    one_row = spec._checked(spec._as_one_round(loss))
    check_context(learner, context, rounds=None)
    prepared = resume(learner, spec, carry)
    carry, one_row = admitted(prepared.problem, carry, jax.tree.map(jnp.asarray, one_row))
    with blaming_functions(learner):
        carry, happened = play_round(prepared.learner, prepared.problem, carry, row_at(one_row, 0), as_arrays(context))
    prepared.check(carry, one_row)
    return carry, happened


def prepare(
    algorithm: Any, observations: Any, spec: ProblemSpec, context: Any, carry: Carry | None = None
) -> tuple[PreparedRun, Any]:
    """Check a whole input. Returns the run on it, and the observations as an array."""
    observations = spec._checked(observations)
    rounds = count_rows(observations)
    check_context(algorithm, context, rounds)
    if carry is not None:
        return resume(algorithm, spec, carry), observations
    width = spec._width(row_shape(observations))
    return begin(algorithm, spec, width, horizon=rounds, observations=observations), observations


def play_whole(
    prepared: PreparedRun, observations: Any, context: Any, record: Record, *, checkpoint: bool = False
) -> Run:
    """Play the whole input as one block, as `run` does after checking its arguments. A fault is left in the carry."""
    if namespace(observations, prepared.problem) is jnp:
        carry, observations = admitted(prepared.problem, prepared.carry, observations)
        prepared = prepared._replace(carry=carry)
    blocks = [Block(observations, as_arrays(context))]
    (played,) = play_blocks(prepared, blocks, as_record(record), checkpoint=checkpoint)
    return played


def run(
    learner: Any,
    losses: Any,
    switch_cost: Stated = None,
    *,
    record: Record = "cost",
    carry: Carry | None = None,
    checkpoint: bool = False,
    context: Any = None,
    problem: Stated = None,
) -> Run:
    """Play a whole input in one `lax.scan`. Works under `jit`, `vmap` and `grad`.

    Args:
        learner: The algorithm: a `Learner`, a cache policy or a k-server algorithm.
        losses: The observations: losses [T, N] in [0, 1], or the numbers [T] of the requested pages or points.
            For a `Problem` they are its requests: any pytree whose arrays have one row for each round.
        switch_cost: The problem: a switching cost, distances [N, N], a `blend.Forecasting`, a `paging.Paging`, a
            `kserver.Space`, or a `Problem` of your own.
        record: What to keep of each round: one of "cost", "loss", "move", "decision", "play" and "state", a tuple of
            them, or a function of an object with those fields.
        carry: The `carry` of an earlier run, to go on from there.
        checkpoint: If true, computing a gradient stores about 2√T states instead of T, at the cost of one more forward
            pass.
        context: Side information: any pytree with one row for each round. Row t goes to each `read_context` inside
            the algorithm, before round t is decided.
        problem: Another name for `switch_cost`.

    Returns:
        A `Run`: the `total` cost, the `records` with a leading axis [T], and the `carry`. If a traced observation is
        out of range, or under `jit` or `vmap` a choice does not exist or a problem's limit is passed, the total is NaN.

    Example:
        >>> from bob_jax import Constant
        >>> run(Constant(1), [[0.0, 0.25], [0.0, 0.5]], 1.0).total.item()
        0.75
    """
    prepared, observations = prepare(learner, losses, as_spec(switch_cost, problem), context, carry)
    played = play_whole(prepared, observations, context, record, checkpoint=checkpoint)
    prepared.check(played.carry, observations)
    return played


def stream(
    learner: Any,
    blocks: Iterable[Any],
    switch_cost: Stated = None,
    *,
    record: Record = "cost",
    carry: Carry | None = None,
    context: Iterable[Any] | None = None,
    horizon: int | None = None,
    problem: Stated = None,
) -> Iterator[Run]:
    """Play blocks of observations one after another. Memory does not grow, and all lengths share one program.

    It gives NumPy arrays, so it cannot be traced. Under a transformation, call `run` with `carry=` for each block.

    Args:
        learner: The algorithm.
        blocks: Arrays of observations, each of any length.
        switch_cost: The problem, as for `run`.
        record: As for `run`.
        carry: As for `run`.
        context: For each block, a pytree with one row for each of its rounds.
        horizon: As for `start`.
        problem: Another name for `switch_cost`.

    Yields:
        A `Run` with NumPy records for each chunk of rounds. Its total counts from the first round.

    Example:
        >>> from bob_jax import Constant
        >>> blocks = [[[0.0, 0.25]], [[0.0, 0.5], [0.0, 1.0]]]
        >>> [chunk.total.item() for chunk in stream(Constant(1), blocks, 1.0)]
        [0.25, 1.75]
    """
    spec = as_spec(switch_cost, problem)
    prepared = None if carry is None else resume(learner, spec, carry)
    contexts = itertools.repeat(None) if context is None else iter(context)
    ended = object()
    rounds = 0
    for block in blocks:
        observations = spec._checked(np.asarray(block) if isinstance(block, Array) else block, first_round=rounds)
        block_context = next(contexts, ended)
        if block_context is ended:
            raise InputError(f"the context ends after {rounds:,} rounds, but the blocks go on")
        check_context(learner, block_context, count_rows(observations))
        width = spec._width(row_shape(observations))
        if prepared is None:
            prepared = begin(learner, spec, width, horizon=horizon)
        chunks = Chunks.of(observations, block_context, size=spec._block(width))
        for played in play_chunks(prepared, chunks, as_record(record)):
            prepared = prepared._replace(carry=played.carry)
            yield played
        rounds += count_rows(observations)
    if context is not None and next(contexts, ended) is not ended:
        raise InputError(f"the blocks end after {rounds:,} rounds, but the context goes on")


def decisions_by_chunk(algorithm: Any, requests: Any, spec: ProblemSpec, context: Any = None) -> Iterator[np.ndarray]:
    """The decisions of a cache or a k-server algorithm, one chunk at a time, outside `jit`."""
    prepared, requests = prepare(algorithm, np.asarray(requests), spec, context)
    chunks = Chunks.of(requests, context, size=spec._block(spec._width(())))
    for played in play_chunks(prepared, chunks, record="decision", donate=True):
        yield played.records


def decisions(algorithm: Any, requests: Any, spec: ProblemSpec, context: Any = None) -> Any:
    """The decisions of all rounds [T]: NumPy from `decisions_by_chunk` or, under a transformation, a traced array."""
    if not np.size(requests):
        raise InputError("there are no requests")
    if untransformed():
        return np.concatenate(list(decisions_by_chunk(algorithm, requests, spec, context)))
    played = run(algorithm, requests, spec, record="decision", context=context)
    return jnp.where(played.carry.fault.happened, SPOILED, played.records)
