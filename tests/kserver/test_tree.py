"""Each stage of `tree_descent`, for what the proof needs of it; and beside it, the simpler stage that would not do."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import bob_jax
from bob_jax import InputError, kserver
from bob_jax._xla.assignment import cheapest_assignment
from bob_jax._xla.versions import enable_x64
from bob_jax.combiners.wrappers import Packed
from bob_jax.kserver.tree import masses, placements, projection
from bob_jax.kserver.tree.descent import lazy_server
from bob_jax.kserver.tree.layout import SHRINK, Tree, depth_for
from bob_jax.kserver.tree.matching import precise_assignment
from tests.sequences import random_metric, worst_prefix

SERVERS = 3
SHIFT = 1 / 7
FIRST = np.int32([[0] * 7, [0, 0, 0, 0, 4, 4, 6], [0, 0, 2, 2, 4, 5, 6], range(7)])
TREE = Tree(points=np.arange(7, dtype=np.int32), first=FIRST, edges=np.float32([100, 10, 1]))
OPTIMISED = {"xla_backend_optimization_level": 1}


def projected(tree, requests, servers=SERVERS):
    """The numbers [T + 1, H + 1, n], without their shift, at first and after each request."""

    def turn(shifted, leaf):
        shifted, _ = projection.project(tree, shifted, leaf, servers)
        return shifted, shifted

    with enable_x64():
        tree = jax.device_put(tree)
        first = projection.first_numbers(tree, jnp.arange(len(tree.points)) < servers, servers)
        _, later = jax.jit(lambda: jax.lax.scan(turn, first, jnp.int32(requests)), compiler_options=OPTIMISED)()
        return np.concatenate([first[None], later]) - projection.shift_for(servers)


def constraints(first):
    """A row for each inner node and each set of its children's numbers, which must add up to no less than its first."""
    rows = []
    for level, parents in enumerate(first[:-1]):
        for node in np.unique(parents):
            columns = np.flatnonzero(parents == node)
            for size in range(1, len(columns) + 1):
                for chosen in itertools.combinations(columns, size):
                    row = np.zeros(first.shape)
                    row[level, columns[:size]] = -1
                    row[level + 1, list(chosen)] = 1
                    rows.append(row.ravel())
    return np.array(rows)


