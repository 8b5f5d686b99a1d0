"""`Paging`, which states the problem for the runner, and `simulate`."""

from collections.abc import Iterator, Sequence
from dataclasses import field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.lazy import KnownInput, LazyAlgorithm, Plan, as_learner
from bob_jax.core.learner import Learner
from bob_jax.core.module import Module, static
from bob_jax.core.problem import Problem, ProblemSpec
from bob_jax.core.runner import decisions
from bob_jax.core.validate import as_requests, check_count, is_traced
from bob_jax.errors import InputError
from bob_jax.paging.problem import Caches, Shape
from bob_jax.paging.windows import best_fixed_by_window

_ADVICE = "run_paging takes any ids"
_MOST_REQUESTS = 2**31 - 2


def _possible_sizes(size: Any, max_size: int | None) -> tuple[int, int]:
    """Return the least and the greatest value that a cache's `size` may take. An invalid size raises `InputError`."""
    if is_traced(size):
        if max_size is None or size.shape or not jnp.issubdtype(size.dtype, jnp.integer):
            raise InputError("a traced cache size must be one whole number, and needs max_size=")
        check_count("max_size", max_size)
        return 1, max_size
    if isinstance(size, Array) and not size.shape:
        size = size.item()
    check_count("the cache size", size)
    if max_size is None:
        return int(size), int(size)
    check_count("max_size", max_size, least=int(size))
    return 1, max_size


class Paging(Module, ProblemSpec):
    """A paging problem. Give it to `run`, `step`, `stream` or `checked_run` in the place of a switching cost.

    Args:
        cache_size: The number of pages in the cache, k. It may be traced if `max_size` is given.
        num_pages: Pages are numbered from 0 to `num_pages` − 1.
        max_size: The largest `cache_size` of a sweep, which sets the lengths of the arrays.

    Example:
        >>> from bob_jax import run
        >>> from bob_jax.paging import LRU
        >>> run(LRU(), [0, 1, 0, 2, 1], Paging(cache_size=2, num_pages=3)).total.item()
        4.0
    """

    cache_size: int | Array
    num_pages: int = static()
    max_size: int | None = static(None)
    sizes: range = field(init=False, repr=False, metadata={"static": True})  # the values that the size may take

    sees_first: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("num_pages", self.num_pages)
        least, most = _possible_sizes(self.cache_size, self.max_size)
        vars(self)["sizes"] = range(min(least, self.num_pages), min(most, self.num_pages) + 1)

    @property
    def shape(self) -> Shape:
        """The number of pages and the cache's size, which is capped at the number of pages."""
        if is_traced(self.cache_size):
            return Shape(self.num_pages, size=jnp.clip(self.cache_size, 1, self.sizes[-1]))
        return Shape(self.num_pages, size=min(int(self.cache_size), self.num_pages))

    @property
    def _largest(self) -> Shape:
        """The shape at the largest size that the cache may have. It is never traced."""
        return Shape(self.num_pages, size=self.sizes[-1])

    def _with_fixed_positions(self, problem: Caches) -> Caches:
        raise InputError("there are too many fixed caches to have each as a member: leave out with_options")

    def _checked(self, observations: Any, first_round: int = 0) -> Any:
        requests = as_requests(observations, self.num_pages, noun="page", advice=_ADVICE, first_round=first_round)
        if first_round + len(requests) > _MOST_REQUESTS:
            raise InputError(f"a cache counts time in 32 bits, and so serves at most {_MOST_REQUESTS:,} requests")
        return requests

    def _problem(self) -> Caches:
        """Build the `Caches` problem.

        If a traced size is out of range, the number of pages is set to 0. Every request is then invalid, so the whole
        run is marked as invalid.
        """
        room = Shape(num_pages=self._largest.pages, size=self._largest.slots)
        if not is_traced(self.cache_size):
            return Caches(size=np.int32(self.shape.size), num_pages=np.int32(self.num_pages), room=room)  # type: ignore[arg-type]
        in_range = (self.cache_size >= 1) & (self.cache_size <= (self.max_size or self.cache_size))
        num_pages = jnp.where(in_range, self.num_pages, 0)
        return Caches(size=jnp.int32(self.shape.size), num_pages=jnp.int32(num_pages), room=room)

    def _build(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple[Problem, Learner]:
        problem = self._problem()
        plan = Plan(problem, spec=self, known=KnownInput(horizon, observations))
        return problem, as_learner(algorithm, plan)

    def _width(self, observation_shape: tuple[int, ...]) -> int:
        return self.num_pages

    def _block(self, width: int) -> int:
        return self._largest.chunk

    def _best_by_window(self, observations: Any, lengths: Sequence[int]) -> Iterator[Any]:
        return best_fixed_by_window(observations, self.shape, lengths)


def count_pages(requests: Any) -> int:
    """Return the number of pages, taken as the largest request plus one. Invalid requests raise `InputError`."""
    if is_traced(requests):
        raise InputError("traced requests need num_pages=, since it sets the lengths of the arrays")
    pages = np.asarray(requests)
    if pages.ndim != 1 or not pages.size or pages.dtype.kind not in "iu":
        raise InputError(f"requests must be a non-empty list of page numbers ({_ADVICE})")
    if pages.min() < 0 or pages.max() >= max(2**24, len(pages)):
        raise InputError(f"pages must be numbered from 0 without large gaps ({_ADVICE})")
    return int(pages.max()) + 1


def simulate(
    cache: LazyAlgorithm,
    requests: ArrayLike,
    cache_size: int | Array,
    *,
    num_pages: int | None = None,
    max_size: int | None = None,
    context: Any = None,
) -> Any:
    """Serve a trace from an empty cache. Works under `jit` and `vmap`, over keys, budgets, traces and sizes.

    Args:
        cache: A policy such as `LRU()`, or `bob(key)`.
        requests: Page numbers [T], from 0.
        cache_size: The number of pages in the cache, k.
        num_pages: By default one more than the largest request. Needed if `requests` are traced.
        max_size: The largest size of a sweep. Needed if `cache_size` is traced.
        context: Side information with one row for each request, as for `bob_jax.run`.

    Returns:
        Each request's outcome [T]: `HIT`, `FREE`, or the page that was evicted for it. Under a transformation nothing
        can be raised, so a request or size out of range, or an eviction that is not possible, makes all outcomes −3.

    Example:
        >>> from bob_jax.paging import LRU
        >>> simulate(LRU(), [0, 1, 0, 2], cache_size=2).tolist()
        [-1, -1, -2, 1]
    """
    spec = Paging(cache_size, count_pages(requests) if num_pages is None else num_pages, max_size)
    return decisions(cache, requests, spec, context)
