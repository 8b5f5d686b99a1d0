import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import bob_jax
from bob_jax import Constant, analysis, experts
from bob_jax._xla.versions import enable_x64
from bob_jax.analysis import attack, bounds, flipping
from bob_jax.combiners import Gate, Stakes, combine_two
from bob_jax.core import windows
from tests.sequences import regimes

pytestmark = pytest.mark.slow

BOUNDS = {
    bounds.trivial: (100, 2),
    bounds.gate_prefix: (100, 1e-3, 2),
    bounds.gate_base: (100, 500, 1e-3, 2),
    bounds.gate_other: (500, 1e-3, 2),
    bounds.gate_slowness: (500, 1e-3, 2),
    bounds.fixed_share: (8, 2, 500),
    bounds.hedge: (8, 2, 500),
    bounds.ladder_prefix: (5000, 2),
    bounds.ladder_interval: (3000, 1.5, 5000),
    bounds.paper_interval: (3000, 8, 1.5, 5000),
    bounds.member_prefix: (5000, 3),
    bounds.member_interval: (3000, 8, 1.5, 5000, 3),
    bounds.bob_interval: (3000, 8, 2, 5000, 4),
    bounds.kserver_interval: (3000, 800, 3, 5000, 4),
    bounds.perturbed_leader: (10, 5000),
    bounds.subset_weights: (10, 30, 5000),
    bounds.paging_interval: (33_333, 10, 55_555, 20),
    bounds.paper_paging_interval: (33_333, 10, 30, 55_555),
    bounds.marking_ratio: (8,),
    bounds.tree_ratio: (8, 3),
}


@pytest.mark.parametrize("bound", BOUNDS, ids=lambda bound: bound.__name__)
def test_bounds_work_under_grad_and_vmap(bound):
    with enable_x64():
        point = np.array(BOUNDS[bound], float)
        steps = np.diag(1e-6 * point)
        values, gradients = map(
            np.asarray,
            jax.jit(jax.vmap(jax.value_and_grad(lambda x: bound(*x))))(np.vstack([point + steps, point - steps])),
        )
    above, below = values.reshape(2, -1)
    np.testing.assert_allclose(gradients[0], (above - below) / (2e-6 * point), rtol=1e-3, atol=1e-9)


def test_bounds_worked_by_hand():
    leak = np.exp(-4)
    assert bounds.gate_other(100, leak, 4) == pytest.approx(2 * (160 + 4 + 100 * leak))
    assert bounds.gate_base(10, 100, leak, 4) == pytest.approx(2 * (80 + 2 + 10 * leak))
    assert bounds.hedge(np.e, 2, 100) == pytest.approx(40)
    assert bounds.fixed_share(np.e / 2, 0, 2) == pytest.approx(4 * 2**0.5)
    assert bounds.marking_ratio(2) == pytest.approx(6)


def test_bobs_bound_grows_as_the_root_of_length_and_of_switching_cost():
    base = bounds.bob_interval(1e6, 16, 16.0, 1e9)
    assert 3.5 < bounds.bob_interval(16e6, 16, 16.0, 1e9) / base < 4.5
    assert 3.5 < bounds.bob_interval(16e6, 16, 256.0, 1e9) / bounds.bob_interval(16e6, 16, 16.0, 1e9) < 4.5


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (experts.FixedShare, (0.5, 0.02)),
        (lambda tau, leak: combine_two(Constant(0), experts.Hedge(0.1), tau, leak, 1.0), (300.0, 0.05)),
        (lambda cost, budget: experts.bob(cost, budget=budget), (1.1, 7.3)),
    ],
    ids=["fixed share", "ladder", "bob"],
)
def test_whole_runs_match_finite_differences(make, settings):
    with enable_x64():
        point, unravel = ravel_pytree((jnp.asarray(0.01 + 0.98 * regimes(0, 400, 2, 2)), settings))

        @jax.jit
        @jax.value_and_grad
        def total(point):
            losses, numbers = unravel(point)
            return bob_jax.run(make(*numbers), losses, 1.0).total

        gradient = total(point)[1]
        for direction in (np.random.default_rng(0).normal(size=point.size), *np.eye(point.size)[-2:]):
            slope = (total(point + 1e-7 * direction)[0] - total(point - 1e-7 * direction)[0]) / 2e-7
            assert gradient @ direction == pytest.approx(float(slope), rel=1e-3, abs=1e-5)
        assert np.abs(gradient[-2:]).min() > 0


