"""The best fixed choice in every window of rounds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bob_jax.core.numerics import namespace

CELLS = 2**20


def running_totals(values: Any) -> Any:
    """Sums over the first 0, 1, ... T rounds, along the last axis; on the host, in float64."""
    if namespace(values) is jnp:
        return jnp.cumulative_sum(jnp.asarray(values, float), axis=-1, include_initial=True)
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, -1, out=totals[..., 1:])
    return totals


def best_by_window(columns: Callable[[Any], Any], shape: tuple[int, int], lengths: Sequence[int]) -> list[Any]:
    """For each length, the best option's loss in every window [T − length + 1].

    Args:
        columns: From the numbers [K] of some options to their losses [T, K]. The whole table need never exist.
        shape: The table's (T, N).
        lengths: Of the windows.
    """
    rounds, count = shape
    width = min(max(CELLS // rounds, 1), count)
    groups = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    xp = namespace(columns(groups[0, :1]))

    def improve(best: list[Any], options: Any) -> tuple[list[Any], None]:
        totals = running_totals(columns(options).T)
        windows = ((totals[:, length:] - totals[:, :-length]).min(0) for length in lengths)
        return [xp.minimum(*pair) for pair in zip(best, windows, strict=True)], None

    best = [xp.full(rounds - length + 1, np.inf) for length in lengths]
    if xp is jnp:
        return jax.lax.scan(improve, best, groups)[0]
    for options in groups:
        best, _ = improve(best, options)
    return best
