"""Policies from the literature on caching with predictions.

`PredictiveMarker` and `Guard` take O(k) time per request.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax.combiners.compose import Follow
from bob_jax.combiners.wrappers import SkippingTies
from bob_jax.core.coupling import Sampled
from bob_jax.core.lazy import Plan, as_learner
from bob_jax.core.learner import Number, Policy, State
from bob_jax.core.numerics import as_float
from bob_jax.core.team import Team
from bob_jax.core.validate import as_members, check_amount, is_traced
from bob_jax.errors import InputError
from bob_jax.experts.weights import Hedge
from bob_jax.paging.memory import Memory
from bob_jax.paging.policies.rules import ranked_predictions
from bob_jax.paging.policy import Cache, CachePolicy, Request, noise
from bob_jax.paging.problem import FREE, Shape, outcome

_LEAST = jnp.iinfo(jnp.int32).min
_LEAST_GROWTH = 1.001


def _latest(due: Array, among: Array) -> Array:
    """The slot, `among` those marked, whose page is predicted to return last."""
    return jnp.argmax(jnp.where(among, due, _LEAST))


def _drawn(number: Array, among: Array) -> Array:
    """The slot, `among` those marked, that a random `number` picks."""
    rank = 1 + number % jnp.maximum(among.sum(dtype=jnp.int32), 1)
    return jnp.argmax(jnp.cumsum(among, dtype=jnp.int32) == rank)


def _slots(memory: Memory) -> Array:
    """The numbers of all slots. Those from the cache's size on are never used."""
    return jnp.arange(memory["page"].size, dtype=jnp.int32)


class _Eviction(NamedTuple):
    slot: Array  # the one to empty
    guards: Array  # whether the page that takes it is guarded


class _Phased(CachePolicy, trusted=True):
    """The base of the policies that work in phases and keep their pages in slots. A subclass writes `_victim`.

    A slot is `waiting` (unmarked) from the start of a phase until it is used.
    """

    key: Array

    def init(self, shape: Shape) -> State:
        return {
            "page": jnp.full(shape.slots, FREE, jnp.int32),
            "due": jnp.zeros(shape.slots, jnp.int32),  # when the slot's page is predicted to return
            "waiting": jnp.zeros(shape.slots, jnp.int32),  # 1 until the slot is used in this phase
            "guarded": jnp.zeros(shape.slots, jnp.int32),
            "evicted_in": jnp.full(shape.pages, -1, jnp.int32),  # the phase
            "chain": jnp.full(shape.pages, -1, jnp.int32),  # the length of the chain of evictions that ended in it
            "filled": 0,
            "phase": 0,
            "errors": 0,  # in this phase
        }

    def _victim(self, memory: Memory, request: Request, returning: Array, drawn: Array) -> _Eviction:
        """Choose the slot to empty.

        `returning` says whether the requested page was evicted earlier in this phase. `drawn` is a random slot that has
        not been used in this phase.
        """
        raise NotImplementedError

    def act(self, memory: Memory, request: Request) -> Array:
        slots = _slots(memory)
        usable = slots < request.size
        there = (memory["page"] == request.page) & usable
        hit = there.any()
        full = memory["filled"] >= request.size
        with memory.when(~hit & full):
            with memory.when(~memory["waiting"].any()):
                memory["waiting"] = usable
                memory["guarded"] = jnp.zeros_like(slots)
                memory["phase"] += 1
                memory["errors"] = 0
            returning = memory["evicted_in", request.page] == memory["phase"]
            (number,) = noise(self.key, request.time[None])
            drawn = _drawn(number, among=memory["waiting"] > 0)
            eviction = self._victim(memory, request, returning, drawn)
            victim = memory["page"][eviction.slot]
            memory["evicted_in", victim] = memory["phase"]
        slot_on_a_miss = jnp.where(full, jnp.int32(eviction.slot), memory["filled"])
        chosen = slots == jnp.where(hit, jnp.int32(jnp.argmax(there)), slot_on_a_miss)
        memory["page"] = jnp.where(chosen, request.page, memory["page"])
        memory["due"] = jnp.where(chosen, request.hint, memory["due"])
        memory["waiting"] = jnp.where(chosen, 0, memory["waiting"])
        memory["guarded"] |= jnp.int32(chosen & eviction.guards & ~hit & full)
        memory["filled"] += jnp.int32(~hit & ~full)
        return outcome(hit, full, victim)


class _Marker(_Phased, trusted=True):
    """The policy that implements `PredictiveMarker`. It receives the predictions as hints."""

    def _victim(self, memory: Memory, request: Request, returning: Array, drawn: Array) -> _Eviction:
        chain = jnp.where(returning, memory["chain", request.page] + 1, 1)
        slots = _slots(memory)
        harmonic_number = jnp.where(slots < request.size, 1 / as_float(1 + slots), 0).sum()
        predicted = _latest(memory["due"], among=memory["waiting"] > 0)
        slot = jnp.where(as_float(chain) <= harmonic_number, predicted, drawn)
        memory["chain", memory["page"][slot]] = chain
        return _Eviction(slot, guards=jnp.array(False))


class _Guard(_Phased, trusted=True):
    """The policy that implements `Guard`. It receives the predictions as hints."""

    forgiven: int

    def _victim(self, memory: Memory, request: Request, returning: Array, drawn: Array) -> _Eviction:
        memory["errors"] += jnp.int32(returning)
        caught = returning & (memory["errors"] > jnp.int32(self.forgiven))
        unguarded = (memory["guarded"] == 0) & (_slots(memory) < request.size)
        predicted = _latest(memory["due"], among=unguarded)
        return _Eviction(slot=jnp.where(caught, drawn, predicted), guards=caught)