@pytest.mark.parametrize(
    "learner",
    [Gate(400.0, 0.01), experts.paper(2, 1.0, 1200), experts.bob(1.0), experts.CBCE()],
    ids=lambda each: type(each).__name__,
)
def test_no_nan_at_clips_at_the_ends_of_g_or_when_nothing_moves(learner):
    losses = jnp.asarray(np.vstack([np.zeros((100, 2)), flipping(1100, 500)]))
    gradient = jax.jit(jax.grad(lambda losses: bob_jax.run(learner, losses, 1.0).total))(losses)
    assert np.isfinite(gradient).all()


def test_interval_regret_against_brute_force():
    rng = np.random.default_rng(0)
    losses, moves = rng.random((30, 3)), rng.random(30)
    costs = moves + rng.random(30)
    for length, start, regret, _ in analysis.interval_regret(costs, moves, losses, range(1, 31)):
        each = [
            costs[t : t + length].sum() - moves[t] - losses[t : t + length].sum(0).min() for t in range(31 - length)
        ]
        assert (start, regret) == (np.argmax(each), pytest.approx(max(each)))


def test_the_adversary_breaks_corollary_3_2_as_printed_but_not_as_corrected(key):
    rounds = 1024
    gate, options = Gate(float(rounds), 1 / rounds), {"against": Constant(0), "restarts": 16, "steps": 50}
    found = attack(gate, 1.0, (rounds, 2), 1.0, key, **options)
    assert found.ratio > 20
    assert found.regret < bounds.gate_base(found.length, rounds, 1 / rounds, 1.0)
    records, window = (
        bob_jax.run(gate, found.losses, 1.0, record=("cost", "move")).records,
        slice(found.start, found.start + found.length),
    )
    assert (records["cost"] - found.losses[:, 0])[window].sum() - records["move"][found.start] == pytest.approx(
        found.regret, rel=1e-3
    )
    assert attack(gate, 1.0, (rounds, 2), 1.0, key, prefixes=True, **options).ratio < 1


def test_the_adversary_climbs_but_cannot_break_the_stakes(key):
    stakes = Stakes(1.0, 1.0)
    ratios = [
        attack(
            stakes,
            1.0,
            (512, 2),
            lambda n: bounds.stakes_interval(stakes, n, 512, 0.5, 1),
            key,
            restarts=restarts,
            steps=steps,
        ).ratio
        for restarts, steps in ((1, 1), (8, 50))
    ]
    assert 0.5 < 1.03 * ratios[0] < ratios[1] < 1


def test_lemma_6_4_and_theorem_6_5():
    learner, block = experts.FixedShare(2.0, 0.2), 16
    losses, carry = analysis.lower_bound_losses(learner, 1024, block), None
    assert {tuple(row) for row in losses.tolist()} <= {(0, 1), (1, 0), (0.5, 0.5)}
    for part in losses.reshape(-1, block, 2):
        steady = (np.tile(side, (block, 1)) for side in np.eye(2))
        regret = max(bob_jax.run(learner, each, 0.0, carry=carry).records.sum() for each in steady)
        _, costs, carry = bob_jax.run(learner, part, 0.0, carry=carry)
        assert regret <= block / 4
        assert costs.sum() - block / 2 >= regret * 2 ** (-4 * regret)


