"""The rules of list update, in the standard model of Sleator and Tarjan."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax import InputError, Problem, static


def as_item(request: Array) -> Array:
    """`request` as int32. A narrower type, such as that of bytes, may not hold the number of items."""
    request = jnp.asarray(request)
    if request.shape or not jnp.issubdtype(request.dtype, jnp.integer):
        raise InputError(f"each request must be the whole number of one item, not {request.dtype}{list(request.shape)}")
    return request.astype(jnp.int32)


def moved(places: Array, item: Array, to: Array) -> Array:
    """The list `places` [n], once `item` has gone forward to the place `to`."""
    gives_way = (places >= to) & (places < places[item])
    return jnp.where(places == places[item], to, places + jnp.int32(gives_way))


def _without(places: Array, item: Array) -> Array:
    """The order of the other items: the list with `item` in front."""
    return moved(places, item, jnp.int32(0))


def _pairs_in_another_order(first: Array, second: Array) -> Array:
    """Count the pairs of items that two lists [n] order differently.

    This takes n² operations, or only n if the lists are equal, as they are in most rounds.
    """

    def count_behind(item: Array, counts: Array) -> Array:
        return counts + jnp.int32((first[item] < first) & (second[item] > second))

    items = jnp.where((first == second).all(), jnp.int32(0), jnp.int32(len(first)))
    return lax.fori_loop(jnp.int32(0), items, count_behind, jnp.zeros(len(first), jnp.int32)).sum(dtype=jnp.int32)


class ListUpdate(Problem):
    """A list of n items, in which each request is the number of an item, from 0.

    An access costs the item's place, counted from 1. Moving the requested item forward is then free, and any other swap
    of two neighbours costs 1, before or after the access. A round's `loss` is the item's place in the old list, and its
    `move` is the rest.

    A position, and so a recorded `decision`, is the array of *places* [n]: for each item, how many stand in front of it
    after the round. Its `argsort` lists the items from the front. The list starts in the order of the items' numbers.
    All choices are discrete, so no cost has a gradient.

    Args:
        num_items: The number of items, n.

    Example:
        >>> from bob_jax import lists, run
        >>> played = run(lists.MoveToFront(), [2, 2, 1], ListUpdate(3), record=("cost", "decision")).records
        >>> played["cost"].tolist(), played["decision"][-1].argsort().tolist()
        ([3.0, 1.0, 3.0], [1, 2, 0])
    """

    num_items: int = static()

    sees_first: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.num_items, bool) or not isinstance(self.num_items, int | np.integer) or self.num_items < 1:
            raise InputError(f"num_items must be a whole number of at least 1, not {self.num_items!r}")

    @property
    def start(self) -> np.ndarray:
        return np.arange(self.num_items, dtype=np.int32)

    @property
    def max_loss(self) -> float:
        return float(self.num_items)

    @property
    def diameter(self) -> float:
        return self.num_items * (self.num_items - 1) / 2

    def loss(self, position: Array, request: Array) -> Array:
        return position[as_item(request)] + 1

    def distance(self, old: Array, new: Array) -> Array:
        return _pairs_in_another_order(jnp.asarray(old), jnp.asarray(new))

    def round_costs(self, old: Array, new: Array, request: Array) -> tuple[Array, Array]:
        request = as_item(request)
        # Each item that gets in front of the requested one is paid for, and so is each swap among the others.
        overtaking = ((old > old[request]) & (new < new[request])).sum(dtype=jnp.int32)
        swaps = _pairs_in_another_order(_without(old, request), _without(new, request))
        return self.loss(old, request), overtaking + swaps

    def conditions(self, position: Array, request: Array) -> dict[str, Array]:
        places = jnp.arange(self.num_items, dtype=jnp.int32)
        is_shuffled = _scrambled(position).sum(dtype=jnp.uint32) == _scrambled(places).sum(dtype=jnp.uint32)
        is_item = (as_item(request) >= 0) & (as_item(request) < self.num_items)
        return {
            f"a request is the number of an item, from 0 to {self.num_items - 1}": is_item,
            f"a position has each of the places 0 to {self.num_items - 1} once": is_shuffled,
        }

    def best_fixed_by_prefix(self, requests: Array) -> Array:
        # The best order is by falling counts. A request adds 1 to its cost, and 1 for each item with a higher count.
        def count(counts: Array, item: Array) -> tuple[Array, Array]:
            return counts.at[item].add(1), 1 + (counts > counts[item]).sum(dtype=jnp.int32)

        _, rises = lax.scan(count, jnp.zeros(self.num_items, jnp.int32), jax.vmap(as_item)(requests))
        return jnp.cumsum(rises.astype(float))


def _scrambled(places: Array) -> Array:
    """Hash each place.

    The sum of the hashes tests in n operations whether `places` is a permutation. An array that is not one passes with
    a probability of 2⁻³².
    """
    words = places.astype(jnp.uint32) + 1
    for _ in range(2):
        words *= np.uint32(0x9E3779B1)
        words ^= words >> 15
    return words
