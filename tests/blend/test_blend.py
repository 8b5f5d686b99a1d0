from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bob_jax
from bob_jax import InputError, LiveBlend, blend, run_blend
from bob_jax.blend import Forecasting, advice

ROWS = 1200
SETTINGS = {
    "absolute": {},
    "pinball": {"error": "pinball", "quantile": 0.9, "batch": 3, "delay": 2, "baseline": "mean"},
    "squared": {"error": "squared"},
}


def forecasts(seed, gaps=0.0):
    """Three forecasters whose biases change, with scales that jump. The first is always present."""
    rng = np.random.default_rng(seed)
    truths, scales = 1e6 + rng.normal(0, 50, ROWS), np.exp(rng.normal(0, seed % 3, (6, 1))).repeat(ROWS // 6, 0)
    table = truths[:, None] + scales * (rng.normal(0, 2, (4, 3)).repeat(ROWS // 4, 0) + rng.standard_t(3, (ROWS, 3)))
    table[:, 1:][rng.random((ROWS // 50, 2)).repeat(50, 0) < gaps] = np.nan
    return table, truths


@pytest.mark.parametrize("name", SETTINGS)
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-3, 1.0, 1e3]), st.sampled_from([0.0, 0.3]))
def test_both_guarantees_hold_on_every_run(name, seed, budget, gaps):
    table, truths = forecasts(seed, gaps)
    result = run_blend(table, truths, budget=budget, algorithms="bob", **SETTINGS[name])
    bob, weights = result["bob"], result["bob"].weights.to_numpy()
    assert bob.worst_excess <= budget + 1e-6
    assert all(each.regret <= each.bound + 1e-6 for each in bob.intervals)
    assert weights.min() >= 0
    assert not weights[np.isnan(table)].any()
    np.testing.assert_allclose(bob.forecasts, np.nansum(weights * table, 1), rtol=1e-12)


class Extreme(NamedTuple):
    """A table that is hard for float32. The far values and the budget are in units of its scale."""

    seed: int = 0
    scale: float = 1.0
    offset: float = 0.0
    far: float = 1e9
    where: str = "all but the first"
    gaps: bool = False
    budget: float = 50.0
    tolerance: float = 0.0

    def draw(self, rows=ROWS):
        rng = np.random.default_rng(self.seed)
        truths = rng.normal(100, 10, rows)
        table = truths[:, None] + rng.normal(rng.normal(0, 10, 3), 3, (rows, 3))
        seldom = rng.random(rows) < 0.02
        if self.where in ("one forecaster", "both sides"):
            table[:, 1] += self.far
        if self.where == "both sides":
            table[:, 2] -= self.far
        if self.where == "all but the first":  # which is too low, so that a step toward them seems to pay
            table = np.column_stack([truths + rng.normal(-40, 3, rows), np.full((rows, 2), self.far)])
        if self.where == "the first forecaster":
            table[:, 0] += self.far
        if self.where == "some cells":
            table[seldom, 2] = self.far
        if self.where == "some truths":
            truths[seldom] = self.far
        if self.gaps:
            table[rng.random(rows) < 0.2, 1:] = np.nan
            truths[rng.random(rows) < 0.1] = np.nan
        return self.scale * (table + self.offset), self.scale * (truths + self.offset)


PLACES = ["one forecaster", "both sides", "all but the first", "the first forecaster", "some cells", "some truths"]
EXTREMES = st.builds(
    Extreme,
    seed=st.integers(0, 1000),
    scale=st.sampled_from([1.0, 1e-20, 1e-6, 1e6]),
    offset=st.sampled_from([0.0, 1e6, -1e11]),
    far=st.sampled_from([0.0, 1e4, 1e7, 999_999_999.0, -1e12]),
    where=st.sampled_from(PLACES),
    gaps=st.booleans(),
    budget=st.sampled_from([50.0, 0.0, 1e-3, 1.0, 1e6]),
    tolerance=st.sampled_from([0.0, 0.01]),
)


def float64_rounding(result, truths):
    """What float64 itself may add to each prefix of the loss: a few last places of each forecast and of each sum."""
    problem = Forecasting(3, result.settings["error"])
    errors = np.abs(result["baseline"].forecasts - truths)
    last_places = 4 * np.spacing(np.abs(result["baseline"].forecasts) + errors)
    return np.nancumsum(problem.loss(errors + last_places) - problem.loss(errors))


@pytest.mark.parametrize("baseline", [0, "mean"])
@pytest.mark.parametrize("name", SETTINGS)
@settings(max_examples=12)
@given(EXTREMES)
@example(Extreme())
@example(Extreme(where="both sides", far=-1e12))
@example(Extreme(where="both sides", far=1e7, budget=1.0))
@example(Extreme(where="both sides", budget=0.0))
@example(Extreme(where="both sides", budget=1e-3, tolerance=0.01))
@pytest.mark.slow
def test_every_promise_holds_at_extreme_scales(name, baseline, case):
    table, truths = case.draw()
    budget = case.budget * case.scale ** (2 if name == "squared" else 1)
    flags = SETTINGS[name] | {"baseline": baseline, "budget": budget, "tolerance": case.tolerance}
    result = run_blend(table, truths, algorithms="baseline,bob,bob-strict", **flags)
    theirs = result["baseline"].costs
    allowed = budget + case.tolerance * np.cumsum(theirs)
    if budget or case.tolerance:
        allowed += float64_rounding(result, truths)
    for algorithm in ("bob", "bob-strict"):
        assert (np.cumsum(result[algorithm].costs - theirs) <= allowed).all()
        assert result[algorithm].weights.min(axis=None) >= 0
    for each in result["bob"].intervals:
        assert each.regret <= each.bound + 1e-14 * result["bob"].cost + float64_rounding(result, truths)[-1]


@pytest.mark.parametrize(("case", "baseline"), [(Extreme(), 0), (Extreme(where="both sides", far=-1e12), "mean")])
@pytest.mark.slow
def test_a_live_blend_keeps_its_budget_beside_far_forecasters(case, baseline):
    table, truths = case.draw()
    live = LiveBlend(3, "truth", budget=50, baseline=baseline)
    live.update(np.column_stack([table, truths]))
    assert live.result()["bob"].worst_excess <= 50


@pytest.mark.slow
def test_the_guard_allows_for_the_rounding_of_a_mean():
    """The mean is exact, so every step loses. In float32 it is a little off, and a step seems to pay."""
    rows = np.tile([345_584_192.0, 821_618_144, -1_167_202_336], (ROWS, 1))
    result = run_blend(rows, np.zeros(ROWS), baseline="mean", budget=50, algorithms="bob,bob-strict")
    assert max(result[name].worst_excess for name in ("bob", "bob-strict")) <= 50


@pytest.mark.slow
def test_the_learner_keeps_its_budget_beside_a_far_forecaster():
    table, truths = (each.astype(np.float32) for each in Extreme().draw())
    table[:, 0] += 20
    problem = Forecasting(3)
    weights = bob_jax.run(blend.bob(problem, budget=50.0), truths, problem, context=table, record="decision").records
    steps = (np.asarray(weights[:, 0], float) * (table - table[:, :1].astype(float))).sum(1)
    errors = table[:, 0].astype(float) - truths
    assert np.cumsum(np.abs(errors + steps) - np.abs(errors)).max() <= 50


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_far_forecaster_makes_no_ties_for_the_median():
    assert run_blend([[1e12, 3, 1], [1e12, 1, 3]], [0, 0], algorithms="median")["median"].cost == 6
    problem = Forecasting(3)
    assert bob_jax.run(blend.Median(problem), [0.0], problem, context=np.array([[1e12, 3, 1]])).total == 3


def with_32_copies(row, budget):
    return run_blend(np.tile(row, (3200, 1)), np.zeros(3200), delay=31, budget=budget, algorithms="bob")["bob"]


@pytest.mark.slow
def test_the_delayed_copies_of_the_stakes_share_one_budget():
    """The baseline is exact, so each copy loses much of what it was given."""
    assert with_32_copies([0.0, 1, 1], budget=10).worst_excess <= 10


@pytest.mark.slow
def test_the_bound_counts_each_delayed_copy_of_the_stakes():
    """Each copy must learn by itself that the baseline is bad."""
    whole_run = with_32_copies([1.0, 0, 0], budget=1e-3).intervals[-1]
    assert whole_run.regret <= whole_run.bound


@pytest.mark.slow
def test_the_guard_and_the_stakes_alone_give_the_guarantees(monkeypatch):
    """The advice always backs forecaster 1, which is far the worst; forecaster 2 is exact."""
    weigh = advice.Advice.weigh
    always_1 = jax.numpy.eye(3)[np.array([1, 1])]
    monkeypatch.setattr(advice.Advice, "weigh", lambda *given: weigh(*given)._replace(weights=always_1))
    result = run_blend(
        np.tile([1.0, 3, 0], (8000, 1)), np.zeros(8000), batch=2, delay=1, budget=5, algorithms="bob,bob-strict"
    )
    assert 4.9 < result["bob-strict"].worst_excess <= 5
    assert result["bob"].worst_excess <= 5
    assert result["bob"].cost <= result["bob"].intervals[-1].bound < 4000


@pytest.mark.slow
def test_no_truth_is_used_before_it_comes():
    table, truths = forecasts(0)
    usual, changed = (
        run_blend(table, each, budget=50, algorithms="bob,mlpol,boa", **SETTINGS["pinball"])
        for each in (truths, np.where(np.arange(ROWS) >= 601, 2 * table.mean(1) - truths, truths))
    )
    for name in usual.algorithms:  # Row 601 is in the batch from 600, whose truth first serves the batch from 609.
        assert np.flatnonzero(usual[name].forecasts != changed[name].forecasts)[0] == 609


@pytest.mark.slow
def test_mean_median_and_the_last_rows_worked_by_hand():
    table = pd.DataFrame({"a": [1, 1, 1], "b": [2, 4, None], "c": [9, 7, 4], "y": [3, 3, None]})
    result = run_blend(table, "y", algorithms="baseline,mean,median")
    assert [result[name].forecasts.tolist() for name in ("mean", "median")] == [[4, 4, 2.5], [2, 4, 2.5]]
    assert (result.rounds, result["baseline"].cost, result.best_fixed, result["mean"].next_forecasts) == (
        2,
        4,
        2,
        [2.5],
    )
    assert result.to_frame()["mean_loss"].isna().tolist() == [False, False, True]


def reference(table, truths, name):
    total, squares, largest, answers = *np.zeros((3, table.shape[1])), []
    for row, truth in zip(table, truths, strict=True):
        rates = 1 / np.sqrt(2.2 * squares) if squares.any() else np.ones(len(row))  # as in opera
        polynomial = np.maximum(total, 0) / (largest.max() ** 2 + squares + 1e-24)
        weights = polynomial if name == "mlpol" else rates * np.exp(rates * total)
        answers.append(np.average(row, weights=weights if weights.any() else None))
        regret = np.sign(answers[-1] - truth) * (answers[-1] - row)
        squares, largest = squares + regret**2, np.maximum(largest, np.abs(regret))
        rates = 1 / np.sqrt(2.2 * squares)
        total = total + regret - (name == "boa") * rates * regret**2
    return answers


@pytest.mark.parametrize("name", ["mlpol", "boa"])
@pytest.mark.slow
def test_the_peers_match_float64(name):
    table, truths = (each[:200] - 1e6 for each in forecasts(0))
    np.testing.assert_allclose(
        run_blend(table, truths, algorithms=name)[name].forecasts, reference(table, truths, name), atol=1e-2
    )


@pytest.mark.parametrize("problem", [Forecasting(3), Forecasting(3, "pinball", 0.2), Forecasting(3, "squared")])
@pytest.mark.slow
def test_no_weights_on_a_grid_beat_the_best_mix(problem, monkeypatch):
    table, truths = forecasts(3)
    grid = np.array([[a, b, 50 - a - b] for a in range(51) for b in range(51 - a)]) / 50
    least, found = problem.loss((table - truths[:, None]) @ grid.T).sum(0).min(), blend.best_mix(table, truths, problem)
    assert 0.995 * least < found.loss <= least * (1 + 1e-9)
    monkeypatch.setattr("bob_jax.blend.optimum._SOLVED_WHOLE", 100)
    assert blend.best_mix(table, truths, problem).loss == pytest.approx(found.loss, rel=1e-9)


@pytest.mark.slow
def test_the_learner_works_under_jit_vmap_and_grad():
    (table, truths), problem = (each[:100] - 1e6 for each in forecasts(0, 0.3)), Forecasting(3)

    def total(budget, shift):
        return bob_jax.run(blend.bob(problem, budget=budget), truths, problem, context=table + shift).total

    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1)), (0, None)))(np.array([0.0, 30.0]), 0.0)
    assert totals[0] == pytest.approx(np.abs(table[:, 0] - truths).sum(), rel=1e-4)
    assert totals[1] < totals[0]
    assert np.isfinite(slopes).all()
    assert slopes[1][0] == pytest.approx(np.sign(table[:, 0] - truths).sum())


