"""Rules for a list. Each moves only the requested item, and only forward, so it pays for no swap."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bob_jax import InputError, Lookahead, Policy
from bob_jax.lists.problem import ListUpdate, as_item, moved


class RuleState(NamedTuple):
    places: Array  # [n]
    notes: Any = None  # what the rule remembers of each item


class Rule(Lookahead, Policy):
    """The base class of list rules. A subclass writes `_destination`, and `_opening_notes` if it remembers anything."""

    def _opening_notes(self, num_items: int) -> Any:
        return None

    def _destination(self, state: RuleState, item: Array) -> tuple[Array, Any]:
        """The place to which the requested `item` goes, and the next notes."""
        raise NotImplementedError

    def init(self, problem: ListUpdate) -> RuleState:
        if not isinstance(problem, ListUpdate):
            raise InputError(f"{type(self).__name__} plays a lists.ListUpdate, not {problem!r}")
        return RuleState(jnp.asarray(problem.start), self._opening_notes(problem.num_items))

    def update(self, state: RuleState, request: Array) -> RuleState:
        request = as_item(request)
        place, notes = self._destination(state, request)
        return RuleState(moved(state.places, request, to=jnp.int32(place)), notes)

    def choose(self, state: RuleState) -> Array:
        return state.places


def place_by_score(places: Array, scores: Array, item: Array) -> Array:
    """Where `item` belongs in a list that is sorted by falling `scores` [n], now that its own has risen."""
    return ((places < places[item]) & (scores >= scores[item])).sum(dtype=jnp.int32)


class MoveToFront(Rule):
    """Moves the requested item to the front. It costs at most twice the offline optimum (Sleator and Tarjan).

    Example:
        >>> from bob_jax import run
        >>> run(MoveToFront(), [2, 2, 0], ListUpdate(3)).records.tolist()
        [3.0, 1.0, 2.0]
    """

    def _destination(self, state: RuleState, item: Array) -> tuple[Array, Any]:
        return jnp.int32(0), None


class Transpose(Rule):
    """Moves the requested item forward by one place. It has no competitive ratio that is independent of n.

    Example:
        >>> from bob_jax import run
        >>> run(Transpose(), [2, 2, 0], ListUpdate(3)).records.tolist()
        [3.0, 2.0, 2.0]
    """

    def _destination(self, state: RuleState, item: Array) -> tuple[Array, Any]:
        return jnp.maximum(state.places[item] - 1, 0), None


class FrequencyCount(Rule):
    """Keeps the items in the order of how often they were requested. It has no competitive ratio independent of n.

    Args:
        memory: A number of requests. After each request, all counts lose the fraction 1/`memory`; by default they lose
            nothing. With a memory below 2 the rule is move-to-front. The counts are floats, so in float32 they stop
            growing at 2²⁴.

    Example:
        >>> from bob_jax import run
        >>> run(FrequencyCount(), [2, 2, 1, 2], ListUpdate(3)).records.tolist()
        [3.0, 1.0, 3.0, 1.0]
    """

    memory: float | Array = math.inf

    def __post_init__(self) -> None:
        if not isinstance(self.memory, jax.core.Tracer) and (jnp.ndim(self.memory) or not self.memory >= 1):
            raise InputError(f"the memory must be one number of at least 1, not {self.memory}")

    def _opening_notes(self, num_items: int) -> Array:
        return jnp.zeros(num_items)

    def _destination(self, state: RuleState, item: Array) -> tuple[Array, Array]:
        is_requested = state.places == state.places[item]
        counts = (1 - 1 / self.memory) * state.notes + is_requested.astype(float)
        return place_by_score(state.places, counts, item), counts


class Timestamp(Rule):
    """Moves the requested item in front of the first item that was requested at most once since its own last request.

    An item stays where it is at its first request. The rule is due to Albers, and is 2-competitive like move-to-front.

    Example:
        >>> from bob_jax import run
        >>> run(Timestamp(), [2, 2, 2], ListUpdate(3)).records.tolist()
        [3.0, 3.0, 1.0]
    """

    def _opening_notes(self, num_items: int) -> tuple[Array, Array]:
        """The times of each item's last request and of the one before; −1 if there was none."""
        return jnp.full(num_items, -1, jnp.int32), jnp.full(num_items, -1, jnp.int32)

    def _destination(self, state: RuleState, item: Array) -> tuple[Array, tuple[Array, Array]]:
        last, before_last = state.notes
        place = jnp.where(before_last < last[item], state.places, state.places[item]).min()
        is_requested = state.places == state.places[item]
        return place, (jnp.where(is_requested, last.max() + 1, last), jnp.where(is_requested, last, before_last))
