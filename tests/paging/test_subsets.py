"""Section 8, against enumeration."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bob_jax import InputError, paging
from bob_jax.analysis import bounds
from bob_jax.paging.policies.weights import log_subsets
from bob_jax.paging.problem import Shape
from bob_jax.paging.subsets import log_odds_bound
from tests.paging.references import replay
from tests.sequences import zipf

N, K, DRAWS = 7, 3, 100_000
LOG_WEIGHTS = np.array([0.3, -1, 0, 1.2, 0.5, -0.4, 2], np.float32)
MASKS = np.array([[page in chosen for page in range(N)] for chosen in itertools.combinations(range(N), K)])


def exact(log_weights):
    weights = np.exp(MASKS @ log_weights.astype(float))
    return weights / weights.sum()


def frequencies(draws):
    return (np.asarray(draws)[:, None, :] == MASKS).all(2).mean(0)


@pytest.mark.slow
def test_the_partition_function():
    assert paging.log_partition(LOG_WEIGHTS, K) == pytest.approx(np.log(np.exp(MASKS @ LOG_WEIGHTS).sum()), rel=1e-6)
    assert paging.log_partition(np.full(1000, 500.0), 100) - 50_000 == pytest.approx(
        math.log(math.comb(1000, 100)), abs=0.1
    )
    assert paging.log_partition(np.array([0, -np.inf, 1.0]), 2) == pytest.approx(1)


@pytest.mark.parametrize("offset", [0, 3000])
@pytest.mark.slow
def test_sampling_is_exact(key, offset):
    draws = jax.vmap(lambda key: paging.sample_subset(key, LOG_WEIGHTS + offset, K))(jax.random.split(key, DRAWS))
    np.testing.assert_allclose(frequencies(draws), exact(LOG_WEIGHTS), atol=0.004)
    assert (draws.sum(1) == K).all()


@pytest.mark.parametrize("coupling", ["redraw", "one-swap"])
@pytest.mark.slow
def test_the_transition_has_the_right_marginal_and_switches_least(key, coupling):
    page, rate = 2, 1.5
    old, new = exact(LOG_WEIGHTS), exact(LOG_WEIGHTS + rate * (np.arange(N) == page))
    before = MASKS[np.random.default_rng(0).choice(len(MASKS), DRAWS, p=old)]
    move = jax.jit(
        jax.vmap(lambda key, subset: paging.next_subset(key, subset, jnp.asarray(LOG_WEIGHTS), page, rate, K, coupling))
    )
    after = np.asarray(move(jax.random.split(key, DRAWS), before))
    loaded = (after & ~before).sum(1)
    np.testing.assert_allclose(frequencies(after), new, atol=0.004)
    assert (loaded > 0).mean() == pytest.approx(np.abs(new - old).sum() / 2, abs=0.005)
    assert loaded.max() == (K if coupling == "redraw" else 1)  # Theorem 2.6's rate needs the second


@pytest.mark.parametrize("coupling", ["redraw", "one-swap"])
def test_algorithm_7_is_a_real_cache_with_its_regret_bound(key, coupling):
    rounds, size = 20_000, 4
    turns = np.arange(rounds)
    loop = np.where(turns < 24, turns, turns % (size + 1))
    for requests in (np.where(turns % 40, turns % 4, 4 + turns // 40 % 20), zipf(0, rounds, 24, 3.0), loop):
        misses = replay(
            requests, paging.simulate(paging.MultiplicativeWeights(key, None, coupling), requests, size), size
        )
        bound = float(bounds.subset_weights(size, log_subsets(Shape(24, size)), rounds, coupling))
        assert misses.sum() - paging.best_fixed(requests, size) <= bound
    assert (paging.simulate(paging.LRU(), loop, size) != paging.HIT).sum() - paging.best_fixed(loop, size) > bound


def test_algorithm_7_learns_what_to_keep_and_restarts(key):
    turns = np.arange(16_384)
    requests = np.where(
        turns % 5 < 3, turns % 5 + 3 * (turns >= 8192), 6 + turns % 18
    )  # LRU keeps none of the hot pages
    misses = [
        (paging.simulate(paging.MultiplicativeWeights(key, period), requests, 4) != paging.HIT).mean()
        for period in (8192, None)
    ]
    assert misses[0] < 0.5 < misses[1]


@pytest.mark.slow
def test_what_is_too_large_is_refused(key):
    with pytest.raises(InputError, match="too slow for 100,000 pages, a cache of 5,000"):
        paging.simulate(paging.paper(key), np.arange(100_000), 5000)


@pytest.mark.parametrize("spread", [0.0, 0.3, 3.0])
@pytest.mark.slow
def test_the_cheap_bound_on_a_pages_odds_holds_and_is_exact_for_equal_weights(spread):
    logs, sets = spread * np.random.default_rng(0).normal(size=9), np.array(list(itertools.combinations(range(9), 3)))
    weights = np.exp(logs[sets].sum(1))
    odds = np.array([weights[(sets == page).any(1)].sum() / weights[(sets != page).all(1)].sum() for page in range(9)])
    bounds = np.exp([log_odds_bound(jnp.array(logs), page, 3) for page in range(9)])
    assert (bounds >= odds * (1 - 1e-6)).all()
    assert np.allclose(bounds, odds) == (spread == 0)


def test_a_misspelt_coupling_is_not_taken_for_the_other_one():
    with pytest.raises(InputError, match="coupling must be one of redraw, one-swap, not 'Redraw'"):
        bounds.subset_weights(10, 30.0, 1000, "Redraw")
    with pytest.raises(InputError, match="coupling must be one of"):
        paging.next_subset(jax.random.key(0), np.array([True, False, False]), np.zeros(3), 1, 0.5, 1, coupling="Redraw")
