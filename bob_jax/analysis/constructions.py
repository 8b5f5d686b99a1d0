"""The paper's own hard sequences, for two experts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax.core.game import Meter
from bob_jax.core.learner import Learner, State
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.rounds import Carry
from bob_jax.core.runner import run, start
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError


def flipping(rounds: int, block: int) -> np.ndarray:
    """Losses for two options: (1, 0) for `block` rounds, then (0, 1) for as many, and so on.

    Low regret on every block forces about one switch a block, far more than the regret on the whole could pay for.

    The source is Daniely and Mansour (2019), Section 3.

    Args:
        rounds: The number of rounds, T.
        block: The number of rounds between flips.

    Returns:
        The losses [T, 2].

    Example:
        >>> flipping(4, 2).tolist()
        [[1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, 1.0]]
    """
    check_count("rounds", rounds)
    check_count("block", block)
    return np.eye(2)[np.arange(rounds) // block % 2]


def expected_switches(learner: Learner, losses: ArrayLike) -> Array:
    """How often a sampled path of `learner` changes its option, on average.

    Args:
        learner: Any learner over options, whatever switching cost it was built for.
        losses: [T, N], in [0, 1].

    Returns:
        The expected number of switches.

    Example:
        >>> from bob_jax import experts
        >>> expected_switches(experts.follow_the_leader(), [[1, 0], [0, 1], [0, 1], [0, 1]]).item()
        2.0
    """
    return run(learner, losses, Meter(1.0), record="move").records.sum()


def _worst_block(learner: Learner, block: int, carry: Carry, _: None) -> tuple[Carry, Array]:
    """Build the block of losses on which `learner` pays most, which makes the paper's Lemma 6.4 constructive.

    Each candidate block favours one expert for some rounds, favours the other expert for one round, and then gives both
    the loss ½. Both experts are tried, with the reversal in every round or in none. Returns the carry after the worst
    block, and that block's losses.
    """
    sides = jnp.eye(2)
    steady = jnp.repeat(sides[:, None], block, 1)
    paid = jax.vmap(lambda losses: run(learner, losses, Meter(0.0), record="loss", carry=carry).records)(steady)
    before = jnp.pad(jnp.cumsum(paid - 0.5, 1), ((0, 0), (1, 0)))
    excess = before + jnp.pad(0.5 - paid, ((0, 0), (0, 1)))  # over ½ a round, with the turn in each round or never
    side, turn = jnp.unravel_index(jnp.argmax(excess), excess.shape)
    t = jnp.arange(block)[:, None]
    losses = jnp.where(t < turn, sides[side][None], jnp.where(t == turn, 1 - sides[side][None], as_float(0.5)))
    return run(learner, losses, Meter(0.0), record=(), carry=carry).carry, losses


class _Holding(Learner):
    """`learner`, shown each loss `hold` times in a row. It plays what `learner` plays in the first of those rounds."""

    learner: Learner
    hold: int = static()

    def init(self, num_options: int) -> State:
        return self.learner.init(num_options)

    def update(self, state: State, loss: Array) -> State:
        return lax.fori_loop(0, self.hold, lambda _, state: self.learner.update(state, loss), state)

    def decide(self, state: State, num_options: int) -> Array:
        return self.learner.decide(state, num_options)


def lower_bound_losses(learner: Learner, rounds: int, block: int | None = None, *, hold: int = 1) -> np.ndarray:
    """Losses for two options, built block by block so that `learner` cannot have low regret on all intervals.

    The best expert pays at most ½ a round. A learner whose regret on a block never exceeds M ≤ `block`/4 pays at least
    M·2^(−4M) more than that in every block.

    The source is Daniely and Mansour (2019), Lemma 6.4 and Theorem 6.5. With `hold`, each loss is repeated, and under a
    switching cost of at least `hold` − 1 all those amounts are `hold` times as large: see docs/questions.md.

    Args:
        learner: One that decides before it sees the loss.
        rounds: The number of rounds, T.
        block: The number of different losses in a block; by default ⌈log₂(T/`hold`)⌉.
        hold: For how many rounds in a row each loss stays the same.

    Returns:
        The losses [T, 2], each 0, ½ or 1. Under `jit` they are a traced array.

    Example:
        >>> from bob_jax import Constant
        >>> lower_bound_losses(Constant(0), 2, block=2).tolist()
        [[1.0, 0.0], [1.0, 0.0]]
    """
    check_count("rounds", rounds)
    check_count("hold", hold)
    steps = -(-rounds // hold)
    block = max((steps - 1).bit_length(), 1) if block is None else block
    check_count("block", block)
    if learner.lookahead:
        raise InputError("the lower bound is for learners that decide before they see the loss")
    learner = learner if hold == 1 else _Holding(learner, hold)
    _, blocks = lax.scan(
        partial(_worst_block, learner, block), start(learner, 2, Meter(0.0)), length=-(-steps // block)
    )
    return namespace(blocks).asarray(blocks).reshape(-1, 2).repeat(hold, axis=0)[:rounds]