def by_a_general_solver(last, leaf, edges):
    weights = np.repeat(np.float64(edges), 7)
    old = last[1:].ravel() + SHIFT
    rows = constraints(FIRST)
    limits = [(-SHIFT / 2, SHIFT if place == 14 + leaf else None) for place in range(21)]
    found = optimize.minimize(
        lambda x: weights @ ((x + SHIFT) * np.log((x + SHIFT) / old) - x),
        last[1:].ravel(),
        jac=lambda x: weights * np.log((x + SHIFT) / old),
        bounds=limits,
        constraints=optimize.LinearConstraint(rows[:, 7:], lb=-rows[:, :7] @ last[0]),
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return found.x.reshape(3, 7)


REQUESTS = np.random.default_rng(0).integers(7, size=300)


@pytest.fixture(scope="module")
def numbers():
    return projected(TREE, REQUESTS)


@pytest.mark.slow
def test_the_projection_is_that_of_a_general_solver(numbers):
    for t in range(8):
        np.testing.assert_allclose(
            numbers[t + 1, 1:], by_a_general_solver(numbers[t], REQUESTS[t], TREE.edges), atol=2e-5
        )
    with_equal_edges = [by_a_general_solver(numbers[t], REQUESTS[t], np.ones(3)) for t in range(8)]
    assert np.abs(with_equal_edges - numbers[1:9, 1:]).max() > 0.01


@pytest.mark.slow
def test_errors_do_not_build_up_over_100_000_requests():
    first = np.int32([[0, 0, 0], [0, 0, 2], [0, 1, 2]])
    requests = np.random.default_rng(0).integers(3, size=100_000)
    found = projected(Tree(first[2], first, edges=np.float32([10, 1])), requests, servers=2)
    assert (found.reshape(-1, 9) @ constraints(first).T).min() > -1e-8
    np.testing.assert_allclose(found.sum(2), 1, atol=1e-8)  # Each level lacks n − k servers.
    assert found[np.arange(1, len(found)), -1, requests].max() < 0.2 + 1e-8
    assert 0.2 - 1e-8 < found[:, -1].min() < found.max() < 1 + 1e-8


@jax.jit
def rounded(tree, on_leaves):
    """The lagging steps [T, H + 1, n] and the counts [T, H + 1, n, P] that follow the masses `on_leaves` [T, n]."""

    def turn(carry, leaves):
        steps = masses.steps_after(tree, carry[0], leaves, SERVERS)
        counts = placements.rebalanced(tree, carry[1], masses.totals_of(steps, SERVERS))
        return (steps, counts), (steps, counts)

    at_the_root = jnp.zeros(tree.first.shape, jnp.int32).at[0, 0].set(SERVERS)
    counts = jnp.repeat(at_the_root[..., None], masses.count_placements(SERVERS), axis=2)
    return jax.lax.scan(turn, (at_the_root * masses.steps_in_a_server(SERVERS), counts), on_leaves)[1]


def under_nodes(on_leaves, first=FIRST):
    """[..., H + 1, n]"""
    return np.einsum("...l,hln->...hn", on_leaves, first[:, :, None] == np.arange(first.shape[1]))


def movement(amounts, edges=TREE.edges):
    """On the tree, of `amounts` [T, H + 1, n, ...]; the mean over any further axis."""
    crossed = np.abs(np.diff(amounts[:, 1:], axis=0)).sum((0, 2))
    return np.mean(edges @ crossed)


def test_the_cut_worked_by_hand():
    np.testing.assert_allclose(
        masses.cut(np.array([0.3, 0.75, 1.0, 2.6, 3.5]), half=0.5), [0, 0.5, 1, 2.2, 3], atol=1e-6
    )


@pytest.mark.slow
def test_the_placements_have_the_marginals_and_serve_every_request(numbers):
    on_leaves = (1 - numbers[1:, -1]) / (1 - SHIFT)
    steps, counts = jax.device_get(rounded(TREE, on_leaves))
    wanted = 42 * np.asarray(masses.cut(under_nodes(on_leaves), half=0.5))
    assert np.abs(steps - wanted).max() < 2 * SERVERS
    np.testing.assert_array_equal(counts.sum(3), masses.totals_of(steps, SERVERS))
    assert np.ptp(counts, axis=3).max() == 1
    assert (counts[:, 0, 0] == SERVERS).all()
    assert (counts[np.arange(len(REQUESTS)), -1, REQUESTS] == 1).all()
    in_children = np.einsum("thlp,hln->thnp", counts[:, 1:], FIRST[:-1, :, None] == np.arange(7))
    assert (counts[:, :-1] >= in_children).all()


@pytest.mark.slow
def test_the_placements_move_little_more_than_the_fractions(numbers):
    on_leaves = (1 - numbers[1:, -1]) / (1 - SHIFT)
    steps, counts = jax.device_get(rounded(TREE, on_leaves))
    assert movement(steps / 42) <= 2 * movement(under_nodes(on_leaves))
    assert movement(counts) <= 1.5 * movement(counts.mean(3))


@pytest.mark.slow
def test_trembling_masses_move_nothing_where_rounding_to_the_nearest_step_would():
    """The first two leaves are each near the middle between two steps."""
    trembling = 1e-4 * (np.arange(300) % 2)[:, None] * np.array([1, -1, 0, 0, 0, 0, 0])
    on_leaves = np.array([0.5 + 20.5 / 84 - 5e-5, 0.5 + 21.5 / 84 + 5e-5, 1, 1, 0, 0, 0]) + trembling
    steps, counts = jax.device_get(rounded(TREE, on_leaves))
    nearest = np.round(42 * np.asarray(masses.cut(under_nodes(on_leaves), half=0.5)))
    assert movement(steps) == movement(counts) == 0
    assert movement(nearest / 42) > 100 * movement(under_nodes(on_leaves))


@pytest.mark.slow
def test_swaps_move_far_less_than_sampling_along_the_leaves():
    """One placement's server goes to and fro between the ends of a star. Every leaf between them would feel it."""
    leaves = 18
    star = np.int32([[0] * leaves, range(leaves)])
    tree = Tree(star[1], star, edges=np.ones(1))
    on_leaves = np.full((20, leaves), 4) + (np.arange(20) % 2)[:, None] * (
        np.eye(leaves, dtype=int)[0] - np.eye(leaves, dtype=int)[-1]
    )
    totals = np.int32(under_nodes(on_leaves, star))  # of 24 placements

    def turn(counts, total):
        return (placements.rebalanced(tree, counts, total),) * 2

    _, counts = jax.lax.scan(turn, jnp.zeros((2, leaves, 24), jnp.int32).at[0, 0].set(3), totals)
    by_offset = np.diff((np.cumsum(on_leaves, axis=1)[..., None] + np.arange(24)) // 24, axis=1, prepend=0)
    by_offset = np.stack([0 * by_offset, by_offset], axis=1)
    fractional = movement(totals / 24, tree.edges)
    assert movement(np.asarray(counts), tree.edges) <= 2 * fractional
    assert movement(by_offset, tree.edges) > 15 * fractional


@pytest.mark.slow
def test_the_tree_dominates_the_metric_and_stretches_it_little_where_a_fixed_tree_would_not(key):
    angles = 2 * np.pi * np.arange(128) / 128
    metric = np.abs(np.angle(np.exp(1j * np.subtract.outer(angles, angles))))  # Any one tree cuts a circle somewhere.
    depth = depth_for(metric)
    trees = jax.device_get(
        jax.jit(jax.vmap(lambda key: Tree.random(key, jnp.float32(metric), depth)))(jax.random.split(key, 200))
    )
    by_point = np.take_along_axis(trees.first, np.argsort(trees.points)[:, None], axis=2)[:, 1:]
    along_tree = 2 * np.einsum("th,thij->tij", trees.edges, by_point[..., None] != by_point[..., None, :])
    stretches = along_tree / (metric + np.eye(128))
    proved = 10 * sum(1 / place for place in range(1, 129))
    np.testing.assert_allclose(trees.edges[:, :-1] / trees.edges[:, 1:], SHRINK, rtol=1e-5)
    assert (along_tree >= metric - 1e-5).all()
    by_offset = [np.diagonal(np.roll(stretches.mean(0), offset, axis=1)).mean() for offset in range(128)]
    assert max(by_offset) <= proved < stretches.max((1, 2)).min()


def test_the_follower_sends_the_matched_server_and_not_the_nearest():
    """On a line at 0, 4 and 5, ours are on 0 and 5. The imagined ones are on 4, and in the cluster of 5 alone."""
    apart = Packed.from_the_host(np.array([[0, 4, 5], [5, 1, 0]]) / 5)
    assert lazy_server(apart, under=jnp.array([[False, False, True], [False, True, False]]), site=1) == 0
    assert lazy_server(apart, under=jnp.array([[True, True, True], [False, True, False]]), site=1) == 1


@pytest.mark.slow
def test_it_brings_a_far_server_to_points_that_keep_asking_and_bob_keeps_to_it(key):
    """Points 0 and 1 are one site. Greedy shuttles one server between it and point 2 for ever."""
    places = np.array([0, 0, 1, 30.0])
    space = kserver.Space(np.abs(places[:, None] - places), servers=2, start=[0, 3])
    requests = np.arange(3000) % 3
    base = kserver.tree_descent(key)
    tree, strict = (
        bob_jax.run(each, requests, space).records
        for each in (base, kserver.bob(key, baseline=base, budget=5, strict=True))
    )
    assert tree[1500:].sum() == 0
    assert worst_prefix(strict - tree) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("k", [4, 6])
def test_the_matching_is_as_cheap_as_scipys_in_clusters_of_any_scale(k):
    rng = np.random.default_rng(0)
    scales = np.array([1e-12, 1e-9, 1e-5, 0.25])
    ours, theirs = (scales * rng.integers(2, size=(2, 500, k, 2, 4))).sum(-1) + 1e-12 * rng.random((2, 500, k, 2))
    costs = np.linalg.norm(theirs[:, :, None] - ours[:, None], axis=-1)
    least = np.array([each[optimize.linear_sum_assignment(each)].sum() for each in costs])

    def above_the_least(columns):
        return (np.take_along_axis(costs, np.asarray(columns)[..., None], axis=2).sum((1, 2)) - least).max()

    assert above_the_least(jax.jit(jax.vmap(precise_assignment))(Packed.from_the_host(costs))) < 2e-14
    assert above_the_least(jax.jit(jax.vmap(cheapest_assignment))(np.float32(costs))) > 1e-10


@pytest.mark.parametrize("far", [1e9, 9e11])
def test_the_matching_tells_near_points_apart_beside_a_far_one(key, far):
    """Three servers begin on 0, 1 and 1. So the spare one on 1 must go to the far point, and nothing moves again."""
    places = np.array([0, 1, far])
    space = kserver.Space(np.abs(places[:, None] - places), servers=3, start=[0, 1, 1])
    requests = np.array([2, 0, 1] * 10)
    moved = kserver.simulate(kserver.tree_descent(key), space, requests)
    assert space.costs(requests, moved).tolist() == [far - 1] + [0] * 29


def test_points_that_it_takes_for_one_are_reported(key):
    places = np.array([0, 1, 1e13, 1e13])
    space = kserver.Space(np.abs(places[:, None] - places), servers=2)
    with pytest.warns(UserWarning, match=r"takes point 1 for point 0 \(counting from 0\): their distance, 1, "):
        kserver.tree_descent(key).init(space)


@pytest.mark.slow
def test_with_a_server_for_every_site_it_soon_pays_nothing(key):
    space = kserver.Space(random_metric(0, 3), servers=3)
    costs = bob_jax.run(kserver.tree_descent(key), np.arange(30) % 3, space).records
    assert costs[:3].sum() == pytest.approx(space.distances[0].sum())
    assert costs[3:].sum() == 0


@pytest.mark.parametrize(("servers", "rounds", "message"), [(20, 10**6, "hours"), (350, 1, "too much memory")])
def test_what_would_take_too_much_is_refused_at_once(key, servers, rounds, message):
    space = kserver.Space(random_metric(0, 400), servers)
    with pytest.raises(InputError, match=message):
        kserver.simulate(kserver.tree_descent(key), space, np.zeros(rounds, int))
