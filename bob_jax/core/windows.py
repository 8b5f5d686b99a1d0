"""The best fixed choice in every window of rounds."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bob_jax.core.numerics import namespace

CELLS = 2**18
_PIECE = 2**15  # windows at a time on the host, so that they stay in the processor's cache


def running_totals(values: Any) -> Any:
    """Sums over the first 0, 1, ... T rounds, along the last axis; on the host, in float64."""
    if namespace(values) is jnp:
        return jnp.cumulative_sum(jnp.asarray(values, float), axis=-1, include_initial=True)
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, -1, out=totals[..., 1:])
    return totals


def _sums(totals: Any, length: int) -> Any:
    return totals[:, length:] - totals[:, :-length]


def _lower_on_host(best: list[np.ndarray], losses: np.ndarray) -> None:
    """Lower each of `best`, in place, to the least window of the options' `losses` [K, T]."""
    totals, gaps = running_totals(losses), None
    if np.isinf(totals[:, -1]).any():
        totals, gaps = running_totals(np.where(np.isinf(losses), 0, losses)), running_totals(np.isinf(losses))
    for first, least in itertools.product(range(0, losses.shape[1], _PIECE), best):
        length, part = totals.shape[1] - len(least), least[first : first + _PIECE]
        if part.size:
            rounds = np.s_[:, first : first + len(part) + length]
            sums = _sums(totals[rounds], length)
            if gaps is not None:
                sums[_sums(gaps[rounds], length) > 0] = np.inf
            np.minimum(part, sums.min(0), out=part)


def best_by_window(columns: Callable[[Any], Any], shape: tuple[int, int], lengths: Sequence[int]) -> list[Any]:
    """For each length, the best option's loss in every window [T − length + 1].

    Args:
        columns: From a slice or the numbers of K options to their losses [T, K]. The whole table need never exist.
            On the host a loss may be infinite, for an absent option.
        shape: The table's (T, N).
        lengths: Of the windows.
    """
    rounds, count = shape
    width, xp = min(max(CELLS // rounds, 4), count), namespace(columns(slice(1)))
    best = [xp.full(rounds - length + 1, np.inf) for length in lengths]

    if xp is np:
        for first in range(0, count, width):
            _lower_on_host(best, columns(slice(first, first + width)).T)
        return best

    def lower(best: list[Any], options: Any) -> tuple[list[Any], None]:
        totals = running_totals(columns(options).T)
        return [jnp.minimum(least, _sums(totals, n).min(0)) for least, n in zip(best, lengths, strict=True)], None

    groups = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    return jax.lax.scan(lower, best, groups)[0]
