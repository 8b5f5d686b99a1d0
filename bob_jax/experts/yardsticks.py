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


def _table(losses: ArrayLike) -> np.ndarray:
    table = np.asarray(losses, np.float64)
    if table.ndim != 2 or not table.size or not np.isfinite(table).all():
        raise InputError(f"losses must be finite and have the shape (rounds, options); the shape is {table.shape}")
    return table


def best_fixed(losses: ArrayLike) -> float:
    """The total loss of the best single option."""
    return float(_table(losses).sum(0).min())


def arrive(work: Array, switch_cost: Array) -> Array:
    """The cheapest way to reach each option with one move, from costs `work` [..., N]."""
    if jnp.ndim(switch_cost) == 0:
        return work.min(-1, keepdims=True) + switch_cost
    return (work[..., None] + switch_cost.reshape((1,) * (work.ndim - 1) + switch_cost.shape)).min(-2)


def _free(work: Array, switch_cost: Array) -> Array:
    return jnp.minimum(work, arrive(work, switch_cost))


def _counted(work: Array, switch_cost: Array) -> Array:
    """Row s of `work` has made at most s switches."""
    return jnp.concatenate([work[:1], jnp.minimum(work[1:], arrive(work[:-1], switch_cost))])


@partial(jax.jit, static_argnames="relax")
def _extend(relax: Callable[[Array, Array], Array], work: Array, losses: Array, switch_cost: Array) -> Array:
    return lax.scan(lambda work, loss: (relax(work, switch_cost) + loss[None, :], None), work, losses)[0]


def offline_optimum(losses: ArrayLike, switch_cost: ArrayLike, *, max_switches: int | None = None) -> float:
    """The cost of the best sequence of options, which starts anywhere; with `max_switches`, of the best such.

    >>> offline_optimum([[0, 3], [3, 0], [0, 3]], 1), offline_optimum([[0, 3], [3, 0], [0, 3]], 1, max_switches=1)
    (2.0, 3.0)
    """
    table = _table(losses)
    check_switch_cost(switch_cost, table.shape[1])
    relax, rows = _free, 1
    if max_switches is not None:
        check_count("max_switches", max_switches, least=0)
        relax, rows = _counted, min(max_switches, len(table)) + 1
    with jax.enable_x64():
        work, cost = np.zeros((rows, table.shape[1])), np.asarray(switch_cost, np.float64)
        padded = np.zeros((CHUNK, table.shape[1]))  # rounds without loss change no optimum
        for first in range(0, len(table), CHUNK):
            block = table[first : first + CHUNK]
            work = _extend(
                relax, work, block if len(block) == CHUNK else np.concatenate([block, padded[len(block) :]]), cost
            )
        return float(np.asarray(work).min())
