"""Every placement of the servers that a lazy algorithm can reach."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bob_jax.errors import InputError

MAX_CONFIGURATIONS = 200_000


class Configurations(NamedTuple):
    """Tables of the N configurations, which are the ways to place the k servers.

    The *depot* is the point where most servers start. Any other point holds at most one server, or as many as start
    there.

    Configuration 0 has all servers at the depot. The configurations with a server at the depot come first. Their
    numbers also stand for the placements of k − 1 servers that remain when that server is removed.
    """

    points: Any  # [k, N], where each server stands
    without: Any  # [k, N], the placement that is left without that server
    adding: Any  # [n, placements of k − 1], the configuration with a server added there; N if one stands there


class _Starts(NamedTuple):
    depot: int
    crowded: dict[int, int]  # the other points on which several servers start, and how many

    @staticmethod
    def of(starts: Sequence[int]) -> "_Starts":
        (depot, _), *others = Counter(starts or [0]).most_common()
        return _Starts(depot, crowded={point: count for point, count in others if count > 1})


def count_configurations(num_points: int, servers: int, starts: Sequence[int] = ()) -> int:
    """Count the ways to have at most `servers` servers away from the depot. Without `starts`, all start there."""
    crowded = _Starts.of(starts).crowded
    others = num_points - 1 - len(crowded)
    ways = [math.comb(others, away) for away in range(min(servers, others) + 1)]  # by the number that are away
    for most in crowded.values():
        ways = [sum(ways[max(away - most, 0) : away + 1]) for away in range(min(len(ways) + most, servers + 1))]
    return sum(ways)


def check_listable(num_points: int, servers: int, starts: Sequence[int] = ()) -> int:
    """Return the number of configurations, or raise `InputError` if it exceeds `MAX_CONFIGURATIONS`."""
    count = count_configurations(num_points, servers, starts)
    if count > MAX_CONFIGURATIONS:
        shown = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
        raise InputError(
            f"{servers:,} servers on {num_points:,} points have {shown} configurations, over the limit of "
            f"{MAX_CONFIGURATIONS:,}; bob over greedy, harmonic or tree needs none, nor does the optimum"
        )
    return count


def _away_sets(num_points: int, servers: int, starts: _Starts) -> list[tuple[int, ...]]:
    """For each configuration, the points of the servers that are away from the depot, in ascending order.

    The tuples are sorted by length, and then lexicographically.
    """
    found: list[tuple[int, ...]] = [()]
    longest = found.copy()  # Each turn extends these by one point.
    for _ in range(servers):
        longest = [
            (*away, point)
            for away in longest
            for point in range(max(away, default=0), num_points)
            if point != starts.depot and away.count(point) < starts.crowded.get(point, 1)
        ]
        found += longest
    return found


@lru_cache(maxsize=2)
def list_configurations(num_points: int, starts: tuple[int, ...]) -> Configurations:
    """All configurations of servers with these `starts`, in the order of how many are away from the depot."""
    servers = len(starts)
    count = check_listable(num_points, servers, starts)
    depot = _Starts.of(starts).depot
    away_sets = _away_sets(num_points, servers, _Starts.of(starts))
    number_of = {away: number for number, away in enumerate(away_sets)}
    points = np.array([away + (depot,) * (servers - len(away)) for away in away_sets], np.int32).T
    without = np.array(
        [[number_of[away[:server] + away[server + 1 :]] for away in away_sets] for server in range(servers)], np.int32
    )
    adding = np.full((num_points, without.max() + 1), count, np.int32)
    adding[points, without] = np.arange(count)
    return Configurations(points=np.ascontiguousarray(points), without=without, adding=adding)
