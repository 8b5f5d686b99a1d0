"""`experiment` against single runs, and against yardsticks that try every interval."""

import dataclasses
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bob_jax
from bob_jax import Constant, InputError, blend, environments, experiment, experts, kserver, mts, paging
from bob_jax.experimentation import batches, cases, fingerprints, recipes
from tests.sequences import random_metric

T = 40
METRIC = random_metric(0, 4)
REGIMES = environments.Regimes(T, 4, changes=2, gap=0.4)
FIGURES = ["cost", "optimum", "best_fixed", "worst_excess", "interval_regret"]


def keys_of(seed):
    return jax.random.split(jax.random.key(seed))


def paid(algorithm, observations, problem, context=None):
    records = bob_jax.run(algorithm, observations, problem, record=("cost", "move"), context=context).records
    return np.asarray(records["cost"], float), np.asarray(records["move"], float)


def by_brute_force(costs, moves, baseline_costs, optimum, best_fixed, lengths=None):
    """The `FIGURES`. `best_fixed` is a function of a slice of the rounds."""
    regrets = [
        costs[first:end].sum() - moves[first] - best_fixed(slice(first, end))
        for first, end in itertools.combinations(range(len(costs) + 1), 2)
        if lengths is None or end - first in lengths
    ]
    excess = max(np.cumsum(costs - baseline_costs[: len(costs)]).max(), 0)
    return [costs.sum(), optimum, best_fixed(slice(len(costs))), excess, max(regrets)]


def assert_figures(row, expected):
    assert [getattr(row, name) for name in FIGURES] == pytest.approx(expected, rel=1e-4, abs=1e-4), row