class PredictiveMarker(Cache, trusted=True):
    """Marking that evicts the unmarked page predicted to return last, and a random one after a chain of errors.

    From Lykouris and Vassilvitskii, *Competitive caching with machine learned advice*. A chain is a series of
    evictions, each caused by the return of the page evicted before. The predictions are followed while its length is at
    most the harmonic number H_k.

    Args:
        next_use: [T], the forecast at each request of when its page returns.
        key: For its random choices.

    Example:
        >>> import jax
        >>> from bob_jax import paging
        >>> paging.simulate(PredictiveMarker([3, 9, 9, 9], jax.random.key(0)), [0, 1, 2, 0], cache_size=2).tolist()
        [-1, -1, 1, -2]
    """

    next_use: ArrayLike
    key: Array

    _ends_at_horizon: ClassVar[bool] = True

    def _learner(self, plan: Plan) -> Policy:
        return _Marker(self.key)._learner(plan, given=ranked_predictions(self, plan))


class Guard(Cache, trusted=True):
    """Evicts the page predicted to return last, but guards a page that returns in the phase of its eviction.

    A guarded page is not evicted again in that phase.

    From Chen, Zhao, Zhang, Tang, Wang and Deng, *Robustifying learning-augmented caching efficiently without
    compromising 1-consistency*. It has nothing to do with `combiners.Guard`.

    Args:
        next_use: [T], the forecast at each request of when its page returns.
        key: For its random choices.
        forgiven: How many such errors in a phase pass before it begins to guard.

    Example:
        >>> import jax
        >>> from bob_jax import paging
        >>> paging.simulate(Guard([3, 9, 9, 9], jax.random.key(0)), [0, 1, 2, 0], cache_size=2).tolist()
        [-1, -1, 1, -2]
    """

    next_use: ArrayLike
    key: Array
    forgiven: int = 0

    _ends_at_horizon: ClassVar[bool] = True

    def _learner(self, plan: Plan) -> Policy:
        return _Guard(self.key, self.forgiven)._learner(plan, given=ranked_predictions(self, plan))


class RotaState(NamedTuple):
    totals: Array  # [M]
    limit: Array  # []
    member: Array  # []


class _Rota(Policy, trusted=True):
    """Picks the member for `FiatCombiner`."""

    growth: Number

    def init(self, num_options: int) -> RotaState:
        return RotaState(totals=jnp.zeros(num_options, jnp.int32), limit=as_float(1.0), member=jnp.int32(0))

    def update(self, state: RotaState, loss: Array) -> RotaState:
        def passed(state: RotaState) -> Array:
            return as_float(state.totals[state.member]) > state.limit

        def turn(state: RotaState) -> RotaState:
            return state._replace(limit=state.limit * as_float(self.growth), member=(state.member + 1) % loss.size)

        charged = state._replace(totals=state.totals + jnp.int32(loss))
        return lax.while_loop(passed, turn, charged)

    def choose(self, state: RotaState) -> Array:
        return state.member


class _Combination(Cache, trusted=True):
    """A cache that follows one of its `members` at a time."""

    members: Sequence[Cache]

    def _team(self, plan: Plan) -> Team:
        if not as_members(self.members):
            raise InputError(f"{type(self).__name__} needs at least one member")
        return Team(plan.problem, tuple(as_learner(member, plan) for member in self.members))


class FiatCombiner(_Combination, trusted=True):
    """Follows its members in turn, each until its misses pass a limit that grows with every turn.

    From Fiat, Rabani and Ravid, *Competitive k-server algorithms*, in the form that Antoniadis, Coester, Eliáš, Polak
    and Simon give it. With two members and a growth of 2 it misses at most 9 times as often as the better.

    Args:
        members: Cache policies.
        growth: The limit's factor, at least 1.001. The default is the one that does well in their experiments.

    Example:
        >>> from bob_jax import paging
        >>> cache = FiatCombiner([paging.LRU(), paging.LFU()])
        >>> paging.simulate(cache, [0, 1, 0, 2], cache_size=2).tolist()
        [-1, -1, -2, 1]
    """

    growth: Number = 1.01

    def _learner(self, plan: Plan) -> Any:
        if not is_traced(self.growth) and not self.growth >= _LEAST_GROWTH:
            raise InputError(f"growth must be at least {_LEAST_GROWTH}, not {self.growth}")
        return Follow(_Rota(jnp.maximum(as_float(self.growth), _LEAST_GROWTH)), self._team(plan))


class BlumBurch(_Combination, trusted=True):
    """Follows a member drawn by randomized weighted majority: each miss scales a weight by (1 − ε/2)^(1/k).

    From Blum and Burch, *On-line learning and the metrical task system problem*. Its expected misses are at most
    1 + ε times those of the best of M members, plus O(k·log M / ε).

    Args:
        members: Cache policies.
        key: For its random choices.
        epsilon: ε, between 0 and 1.

    Example:
        >>> import jax
        >>> from bob_jax import paging
        >>> cache = BlumBurch([paging.LRU(), paging.LFU()], jax.random.key(0))
        >>> paging.simulate(cache, [0, 1, 0, 2], cache_size=2).tolist()
        [-1, -1, -2, 1]
    """

    key: Array
    epsilon: Number = 0.5

    def _learner(self, plan: Plan) -> Any:
        check_amount("epsilon, or 1 less it,", jnp.minimum(self.epsilon, 1 - self.epsilon))
        rate = -jnp.log1p(-as_float(self.epsilon) / 2) / as_float(plan.problem.size)
        majority = Hedge(rate)
        return Follow(SkippingTies(Sampled(majority, self.key)), self._team(plan), picks_first=True)
