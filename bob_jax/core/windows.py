"""The best fixed choice in every window of rounds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.core.numerics import namespace

CELLS = 2**18
"""About this many cells of a table are worked on at a time."""


def default_lengths(rounds: int) -> list[int]:
    """The powers of two below `rounds`, and `rounds`."""
    return [2**power for power in range((rounds - 1).bit_length())] + [rounds]


def running_totals(values: Any) -> Any:
    """Sums over the first 0, 1, ... T rounds, along the last axis; on the host, in float64."""
    if namespace(values) is jnp:
        return jnp.cumulative_sum(jnp.asarray(values, float), axis=-1, include_initial=True)
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, dtype=float, out=totals[..., 1:])
    return totals


def window_sums(totals: Any, length: int) -> Any:
    """The sum [..., T − length + 1] in every window of `length` rounds, from the `running_totals` [..., T + 1]."""
    return totals[..., length:] - totals[..., :-length]


def _lowered(best: list[Array], losses: Array, lengths: Sequence[int]) -> list[Array]:
    """Update the best loss so far in every window with the `losses` [T, K] of K further options.

    `best` has one array for each of the `lengths`, with an entry for each window of that length.
    """
    totals = running_totals(losses.T)
    return [jnp.minimum(least, window_sums(totals, length).min(0)) for least, length in zip(best, lengths, strict=True)]


def _lower_in_place(best: list[np.ndarray], losses: np.ndarray, lengths: Sequence[int]) -> None:
    """Do what `_lowered` does, in place on the host. An option is skipped in the windows in which it is absent."""
    is_absent = np.isinf(losses).T
    for totals, absent in zip(running_totals(np.where(is_absent, 0, losses.T)), is_absent, strict=True):
        absences = running_totals(absent) if absent.any() else None
        for least, length in zip(best, lengths, strict=True):
            counts = True if absences is None else window_sums(absences, length) == 0
            np.minimum(least, window_sums(totals, length), out=least, where=counts)


def best_by_window(columns: Callable[[Any], Any], shape: tuple[int, int], lengths: Sequence[int]) -> list[Any]:
    """For each length, the best option's loss in every window [T − length + 1].

    Args:
        columns: A function that takes K options, as a slice or an array of indices, and returns their losses [T, K].
            The whole table therefore need never exist. On the host a loss may be infinite, for an absent option.
        shape: The table's (T, N).
        lengths: The numbers of rounds in the windows.
    """
    rounds, num_options = shape
    xp = namespace(columns(slice(1)))
    width = min(max(CELLS // rounds, 4), num_options)
    # All groups are as wide, so the last may overlap the one before.
    groups = [slice(end - width, end) for end in (*range(width, num_options, width), num_options)]
    best = [xp.full(rounds - length + 1, np.inf) for length in lengths]
    if xp is jnp:
        numbers = np.stack([np.arange(num_options)[group] for group in groups])
        best, _ = lax.scan(lambda best, options: (_lowered(best, columns(options), lengths), None), best, numbers)
        return best
    for group in groups:
        _lower_in_place(best, columns(group), lengths)
    return best


def best_option_by_window(losses: Any, lengths: Sequence[int]) -> list[Any]:
    """`best_by_window` for a table of `losses` [T, N]."""
    return best_by_window(lambda options: losses[:, options], losses.shape, lengths)
