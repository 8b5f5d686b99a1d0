"""What the servers could have done in hindsight: in float64 or, under `jit` and `vmap`, in JAX's default precision."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax._xla.versions import enable_x64
from bob_jax.core.numerics import as_float, as_float64, rises_of_the_least
from bob_jax.core.validate import is_traced
from bob_jax.errors import InputError
from bob_jax.kserver import flow
from bob_jax.kserver.configurations import MAX_CONFIGURATIONS, Configurations
from bob_jax.kserver.policies import first_work, next_work
from bob_jax.kserver.space import Space

FEW_CONFIGURATIONS = 1000
"""With at most this many configurations, the work function is faster than the min-cost flow on a long sequence."""

_LONG_SEQUENCE = 50_000

MAX_ASSIGNMENT = 15_000
"""The most requests for `_least_assignment`."""


def _unless_missing(space: Space, points: Any, cost: Any) -> Any:
    """Return `cost` as a float or, if `points` are traced, as an array that is NaN if any point does not exist."""
    if not is_traced(points):
        return float(cost)
    return jnp.where(space._all_exist(points), cost, jnp.nan)


def offline_optimum(space: Space, requests: ArrayLike) -> Any:
    """The least total distance in which the servers can serve the requests, exactly. Works under `jit` and `vmap`.

    It is a min-cost flow, in time near k·T·n. Traced requests use the work function instead or, if the configurations
    do not fit, an assignment that takes T³ time.

    Args:
        space: The metric and the servers.
        requests: Point numbers [T].

    Returns:
        The distance.

    Example:
        >>> offline_optimum(Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2), [2, 1, 2, 0])
        5.0
    """
    points = space.points(requests)
    if not is_traced(points):
        return min(falling_optima(space, points))
    cost = _least_work(space, points) if space.listable else _least_assignment(space, points)
    return _unless_missing(space, points, cost)


def falling_optima(space: Space, points: np.ndarray) -> Iterator[float]:
    """Return an iterator over at most k decreasing costs, of which the last is the offline optimum.

    The intermediate costs let a progress bar count the steps.
    """
    differs_from_last = np.append(True, points[1:] != points[:-1])
    points = points[differs_from_last]
    too_many_arcs = flow.count_arcs(space.starts, points) > flow.MAX_ARCS
    work_is_quicker = space.num_configurations <= FEW_CONFIGURATIONS and len(points) > _LONG_SEQUENCE
    if space.listable and (too_many_arcs or work_is_quicker):
        with enable_x64(), jax.core.eval_context():
            return iter([float(_least_work(space, points))])
    if too_many_arcs:
        raise InputError(f"the optimum needs requests × points in use to be at most about {flow.MAX_ARCS:,}")
    return map(float, flow.optima(space.distances, starts=space.starts, points=points))


def _least_assignment(space: Space, points: Array) -> Array:
    """Assigns to each request the earlier request, or the start, that its server comes from."""
    from optax.assignment import hungarian_algorithm

    if len(points) > MAX_ASSIGNMENT:
        raise InputError(
            f"a traced optimum needs at most {MAX_ASSIGNMENT:,} requests or {MAX_CONFIGURATIONS:,} configurations"
        )
    sources = jnp.append(jnp.asarray(space.starts, points.dtype), points)
    costs = jnp.asarray(space.distances)[jnp.ix_(points, sources)]
    is_earlier = jnp.tri(len(points), len(sources), k=space.servers - 1, dtype=bool)
    prohibitive = len(points) * space.unit
    rows, columns = hungarian_algorithm(jnp.where(is_earlier, costs, prohibitive))
    return costs[rows, columns].sum()


def _least_work(space: Space, points: Any) -> Array:
    """The optimum, as the least value of the work function after the last request."""
    return rises_of_the_optimum(space, points).sum()


def rises_of_the_optimum(space: Space, points: Any) -> Array:
    """What each request adds to the optimum [T], where the configurations can be listed."""
    return _rises(first_work(space), space.configurations, as_float64(space.distances), points)


@jax.jit
def _rises(work: Array, tables: Configurations, distances: Array, requests: Array) -> Array:
    return rises_of_the_least(lambda work, request: next_work(work, tables, distances, request)[0], work, requests)


def _traced_fixed_totals(space: Space, points: Array) -> Array:
    """What each fixed configuration pays in all [N]. It takes one point at a time, to save memory."""
    num_points = len(space.distances)
    uses = as_float(jnp.bincount(points, length=num_points))

    def add_point(totals: Array, point: Array) -> tuple[Array, None]:
        (costs,) = space.standing_costs(point[None])
        return totals + uses[point] * costs, None

    totals, _ = lax.scan(add_point, jnp.zeros(space.num_configurations), jnp.arange(num_points))
    return totals


def _fixed_totals(space: Space, points: np.ndarray) -> Any:
    """The total cost of each fixed configuration [N], on the host. It takes one point at a time, to save memory."""
    distinct, counts = np.unique(points, return_counts=True)
    return sum(uses * space.standing_costs(point[None])[0] for point, uses in zip(distinct, counts, strict=True))


def best_fixed(space: Space, requests: ArrayLike) -> Any:
    """The cost of the best fixed placement, in hindsight. Works under `jit` and `vmap`.

    As in the paper, it is free to reach, and pays for its nearest server to go to each request and back.

    Args:
        space: The metric and the servers.
        requests: Point numbers [T].

    Returns:
        The distance.

    Example:
        >>> best_fixed(Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2), [2, 1, 2, 0])
        2.0
    """
    points = space.points(requests)
    totals = _traced_fixed_totals(space, points) if is_traced(points) else _fixed_totals(space, points)
    return _unless_missing(space, points, totals.min())
