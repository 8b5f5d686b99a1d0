"""The offline optimum as a min-cost flow, by successive shortest paths: one for each server, over at most T·n arcs.

Each request takes its server from the start or from an earlier request, its *source*. A server that stands on a
requested point serves it, so a source is always the latest request at its point. At first one server serves everything.
Each further one takes over some request, which frees that request's source to take over another, and so on.
"""

from collections.abc import Iterator

import numpy as np

from bob_jax.core.numerics import next_uses

MAX_ARCS = 50_000_000


def _reaches(points: np.ndarray) -> np.ndarray:
    """For how many of the requests after it [T] each can be the source."""
    return np.minimum(next_uses(points), len(points) - 1) - np.arange(len(points))


def count_arcs(points: np.ndarray) -> int:
    return int(_reaches(points).sum()) + len(points)


def optima(distances: np.ndarray, start: int, points: np.ndarray, servers: int) -> Iterator[float]:
    """The least cost of serving `points` [T] with 1, 2, ... `servers`. It stops once another would not help."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    rounds, places = len(points), np.append(start, points)  # Node 0 is the start, and node t the t-th request.
    counts = np.append(rounds, _reaches(points))
    rows = np.append(0, counts.cumsum()).astype(np.int32)
    takers = np.arange(rows[-1], dtype=np.int32) - np.repeat(
        rows[:-1] - np.arange(1, rounds + 2, dtype=np.int32), counts
    )
    costs = distances[np.repeat(places.astype(np.int32), counts), places.astype(np.int32)[takers]]
    sources = np.arange(-1, rounds, dtype=np.int32).clip(0)
    paid = distances[places[sources], places]
    yield paid.sum()

    prices, cheapest = np.zeros(rounds + 1), np.full(rounds + 2, np.inf)
    for node in range(rounds):  # At first all arcs point forward, so one sweep finds prices that make none negative.
        prices[node] = cheapest[node + 1] - paid[node + 1] if node else 0
        reached = cheapest[node + 1 : node + 1 + counts[node]]
        np.minimum(reached, prices[node] + costs[rows[node] : rows[node + 1]], out=reached)
    for _ in range(servers - 1):
        reduced = np.repeat(prices, counts)
        reduced += costs
        reduced -= (paid + prices[sources])[takers]
        graph = csr_matrix((np.maximum(reduced, 0, out=reduced), sources[takers], rows), (rounds + 1,) * 2)
        lengths, before = dijkstra(graph, indices=0, return_predecessors=True)
        changes = prices + lengths
        if not changes[node := int(changes.argmin())] < -1e-12 * paid.sum():
            return
        following = np.zeros(rounds + 1, np.int32)
        following[sources] = np.arange(rounds + 1)
        while node:
            sources[following[node]], node = before[node], before[node]
        prices, paid = np.where(np.isfinite(lengths), changes, 0), distances[places[sources], places]
        yield paid.sum()
