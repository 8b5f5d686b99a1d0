"""The offline optimum and the best fixed cache in hindsight. Both work under `jit` and `vmap`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.numerics import namespace, next_uses
from bob_jax.core.runner import SPOILED
from bob_jax.core.validate import is_traced
from bob_jax.paging.policies.rules import Predictions
from bob_jax.paging.problem import HIT
from bob_jax.paging.spec import Paging, count_pages, simulate


def counted_next_uses(requests: np.ndarray, warmup: int) -> np.ndarray:
    """Return next-use times [T] with which Belady's rule has the fewest misses after the first `warmup` requests.

    During the warm-up, a page's next use is taken to be its first use after the warm-up, since only those misses count.
    """
    times = next_uses(requests)
    if warmup:
        end = warmup - 1  # Its page is loaded then in any case, so it is not worth keeping before.
        last_uses = np.flatnonzero(times[:end] >= warmup)
        first_counted = np.full(count_pages(requests), len(requests), np.int32)
        first_counted[requests[last_uses]] = times[last_uses]
        times[:end] = first_counted[requests[:end]]
    return times


def _numbered(requests: Any) -> tuple[Any, int]:
    """Return the requests and the number of pages.

    Traced requests are renumbered from 0, which changes neither the optimum nor the cost of the best fixed cache.
    """
    if is_traced(requests):
        _, pages = jnp.unique(requests, return_inverse=True, size=len(requests))
        return pages, len(requests)
    return np.asarray(requests), count_pages(requests)


def offline_optimum(requests: ArrayLike, cache_size: int | Array, *, max_size: int | None = None) -> Any:
    """The misses of Belady's rule, which evicts the page that returns last: the fewest possible.

    From Belady, *A study of replacement algorithms for a virtual-storage computer*.

    Args:
        requests: Page numbers [T].
        cache_size: The number of pages in the cache, k.
        max_size: The largest size of a sweep. With a traced `cache_size` it saves memory; a size above it gives −1.

    Returns:
        The number of misses, from an empty cache.

    Example:
        >>> offline_optimum([0, 1, 2, 0, 1, 2], cache_size=2)
        4
    """
    pages, num_pages = _numbered(requests)
    if is_traced(cache_size) and max_size is None:
        cache_size = jnp.minimum(cache_size, num_pages)
        max_size = num_pages
    outcomes = simulate(Predictions(next_uses(pages)), pages, cache_size, num_pages=num_pages, max_size=max_size)
    misses = (outcomes != HIT).sum()
    return jnp.where(outcomes[0] == SPOILED, -1, misses) if is_traced(misses) else int(misses)


def best_fixed(requests: ArrayLike, cache_size: int | Array) -> Any:
    """The cost of the best fixed cache as the paper charges it: free to fill, and 2 for each request outside it.

    Args:
        requests: Page numbers [T].
        cache_size: The number of pages in the cache, k.

    Returns:
        Twice the number of requests outside the k most requested pages.

    Example:
        >>> best_fixed([0, 1, 2, 0, 1, 0], cache_size=2)
        2
    """
    pages, num_pages = _numbered(requests)
    Paging(cache_size, num_pages, max_size=num_pages if is_traced(cache_size) else None)  # It refuses a bad size.
    xp = namespace(pages, cache_size)
    uses = jnp.bincount(pages, length=num_pages) if xp is jnp else np.bincount(pages)
    most_used_first = xp.sort(uses)[::-1]
    size = cache_size.astype(int) if is_traced(cache_size) else int(cache_size)  # type: ignore[union-attr]
    cost = 2 * xp.where(xp.arange(num_pages) < size, 0, most_used_first).sum()
    return cost if xp is jnp else int(cost)
