import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bob_jax
from bob_jax import experts
from bob_jax.analysis import bounds, flipping, interval_regret
from tests import references
from tests.sequences import hostile, random_metric, regimes

T = 8192


def play(learner, losses, cost):
    records = bob_jax.run(learner, losses, cost, record=("cost", "move", "decision")).records
    return [np.asarray(records[name], float) for name in ("cost", "move", "decision")]


def sequences():
    return [flipping(T, block) for block in (1, 30, 700, T // 2)] + [hostile(seed, T, 2) for seed in range(8)]


@pytest.mark.parametrize(("tau", "cost"), [(1024.0, 1.0), (4096.0, 5.0), (64.0, 2.0)])
def test_fixed_share_matches_float64_and_holds_theorem_6_3(tau, cost):
    learner = experts.paper_fixed_share(2, cost, tau)
    for losses in sequences():
        costs, moves, decisions = play(learner, losses, cost)
        assert moves.max() <= cost * learner.rate  # Lemma 6.1
        for _, _, regret, _ in interval_regret(costs, moves, losses, [int(tau) // 4, int(tau)]):
            assert regret <= bounds.fixed_share(2, cost, tau)
    np.testing.assert_allclose(decisions, references.fixed_share(losses, cost, tau)[:-1], atol=1e-4)


@pytest.mark.parametrize("cost", [1.0, 16.0])
def test_hedge_matches_float64_and_holds_theorem_8_1(cost):
    for losses in [*sequences(), flipping(T, T)]:
        costs, _, decisions = play(experts.paper_hedge(2, cost, T), losses, cost)
        assert costs.sum() - losses.sum(0).min() <= bounds.hedge(2, cost, T) < T / 2
        weights = np.exp(-math.sqrt(math.log(2) / (2 * cost * T)) * (losses.cumsum(0) - losses))
        np.testing.assert_allclose(decisions, weights / weights.sum(1, keepdims=True), atol=1e-4)


def test_follow_the_leader():
    decisions = play(experts.follow_the_leader(), [[1, 0], [0, 1], [0, 1], [0, 0]], 1.0)[2]
    assert decisions.argmax(1).tolist() == [0, 1, 1, 0]


def test_the_dartboard_has_the_distribution_of_hedge_and_seldom_switches(key):
    losses = regimes(0, 30, 3)
    runs = jax.vmap(
        lambda key: bob_jax.run(experts.ShrinkingDartboard(0.2, key), losses, 1.0, record=("decision", "move")).records
    )
    records = runs(jax.random.split(key, 20_000))
    np.testing.assert_allclose(records["decision"].mean(0), play(experts.Hedge(0.2), losses, 1.0)[2], atol=0.02)
    assert records["move"].mean(0).max() <= 1 - math.exp(-0.2)


def test_cbce_adapts_where_hedge_cannot():
    losses = flipping(T, T // 4)
    worst = [
        interval_regret(*play(each, losses, 0.0)[:2], losses, [T // 4])[0].regret
        for each in (experts.CBCE(), experts.Hedge(0.1))
    ]
    assert worst[0] < 20
    assert worst[1] > T / 5


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([None, 0, 1, 2, 9]))
def test_the_optimum_against_brute_force(seed, uniform, switches):
    losses = np.random.default_rng(seed).normal(size=(5, 3))
    cost = 0.4 if uniform else random_metric(seed, 3)
    distances = cost * (1 - np.eye(3))
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    paths = paths[(np.diff(paths) != 0).sum(1) <= (5 if switches is None else switches)]
    best = (losses[np.arange(5), paths].sum(1) + distances[paths[:, :-1], paths[:, 1:]].sum(1)).min()
    assert experts.offline_optimum(losses, cost, max_switches=switches) == pytest.approx(best)
    assert experts.best_fixed(losses) == pytest.approx(experts.offline_optimum(losses, cost, max_switches=0))


def test_the_optimum_across_chunks():
    losses = flipping(10_000, 1000)
    assert [experts.offline_optimum(losses, 3, max_switches=most) for most in (None, 3)] == [27, 3009]
