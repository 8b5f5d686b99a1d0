"""Section 5.3."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import bob_jax
from bob_jax.analysis import bounds, flipping
from bob_jax.combiners import Gate, gate_potential, gate_weight, gate_width
from tests import references
from tests.sequences import hostile, worst_prefix, worst_stretch

T = 2**16


def play(gate, losses):
    records = bob_jax.run(gate, losses, gate.switch_cost, record=("cost", "decision")).records
    return np.asarray(records["cost"], float), np.asarray(records["decision"], float)[:, 1]


@pytest.mark.parametrize("tau", [30.0, 1e4, 1e9])
@pytest.mark.parametrize("leak", [0.3, 1e-8, 1e-30])
def test_g_G_and_U_match_float64(tau, leak):
    width = references.width(tau, leak)
    assert gate_width(tau, leak) == pytest.approx(width, rel=2e-6)
    assert width <= math.sqrt(16 * tau * math.log(1 / leak))  # Lemma 5.6
    for x in np.array([0.01, 0.5, 0.9, 0.999]) * width:
        assert gate_weight(x, tau, leak) == pytest.approx(references.raw_g(x, tau, leak), rel=1e-4, abs=0)
    area = quad(references.raw_g, 0, width, (tau, leak))[0]
    assert gate_potential(2 * width, tau, leak) == pytest.approx(area + width, rel=1e-5)
    assert gate_potential(0.9 * width, tau, leak) == pytest.approx(
        quad(references.raw_g, 0, 0.9 * width, (tau, leak), epsabs=0)[0], rel=2e-4, abs=0
    )
    assert [gate_weight(x, tau, leak) for x in (-1.0, 2 * width)] == [0, 1]


def test_g_solves_its_equation_and_is_smooth_enough():
    tau, leak = 400.0, 1e-3
    xs = jnp.linspace(0.01, references.width(tau, leak) - 0.01, 500)
    g, slope = jax.vmap(jax.value_and_grad(lambda x: gate_weight(x, tau, leak)))(xs)
    np.testing.assert_allclose(8 * slope, xs * g / tau + leak, rtol=1e-4)
    steepest = np.where(np.abs(xs[:, None] - xs[None, :]) <= 2, slope[None, :], 0).max(1)
    assert (4 * steepest <= xs * g / tau + leak).all()  # Lemma 5.7


def test_U_has_the_implicit_gradient():
    by_tau, by_leak = jax.grad(gate_width, (0, 1))(1e4, 1e-8)
    assert by_tau == pytest.approx((references.width(1e4 + 1, 1e-8) - references.width(1e4 - 1, 1e-8)) / 2, rel=1e-3)
    assert by_leak == pytest.approx(
        (references.width(1e4, 1.001e-8) - references.width(1e4, 0.999e-8)) / 2e-11, rel=1e-3
    )


def test_g_has_finite_gradients_at_its_ends():
    for x in (-5.0, 0.0, float(gate_width(1e4, 1e-30)), 1e6):
        assert np.isfinite(jax.grad(gate_weight, (0, 1, 2))(x, 1e4, 1e-30)).all()


@pytest.mark.parametrize(
    ("gate", "options"),
    [
        (Gate(100.0, 0.01, project=False, always_open=True), {"project": False, "always": True}),
        (Gate(2000.0, 0.01, 4.0), {}),
        (Gate(2000.0, 0.01, 4.0, 50.0, project=False), {"x": 50.0, "project": False}),
    ],
    ids=["Algorithm 1", "Algorithm 2", "Algorithm 3"],
)
def test_the_algorithms_match_float64(gate, options):
    losses = 0.9 * flipping(T, 1500) + 0.1 * hostile(0, T, 2)
    wanted = references.gate_weights(losses, gate.timescale, gate.leak, gate.switch_cost, **options)
    assert wanted.max() > 0.99
    np.testing.assert_allclose(play(gate, losses)[1], wanted, atol=2e-4)


def test_a_gate_below_its_threshold_stays_shut():
    assert not play(Gate(2000.0, 0.01, 7.0), flipping(T, T))[1].any()


@pytest.mark.parametrize(("tau", "leak", "cost"), [(1024.0, 1e-5, 1.0), (8192.0, 1e-6, 9.0), (256.0, 0.05, 1.0)])
def test_theorem_5_5(tau, leak, cost):
    opened = 0
    for losses in [flipping(T, int(tau * f)) for f in (0.125, 0.5, 0.75, 4)] + [
        hostile(seed, T, 2) for seed in range(12)
    ]:
        costs, weights = play(Gate(tau, leak, cost), losses)
        opened += weights.max() > 0.9
        drift = math.sqrt(cost) * leak
        assert worst_prefix(costs - losses[:, 0] - drift) <= 1e-4
        assert worst_stretch(costs - losses[:, 0] - drift) <= bounds.gate_base(0, tau, leak, cost)
        totals = np.append(0, np.cumsum(costs - losses[:, 1]))
        for length in (int(tau) // 4, int(tau) // 2, int(tau)):
            assert (totals[length:] - totals[:-length]).max() <= bounds.gate_other(tau, leak, cost)
        assert np.abs(np.diff(weights)).max() <= bounds.gate_slowness(tau, leak, cost)
    assert opened >= 3


@pytest.mark.parametrize("share", [0.0, 0.9, 1.0])
def test_lemmas_5_8_and_5_9(share):
    """From any start, the gate without its projection has the bounds that the projected one has on any interval."""
    tau, leak = 1024.0, 1e-4
    gate = Gate(tau, leak, initial=share * (references.width(tau, leak) + 4) - 2, project=False)
    for losses in (flipping(1024, 1024), 1 - flipping(1024, 1024), flipping(1024, 400), hostile(0, 1024, 2)):
        costs = play(gate, losses)[0]
        assert worst_prefix(costs - losses[:, 0] - leak) <= bounds.gate_base(0, tau, leak, 1.0) < 1024 / 2
        assert worst_prefix(costs - losses[:, 1]) <= bounds.gate_other(tau, leak, 1.0) < 1024


def test_correction_the_bound_to_expert_0_holds_only_on_prefixes():
    losses = flipping(T, T // 2)
    regret = play(Gate(float(T), 1 / T), losses)[0] - losses[:, 0]
    assert regret[T // 2 :].sum() == pytest.approx(219, abs=1.5)
    assert worst_prefix(regret) <= 1


def test_correction_lemma_5_11_forgets_the_decay():
    tau, leak = 1200.0, 1e-8
    printed = math.sqrt(math.log(1 / leak) / (4 * tau)) + leak / 8
    gate = Gate(tau, leak, initial=float(gate_width(tau, leak)))
    moved = -np.diff(play(gate, [[0, 1], [0, 1]])[1])[0]
    assert (printed, moved) == pytest.approx((0.0619, 0.0798), abs=1e-4)
    assert moved <= bounds.gate_slowness(tau, leak, 1.0)


def test_correction_figure_1_lacks_the_erf():
    assert gate_width(1e4, 1e-8) == pytest.approx(1529.938, abs=0.002)
    assert math.sqrt(16e4 * math.log(1e8 / math.sqrt(1e4 / 8))) == pytest.approx(1541.7, abs=0.05)
