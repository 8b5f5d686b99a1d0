"""The best fixed option and the offline optimum, in hindsight.

Losses may be in any units. The results are computed in float64 or, under `jit`, in JAX's default precision.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax._xla.loops import each_round
from bob_jax._xla.programs import jit_loop
from bob_jax._xla.tracing import under_transformation
from bob_jax._xla.versions import enable_x64
from bob_jax.core.driver import Chunks
from bob_jax.core.numerics import as_float, as_float64, namespace, rises_of_the_least
from bob_jax.core.validate import check_count, check_switch_cost, is_traced
from bob_jax.errors import InputError

_CELLS_IN_A_BLOCK = 2**20


def as_losses(losses: Any) -> Any:
    table: Any = as_float(losses) if is_traced(losses) else np.asarray(losses, np.float64)
    if table.ndim != 2 or not table.size or not (is_traced(table) or np.isfinite(table).all()):
        raise InputError(f"losses must be finite and have the shape (rounds, options); the shape is {table.shape}")
    return table


def best_fixed(losses: ArrayLike) -> Any:
    """The total loss of the best single option, in hindsight. Works under `jit` and `vmap`.

    Args:
        losses: [T, N], finite and in any units.

    Returns:
        The least sum of a column: a float or, if `losses` are traced, an array.

    Example:
        >>> best_fixed([[0, 3], [3, 0], [0, 3]])
        3.0
    """
    total = as_losses(losses).sum(0).min()
    return total if is_traced(total) else float(total)


def _arrive(work: Array, switch_cost: Array) -> Array:
    """The cheapest way to reach each option with one move, from costs `work` [..., N]."""
    if np.ndim(switch_cost) == 0:
        return work.min(-1, keepdims=True) + switch_cost
    return (work[..., None] + switch_cost.reshape((1,) * (work.ndim - 1) + switch_cost.shape)).min(-2)


def relax(work: Array, switch_cost: Array) -> Array:
    """The cheapest way to reach each option, moving or not."""
    return namespace(work, switch_cost).minimum(work, _arrive(work, switch_cost))


def _next_work(work: Any, loss: Any, switch_cost: Any) -> Any:
    """The recurrence of the optimum. The *work* of an option is the least cost of all rounds so far that ends there.

    `work` is [N]; or [S, N] to count switches, and then row s has made at most s of them.
    """
    xp = namespace(work, loss, switch_cost)
    if work.ndim == 1:
        reached = relax(work, switch_cost)
    else:
        reached = xp.concatenate([work[:1], xp.minimum(work[1:], _arrive(work[:-1], switch_cost))])
    return reached + xp.broadcast_to(loss, work.shape)


def _host_block(work: Array, losses: Array, count: Array, switch_cost: Array) -> tuple[Array, Array]:
    def step(work: Array, loss: Array) -> tuple[Array, Array]:
        work = _next_work(work, loss, switch_cost)
        return work, work.min()

    return each_round(step, work, losses, count)


def extend_work(work: np.ndarray, table: np.ndarray, switch_cost: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The `work` after the rounds of `table` [T, N], and the optimum after each of them [T]. In float64."""
    if len(table) == 1:  # as in live use, where a compiled call would take longer than the work
        work = _next_work(work, table[0], as_float64(switch_cost))
        return work, work.min(keepdims=True).ravel()
    size = int(np.clip(_CELLS_IN_A_BLOCK // table.shape[1], 16, 2**14))
    optima = [np.zeros(0)]
    with enable_x64():
        for block in Chunks.of(table, context=None, size=size):
            found = jit_loop(_host_block)(work, block.observations, block.count, as_float64(switch_cost))
            work, in_block = jax.device_get(found)
            optima.append(in_block[: block.count])
    return work, np.concatenate(optima)


@jax.jit
def _traced_optima(work: Array, losses: Array, switch_cost: Array) -> Array:
    """The optimum after each round [T]."""
    return jnp.cumsum(rises_of_the_least(partial(_next_work, switch_cost=switch_cost), work, losses))


def optimum_by_prefix(table: Any, switch_cost: Any, max_switches: int | None = None) -> Any:
    """The offline optimum [T] of the first 1, 2, ... T rounds of `table`. On the host a loss may be infinite."""
    rounds, num_options = table.shape
    work = np.zeros(num_options if max_switches is None else (min(max_switches, rounds) + 1, num_options))
    if under_transformation(table, switch_cost):
        return _traced_optima(as_float(work), as_float(table), as_float(switch_cost))
    _, optima = extend_work(work, table, switch_cost)
    return optima


def offline_optimum(losses: ArrayLike, switch_cost: ArrayLike, *, max_switches: int | None = None) -> Any:
    """The cost of the best sequence of options, in hindsight. Works under `jit`, `vmap` and `grad`.

    Args:
        losses: [T, N], finite and in any units.
        switch_cost: A number or a matrix [N, N], in the same units. The sequence starts anywhere for free.
        max_switches: The most switches that it may make; by default any number.

    Returns:
        Its losses plus its moves: a float or, under a transformation, an array.

    Example:
        >>> offline_optimum([[0, 3], [3, 0], [0, 3]], 1), offline_optimum([[0, 3], [3, 0], [0, 3]], 1, max_switches=1)
        (2.0, 3.0)
    """
    table = as_losses(losses)
    check_switch_cost(switch_cost, table.shape[1])
    if max_switches is not None:
        check_count("max_switches", max_switches, least=0)
    optimum = optimum_by_prefix(table, switch_cost, max_switches)[-1]
    return optimum if is_traced(optimum) else float(optimum)