def test_low_regret_on_every_block_takes_a_switch_a_block():
    losses = flipping(4000, 100)
    assert losses[[0, 99, 100, 200]].tolist() == [[1, 0], [1, 0], [0, 1], [1, 0]]
    assert analysis.expected_switches(experts.bob(1.0), losses) == pytest.approx(40, abs=4)
    assert analysis.expected_switches(Constant(0), losses) == 0


def test_the_frontier_is_what_a_grid_finds():
    weights = jnp.array([1.0, 30.0, 1000.0])
    found = jax.vmap(lambda weight: analysis.tune_gate(1e5, 4.0, weight, 1e4))(weights)
    assert (np.diff(found.base_regret) < 0).all()
    assert (np.diff(found.other_regret) > 0).all()
    timescales, leaks = np.meshgrid(1e4 * 2.0 ** np.arange(-4, 3), np.geomspace(1e-12, 0.3, 400))
    other = np.ceil(1e4 / timescales) * bounds.gate_other(timescales, leaks, 4.0)
    for weight, base, ours in zip(weights, found.base_regret, found.other_regret, strict=True):
        assert weight * base + ours == pytest.approx(
            (weight * bounds.gate_prefix(1e5, leaks, 4.0) + other).min().item(), rel=2e-3
        )


def test_fitting_helps_on_later_rows_and_never_sees_them():
    table, guess = 50 * regimes(0, 2000, 3, 20) - 7, {"rate": 0.01, "share": 0.01}
    found = analysis.fit(experts.FixedShare, guess, table, 20.0, steps=30)
    assert found.test_cost < found.test_cost_before / 2
    table[1000:] = 1000 - table[1000:]
    assert analysis.fit(experts.FixedShare, guess, table, 20.0, steps=30).parameters == found.parameters


@pytest.mark.parametrize("absent", [0, 0.1])
def test_windows_taken_in_pieces_match_brute_force(monkeypatch, absent):
    monkeypatch.setattr(windows, "CELLS", 1)
    rng, lengths = np.random.default_rng(0), [1, 2, 7, 8, 29, 30]
    losses = np.where(rng.random((30, 6)) < absent, np.inf, rng.random((30, 6)))
    found = windows.best_by_window(lambda options: losses[:, options], losses.shape, lengths)
    for length, least in zip(lengths, found, strict=True):
        np.testing.assert_allclose(least, [losses[t : t + length].sum(0).min() for t in range(31 - length)])


def test_a_long_table_may_be_a_constant_under_jit(monkeypatch):
    monkeypatch.setattr(windows, "CELLS", 1)
    losses = np.array([[1.0, 0], [0, 1], [1, 1]])
    found = jax.jit(lambda: windows.best_by_window(lambda options: losses[:, options], losses.shape, [2]))()
    assert found[0].tolist() == [1, 1]


def test_the_windows_of_a_long_table_are_those_of_its_running_sums():
    losses, lengths = np.random.default_rng(0).normal(size=(12_289, 23)), [1, 2, 511, 512, 513, 9000, 12_288, 12_289]
    totals = np.cumsum(np.insert(losses, 0, 0, 0), 0)
    found = windows.best_by_window(lambda options: losses[:, options], losses.shape, lengths)
    for length, least in zip(lengths, found, strict=True):
        np.testing.assert_array_equal(least, (totals[length:] - totals[:-length]).min(1))


@pytest.mark.parametrize("length", [0, -5, np.nan])
def test_a_gate_is_not_tuned_for_an_interval_without_rounds(length):
    with pytest.raises(bob_jax.InputError, match=r"length.*must be at least 1"):
        analysis.tune_gate(1000, 1.0, base_weight=1.0, length=length)


def test_a_gate_is_tuned_under_jit_for_a_horizon_that_is_an_array():
    horizon = jnp.float32(1e4)
    found = jax.jit(lambda weight: analysis.tune_gate(horizon, 1.0, weight))(100.0)
    assert found.base_regret == pytest.approx(1.3, abs=0.05)
