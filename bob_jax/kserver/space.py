"""The metric space, and the protocol of a k-server algorithm. All are lazy: one server moves for each request."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.chunks import each_request, pad
from bob_jax.core.learner import State
from bob_jax.core.metric import as_metric
from bob_jax.core.module import Module
from bob_jax.core.numerics import real
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError
from bob_jax.kserver.configurations import MAX_CONFIGURATIONS, Configurations, count_configurations, list_configurations

CHUNK = 4096


class Space:
    """A (pseudo-)metric [n, n] with `servers` servers, which all begin on the point `start`.

    More servers than points are of no use, so `servers` is cut to n.
    """

    def __init__(self, distances: ArrayLike, servers: int, start: int = 0) -> None:
        self.distances = as_metric(distances)
        check_count("the number of servers", servers)
        self.servers, self.start = min(int(servers), len(self.distances)), int(self.points(np.array([start]))[0])

    @property
    def unit(self) -> float:
        """The dearest round of a fixed placement: there and back across the space. Algorithms work in this unit."""
        return 2 * float(self.distances.max()) or 1.0

    @property
    def num_configurations(self) -> int:
        return count_configurations(len(self.distances), self.servers)

    @property
    def listable(self) -> bool:
        return self.num_configurations <= MAX_CONFIGURATIONS

    @property
    def configurations(self) -> Configurations:
        return list_configurations(len(self.distances), self.servers, self.start)

    def points(self, requests: ArrayLike) -> np.ndarray:
        """`requests`, checked."""
        points, count = np.asarray(requests), len(self.distances)
        if points.ndim != 1 or not points.size or points.dtype.kind not in "iu":
            raise InputError("requests must be a non-empty list of point numbers (run_kserver takes names)")
        for wrong in points[(points < 0) | (points >= count)][:1]:
            raise InputError(f"there is no point {wrong}: they are numbered 0 to {count - 1}")
        return points.astype(np.int32)

    def placements(self, requests: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Where the servers stand [T + 1, k], before the first request and after each."""
        last = np.where(moved[:, None] == np.arange(self.servers), np.arange(1, len(moved) + 1)[:, None], 0)
        return np.append(self.start, requests)[np.maximum.accumulate(np.pad(last, ((1, 0), (0, 0))))]

    def origins(self, requests: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The point [T] that each request's server came from."""
        return self.placements(requests, moved)[np.arange(len(moved)), moved]

    def costs(self, requests: ArrayLike, moved: np.ndarray) -> np.ndarray:
        """The distance travelled for each request [T]."""
        points = self.points(requests)
        return self.distances[self.origins(points, moved), points]

    def standing_costs(self, requests: np.ndarray, chosen: slice = slice(None)) -> np.ndarray:
        """What the `chosen` configurations pay [T, N] to go to each request and back."""
        distinct, back = np.unique(requests, return_inverse=True)
        return np.stack(
            [2 * self.distances[point][self.configurations.points[:, chosen]].min(0) for point in distinct]
        )[back]


class Dispatcher(Module):
    """Anything that picks a server for each request: a policy, or a combination of policies."""

    def dispatch(self, space: Space, requests: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class ServerPolicy(Dispatcher):
    """Write `choose`, and `init` if there is anything to remember. Distances are in units of `Space.unit`."""

    def init(self, space: Space) -> State:
        return ()

    def choose(self, state: State, distances: Array, positions: Array, request: Array) -> tuple[State, Array]:
        """The next state, and which of the servers at `positions` [k] goes to `request`."""
        raise NotImplementedError

    def dispatch(self, space: Space, requests: np.ndarray) -> np.ndarray:
        return drive(type(self).choose, self, self.init(space), space, requests)


def drive(choose: Callable[..., Any], policy: Any, state: State, space: Space, *columns: np.ndarray) -> np.ndarray:
    """Run `choose(policy, state, distances, positions, *row)` down `columns`, the first of which holds the requests."""
    loop, distances = (state, np.full(space.servers, space.start, np.int32)), real(space.distances / space.unit)
    moved = []
    for first in range(0, len(columns[0]), CHUNK):
        count = min(CHUNK, len(columns[0]) - first)
        rows = (pad(column[first : first + CHUNK], CHUNK) for column in columns)
        loop, servers = drive_chunk(choose, policy, loop, distances, np.int32(count), *rows)
        moved.append(np.asarray(servers)[:count])
    return np.concatenate(moved)


@partial(jax.jit, static_argnames="choose")
def drive_chunk(
    choose: Callable[..., Any], policy: Any, loop: Any, distances: Array, count: Array, *columns: Array
) -> Any:
    def step(loop: tuple[State, Array], t: Array, request: Array, *row: Array) -> tuple[tuple[State, Array], Array]:
        state, server = choose(policy, loop[0], distances, loop[1], request, *row)
        return (state, loop[1].at[server].set(request)), server

    return each_request(step, loop, count, *columns)


def simulate(algorithm: Dispatcher, space: Space, requests: ArrayLike) -> np.ndarray:
    """Which server goes to each request [T]. `space.costs` turns that into distances.

    >>> from bob_jax.kserver import Greedy
    >>> space = Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2)
    >>> space.costs([2, 1, 2], simulate(Greedy(), space, [2, 1, 2])).tolist()
    [3.0, 1.0, 0.0]
    """
    if not isinstance(algorithm, Dispatcher):
        raise InputError(f"a k-server algorithm must be a policy such as Greedy(), not {algorithm!r}")
    moved = algorithm.dispatch(space, space.points(requests))
    for t in np.flatnonzero((moved < 0) | (moved >= space.servers))[:1]:
        raise InputError(f"request {t + 1}: {type(algorithm).__name__} chose server {moved[t]} of {space.servers}")
    return moved
