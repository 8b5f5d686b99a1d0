"""The rules of k-server, and the lazy follower.

The follower matches its servers with those of the member that it follows, and sends the partner of the server that the
member sends.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.assignment import cheapest_assignment
from bob_jax.core.labels import MOST_FIXED_CHOICES
from bob_jax.core.lazy import LazyProblem
from bob_jax.core.learner import Learner, State
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.core.problem import Excess, Payment, View, excess_over
from bob_jax.core.validate import is_traced


class Placement(NamedTuple):
    points: Array  # [k], where each server stands
    server: Array  # [], the one that was sent last


def unless_there(positions: Array, request: Array, server: Array) -> Array:
    """A server that stands on `request` already, or else `server`."""
    there = positions == request
    return jnp.where(there.any(), jnp.int32(jnp.argmax(there)), jnp.int32(server))


def nearest_server(distances: Array, positions: Array, request: Array) -> Array:
    """The server nearest to `request`. A server on that point comes before one on another point at distance 0."""
    return unless_there(positions, request, jnp.argmin(distances[request, positions]))


class Servers(LazyProblem):
    """The k-server problem, in which a choice is the server to send.

    Distances are divided by twice the largest distance. A fixed placement then pays at most C = 1 in a round, and a
    change of placement costs at most D = k/2.
    """

    distances: Array  # [n, n]
    scale: Array  # [], that unit
    first: Any  # [k], where the servers begin
    fixed: Array | None = None  # [k, N], every configuration, for the algorithms that have them as members
    servers: int = static(1)

    _expected_algorithm: ClassVar[str] = "a k-server algorithm must be a policy such as Greedy()"
    _mistake: ClassVar[str] = "chose a server that does not exist"

    @property
    def diameter(self) -> Array:
        return as_float(self.servers / 2)

    @property
    def _unit(self) -> Array:
        return self.scale

    @property
    def start(self) -> Placement:
        return Placement(points=jnp.asarray(self.first), server=jnp.int32(0))

    def _admit(self, observations: Array) -> tuple[Array, Array]:
        points = jnp.clip(observations, 0, len(self.distances) - 1).astype(jnp.int32)
        return points, (points == observations).all()

    def _repair(self, choices: Array, num_options: int) -> tuple[Array, Array]:
        exists = (choices >= 0) & (choices < self.servers)
        return jnp.where(exists, choices, 0), exists.all()

    def _pay(self, position: Placement, observation: Array, choice: Array) -> Payment:
        is_sent = jnp.arange(self.servers, dtype=choice.dtype) == choice
        after = Placement(points=jnp.where(is_sent, observation, position.points), server=choice)
        return Payment(after, loss=self.distances[observation, position.points[choice]], move=as_float(0.0))

    def _choice(self, position: Placement) -> Array:
        return position.server

    def _fixed_costs(self, observation: Array) -> Array:
        return 2 * self.distances[observation][self.fixed].min(0)

    def _count_fixed(self, num_options: int) -> int:
        assert self.fixed is not None
        return self.fixed.shape[1]

    def _presence(
        self, learner: Learner, state: State, position: Placement, before: Array, seen: Array | None
    ) -> Array:
        return jax.nn.one_hot(position.points, before.size).sum(0)

    def _matched_distance(self, ours: Array, theirs: Array) -> Array:
        """The distance between two placements [k]: the cost of the cheapest way to pair their servers."""
        costs = self.distances[jnp.ix_(theirs, ours)]
        return costs[jnp.arange(self.servers), cheapest_assignment(costs)].sum()

    def _points_of(self, view: View, member: Array) -> Array:
        """Where the servers [k] of `member` stand after this round. The fixed members come after the moving ones."""
        if self.fixed is None:
            return view.after.points[member]
        num_moving = len(view.after.points)
        fixed = self.fixed[:, jnp.maximum(member - num_moving, 0)]
        if not num_moving:
            return fixed
        return jnp.where(member < num_moving, view.after.points[member], fixed)

    def _step_toward(self, notes: State, view: View, member: Array, needed: Array | bool = True) -> tuple[State, Array]:
        """Send the server that is matched with the member's nearest one, unless one of ours is there already."""
        request = view.observation
        assert request is not None
        ours = view.ours.points
        theirs = self._points_of(view, member)
        their_server = nearest_server(self.distances, theirs, request)
        there = ours == request

        def its_partner() -> Array:
            return cheapest_assignment(self.distances[jnp.ix_(theirs, ours)])[their_server]

        def the_one_there() -> Array:
            return jnp.int32(jnp.argmax(there))

        return notes, lax.cond(needed & ~there.any(), its_partner, the_one_there)

    def _excess_over_baseline(self, notes: State, view: View, choice: Array) -> Excess:
        request = view.observation
        assert request is not None
        baseline = 0
        our_origin = view.ours.points[choice]
        their_origin = view.before.points[baseline, view.after.server[baseline]]
        extra = excess_over(
            ours=self.distances[request, our_origin],
            theirs=self.distances[request, their_origin],
            same=our_origin == their_origin,
        )
        ours = self._pay(view.ours, request, choice).position.points
        apart = self._matched_distance(ours, theirs=view.after.points[baseline])
        return Excess(loss=extra, move=as_float(0.0), distance=apart)

    def _distance_to_baseline(self, notes: State, ours: Placement, members: Placement) -> Array:
        return self._matched_distance(ours.points, theirs=members.points[0])

    def _fixed_names(self, count: int, options: tuple[str, ...]) -> tuple[str, ...]:
        if not 0 < count <= MOST_FIXED_CHOICES or is_traced(self.fixed):
            return ("servers",) * count
        return tuple(f"servers on {', '.join(map(str, sorted(points)))}" for points in np.asarray(self.fixed).T)
