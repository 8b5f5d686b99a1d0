"""Cache policies, and how one becomes a learner that the runner and the combiners can use."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax.core.algorithm import has_trusted, only_passes_on
from bob_jax.core.faults import Fault
from bob_jax.core.labels import NamedChoice, choices_of
from bob_jax.core.lazy import LazyAlgorithm, LazyProblem, Plan, PureStep
from bob_jax.core.learner import Adapter, Lookahead, Policy, Replay, State
from bob_jax.core.module import replaced
from bob_jax.core.numerics import namespace, padded
from bob_jax.core.readings import Place
from bob_jax.core.runner import decisions_by_chunk
from bob_jax.paging.memory import Cells, Memory, with_spares
from bob_jax.paging.problem import CHUNK, FREE, Caches, Shape, outcome, power_of_two
from bob_jax.paging.spec import Paging


class Request(NamedTuple):
    """What a `CachePolicy` is told in each round. All fields except `context` are scalars."""

    page: Array
    time: Array  # from 0
    hint: Array  # see `CachePolicy.hints`
    size: Array  # of the cache
    context: Any = None  # this round's row of the run's `context`


class Cache(LazyAlgorithm, trusted=True):
    """Anything that turns a trace into a real cache's evictions: a policy, or a combination of policies.

    Misses are whole numbers, so their gradient in a cache's settings and predictions is 0. Tune those with `sweep`.

    To bring a policy that runs on the host, such as another simulator's, write `chunks`. Its outcomes are recorded
    before the run and then replayed, so it needs the whole trace and a size that are not traced.

    Example:
        >>> from bob_jax import paging
        >>> class OnePage(Cache):
        ...     def chunks(self, requests, shape):
        ...         before = np.append([paging.FREE], requests[:-1])
        ...         yield np.where(before == requests, paging.HIT, before)
        >>> paging.simulate(OnePage(), [0, 0, 1], cache_size=1).tolist()
        [-1, -2, 0]
    """

    _problem: ClassVar[type[LazyProblem]] = Caches

    def _replayed(self, plan: Plan) -> Policy | None:
        if has_trusted(self, "chunks"):
            return None
        requests = plan.known.on_the_host(self, plan.spec.shape.size)
        outcomes = np.concatenate(list(self.chunks(requests, plan.spec.shape)))
        recording = _as_recording(plan.known.recorded(self, outcomes))
        return CheckedCache(Replay(recording), plan.problem)

    def chunks(self, requests: np.ndarray, shape: Shape) -> Iterator[np.ndarray]:
        """Serve a whole trace, on the host.

        Args:
            requests: Page numbers [T].
            shape: The cache's `size`, the `num_pages`, and the `chunk` length.

        Returns:
            An iterator over the outcomes, in order and `shape.chunk` at a time: `HIT`, `FREE` or the evicted page.
        """
        return decisions_by_chunk(PureStep(self), requests, Paging(shape.size, shape.num_pages))


class CachePolicy(Cache, trusted=True):
    """A cache with a state of its own. Write `init` and `act`; a request takes no longer than your `act` does.

    It must load the requested page, and no other. An outcome that a real cache could not have is refused.

    Example:
        >>> from bob_jax.paging import FREE, HIT, simulate
        >>> class LastInFirstOut(CachePolicy):
        ...     def init(self, shape):
        ...         return {"held": jnp.zeros(shape.pages, bool), "filled": 0, "newest": FREE}
        ...     def act(self, memory, request):
        ...         hit = memory["held", request.page]
        ...         victim = jnp.where(memory["filled"] < request.size, FREE, memory["newest"])
        ...         with memory.when(~hit):
        ...             memory["held", victim] = False
        ...             memory["held", request.page] = True
        ...             memory["filled"] += jnp.int32(victim == FREE)
        ...             memory["newest"] = request.page
        ...         return jnp.where(hit, HIT, victim)
        >>> simulate(LastInFirstOut(), [0, 1, 2, 0], cache_size=2).tolist()
        [-1, -1, 1, -2]
    """

    def init(self, shape: Shape) -> State:
        """Set up the empty cache.

        Args:
            shape: Its `pages` and `slots` are lengths for arrays with a cell for each page, or each cached page.

        Returns:
            A dict of numbers and of arrays, which `act` gets as its `memory`.
        """
        raise NotImplementedError

    def hints(self, pages: ArrayLike, first: ArrayLike) -> ArrayLike:
        """Work out a number for each of many requests in bulk, such as noise or a prediction.

        Args:
            pages: The pages [B] of consecutive requests.
            first: The time of the first of them, from 0.

        Returns:
            Integers [B], by default the pages. `act` gets each as `request.hint`.
        """
        return pages

    def act(self, memory: Memory, request: Request) -> Array:
        """Serve one request.

        Args:
            memory: The state. Read and write `memory[name]` and `memory[name, index]`. Writes inside
                `with memory.when(condition):` are conditional, and `memory.loop(going, body, first)` is a while loop.
            request: Its `page`, `time`, `hint` and `context`, and the cache's `size`.

        Returns:
            `HIT`, `FREE` for a miss that evicts nothing, or the evicted page.
        """
        raise NotImplementedError

    def _hints_on_the_host(self, requests: np.ndarray, chunk: int) -> Any:
        """The `hints` of a whole trace, worked out before the run, since a user's may use NumPy."""
        starts = range(0, len(requests), chunk)
        by_chunk = [self.hints(padded(requests[start : start + chunk], chunk), start) for start in starts]
        return namespace(by_chunk).concatenate(by_chunk)

    def _learner(self, plan: Plan, given: Any = None) -> Policy:
        """Wrap this policy as a learner with a pure step. Integers [T] that are `given` stand in for `hints`."""
        requests = plan.known.observations
        if given is None and not has_trusted(self, "hints") and isinstance(requests, np.ndarray):
            given = self._hints_on_the_host(requests, plan.problem.room.chunk)
        learner = CacheLearner(self, plan.problem, hints=None if given is None else _as_recording(given))
        return learner if has_trusted(self, "act") else CheckedCache(learner, plan.problem)

    def chunks(self, requests: np.ndarray, shape: Shape, given: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Serve a whole trace from the host, as `Cache.chunks` does, optionally with precomputed hints.

        Args:
            requests: Page numbers [T].
            shape: Its `pages` and `slots` are lengths for arrays with a cell for each page, or each cached page.
            given: Integers [T] that stand in for `hints`.

        Returns:
            An iterator over the outcomes.
        """
        return decisions_by_chunk(PureStep(self, arguments=(given,)), requests, Paging(shape.size, shape.num_pages))


def _as_recording(values: Any) -> Array:
    """Convert one integer per round to an int32 array on the device.

    Values from the host are padded, so that traces of similar length share a compiled program.
    """
    values = namespace(values).asarray(values).astype(np.int32)
    if isinstance(values, Array):
        return values
    return jax.device_put(padded(values, power_of_two(max(len(values), CHUNK))))


class CacheState(NamedTuple):
    cells: Cells
    time: Array  # []
    outcome: Array  # [], of the last request
    context: Any = None  # only from `read_context` until `update`


class CacheLearner(Lookahead, Policy, trusted=True):
    """The learner that runs a `CachePolicy`, one request a round."""

    policy: CachePolicy
    problem: Caches
    hints: Array | None = None  # from time `first` on, if they were worked out ahead
    first: Array | int = 0

    def _as_members(self, name: str | None, count: int, place: Place) -> list[NamedChoice]:
        return choices_of(self.policy, name, count)

    def _for_block(self, state: CacheState, pages: Array) -> "CacheLearner":
        """This learner, with the hints for `pages` [B], which are the coming requests."""
        if self.hints is not None:
            return self
        return replaced(self, hints=jnp.int32(self.policy.hints(pages, state.time)), first=state.time)

    def init(self, num_options: int) -> CacheState:
        cells = with_spares(self.policy.init(self.problem.room))
        return CacheState(cells, time=jnp.int32(0), outcome=jnp.int32(FREE))

    @only_passes_on
    def read_context(self, state: CacheState, context: Any) -> CacheState:
        return state._replace(context=context)

    def update(self, state: CacheState, loss: Array) -> CacheState:
        chex.assert_rank([loss, state.time], 0)
        hinted = self._for_block(state, loss[None])
        assert hinted.hints is not None
        place = state.time - hinted.first
        hint = lax.dynamic_index_in_dim(hinted.hints, place, keepdims=False, allow_negative_indices=False)
        request = Request(page=loss, time=state.time, hint=hint, size=self.problem.size, context=state.context)
        memory = Memory(state.cells)
        result = self.policy.act(memory, request)
        return CacheState(memory.state, time=state.time + 1, outcome=jnp.int32(result))

    def choose(self, state: CacheState) -> Array:
        return state.outcome


class CheckedCacheState(NamedTuple):
    inner: State
    cells: Cells
    fault: Fault


class CheckedCache(Adapter, Lookahead, Policy, trusted=True):
    """A real cache that follows the outcomes of `learner`, and checks that each one is possible.

    An impossible outcome is recorded as a fault. If the cache must then evict, it evicts the page requested last.
    """

    learner: Policy
    problem: Caches

    def init(self, num_options: int) -> CheckedCacheState:
        cells = {"held": jnp.zeros(self.problem.room.pages, jnp.int8), "filled": 0, "last": 0, "outcome": FREE}
        return CheckedCacheState(self.learner.init(num_options), with_spares(cells), Fault.none())

    @only_passes_on
    def read_context(self, state: CheckedCacheState, context: Any) -> CheckedCacheState:
        return state._replace(inner=self.learner.read_context(state.inner, context))

    def update(self, state: CheckedCacheState, loss: Array) -> CheckedCacheState:
        chex.assert_rank(loss, 0)
        page = loss
        inner = self.learner.update(state.inner, page)
        claim = self.learner.choose(inner)
        memory = Memory(state.cells)
        hit = memory["held", page] > 0
        claims_a_held_page = (claim >= 0) & (claim < self.problem.num_pages) & (memory["held", claim] > 0)
        evicts = claims_a_held_page | (memory["filled"] >= self.problem.size)
        truth = outcome(hit, full=evicts, victim=jnp.where(claims_a_held_page, claim, memory["last"]))
        memory["held", truth] = 0
        memory["held", page] = 1
        memory["filled"] += jnp.int32(truth == FREE)
        memory["last"] = page
        memory["outcome"] = truth
        return CheckedCacheState(inner, cells=memory.state, fault=state.fault.after(claim == truth))

    def choose(self, state: CheckedCacheState) -> Array:
        return state.cells["outcome"]


def noise(key: Array, indices: ArrayLike) -> Array:
    """A fixed random number below 2³¹ for each index."""

    def draw(index: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, index), dtype=jnp.uint32) >> 1

    return jax.vmap(draw)(jnp.asarray(indices)).astype(jnp.int32)
