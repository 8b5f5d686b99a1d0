"""Requests [T] for pages or for points, as their numbers from 0."""

# To mypy, `static()` looks like a default, which the fields after it would need too.
# mypy: disable-error-code="misc"

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.learner import Number
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.core.validate import check_amount
from bob_jax.environments.parts import (
    Environment,
    changing_choice,
    check_at_most,
    random_index,
    round_numbers,
    stretch_numbers,
)
from bob_jax.errors import InputError


class ShiftingPopularity(Environment):
    """Requests [T] for pages by Zipf's law, under which other pages become the popular ones from time to time.

    Args:
        rounds: The number of requests, T.
        num_pages: The number of pages.
        changes: How many times the pages change their ranks, at evenly spaced rounds.
        exponent: The page of rank r is requested in proportion to r to the power −`exponent`.

    Example:
        >>> requests = ShiftingPopularity(rounds=90, num_pages=50, changes=2, exponent=99.0)(jax.random.key(0))
        >>> int(jnp.count_nonzero(jnp.diff(requests)))
        2
    """

    rounds: int = static()
    num_pages: int = static()
    changes: int | Array = 7
    exponent: Number = 0.9

    _ranges: ClassVar = {"exponent": (0, math.inf)}

    def __call__(self, key: Array) -> Array:
        rank_key, order_key, shift_key = jax.random.split(key, 3)
        weights = as_float(np.arange(1, self.num_pages + 1)) ** -as_float(self.exponent)
        order = jax.random.permutation(order_key, jnp.arange(self.num_pages, dtype=jnp.int32))
        unshifted = jax.random.choice(rank_key, order, (self.rounds,), p=weights / weights.sum())
        shifts = changing_choice(shift_key, rounds=self.rounds, changes=self.changes, count=self.num_pages)
        return (unshifted + shifts) % self.num_pages


class Loop(Environment):
    """Requests [T] that go round the first pages in order. LRU misses all of them if the loop does not fit.

    Args:
        rounds: The number of requests, T.
        num_pages: The number of pages.
        length: How many of them are in the loop.
        noise: The chance that a request is for a page at random instead.

    Example:
        >>> Loop(rounds=7, num_pages=10, length=3)(jax.random.key(0)).tolist()
        [0, 1, 2, 0, 1, 2, 0]
    """

    rounds: int = static()
    num_pages: int = static()
    length: int | Array
    noise: Number = 0.0

    _least_counts: ClassVar = {"length": 1}
    _ranges: ClassVar = {"noise": (0, 1)}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_at_most(self, "length", self.num_pages)

    def __call__(self, key: Array) -> Array:
        coin_key, page_key = jax.random.split(key)
        is_noise = jax.random.uniform(coin_key, (self.rounds,)) < as_float(self.noise)
        in_the_loop = round_numbers(self.rounds) % jnp.int32(self.length)
        return jnp.where(is_noise, random_index(page_key, self.num_pages, (self.rounds,)), in_the_loop)


class Scans(Environment):
    """Requests [T] for a few hot pages at random, broken by scans that go through the other pages in order.

    Args:
        rounds: The number of requests, T.
        num_pages: The number of pages.
        hot: How many of the first pages are hot.
        quiet: The number of requests for hot pages before each scan.
        length: The number of requests in a scan. Each scan goes on from where the last one ended.

    Example:
        >>> Scans(rounds=8, num_pages=10, hot=1, quiet=2, length=2)(jax.random.key(0)).tolist()
        [0, 0, 1, 2, 0, 0, 3, 4]
    """

    rounds: int = static()
    num_pages: int = static()
    hot: int | Array
    quiet: int | Array
    length: int | Array

    _least_counts: ClassVar = {"hot": 1, "quiet": 1, "length": 0}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_at_most(self, "hot", self.num_pages - 1)

    def __call__(self, key: Array) -> Array:
        hot = jnp.int32(self.hot)
        quiet = jnp.int32(self.quiet)
        length = jnp.int32(self.length)
        earlier_scans, place_in_cycle = jnp.divmod(round_numbers(self.rounds), quiet + length)
        scanned = earlier_scans * length + place_in_cycle - quiet
        cold_pages = hot + scanned % (self.num_pages - hot)
        return jnp.where(place_in_cycle < quiet, random_index(key, hot, (self.rounds,)), cold_pages)


class MovingDemand(Environment):
    """Requests [T] for points near a centre, which moves to another point from time to time.

    Args:
        rounds: The number of requests, T.
        distances: The distances [n, n] between the points.
        changes: How many times the centre moves, at evenly spaced rounds.
        spread: The scale of the demand, as a share of the largest distance. A point at the distance d from the centre
            is requested in proportion to exp(−d / (`spread` × the largest distance)).

    Example:
        >>> distances = jnp.array([[0.0, 1, 3], [1, 0, 2], [3, 2, 0]])
        >>> requests = MovingDemand(rounds=90, distances=distances, changes=2, spread=0.0)(jax.random.key(0))
        >>> int(jnp.count_nonzero(jnp.diff(requests)))
        2
    """

    rounds: int = static()
    distances: ArrayLike
    changes: int | Array = 7
    spread: Number = 0.2

    _ranges: ClassVar = {"spread": (0, math.inf)}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_amount("distances", self.distances)
        shape = np.shape(self.distances)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"distances must be a square matrix, not of shape {shape}")
        vars(self)["distances"] = as_float(self.distances)

    def __call__(self, key: Array) -> Array:
        centre_key, point_key = jax.random.split(key)
        distances = as_float(self.distances)
        centres = changing_choice(centre_key, rounds=self.rounds, changes=self.changes, count=len(distances))
        scale = jnp.maximum(as_float(self.spread) * distances.max(), 1e-30)
        return jax.random.categorical(point_key, -distances[centres] / scale).astype(jnp.int32)


class Bursts(Environment):
    """Requests [T] for the items of a list. They follow a fixed Zipf's law, and in every other stretch come in bursts.

    A fixed order is best in the stretches without bursts, and move-to-front in the others.

    Args:
        rounds: The number of requests, T.
        num_items: The number of items. Which are popular is drawn at random.
        changes: How many times bursts begin or end, at evenly spaced rounds. The first stretch has no bursts.
        repeat: In a stretch with bursts, the chance that a request repeats the one before.

    Example:
        >>> items = Bursts(rounds=100, num_items=10, changes=1, repeat=1.0)(jax.random.key(0))
        >>> bool((items[50:] == items[49]).all()), bool((items[:50] == items[0]).all())
        (True, False)
    """

    rounds: int = static()
    num_items: int = static()
    changes: int | Array = 3
    repeat: Number = 0.8

    _ranges: ClassVar = {"repeat": (0, 1)}

    def __call__(self, key: Array) -> Array:
        item_key, repeat_key = jax.random.split(key)
        drawn = ShiftingPopularity(self.rounds, self.num_items, changes=0, exponent=1.0)(item_key)
        has_bursts = stretch_numbers(self.rounds, self.changes) % 2 == 1
        repeats = has_bursts & (jax.random.uniform(repeat_key, (self.rounds,)) < self.repeat)
        return drawn[jax.lax.cummax(jnp.where(repeats, 0, round_numbers(self.rounds)))]
