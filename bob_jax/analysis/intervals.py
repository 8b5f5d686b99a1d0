"""The worst interval of each length, in float64 and in any units, with O(T) work for each length and option."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from bob_jax.errors import InputError


class Interval(NamedTuple):
    length: int
    start: int  # its first round, from 0
    regret: float
    bound: float | None = None  # what was proved, where anything was


def default_lengths(rounds: int) -> list[int]:
    """The powers of two below `rounds`, and `rounds`."""
    return [2**power for power in range((rounds - 1).bit_length())] + [rounds]


def running_totals(values: np.ndarray) -> np.ndarray:
    """Sums over the first 0, 1, ... T rounds, along the last axis."""
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, -1, out=totals[..., 1:])
    return totals


def best_by_window(
    columns: Callable[[slice], np.ndarray], shape: tuple[int, int], length: Sequence[int]
) -> list[np.ndarray]:
    """For each length, the best option's loss in every window. `columns` gives some options' losses [T, ...]."""
    rounds, options = shape
    best, width = [np.full(rounds - each + 1, np.inf) for each in length], max(2**20 // rounds, 1)
    for first in range(0, options, width):
        totals = running_totals(columns(slice(first, first + width)).T)
        for each, least in zip(length, best, strict=True):
            np.minimum(least, (totals[:, each:] - totals[:, :-each]).min(0), out=least)
    return best


def worst_intervals(costs: np.ndarray, moves: np.ndarray | None, best: Iterable[np.ndarray]) -> list[Interval]:
    """Compare with each array of `best`. The move into an interval, if `moves` is given, is not charged to it."""
    totals, found = running_totals(costs), []
    for least in best:
        length = len(costs) - len(least) + 1
        regret = totals[length:] - totals[:-length] - least - (0 if moves is None else moves[: len(least)])
        found.append(Interval(length, int(regret.argmax()), float(regret.max())))
    return found


def interval_regret(
    costs: ArrayLike, moves: ArrayLike, losses: ArrayLike, lengths: Sequence[int] | None = None
) -> list[Interval]:
    """For each length, the interval with the most regret to its own best column of `losses` [T, N].

    `costs` and `moves` [T] are what `run` records as "cost" and "move". As in the paper, the move into the interval
    is free. The default lengths are the powers of two, and T.

    >>> interval_regret([1, 3, 1], [0, 2, 0], [[1, 0], [0, 1], [1, 1]], lengths=[2])
    [Interval(length=2, start=0, regret=3.0, bound=None)]
    """
    paid, moved, table = (np.asarray(each, np.float64) for each in (costs, moves, losses))
    if table.ndim != 2 or not table.size or not paid.shape == moved.shape == table.shape[:1]:
        raise InputError(f"expected shapes (T,), (T,) and (T, N), not {paid.shape}, {moved.shape} and {table.shape}")
    lengths = default_lengths(len(table)) if lengths is None else [int(length) for length in lengths]
    if not all(1 <= length <= len(table) for length in lengths):
        raise InputError(f"each length must be between 1 and {len(table)}")
    return worst_intervals(paid, moved, best_by_window(lambda chosen: table[:, chosen], table.shape, lengths))