@pytest.mark.slow
def test_a_truth_beyond_the_error_bound_voids_the_promise_openly():
    table, truths = forecasts(0)
    result = run_blend(table, truths, error="squared", error_bound=1, algorithms="bob")
    assert result["bob"].holds == "on every run, for the clipped losses"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"error": "pinball"}, "go together"),
        ({"error": "pinball", "quantile": 1}, "between 0 and 1"),
        ({"error": "log"}, "must be one of"),
        ({"batch": 0}, "the batch"),
        ({"delay": 10**6}, "no truth would come"),
        ({"baseline": "mode"}, "not one of the options"),
        ({"algorithms": "paper"}, "unknown algorithm"),
    ],
)
@pytest.mark.slow
def test_refusals(flags, message):
    with pytest.raises(InputError, match=message):
        run_blend({"a": [1, 2], "b": [1, None], "y": [1, 2]}, "y", **flags)


@pytest.mark.parametrize("far", [1e15, 9.96921e36])
@pytest.mark.slow
def test_one_far_cell_does_not_hide_the_best_mix_of_the_others(far):
    table = np.tile([1.0, -3.0, 0.5], (400, 1))
    table[7, 2] = far
    found = blend.best_mix(table, np.zeros(400), Forecasting(3))
    assert found.loss == pytest.approx(0, abs=1e-3)
    assert found.weights == pytest.approx([0.75, 0.25, 0], abs=1e-6)
