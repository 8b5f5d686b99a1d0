"""`tree_descent`, which joins the stages and lazily follows one of the rounded placements in the true metric."""

import warnings
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.float64 import in_float64
from bob_jax.combiners.wrappers import Packed
from bob_jax.core.lazy import Plan
from bob_jax.core.learner import Policy
from bob_jax.core.numerics import as_float
from bob_jax.errors import InputError
from bob_jax.kserver.dispatch import ServerPolicy
from bob_jax.kserver.space import Space
from bob_jax.kserver.tree import masses, placements, projection
from bob_jax.kserver.tree.layout import Tree, depth_for
from bob_jax.kserver.tree.matching import precise_assignment

NEAREST = 1e-12
"""Points that are nearer than this share of the largest distance count as one. Float64 tells all others apart."""

MOST_SECONDS = 3600
MOST_COUNTS = 2**26


class Sites(NamedTuple):
    """The distinct locations, or *sites*. Points that coincide, to within `NEAREST`, form one site."""

    points: np.ndarray  # [m], one for each site
    site_of: np.ndarray  # [n]

    @staticmethod
    def of(distances: np.ndarray) -> "Sites":
        from scipy.sparse.csgraph import connected_components

        _, site_of = connected_components(distances <= NEAREST * distances.max(), directed=False)
        return Sites(np.int32(np.unique(site_of, return_index=True)[1]), np.int32(site_of))  # type: ignore[arg-type]

    def distances(self, space: Space) -> np.ndarray:
        return space.distances[np.ix_(self.points, self.points)]

    def report_merged(self, space: Space) -> None:
        """Warn if points that are some distance apart have become one site."""
        to_own_site = space.distances[np.arange(len(self.site_of)), self.points[self.site_of]]
        if merged := np.count_nonzero(to_own_site):
            point = int(to_own_site.argmax())
            others = f", and likewise {merged - 1:,} more" if merged > 1 else ""
            warnings.warn(
                f"the tree takes point {point} for point {self.points[self.site_of[point]]} (counting from 0){others}: "
                f"their distance, {to_own_site[point]:g}, is too small beside the largest, {space.distances.max():g}. "
                "Moves between such points are paid for, but its competitive ratio does not cover them.",
                stacklevel=2,
            )


def seconds_for_a_request(space: Space) -> float:
    """Estimate the time of one request on one core, as the sum of the projection's time and the rounding's."""
    sites = Sites.of(space.distances)
    if len(sites.points) <= space.servers:
        return 0.0
    nodes = depth_for(sites.distances(space)) * len(sites.points)
    return 2.5e-6 * nodes + 2.5e-8 * space.servers**4


def check_time(space: Space, requests: int) -> None:
    seconds = seconds_for_a_request(space) * requests
    if seconds > MOST_SECONDS:
        raise InputError(
            f"tree would take about {seconds / 3600:,.1f} hours; take fewer requests, seeds, points or servers"
        )


class Rounding(NamedTuple):
    tree: Tree
    fractions: Packed  # the shifted numbers [H + 1, m]
    steps: Array  # [H + 1, m]
    counts: Array  # [H + 1, m, P]
    followed: Array  # [], one of the P

    @staticmethod
    def opening(key: Array, space: Space, sites: Sites) -> "Rounding":
        """Build the state before the first request.

        The fractional servers begin on the sites nearest to the real servers. The rounded servers begin at the root of
        the tree.
        """
        servers = space.servers
        distances = sites.distances(space)
        depth = depth_for(distances)
        count = masses.count_placements(servers)
        if depth * len(distances) * count > MOST_COUNTS:
            raise InputError(f"tree needs too much memory for {servers:,} servers on {len(distances):,} points")
        tree_key, placement_key = jax.random.split(key)
        tree = Tree.random(tree_key, as_float(distances / distances.max()), depth)
        nearness = np.argsort(np.argsort(distances[sites.site_of[space.starts]].min(0), kind="stable"))
        has_server = jnp.asarray(nearness < servers)[tree.points]
        fractions = in_float64(lambda: Packed.of(projection.first_numbers(tree, has_server, servers)))
        all_at_the_root = jnp.zeros_like(tree.first).at[0, 0].set(servers)
        return Rounding(
            tree,
            fractions,
            steps=all_at_the_root * masses.steps_in_a_server(servers),
            counts=jnp.repeat(all_at_the_root[..., None], count, axis=2),
            followed=jax.random.randint(placement_key, (), 0, count, dtype=jnp.int32),
        )

    def after(self, site: Array, servers: int) -> "Rounding":
        tree = self.tree
        leaf = jnp.argmax(tree.points == site).astype(jnp.int32)

        def projected(shifted: Array) -> tuple[Packed, Array]:
            shifted, _ = projection.project(tree, shifted, leaf, servers)
            steps = masses.steps_after(tree, self.steps, projection.leaf_masses(shifted, servers), servers)
            return Packed.of(shifted), steps

        fractions, steps = self.fractions.read(projected)
        counts = placements.rebalanced(tree, self.counts, masses.totals_of(steps, servers))
        return self._replace(fractions=fractions, steps=steps, counts=counts)

    def sites_under_servers(self, servers: int) -> Array:
        """Which sites [k, m] lie under the node of each server, in the placement that is followed."""
        leaves = placements.leaves_under_servers(self.tree, self.counts[..., self.followed], servers)
        return jnp.zeros_like(leaves).at[:, self.tree.points].set(leaves)


