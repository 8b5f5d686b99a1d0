"""Set-associative caches: each set is a small cache of its own, and all run as a batch."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import keystr

from bob_jax._xla.programs import jit_loop
from bob_jax.core.runner import SPOILED
from bob_jax.core.validate import is_key
from bob_jax.errors import InputError
from bob_jax.paging.problem import Caches, power_of_two
from bob_jax.paging.spec import simulate

_LIKE_LENGTH = 8
"""Sets whose lengths lie within this factor are padded to one length, and share a compiled program."""


def _is_a_caches_key(path: Any, leaf: Any) -> bool:
    """Whether `leaf` is a random key.

    A legacy `PRNGKey` looks like any other integer array, so it counts only if its field is named `key`.
    """
    if not is_key(leaf):
        return False
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return True
    is_called_key = keystr(path[-1:], simple=True) == "key"
    return is_called_key and leaf.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape


def _by_request(cache: Any, rounds: int) -> dict[str, np.ndarray]:
    """The arrays [T] in `cache` that have an entry for each request, by their paths."""
    return {
        keystr(path): _in_order(leaf)
        for path, leaf in jax.tree.leaves_with_path(cache)
        if np.shape(leaf) == (rounds,) and not _is_a_caches_key(path, leaf)
    }


def _serve(cache: Any, by_set: dict[str, Array], pages: Array, numbers: Array, *, size: int, num_pages: int) -> Array:
    """The outcomes [S, L] of the sets with these `numbers` [S], each with random keys of its own.

    Each array [S, L] in `by_set` has a row for each set, which replaces the leaf of `cache` at that path.
    """

    def serve_one(own: dict[str, Array], pages: Array, number: Array) -> Array:
        def for_this_set(path: Any, leaf: Any) -> Any:
            return jax.random.fold_in(leaf, number) if _is_a_caches_key(path, leaf) else own.get(keystr(path), leaf)

        return simulate(jax.tree.map_with_path(for_this_set, cache), pages, size, num_pages=num_pages)

    return jax.vmap(serve_one)(by_set, pages, numbers)


def _stacked(rows: list[np.ndarray]) -> np.ndarray:
    """Stack `rows` at one length. Each row repeats its last entry, so that a set's padding is all hits."""
    longest = max(map(len, rows))
    return np.stack([np.pad(row, (0, longest - len(row)), mode="edge") for row in rows])


class Sets:
    """A trace split by set. `set_of_page` [pages] gives each page's set, as any integer."""

    def __init__(self, requests: np.ndarray, set_of_page: np.ndarray) -> None:
        set_numbers, _ = pd.factorize(set_of_page)
        set_of_request = set_numbers[requests]
        ends = np.bincount(set_of_request).cumsum()
        self.rounds = len(requests)
        # `times`, `pages` and `names` each have an array for each set that is in use.
        self.times = np.split(np.argsort(set_of_request, stable=True), ends[:-1])  # of its requests
        # A set's `pages` are its requests, numbered afresh. Its `names` are the trace's numbers for those pages.
        self.pages, self.names = zip(*(pd.factorize(requests[times]) for times in self.times), strict=True)

    def each(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """Call `function` with each set's pages and request times, and merge the results into trace order [T]."""
        values = np.concatenate(list(map(function, self.pages, self.times)))
        whole = np.empty_like(values)
        whole[np.concatenate(self.times)] = values
        return whole

    def _groups(self) -> list[np.ndarray]:
        """The numbers of the sets, grouped so that the sets in a group have similar numbers of requests."""
        lengths = np.array([len(times) for times in self.times])
        group_of_set = np.log(lengths.max() / lengths) // np.log(_LIKE_LENGTH)
        return [np.flatnonzero(group_of_set == group).astype(np.int32) for group in np.unique(group_of_set)]

    def outcomes(self, cache: Any, ways: int) -> np.ndarray:
        """Serve the trace as `simulate` does. An array in `cache` with an entry for each request is split too."""
        by_request = _by_request(cache, self.rounds)
        # A 0 holds the place of each such array, so that the compiled program does not depend on the trace's length.
        shared = jax.tree.map_with_path(lambda path, leaf: 0 if keystr(path) in by_request else leaf, cache)
        outcomes = np.empty(self.rounds, np.int32)
        for numbers in self._groups():
            padded_times = _stacked([self.times[number] for number in numbers])
            pages = _stacked([self.pages[number] for number in numbers]).astype(np.int32)
            by_set = {path: values[padded_times] for path, values in by_request.items()}
            num_pages = power_of_two(int(pages.max()) + 1)
            served = jit_loop(_serve)(shared, by_set, pages, numbers, size=ways, num_pages=num_pages)
            for number, padded in zip(numbers, np.asarray(served), strict=True):
                times = self.times[number]
                own = padded[: len(times)]
                if own[0] == SPOILED:
                    raise InputError(f"{type(cache).__name__}, or a member of it, {Caches._mistake}")
                evicted = self.names[number][np.maximum(own, 0)]
                outcomes[times] = np.where(own < 0, own, evicted)
        return outcomes


def _in_order(values: Any) -> np.ndarray:
    """Replace 64-bit values by their ranks, because rounding to 32 bits could make distinct predictions equal."""
    values = np.asarray(values)
    if values.itemsize <= 4:
        return values
    _, ranks = np.unique(values, return_inverse=True)
    return ranks.astype(np.int32)
