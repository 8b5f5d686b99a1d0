"""The classical k-server policies: greedy, harmonic, balance, double coverage and the work function algorithm."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.coupling import pick
from bob_jax.core.learner import Number, State
from bob_jax.core.metric import TOLERANCE
from bob_jax.core.numerics import as_float
from bob_jax.errors import InputError
from bob_jax.kserver.configurations import Configurations
from bob_jax.kserver.dispatch import ServerPolicy
from bob_jax.kserver.problem import nearest_server, unless_there
from bob_jax.kserver.space import Space

_LEAST_DISTANCE = 1e-30
"""Replaces a distance of 0 in a denominator."""


def _assert_shapes(distances: Array, positions: Array, request: Array, policies: tuple[int, ...] = ()) -> None:
    """Check the shapes of the arguments of `choose`. `policies` is (K,) where one object stands for K policies."""
    chex.assert_shape(distances, (len(distances), len(distances)))
    chex.assert_shape(positions, (*policies, None))
    chex.assert_rank(request, 0)


class Greedy(ServerPolicy, trusted=True):
    """Sends the nearest server. It has no competitive ratio.

    Example:
        >>> from bob_jax import kserver
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> space.costs(requests, kserver.simulate(Greedy(), space, requests)).sum().item()
        22.0
    """

    def choose(self, state: State, distances: Array, positions: Array, request: Array) -> tuple[State, Array]:
        _assert_shapes(distances, positions, request)
        return state, nearest_server(distances, positions, request)


class Harmonic(ServerPolicy, trusted=True):
    """Sends each server with a chance in inverse proportion to its distance. It needs no configurations.

    From Raghavan and Snir, *Memory versus randomization in on-line algorithms*. Grove proved it competitive on every
    metric, with a ratio exponential in k.

    Args:
        key: For its random choices.

    Example:
        >>> from bob_jax import kserver, run
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> run(Harmonic(jax.random.key(0)), requests, space).total.item() < 20  # greedy pays 22
        True
    """

    key: Array

    def init(self, space: Space) -> Array:
        return jnp.uint32(0)  # the number of requests so far

    def choose(self, state: Array, distances: Array, positions: Array, request: Array) -> tuple[Array, Array]:
        _assert_shapes(distances, positions, request)
        apart = jnp.maximum(distances[request, positions], _LEAST_DISTANCE)
        coin = jax.random.uniform(jax.random.fold_in(self.key, state))
        server = pick(coin, apart.min() / apart)
        return state + 1, unless_there(positions, request, server)


class Balance(ServerPolicy, trusted=True):
    """K heuristics, each of which sends the server with the least distance + `weight` × its recent travel.

    A server's travel fades by 1/(`memory`·k) a request. Both fields have the shape [K].
    """

    weight: np.ndarray
    memory: np.ndarray

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.weight.shape

    def init(self, space: Space) -> Array:
        return jnp.zeros((len(self.weight), space.servers))  # each server's recent travel

    def choose(self, state: Array, distances: Array, positions: Array, request: Array) -> tuple[Array, Array]:
        _assert_shapes(distances, positions, request, policies=self.weight.shape)
        chex.assert_equal_shape([state, positions])
        num_servers = positions.shape[1]
        apart = distances[request][positions]
        best = jnp.argmin(apart + as_float(self.weight)[:, None] * state, axis=1)
        servers = jax.vmap(unless_there, in_axes=(0, None, 0))(positions, request, best)
        sent = jax.nn.one_hot(servers, num_servers, dtype=bool)
        fading = 1 - 1 / (as_float(self.memory)[:, None] * num_servers)
        return fading * state + jnp.where(sent, apart, 0), servers


class LineState(NamedTuple):
    coordinates: Array  # [n]
    virtual: Array  # [k], ascending
    servers: Array  # [k], the real one that goes with each


class DoubleCoverage(ServerPolicy, trusted=True):
    """For points on a line: both neighbours of a request close in on it. Its competitive ratio is k.

    Those moves are only imagined, and a real server moves when it must serve. Any other metric is refused.

    From Chrobak, Karloff, Payne and Vishwanathan, *New results on server problems*.

    Example:
        >>> from bob_jax import kserver
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> space.costs(requests, kserver.simulate(DoubleCoverage(), space, requests)).sum().item()
        9.0
    """

    def init(self, space: Space) -> LineState:
        end = space.distances[0].argmax()  # On a line, the furthest point from any other is an end.
        line = space.distances[end]
        along_line = np.abs(line[:, None] - line)
        if np.abs(along_line - space.distances).max() > TOLERANCE * space.unit:
            raise InputError("double coverage needs points that lie on a line")
        coordinates = as_float(line / space.unit)
        by_place = np.argsort(line[space.starts], kind="stable")
        return LineState(
            coordinates, virtual=coordinates[space.starts[by_place]], servers=jnp.asarray(by_place, jnp.int32)
        )

    def choose(self, state: LineState, distances: Array, positions: Array, request: Array) -> tuple[LineState, Array]:
        _assert_shapes(distances, positions, request)
        chex.assert_equal_shape([state.virtual, positions])
        target = state.coordinates[request]
        virtual = state.virtual
        num_on_the_left = (virtual < target).sum()
        # Outside the servers, both neighbours are the same one.
        left = jnp.maximum(num_on_the_left - 1, 0)
        right = jnp.minimum(num_on_the_left, virtual.size - 1)
        gaps = jnp.abs(virtual - target)
        left_is_nearer = gaps[left] < gaps[right]
        near = jnp.where(left_is_nearer, left, right)
        far = jnp.where(left_is_nearer, right, left)
        virtual = virtual.at[far].add(jnp.sign(target - virtual[far]) * gaps[near])
        virtual = virtual.at[near].set(target)
        return state._replace(virtual=virtual), state.servers[near]


class WorkState(NamedTuple):
    tables: Configurations
    work: Array  # [N], less its least value
    configuration: Any  # [] or [K], the number of each policy's own


def first_work(space: Space) -> np.ndarray:
    """The initial work function: the cost [N] of reaching each configuration from the starts.

    It is computed by dynamic programming, which assigns one server at a time to a point of the configuration.
    """
    tables = space.configurations
    work = np.where(np.arange(space.num_configurations) == 0, 0, np.inf)
    for placed, start in enumerate(space.starts, start=1):
        work = (work[tables.without[:placed]] + space.distances[start][tables.points[:placed]]).min(0)
    return work


def next_work(work: Array, tables: Configurations, distances: Array, request: Array) -> tuple[Array, Array]:
    """Update the work function for one request.

    Returns the new work function [N], and its value for each placement of k − 1 servers with one more server added at
    `request`.
    """
    covering = work.at[tables.adding[request]].get(mode="fill", fill_value=math.inf)
    by_server = covering[tables.without] + distances[request][tables.points]  # [k, N], if that one has served
    return by_server.min(0), covering


class WorkFunction(ServerPolicy, trusted=True):
    """The work function algorithm: move so that the offline cost so far, plus the move, is least.

    It keeps that cost for every placement of the servers, of which there may be at most 200,000. Its competitive ratio
    is 2k − 1, by Koutsoupias and Papadimitriou, *On the k-server conjecture*.

    Args:
        move_scale: The weight of the move's cost. A value other than 1 gives a heuristic for which no ratio is claimed.
            An array of shape [K] gives K policies, which share the work function.

    Example:
        >>> from bob_jax import kserver
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 10
        >>> space.costs(requests, kserver.simulate(WorkFunction(), space, requests)).sum().item()
        7.0
    """

    move_scale: Number | np.ndarray = 1.0

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.move_scale)

    def init(self, space: Space) -> WorkState:
        work = (first_work(space) / space.unit).astype(jnp.result_type(float))
        tables = space.configurations
        at_the_starts = (np.sort(tables.points, axis=0) == np.sort(space.starts)[:, None]).all(0).argmax()
        configuration = np.full(self._batch_shape, at_the_starts, np.int32)
        return jax.device_put(WorkState(tables=tables, work=work, configuration=configuration))

    def choose(self, state: WorkState, distances: Array, positions: Array, request: Array) -> tuple[WorkState, Array]:
        _assert_shapes(distances, positions, request, policies=state.configuration.shape)
        tables = state.tables
        work, covering = next_work(state.work, tables, distances, request)

        def send(move_scale: Array, configuration: Array, positions: Array) -> tuple[Array, Array]:
            """Return one policy's next configuration and the server that it sends.

            A configuration lists the servers in a different order from `positions`, so they are matched by point.
            """
            points = tables.points[:, configuration]
            without = tables.without[:, configuration]
            cheapest = jnp.argmin(covering[without] + move_scale * distances[request, points])
            leaving = unless_there(points, request, cheapest)
            return tables.adding[request, without[leaving]], jnp.argmax(positions == points[leaving])

        send_each = jax.vmap(send) if state.configuration.ndim else send
        configuration, server = send_each(as_float(self.move_scale), state.configuration, positions)
        return WorkState(tables, work=work - work.min(), configuration=configuration), server
