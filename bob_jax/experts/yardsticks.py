"""What could have been done in hindsight. All in float64 and in any units."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax.core.validate import check_count, check_switch_cost
from bob_jax.errors import InputError

CHUNK = 4096


def as_losses(losses: ArrayLike) -> np.ndarray:
    table = np.asarray(losses, np.float64)
    if table.ndim != 2 or not table.size or not np.isfinite(table).all():
        raise InputError(f"losses must be finite and have the shape (rounds, options); the shape is {table.shape}")
    return table


def best_fixed(losses: ArrayLike) -> float:
    """The total loss of the best single option."""
    return float(as_losses(losses).sum(0).min())


def _arrive(work: Array, switch_cost: Array) -> Array:
    """The cheapest way to reach each option with one move, from costs `work` [..., N]."""
    if jnp.ndim(switch_cost) == 0:
        return work.min(-1, keepdims=True) + switch_cost
    return (work[..., None] + switch_cost.reshape((1,) * (work.ndim - 1) + switch_cost.shape)).min(-2)


def relax(work: Array, switch_cost: Array) -> Array:
    """The cheapest way to reach each option, moving or not."""
    return jnp.minimum(work, _arrive(work, switch_cost))


def _counted(work: Array, switch_cost: Array) -> Array:
    """Row s of `work` has made at most s switches."""
    return jnp.concatenate([work[:1], jnp.minimum(work[1:], _arrive(work[:-1], switch_cost))])


@partial(jax.jit, static_argnames="reach")
def _extend(reach: Callable[[Array, Array], Array], work: Array, losses: Array, switch_cost: Array) -> Array:
    return lax.scan(lambda work, loss: (reach(work, switch_cost) + loss[None, :], None), work, losses)[0]


def extend_work(work: np.ndarray, table: np.ndarray, switch_cost: ArrayLike) -> np.ndarray:
    """Carry the offline cost of ending on each option through `table`. Several rows [S, N] count the switches too."""
    with jax.enable_x64():
        cost, reach = np.asarray(switch_cost, np.float64), relax if work.ndim == 1 else _counted
        work = np.atleast_2d(work)
        for first in range(0, len(table), CHUNK):
            block = table[first : first + CHUNK]  # Padding with rounds that cost nothing changes no optimum.
            work = np.asarray(_extend(reach, work, np.pad(block, ((0, CHUNK - len(block)), (0, 0))), cost))
        return work[-1]


def offline_optimum(losses: ArrayLike, switch_cost: ArrayLike, *, max_switches: int | None = None) -> float:
    """The cost of the best sequence of options, which starts anywhere; with `max_switches`, of the best such.

    >>> offline_optimum([[0, 3], [3, 0], [0, 3]], 1), offline_optimum([[0, 3], [3, 0], [0, 3]], 1, max_switches=1)
    (2.0, 3.0)
    """
    table = as_losses(losses)
    check_switch_cost(switch_cost, table.shape[1])
    if max_switches is not None:
        check_count("max_switches", max_switches, least=0)
    rows = () if max_switches is None else (min(max_switches, len(table)) + 1,)
    return float(extend_work(np.zeros((*rows, table.shape[1])), table, switch_cost).min())
