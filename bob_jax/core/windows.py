"""The best fixed choice in every window of rounds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bob_jax.core.numerics import namespace

CELLS = 2**18


def running_totals(values: Any) -> Any:
    """Sums over the first 0, 1, ... T rounds, along the last axis; on the host, in float64."""
    if namespace(values) is jnp:
        return jnp.cumulative_sum(jnp.asarray(values, float), axis=-1, include_initial=True)
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, -1, out=totals[..., 1:])
    return totals


def _sums(totals: Any, length: int) -> Any:
    return totals[:, length:] - totals[:, :-length]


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

    def improve(best: list[Any], options: Any) -> tuple[list[Any], None]:
        losses = columns(options).T
        totals = running_totals(losses)
        if xp is np and np.isinf(totals[:, -1]).any():
            totals, gaps = running_totals(np.where(np.isinf(losses), 0, losses)), running_totals(np.isinf(losses))
            windows = (_sums(totals, n).min(0, initial=np.inf, where=_sums(gaps, n) == 0) for n in lengths)
        else:
            windows = (_sums(totals, length).min(0) for length in lengths)
        return [xp.minimum(*pair) for pair in zip(best, windows, strict=True)], None

    if xp is jnp:
        groups = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
        return jax.lax.scan(improve, best, groups)[0]
    for first in range(0, count, width):
        best, _ = improve(best, slice(first, first + width))
    return best
