"""What the servers could have done in hindsight."""

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from bob_jax.errors import InputError
from bob_jax.kserver.configurations import MAX_CONFIGURATIONS, Configurations
from bob_jax.kserver.policies import first_work, next_work
from bob_jax.kserver.space import Space

QUICK_ASSIGNMENT = 2_000
MAX_ASSIGNMENT = 15_000


def offline_optimum(space: Space, requests: ArrayLike) -> float:
    """The least total distance, exactly.

    It assigns to each request the earlier request, or the start, that its server comes from. That takes T² memory,
    so a long sequence uses the work function instead, if the configurations fit.

    >>> offline_optimum(Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2), [2, 1, 2, 0])
    5.0
    """
    points = space.points(requests)
    points = points[np.append(True, points[1:] != points[:-1])]
    if len(points) > QUICK_ASSIGNMENT and space.listable:
        with jax.enable_x64():
            return float(_least_work(first_work(space), space.configurations, space.distances, points))
    if len(points) > MAX_ASSIGNMENT:
        raise InputError(
            f"the optimum needs at most {MAX_ASSIGNMENT:,} requests or at most {MAX_CONFIGURATIONS:,} configurations"
        )
    costs = space.distances[np.ix_(points, np.append(np.full(space.servers, space.start), points))]
    costs[~np.tri(len(costs), costs.shape[1], space.servers - 1, dtype=bool)] = np.inf
    return float(costs[linear_sum_assignment(costs)].sum())


@jax.jit
def _least_work(work: Array, tables: Configurations, distances: Array, requests: Array) -> Array:
    return lax.scan(lambda work, x: (next_work(work, tables, distances, x)[0], None), work, requests)[0].min()


def best_fixed(space: Space, requests: ArrayLike) -> float:
    """The best fixed placement as the paper charges it: free to reach, and there and back for each request."""
    points, counts = np.unique(space.points(requests), return_counts=True)
    totals = (count * space.standing_costs(point[None])[0] for point, count in zip(points, counts, strict=True))
    return float(np.min(sum(totals)))
