"""The offline optimum as a min-cost flow, by successive shortest paths: one for each server, over at most T·n arcs.

Each request takes its server from the start or from an earlier request, its *source*. A server that stands on a
requested point serves it, so a source is always the latest request at its point. At first one server serves everything.
Each further server takes over some request, which frees that request's source to take over another, and so on.

If the servers have different starts, they all come from a virtual point at distance 0 from every other point, and one
extra request at each start is put before the real requests.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bob_jax.core.numerics import next_uses

MAX_ARCS = 50_000_000

_START = 0
"""The node of the start. Node t is the t-th request."""

_LEAST_GAIN = 1e-12
"""A server that saves less than this share of the cost is taken to save nothing."""


def _reaches(points: np.ndarray) -> np.ndarray:
    """For each request [T], the number of the following requests whose source it can be."""
    return np.minimum(next_uses(points), len(points) - 1) - np.arange(len(points))


class _Nodes(NamedTuple):
    places: np.ndarray  # [T + 1], each node's point; −1 for the point at distance 0
    reaches: np.ndarray  # [T + 1], for how many of the nodes right after it each can be the source

    @staticmethod
    def of(starts: np.ndarray, points: np.ndarray) -> "_Nodes":
        if (starts == starts[0]).all():
            return _Nodes(np.append(starts[:1], points), np.append([len(points)], _reaches(points)))
        of_starts = len(points) + np.arange(len(starts))[::-1]
        return _Nodes(np.r_[-1, starts, points], np.r_[len(starts), of_starts, _reaches(points)])


def count_arcs(starts: np.ndarray, points: np.ndarray) -> int:
    """How many pairs there are of a request and a possible source."""
    return int(_Nodes.of(starts, points).reaches.sum())


class _Arcs(NamedTuple):
    """From each node to the requests whose source it can be, as the rows of a sparse matrix."""

    counts: np.ndarray  # [T + 1], of each node's arcs
    row_starts: np.ndarray  # [T + 2]
    takers: np.ndarray  # [arcs], the request's node
    costs: np.ndarray  # [arcs]


def _list_arcs(distances: np.ndarray, places: np.ndarray, counts: np.ndarray) -> _Arcs:
    rounds = len(places) - 1
    row_starts = np.append([0], counts.cumsum()).astype(np.int32)
    first_takers = np.arange(1, rounds + 2, dtype=np.int32)
    takers = np.arange(row_starts[-1], dtype=np.int32) + np.repeat(first_takers - row_starts[:-1], counts)
    costs = distances[np.repeat(places, counts), places[takers]]
    return _Arcs(counts=counts, row_starts=row_starts, takers=takers, costs=costs)


def _first_prices(arcs: _Arcs, paid: np.ndarray) -> np.ndarray:
    """Compute node prices (potentials) [T + 1] under which no arc has a negative reduced cost.

    With one server all arcs point forward in time, so a single pass finds the prices.
    """
    rounds = len(paid) - 1
    prices = np.zeros(rounds + 1)
    cheapest = np.full(rounds + 2, np.inf)  # the cheapest way so far to take over each request
    for node in range(rounds):
        if node != _START:
            prices[node] = cheapest[node + 1] - paid[node + 1]
        reached = cheapest[node + 1 : node + 1 + arcs.counts[node]]
        costs = arcs.costs[arcs.row_starts[node] : arcs.row_starts[node + 1]]
        np.minimum(reached, prices[node] + costs, out=reached)
    return prices


def _shortest_paths(
    arcs: _Arcs, *, prices: np.ndarray, sources: np.ndarray, paid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run Dijkstra's algorithm on the reduced costs, to find where one more server helps.

    Returns two arrays over the nodes: the cost for a new server to free the node, minus the node's price; and the
    node's predecessor on that shortest path.
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    reduced = np.repeat(prices, arcs.counts)
    reduced += arcs.costs
    reduced -= (paid + prices[sources])[arcs.takers]
    np.maximum(reduced, 0, out=reduced)
    freed = sources[arcs.takers]
    graph = csr_matrix((reduced, freed, arcs.row_starts), shape=(len(prices), len(prices)))
    return dijkstra(graph, indices=_START, return_predecessors=True)


def _hand_over(sources: np.ndarray, before: np.ndarray, end: int) -> None:
    """Change `sources` along the path to `end`: each node's request is taken over by the node `before` it."""
    taker_of = np.zeros(len(sources), np.int32)
    taker_of[sources] = np.arange(len(sources))
    node = end
    while node != _START:
        sources[taker_of[node]] = before[node]
        node = before[node]


def optima(distances: np.ndarray, starts: np.ndarray, points: np.ndarray) -> Iterator[float]:
    """Yield the decreasing costs of serving `points` [T] from the `starts` [k], as servers are added one by one.

    The iteration stops once another server would not help, so the last cost is the optimum.
    """
    nodes = _Nodes.of(starts, points)
    places = nodes.places.astype(np.int32)
    distances = np.pad(distances, (0, 1))
    arcs = _list_arcs(distances, places, nodes.reaches)
    sources = np.arange(-1, len(places) - 1, dtype=np.int32).clip(_START)
    paid = distances[places[sources], places]
    yield paid.sum()

    prices = _first_prices(arcs, paid)
    for _ in range(len(starts) - 1):
        lengths, before = _shortest_paths(arcs, prices=prices, sources=sources, paid=paid)
        changes = prices + lengths  # of the total cost, if the path ends on that node
        end = int(changes.argmin())
        if not changes[end] < -_LEAST_GAIN * paid.sum():
            return
        _hand_over(sources, before, end)
        prices = np.where(np.isfinite(lengths), changes, 0)
        paid = distances[places[sources], places]
        yield paid.sum()
