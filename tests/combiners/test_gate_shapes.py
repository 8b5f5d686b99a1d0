"""A gate with a shape, a clock or a leak of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import bob_jax
from bob_jax import InputError, combiners, experts, kserver, mts, paging
from bob_jax.combiners import DataClock, Gate
from tests.sequences import regimes

pytestmark = pytest.mark.slow


def weights_on_option_1(gate, advantages):
    losses = np.maximum(np.float32([advantages, np.negative(advantages)]).T, 0)
    return bob_jax.run(gate, losses, gate.switch_cost, record="decision").records[:, 1]


def test_a_shape_and_a_clock_by_hand():
    """x is 0, 1, 1·(1 − 0.375/4) + 0.5, and then cut to 2; after that it loses 2/4 + 1."""
    gate = Gate(4.0, 0.1, switch_cost=0.5, shape=jnp.square, clock=DataClock(0.5), width=2.0)
    leads = np.array([0, 1, 1.40625, 2, 0.5])
    np.testing.assert_allclose(weights_on_option_1(gate, [1, 0.5, 1, -1, 0]), (leads / 2) ** 2, rtol=1e-6)


def test_the_data_clock_lets_a_small_lasting_advantage_open_the_gate():
    small = np.full(20_000, 0.02)
    assert weights_on_option_1(Gate(1000.0, 1e-3), small)[-1] < 0.1
    assert weights_on_option_1(Gate(1000.0, 1e-3, clock=DataClock(1.0)), small)[-1] == 1


def test_the_papers_own_shape_and_clock_give_the_papers_gate():
    width = combiners.gate_width(1000.0, 1e-3)
    spelt_out = Gate(
        1000.0, 1e-3, shape=lambda at: combiners.gate_weight(at * width, 1000.0, 1e-3), clock=jnp.ones_like
    )
    advantages = np.random.default_rng(0).uniform(0, 0.5, 2000)  # x stays where the two do not cut it
    expected = weights_on_option_1(Gate(1000.0, 1e-3), advantages)
    assert expected.max() > 0.1
    np.testing.assert_allclose(weights_on_option_1(spelt_out, advantages), expected, atol=1e-3)


def network(weights, position):
    return jnp.tanh(jnp.exp(weights) * position).mean()


def test_a_network_is_trained_through_paper_under_jit_and_vmap():
    losses = regimes(0, 64, 2, pieces=1)

    def total(weights):
        learner = experts.paper(2, 1.0, len(losses), shape=Partial(network, weights), clock=DataClock(1.0), leak=0.1)
        return bob_jax.run(learner, losses, 1.0).total

    steps = np.float32([[-0.01, 0], [0, 0], [0.01, 0]])
    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(steps + np.float32([0, 1]))
    assert slopes[1, 0] == pytest.approx(float(totals[2] - totals[0]) / 0.02, rel=0.02)
    assert slopes[1, 0] < 0


KEY = jax.random.key(0)
ROUNDS = 300
LINE = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2)
POOR_BASELINES = {
    "mts": (
        lambda key, **gates: mts.paper(2, 1.0, ROUNDS, key=key, baseline=0, **gates),
        regimes(0, ROUNDS, 2, 1),
        1.0,
    ),
    "paging": (
        lambda key, **gates: paging.paper(key, baseline=paging.LRU(), **gates),
        np.arange(ROUNDS) % 9,
        paging.Paging(cache_size=8, num_pages=9),
    ),
    "k-server": (
        lambda key, **gates: kserver.paper(key, baseline=kserver.Greedy(), **gates),
        np.arange(ROUNDS) % 2,
        LINE,
    ),
}


@pytest.mark.parametrize("name", POOR_BASELINES)
def test_each_paper_takes_the_shape_the_clock_and_the_leak(name):
    """The paper's own gates stay shut for so few rounds, at a cost of more than 0.8 for each."""
    make, observations, problem = POOR_BASELINES[name]

    def total(key):
        eager = make(key, shape=lambda position: 100 * position, clock=jnp.zeros_like, leak=0.25)
        return bob_jax.run(eager, observations, problem).total

    # One random path may stay on a poor choice throughout, so this takes the median of several.
    assert np.median(jax.jit(jax.vmap(total))(jax.random.split(KEY, 15))) < 0.6 * ROUNDS


def test_a_larger_leak_opens_the_papers_gates_sooner():
    losses = regimes(0, 2048, 2, pieces=1)
    usual, leaky = (bob_jax.run(experts.paper(2, 1.0, 2048, leak=leak), losses, 1.0).total for leak in (None, 0.05))
    assert leaky < 0.7 * usual


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gate(10.0, 0.1, shape=0.5), "shape must be a function"),
        (lambda: Gate(10.0, 0.1, clock=lambda advantage: jnp.ones(2)), "clock must give one number"),
        (lambda: Gate(10.0, 0.1, width=3.0), "give shape="),
        (lambda: experts.paper(2, 1.0, 10, leak=0.5), "at most 1/e"),
        (lambda: Gate(4.0, 0.1, shape=jnp.square, width=-1.0), "width must be above 0"),
        (lambda: Gate(4.0, 0.1, clock=DataClock), "not the class"),
        (lambda: experts.paper(2, 1.0, 10, shape="linear"), "function of one number"),
        (lambda: experts.paper_tuned(2, 1.0, 10, budget=np.ones(2)), "budget must be one number"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(InputError, match=message):
        bob_jax.run(make(), np.zeros((10, 2)), 1.0)
