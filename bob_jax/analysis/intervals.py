"""The worst interval of each length, in any units, with O(T) work for each length and option."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.problem import ProblemSpec
from bob_jax.core.windows import best_option_by_window, default_lengths, running_totals
from bob_jax.errors import InputError

_PIECE = 2**16  # windows at a time, so that a long run needs little memory


class Interval(NamedTuple):
    length: int
    start: int  # its first round, from 0
    regret: float
    bound: float | None = None  # what was proved, where anything was


def checked_lengths(lengths: Sequence[int] | None, rounds: int) -> list[int]:
    """The lengths of intervals that the caller gave, as whole numbers; by default the powers of two, and `rounds`."""
    whole = default_lengths(rounds) if lengths is None else list(map(int, lengths))
    if not all(1 <= length <= rounds for length in whole):
        raise InputError(f"each length must be between 1 and {rounds}")
    return whole


def worst_interval(totals: Any, moves: Any, least: Any) -> Interval:
    """The window in which the learner's cost exceeds `least` [T − length + 1] by most.

    `least` is the cost of the best fixed choice in each window, and `totals` [T + 1] are the running sums of the
    learner's costs. If `moves` [T] is given, the move into a window is not charged to that window.
    """
    length = len(totals) - len(least)

    def worst(first: int, last: int) -> tuple[Any, Any]:
        regret = totals[first + length : last + length] - totals[first:last]
        regret -= least[first:last]
        if moves is not None:
            regret -= moves[first:last]
        place = regret.argmax()
        return first + place, regret[place]

    if namespace(totals, moves, least) is jnp:
        least = as_float(least)  # A cache's are whole numbers.
        return Interval(length, *worst(0, len(least)))
    pieces = np.array([worst(first, min(first + _PIECE, len(least))) for first in range(0, len(least), _PIECE)])
    start, regret = pieces[pieces[:, 1].argmax()]
    return Interval(length, int(start), float(regret))


def interval_regret(
    costs: ArrayLike,
    moves: ArrayLike,
    losses: ArrayLike,
    lengths: Sequence[int] | None = None,
    *,
    problem: ProblemSpec | None = None,
) -> list[Interval]:
    """For each length, the interval with the most regret to its own best fixed choice.

    It works in float64 or, under `jit`, `vmap` and `grad`, in JAX's default precision.

    Args:
        costs: [T], what `run` records as "cost".
        moves: [T], what it records as "move". As in the paper, the move into the interval is free.
        losses: The losses [T, N] or, with `problem`, the requests [T].
        lengths: By default the powers of two, and T.
        problem: A `paging.Paging`, a `kserver.Space`, or a `Problem` of your own that has `all_positions`.

    Returns:
        For each length an `Interval`: its `length`, its `start` (from 0) and its `regret`.

    Example:
        >>> interval_regret([1, 3, 1], [0, 2, 0], [[1, 0], [0, 1], [1, 1]], lengths=[2])
        [Interval(length=2, start=0, regret=3.0, bound=None)]
    """
    numbers = as_float if namespace(costs, moves, losses, problem) is jnp else lambda each: np.asarray(each, np.float64)
    paid = numbers(costs)
    moved = numbers(moves)
    seen = numbers(losses) if problem is None else problem._checked(losses)
    rows = jax.tree.leaves(seen)[0]
    if (problem is None and rows.ndim != 2) or not rows.size or not paid.shape == moved.shape == rows.shape[:1]:
        wanted = "(T, N)" if problem is None else "(T,)"
        raise InputError(f"expected shapes (T,), (T,) and {wanted}, not {paid.shape}, {moved.shape} and {rows.shape}")
    lengths = checked_lengths(lengths, len(rows))
    if problem is not None:
        windows = problem._best_by_window(seen, lengths)
    else:  # Sums of differences are smaller than sums of losses, and so more accurate.
        windows = best_option_by_window(seen - paid[:, None], lengths)
        paid = 0 * paid
    totals = running_totals(paid)
    return [worst_interval(totals, moved, least) for least in windows]
