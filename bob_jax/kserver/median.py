"""k-median from any k-server algorithm that has no regret: Daniely and Mansour (2019), Section 7."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.validate import check_count
from bob_jax.kserver.algorithms import bob
from bob_jax.kserver.dispatch import Dispatcher, simulate
from bob_jax.kserver.space import Space

TRUNCATION = 3
"""Distances are capped at this multiple of the estimated optimum.

The paper caps them at the estimate itself, but then a placement that leaves a far point uncovered can look optimal.
"""

_ESTIMATE_RATIO = 5
"""The largest factor by which `estimate` can exceed the optimum."""

_LEAST_GAIN = 1e-9
"""A swap that saves less than this share of the value is not made."""


class Medians(NamedTuple):
    centres: np.ndarray  # the best placement that the servers visited
    cost: float  # the sum over all points of the distance to the nearest centre
    mean_cost: float  # of a random one of the visited placements


def _value(distances: np.ndarray, centres: np.ndarray) -> float:
    """The sum over all points of the distance to the nearest centre."""
    return float(distances[centres].min(0).sum())


def estimate(distances: np.ndarray, count: int) -> float:
    """The value of a placement that no single swap improves: at most 5 times the optimum (Arya and others)."""
    centres = np.arange(count)
    while True:
        value = _value(distances, centres)
        to_the_others = [distances[np.delete(centres, slot)].min(0, initial=np.inf) for slot in range(count)]
        swapped = np.array([np.minimum(distances, nearest).sum(1) for nearest in to_the_others])  # [k, n]
        if swapped.min() >= value * (1 - _LEAST_GAIN):
            return value
        slot, point = np.unravel_index(swapped.argmin(), swapped.shape)
        centres[slot] = point


def rescale(distances: np.ndarray, count: int) -> np.ndarray:
    """A metric of bounded diameter in which the optimum is at least 1 and the good placements are the same."""
    scale = estimate(distances, count)
    if not scale:
        return np.sign(distances)
    return _ESTIMATE_RATIO * np.minimum(distances, TRUNCATION * scale) / scale


def k_median(
    distances: ArrayLike, count: int, key: Array, *, rounds: int = 4096, algorithm: Callable[[Array], Dispatcher] = bob
) -> Medians:
    """Choose k centres that are near all points, by watching where a k-server algorithm with no regret stands.

    It runs `algorithm(key)` on uniformly random requests in a rescaled metric. If its regret is R, a random visited
    placement is within 2 + nR/`rounds` of the optimum in that metric.

    The source is Daniely and Mansour (2019), Theorem 2.9.

    Args:
        distances: A metric [n, n], in any units.
        count: The number of centres, k.
        key: For the requests and the algorithm.
        rounds: How many requests to draw.
        algorithm: Builds a k-server algorithm from a key.

    Returns:
        The `centres` of the best placement visited; its `cost`, the sum of each point's distance to the nearest centre;
        and the `mean_cost` of the placements over all rounds.

    Example:
        >>> line = np.array([0, 1, 2, 10, 11, 12])
        >>> found = k_median(abs(line[:, None] - line), 2, jax.random.key(0), rounds=256)
        >>> found.centres.tolist(), found.cost
        ([1, 4], 4.0)
    """
    check_count("rounds", rounds)
    original = Space(distances, count)
    space = Space(rescale(original.distances, original.servers), count)
    request_key, run_key = jax.random.split(key)
    requests = np.asarray(jax.random.randint(request_key, (rounds,), minval=0, maxval=len(space.distances)))
    moved = simulate(algorithm(run_key), space, requests)
    placements = space.placements(requests, moved)[:-1]
    visited, times = np.unique(np.sort(placements), axis=0, return_counts=True)
    values = np.array([_value(original.distances, centres) for centres in visited])
    best = visited[values.argmin()]
    return Medians(centres=np.unique(best), cost=float(values.min()), mean_cost=float(values @ times / rounds))
