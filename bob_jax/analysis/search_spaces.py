"""The inputs among which an adversary searches: tables of losses, requests in a box, or requests from a list.

The search sees each request as a *code*: K numbers in [0, 1]. A *symbol* is one of the few requests from which a
student would build a sequence, such as "option 1 is the best" or a corner of the box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, State
from bob_jax.core.numerics import as_float
from bob_jax.core.positions import as_request_rows, count_rows, is_list, row_at
from bob_jax.core.problem import Problem
from bob_jax.core.validate import check_count, is_traced
from bob_jax.errors import InputError

_MOST_BITS = 8
"""A box has at most 2⁸ symbols. In more than 8 dimensions, a symbol's pattern of low and high ends repeats."""


@dataclass(frozen=True, eq=False)
class SearchSpace:
    problem: Problem
    rounds: int
    width: int  # K
    num_symbols: int

    has_gradient: ClassVar[bool] = True

    def requests(self, codes: Array) -> Any:
        """The requests that the `codes` [T, K] stand for."""
        raise NotImplementedError

    def codes(self, symbols: Array) -> Array:
        """The codes [T, K] of the `symbols` [T], which are numbered from 0."""
        raise NotImplementedError

    def chase(self, learner: Learner, state: State, *, is_broad: Array) -> Array:
        """The code [K] of the symbol that costs the most where the learner stands."""
        codes = self.codes(jnp.arange(self.num_symbols))
        position = row_at(self.problem._as_choices(learner.choose(state), who=type(learner).__name__), 0)  # type: ignore[attr-defined]
        paid = jax.vmap(self.problem._pay, in_axes=(None, 0, None))(position, self.requests(codes), position)
        return codes[paid.loss.argmax()]


class Tables(SearchSpace):
    """A code is a row of losses. In symbol i, option i loses 0 and the others 1."""

    def requests(self, codes: Array) -> Array:
        return codes

    def codes(self, symbols: Array) -> Array:
        return 1 - jax.nn.one_hot(symbols, self.width)

    def chase(self, learner: Learner, state: State, *, is_broad: Array) -> Array:
        """A loss of 1 for the option with the most weight; or, if `is_broad`, for all but the one with the least."""
        weights = learner._decide_in_full_precision(state, self.width)
        return jnp.where(is_broad, self.codes(weights.argmin()), 1 - self.codes(weights.argmax()))


@dataclass(frozen=True, eq=False)
class InABox(SearchSpace):
    """A code says how far each number of a request lies from `low` toward `high`. The symbols are corners."""

    low: Array  # [K]
    high: Array  # [K]
    as_request: Callable[[Array], Any]  # puts K numbers into the structure of a request

    def requests(self, codes: Array) -> Any:
        def request(code: Array) -> Any:
            return self.as_request(jnp.clip(self.low + code * (self.high - self.low), self.low, self.high))

        return jax.vmap(request)(codes)

    def codes(self, symbols: Array) -> Array:
        bits = np.arange(self.width, dtype=symbols.dtype) % _MOST_BITS
        return as_float((symbols[:, None] >> bits[None, :]) & 1)


@dataclass(frozen=True, eq=False)
class FromAList(SearchSpace):
    """A code is one number, which says how far down the list a request is. Every request is a symbol."""

    listed: Any

    has_gradient: ClassVar[bool] = False

    def requests(self, codes: Array) -> Any:
        places = jnp.minimum((codes[:, 0] * self.num_symbols).astype(jnp.int32), self.num_symbols - 1)
        return row_at(self.listed, places)

    def codes(self, symbols: Array) -> Array:
        return (as_float(symbols)[:, None] + 0.5) / self.num_symbols


def _in_a_box(problem: Problem, rounds: int, request_shape: tuple[int, ...], box: Any) -> InABox:
    def widened(leaf: Any, other: Any) -> Array:
        return jnp.broadcast_to(leaf, np.broadcast_shapes(np.shape(leaf), np.shape(other), request_shape))

    try:
        given_low, given_high = (
            jax.tree.map(lambda leaf: jnp.asarray(leaf, float), end, is_leaf=is_list) for end in box
        )
        low, as_request = ravel_pytree(jax.tree.map(widened, given_low, given_high))
        high, _ = ravel_pytree(jax.tree.map(widened, given_high, given_low))
    except (TypeError, ValueError):
        raise InputError(
            "box must be a pair (low, high), each with the structure and the shapes of one request"
        ) from None
    widths = high - low
    if not is_traced(widths) and not (np.isfinite(np.asarray(widths)) & (widths >= 0)).all():
        raise InputError("the ends of the box must be finite, and low may not lie above high")
    return InABox(problem, rounds, len(widths), 2 ** min(len(widths), _MOST_BITS), low, high, as_request)


def search_space(problem: Any, shape: int | tuple[int, ...], *, box: Any, requests: Any) -> SearchSpace:
    """The search space that these arguments of `attack` describe."""
    rounds, *request_shape = np.ravel(shape).tolist() or [0]
    check_count("rounds", rounds)
    if isinstance(problem, Game):
        if len(request_shape) != 1 or box is not None or requests is not None:
            raise InputError("with a switching cost the shape is (rounds, options), and box= and requests= have no use")
        (num_options,) = request_shape
        check_count("options", num_options)
        return Tables(problem, rounds, width=num_options, num_symbols=num_options)
    if not isinstance(problem, Problem) or problem._is_numbered:
        raise InputError("an attack takes a switching cost or a Problem of your own; for caches and servers see duel")
    if (box is None) == (requests is None):
        raise InputError("say which requests may come: give either box=(low, high), or requests=, a list of them")
    if box is not None:
        return _in_a_box(problem, rounds, tuple(request_shape), box)
    listed = jax.tree.map(jnp.asarray, as_request_rows(requests))
    check_count("the number of requests", count_rows(listed))
    return FromAList(problem, rounds, width=1, num_symbols=count_rows(listed), listed=listed)