@pytest.mark.slow
def test_a_grid_with_curves_equals_single_runs_on_the_same_tables():
    algorithms = {
        "bob": lambda switch_cost: experts.bob(switch_cost, baseline=2),
        "path": lambda key, rate: bob_jax.Sampled(experts.Hedge(rate), key),
    }
    grid = {"switch_cost": [0.5, 2], "rate": [0.1, 3.0]}
    frame = experiment(algorithms, {"regimes": REGIMES}, grid=grid, seeds=[3, 9], curves=2)
    labels = ["algorithm", "environment", "seed", "switch_cost", "rate", "round"]
    assert list(frame) == [
        *labels,
        "cost",
        "optimum",
        "best_fixed",
        "excess",
        "worst_excess",
        "interval_regret",
        "moves",
    ]
    assert len(frame.drop_duplicates(labels)) == len(frame) == 2 * 4 * 2 * 2
    assert set(frame["round"]) == {T // 2, T}
    for row in frame.itertuples():
        table_key, own_key = keys_of(row.seed)
        table = np.asarray(REGIMES(table_key))
        learner = (
            algorithms["bob"](row.switch_cost) if row.algorithm == "bob" else algorithms["path"](own_key, row.rate)
        )
        costs, moves = (each[: row.round] for each in paid(learner, table, row.switch_cost))
        optimum = experts.offline_optimum(table[: row.round], row.switch_cost)
        assert_figures(row, by_brute_force(costs, moves, table[:, 2], optimum, lambda span: table[span].sum(0).min()))  # noqa: B023
        assert row.moves == pytest.approx(moves.sum(), abs=1e-4)
        assert row.excess == pytest.approx(costs.sum() - table[: row.round, 2].sum(), abs=1e-4)


@pytest.mark.slow
def test_a_task_system_is_measured_against_the_work_function():
    (row,) = experiment({"still": Constant(1)}, {"regimes": REGIMES}, problem=METRIC, seeds=1).itertuples()
    table = np.asarray(REGIMES(keys_of(0)[0]))
    baseline, _ = paid(mts.WorkFunction(METRIC), table, METRIC)
    optimum = mts.offline_optimum(table, METRIC)
    expected = by_brute_force(table[:, 1], np.zeros(T), baseline, optimum, lambda span: table[span].sum(0).min())
    assert_figures(row, expected)


def test_an_absent_option_counts_for_no_yardstick():
    """Option 1 would cost nothing, but it is absent in the second of four rounds."""
    losses = np.tile(np.float32([1, 0]), (4, 1))
    context = {"present": np.array([[True, True], [True, False], [True, True], [True, True]])}
    frame = experiment({"stay": Constant(0)}, {"gap": (losses, context)}, problem=0.25, seeds=1)
    assert frame.loc[0, ["optimum", "best_fixed", "interval_regret"]].tolist() == [1.5, 4, 2]


@pytest.mark.slow
def test_caches_are_judged_on_lengths_that_are_powers_of_two():
    requests = environments.ShiftingPopularity(T, 8, changes=1)
    problem = paging.Paging(cache_size=3, num_pages=8)
    (row,) = experiment({"fifo": paging.FIFO()}, {"zipf": requests}, problem=problem, seeds=1).itertuples()
    trace = np.asarray(requests(keys_of(0)[0]))

    def best_fixed(span):
        return 2 * np.sort(np.bincount(trace[span], minlength=8))[:-3].sum()

    baseline, _ = paid(paging.LRU(), trace, problem)
    optimum = paging.offline_optimum(trace, 3)
    lengths = {1, 2, 4, 8, 16, 32, T}
    assert_figures(row, by_brute_force(*paid(paging.FIFO(), trace, problem), baseline, optimum, best_fixed, lengths))


@pytest.mark.slow
def test_servers_are_judged_against_every_placement():
    demand = environments.MovingDemand(T, METRIC, changes=1, spread=0.6)
    space = kserver.Space(METRIC, servers=2)
    (row,) = experiment({"greedy": kserver.Greedy()}, {"demand": demand}, problem=space, seeds=1).itertuples()
    points = np.asarray(demand(keys_of(0)[0]))
    standing = np.stack([2 * METRIC[points][:, pair].min(1) for pair in itertools.combinations(range(4), 2)], axis=1)
    baseline, _ = paid(kserver.WorkFunction(), points, space)
    costs, moves = paid(kserver.Greedy(), points, space)
    optimum = kserver.offline_optimum(space, points)
    assert_figures(row, by_brute_force(costs, moves, baseline, optimum, lambda span: standing[span].sum(0).min()))


@pytest.mark.slow
def test_too_many_placements_leave_only_the_optimum():
    space = kserver.Space(random_metric(0, 30), servers=9)
    points = np.random.default_rng(0).integers(30, size=T)
    (row,) = experiment({"greedy": kserver.Greedy()}, {"mine": points}, problem=space, seeds=1).itertuples()
    assert row.optimum == pytest.approx(kserver.offline_optimum(space, points))
    assert np.isnan([row.best_fixed, row.interval_regret]).all()


@pytest.mark.slow
def test_blends_are_judged_against_every_forecaster():
    problem = blend.Forecasting(3)
    given = environments.Forecasts(T, 3, changes=1)
    (row,) = experiment(
        {"mean": blend.Mean(problem)}, {"given": given}, problem=problem, baseline=1, seeds=1
    ).itertuples()
    truths, forecasts = jax.device_get(given(keys_of(0)[0]))
    errors = forecasts - truths[:, None]
    losses = np.abs(errors)
    optimum = np.where((errors > 0).all(1) | (errors < 0).all(1), losses.min(1), 0).sum()
    costs = np.abs(errors.mean(1))
    assert_figures(
        row, by_brute_force(costs, np.zeros(T), losses[:, 1], optimum, lambda span: losses[span].sum(0).min())
    )


@pytest.mark.slow
def test_an_algorithm_is_compiled_once_for_a_shape_and_batches_change_nothing(monkeypatch, caplog):
    def played():
        tables = {
            "scaled": lambda key, top: top * jax.random.uniform(key, (5, 2)),
            "fixed": lambda top: np.full((5, 2), top, np.float32),
        }
        algorithms = {"hedge": lambda top: experts.Hedge(top)}
        return experiment(algorithms, tables, grid={"switch_cost": [1, 2.5], "top": [0.1, 0.5]}, seeds=3)

    with jax.log_compiles():
        whole = played()
    assert caplog.text.count("Compiling jit(play)") == 1
    monkeypatch.setattr(batches, "BYTES_AT_ONCE", 1)
    pd.testing.assert_frame_equal(played(), whole, rtol=1e-5)


@pytest.mark.slow
def test_progress_shows_in_a_notebook_unless_it_is_turned_off(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    for progress in (True, False):
        experiment({"still": Constant(1)}, {"regimes": REGIMES}, problem=METRIC, seeds=1, progress=progress)
        assert ("experiment" in capsys.readouterr().out) == progress


@pytest.mark.slow
def test_a_function_whose_variables_have_changed_gives_new_figures():
    @dataclasses.dataclass
    class Flat:
        table: np.ndarray

        def __call__(self, key):
            return self.table

    flat = Flat(np.zeros((4, 2), np.float32))
    for environment in (flat, flat.__call__, flat.__call__):
        flat.table = flat.table + 0.25
        frame = experiment({"still": Constant(0)}, {"flat": environment}, problem=1.0, seeds=1)
        assert frame["cost"].item() == flat.table[:, 0].sum()


@pytest.mark.slow
def test_the_baseline_is_the_first_bobs_even_if_that_is_a_path_or_the_default():
    key = jax.random.key(0)
    assert bob_jax.Sampled(experts.bob(1.0, baseline=2), key)._bob.baseline.option == 2
    servers = {"first": kserver.bob(key), "second": kserver.bob(key, baseline=kserver.Greedy())}
    maker = cases.CaseMaker([], fingerprints.Fingerprints("cpu"), keeps_errors=False)
    (case,) = maker.cases(recipes.grid_points({}), servers, {"mine": [0, 1]}, kserver.Space(METRIC, 2), baseline=None)
    assert case.baseline.recipe.bob is None


@pytest.mark.slow
def test_truths_and_forecasts_may_come_from_pandas():
    problem = blend.Forecasting(2)
    given = pd.Series([0.0, 1.0]), pd.DataFrame({"a": [1.0, 1.0], "b": [2.0, 3.0]})
    assert experiment({"mean": blend.Mean(problem)}, {"mine": given}, problem=problem, seeds=1)["cost"].item() == 2.5


@pytest.mark.slow
def test_requests_may_be_the_columns_of_a_frame():
    class Buying(bob_jax.Problem):
        sees_first, start, max_loss, diameter = False, 0, 10.0, 0.0

        def loss(self, position, request):
            return request["price"] * request["amount"]

        def distance(self, old, new):
            return 0.0

    columns = dict(pd.DataFrame({"price": [1.0, 2.0], "amount": [3.0, 4.0]}))
    assert experiment({"still": Constant(0)}, {"mine": columns}, problem=Buying(), seeds=1)["cost"].item() == 11


GOOD = {"algorithms": {"still": Constant(0)}, "environments": {"regimes": REGIMES}, "problem": 1.0, "seeds": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"algorithms": [Constant(0)]}, "algorithms must be a dict"),
        ({"algorithms": {"mine": "bob"}}, "the algorithm 'mine' on 'regimes': expected an algorithm"),
        ({"algorithms": {"mine": lambda rate: experts.Hedge(rate)}}, "'mine': it takes 'rate'"),
        ({"algorithms": {"mine": Constant(4)}}, "'mine' on 'regimes': there is no option 4"),
        ({"algorithms": {"mine": paging.LRU()}}, "'mine' on 'regimes': expected a Learner"),
        ({"problem": None}, "say what a move costs"),
        ({"problem": None, "grid": {"switch_cost": [1, -1]}}, "switch_cost=-1"),
        ({"grid": {"gap": [0.1]}}, "nothing takes the grid's name 'gap'"),
        ({"grid": {"seed": [1]}}, "cannot have the name 'seed'"),
        ({"grid": {"switch_cost": 1.0}, "problem": None}, "needs a list of values"),
        ({"seeds": [1, 1]}, "each only once"),
        ({"environments": {"dear": lambda key: 2 * jnp.ones((T, 4))}}, r"'dear', seed 0: .*\[0, 1\]"),
        ({"environments": {"flat": lambda key: jnp.ones(T)}}, "'flat'"),
        ({"environments": {"numpy": lambda key: np.random.default_rng().random((T, 4))}}, "'numpy'.*jax.random"),
        ({"environments": {"forgetful": lambda key: None}}, "'forgetful': it must give an array"),
        ({"devices": []}, "devices must be a list"),
    ],
)
@pytest.mark.slow
def test_a_mistake_is_named_with_its_place(change, message):
    with pytest.raises(InputError, match=message):
        experiment(**GOOD | change)