class TreeState(NamedTuple):
    sites: Sites
    to_sites: Packed  # the distance from each point to each site [n, m], in float64
    rounding: Rounding | None  # None if every site can have a server


def lazy_server(apart: Packed, under: Array, site: Array) -> Array:
    """Return the real server that is matched with the virtual server on `site`.

    The virtual servers are those of the rounded placement on the tree.

    Args:
        apart: The distance from each real server to each site [k, m], at most 1.
        under: The sites [k, m] under the node of each virtual server. It counts as being on the nearest of them.
        site: The requested site.
    """
    costs = apart.read(lambda exact: Packed.of(jnp.where(under[:, None, :], exact[None, :, :], jnp.inf).min(2)))
    is_there = under[:, site] & (under.sum(1) == 1)
    return precise_assignment(costs)[jnp.argmax(is_there)]


class TreeDescent(ServerPolicy, trusted=True):
    """What `tree_descent` returns."""

    key: Array

    def _learner(self, plan: Plan) -> Policy:
        check_time(plan.spec, requests=plan.known.horizon or 1)
        return super()._learner(plan)

    def init(self, space: Space) -> TreeState:
        sites = Sites.of(space.distances)
        sites.report_merged(space)
        to_sites = Packed.from_the_host(space.distances[:, sites.points] / space.unit)
        rounding = Rounding.opening(self.key, space, sites) if len(sites.points) > space.servers else None
        return TreeState(sites, to_sites, rounding)

    def choose(self, state: TreeState, distances: Array, positions: Array, request: Array) -> tuple[TreeState, Array]:
        chex.assert_rank([distances, positions, request], [2, 1, 0])
        servers = len(positions)
        site_of = jnp.asarray(state.sites.site_of)
        site = site_of[request]
        if state.rounding is None:
            sites = np.arange(len(state.sites.points))
            imagined = np.arange(servers)[:, None]
            under = jnp.asarray((imagined == sites) | (imagined >= len(sites)))
        else:
            state = state._replace(rounding=state.rounding.after(site, servers))
            under = state.rounding.sites_under_servers(servers)  # type: ignore[union-attr]
        there = site_of[positions] == site

        def matched_server() -> Array:
            from_ours = state.to_sites._replace(words=jnp.asarray(state.to_sites.words)[positions])
            return lazy_server(from_ours, under, site)

        return state, lax.cond(there.any(), lambda: jnp.int32(jnp.argmax(there)), matched_server)


def tree_descent(key: Array) -> ServerPolicy:
    """A randomized algorithm whose competitive ratio is O(log² k) on ultrametrics, and else O(log² k · log n).

    It draws a tree over the n points, moves fractions of servers on it by projections, rounds those online, and follows
    the result lazily. It needs no configurations. A request takes time near H·n + k⁴, for a tree of depth H, and a run
    that would take over an hour is refused. The projection and the matching are in float64, and no choice has a
    gradient. Points that are nearer than 10⁻¹² of the largest distance count as one, with a warning.

    The fractions are those of Buchbinder, Gupta, Molinaro and Naor, *k-Servers with a Smile: Online Algorithms via
    Projections*. docs/paper.md gives the other stages and their sources.

    Args:
        key: For the tree, and for the placement that is followed. It may be traced.

    Returns:
        A k-server algorithm.

    Example:
        >>> from bob_jax import kserver, run
        >>> space, requests = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2), [0, 1] * 50
        >>> run(tree_descent(jax.random.key(0)), requests, space).total.item() < 30  # greedy pays 102
        True
    """
    return TreeDescent(key)
