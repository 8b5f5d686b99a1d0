"""Tables of losses [T, N] in [0, 1], for experts and task systems."""

# To mypy, `static()` looks like a default, which the fields after it would need too.
# mypy: disable-error-code="misc"

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax.analysis.constructions import lower_bound_losses
from bob_jax.core.learner import Learner, Number
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.environments.parts import Environment, changing_choice, check_at_most, random_index, round_numbers


class Regimes(Environment):
    """Losses [T, N] in which one option is best for a while, and then another.

    Each loss is uniform on [0, 1 − `gap`], and all options but the best pay `gap` on top.

    Args:
        rounds: The number of rounds, T.
        num_options: The number of options, N.
        changes: How many times the best option changes, at evenly spaced rounds.
        gap: By how much the best option's mean loss is lower, from 0 to 1.

    Example:
        >>> losses = Regimes(rounds=6, num_options=2, changes=2, gap=1.0)(jax.random.key(0))
        >>> jnp.abs(jnp.diff(losses[:, 0])).tolist()
        [0.0, 1.0, 0.0, 1.0, 0.0]
    """

    rounds: int = static()
    num_options: int = static()
    changes: int | Array = 7
    gap: Number = 0.2

    _ranges: ClassVar = {"gap": (0, 1)}

    def __call__(self, key: Array) -> Array:
        best_key, noise_key = jax.random.split(key)
        best = changing_choice(best_key, rounds=self.rounds, changes=self.changes, count=self.num_options)
        noise = jax.random.uniform(noise_key, (self.rounds, self.num_options))
        gap = as_float(self.gap)
        return jnp.minimum((1 - gap) * noise + gap * (1 - jax.nn.one_hot(best, self.num_options)), 1)


class Drift(Environment):
    """Losses [T, N] whose levels wander: each is a random walk that is reflected at 0 and at 1.

    Args:
        rounds: The number of rounds, T.
        num_options: The number of options, N.
        speed: The standard deviation of a level's step. It crosses the range in about 1/speed² rounds.
        noise: The share of a loss that is uniform noise, from 0 to 1. The rest is the level.

    Example:
        >>> losses = Drift(rounds=100, num_options=3, speed=0.01, noise=0.0)(jax.random.key(0))
        >>> bool(jnp.abs(jnp.diff(losses, axis=0)).max() < 0.05)
        True
    """

    rounds: int = static()
    num_options: int = static()
    speed: Number = 0.02
    noise: Number = 0.5

    _ranges: ClassVar = {"speed": (0, math.inf), "noise": (0, 1)}

    def __call__(self, key: Array) -> Array:
        start_key, step_key, noise_key = jax.random.split(key, 3)
        shape = (self.rounds, self.num_options)
        start = jax.random.uniform(start_key, (1, self.num_options))
        walk = start + as_float(self.speed) * jax.random.normal(step_key, shape).cumsum(0)
        levels = 1 - jnp.abs(walk % 2 - 1)
        noise = as_float(self.noise)
        return jnp.minimum((1 - noise) * levels + noise * jax.random.uniform(noise_key, shape), 1)


class SmallGap(Environment):
    """Losses [T, N] that are fair coin flips, except that one option's comes up 1 less often.

    It takes about 1/gap² rounds to identify that option.

    Args:
        rounds: The number of rounds, T.
        num_options: The number of options, N.
        gap: By how much that option's mean loss is below ½.
        best: The index of that option. By default it is drawn at random from the key.

    Example:
        >>> SmallGap(rounds=4, num_options=3, gap=0.5, best=1)(jax.random.key(0))[:, 1].tolist()
        [0.0, 0.0, 0.0, 0.0]
    """

    rounds: int = static()
    num_options: int = static()
    gap: Number = 0.02
    best: int | Array | None = None

    _least_counts: ClassVar = {"best": 0}
    _ranges: ClassVar = {"gap": (0, 0.5)}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.best is not None:
            check_at_most(self, "best", self.num_options - 1)

    def __call__(self, key: Array) -> Array:
        best_key, coin_key = jax.random.split(key)
        best = random_index(best_key, self.num_options) if self.best is None else self.best
        chances = 0.5 - as_float(self.gap) * jax.nn.one_hot(best, self.num_options)
        return as_float(jax.random.uniform(coin_key, (self.rounds, self.num_options)) < chances[None, :])


class Outages(Environment):
    """Losses [T, N] that are 0, and 1 while an option is down. Options fail and recover independently.

    Args:
        rounds: The number of rounds, T.
        num_options: The number of options, N.
        rate: The chance in each round that an option that is up goes down. All are up before the first round.
        length: How many rounds an outage lasts on average.

    Example:
        >>> Outages(rounds=4, num_options=1, rate=1.0, length=1)(jax.random.key(0))[:, 0].tolist()
        [1.0, 0.0, 1.0, 0.0]
    """

    rounds: int = static()
    num_options: int = static()
    rate: Number = 0.002
    length: Number = 20.0

    _ranges: ClassVar = {"rate": (0, 1), "length": (1, math.inf)}

    def __call__(self, key: Array) -> Array:
        def step(down: Array, coins: Array) -> tuple[Array, Array]:
            down = jnp.where(down, coins >= 1 / as_float(self.length), coins < as_float(self.rate))
            return down, down

        coins = jax.random.uniform(key, (self.rounds, self.num_options))
        _, down = lax.scan(step, jnp.zeros(self.num_options, bool), coins)
        return as_float(down)


class Flipping(Environment):
    """Losses [T, 2] that are (1, 0) for a block of rounds, then (0, 1) for as many, and so on.

    It is `analysis.flipping`, from Section 3 of Daniely and Mansour (2019). The key sets where in the cycle it begins.

    Args:
        rounds: The number of rounds, T.
        block: The number of rounds between flips.

    Example:
        >>> Flipping(rounds=12, block=3)(jax.random.key(0)).sum(0).tolist()
        [6.0, 6.0]
    """

    rounds: int = static()
    block: int | Array

    _least_counts: ClassVar = {"block": 1}

    def __call__(self, key: Array) -> Array:
        block = jnp.int32(self.block)
        times = round_numbers(self.rounds) + random_index(key, 2 * block)
        return jax.nn.one_hot(times // block % 2, 2)


class LowerBound(Environment):
    """Losses [T, 2] that are built so that one learner cannot have low regret on all intervals.

    It is `analysis.lower_bound_losses`, from Theorem 6.5 of Daniely and Mansour (2019). The key changes nothing.

    Args:
        rounds: The number of rounds, T.
        learner: The learner that the losses are built against. It must decide before it sees the loss.
        block: The number of different losses in a block; by default ⌈log₂(T/`hold`)⌉.
        hold: For how many rounds in a row each loss stays the same. Under a switching cost D, pass ⌊D⌋ + 1 for the
            lower bound that grows as √D (docs/questions.md).

    Example:
        >>> from bob_jax import Constant
        >>> LowerBound(rounds=2, learner=Constant(0), block=2)(jax.random.key(0)).tolist()
        [[1.0, 0.0], [1.0, 0.0]]
    """

    rounds: int = static()
    learner: Learner
    block: int | None = static(None)
    hold: int = static(1)

    _least_counts: ClassVar = {"hold": 1}

    def __call__(self, key: Array) -> Array:
        return as_float(lower_bound_losses(self.learner, self.rounds, self.block, hold=self.hold))
