"""A forecaster must look like one; a model may have its own files; and advice leads somewhere."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from bob_jax import InputError, run_blend
from bob_jax.api.forecasts.table import as_forecasts
from bob_jax.cli import main
from tests.blend.series_tables import FORECASTERS, cross_validation, one_step

PLAIN = one_step(series=1, cutoffs=40).drop(columns="unique_id").round(dict.fromkeys(["y", *FORECASTERS], 2))
WIDE = cross_validation(series=2, cutoffs=3, horizon=2).round(dict.fromkeys(["y", *FORECASTERS], 2))
ERRORS = PLAIN["c"] - PLAIN["y"]


def read(data, truth="y", **reading):
    return as_forecasts(data, truth, batch=1, delay=0, **reading)


def is_no_forecaster(frame, name):
    try:
        table = read(frame).table
    except InputError as refusal:
        return f"'{name}'" in str(refusal) and "--columns" in str(refusal)
    return name not in table.names and any(f"'{name}'" in note for note in table.notes)


@pytest.mark.parametrize(
    "values",
    [
        ERRORS,
        50 - ERRORS,
        45 + ERRORS.abs(),
        30 + ERRORS**2,
        40 + (100 * ERRORS / PLAIN["y"]).abs(),
        (PLAIN["y"] + PLAIN["c"]) / 2,
        50 * PLAIN["y"] / PLAIN["c"],
        [100, 130] * 20,
        20240 + np.arange(40),
        np.linspace(0.1, 0.9, 40),
    ],
)
def test_a_function_of_the_truth_or_another_scale_is_no_forecaster_unless_it_is_named(values):
    frame = PLAIN.assign(x=np.round(values, 2))
    assert is_no_forecaster(frame, "x")
    assert read(frame, columns=["a", "x"]).table.names == ("a", "x")


@pytest.mark.parametrize(
    "name", ["a-q-5", "A_q0.975", "a-median", "b-scale", "b.df", "c_sigma", "a_95%", "residuals", "c_error"]
)
def test_a_quantile_a_parameter_or_an_error_is_known_by_its_name(name):
    assert is_no_forecaster(PLAIN[:6].assign(**{name: 49.5}), name)


@pytest.mark.parametrize("seed", range(5))
def test_honest_forecasters_stay(seed):
    rng = np.random.default_rng(seed)
    truths = [np.cumsum(rng.normal(5, 1, 30)), rng.normal(0, 1, 30), rng.poisson(0.4, 30).astype(float)][seed % 3]
    noisy = truths + rng.normal(0, 1, 30)
    columns = {"noisy": noisy, "twin": noisy, "biased": noisy + 2, "naive": np.roll(truths, 1), "d_scale": noisy * 1.1}
    columns["d-median"] = noisy - 1
    frame = pd.DataFrame(columns).assign(ensemble=lambda rows: rows.mean(axis=1), flat=truths.mean(), y=truths)
    assert read(frame).table.names == tuple(frame.columns[:-1])


def test_a_leak_does_not_push_out_the_honest_forecasters():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(0, 1, 60), "small": rng.normal(0, 0.04, 60), "late": rng.normal(0, 0.04, 60)})
    frame.loc[:55, "late"] = np.nan
    with pytest.raises(InputError, match="can be worked out"):
        read(frame.assign(diff=frame["y"] - frame["small"]))


def test_forecasts_of_what_is_mostly_zero_stay():
    rng = np.random.default_rng(0)
    rain = rng.exponential(8, 200) * (rng.random(200) < 0.15)
    frame = pd.DataFrame({"y": rain, "last": np.roll(rain, 1), "model": rain + rng.uniform(0, 0.2, 200)})
    assert read(frame).table.names == ("last", "model")


def test_a_forecaster_that_is_wrong_in_one_of_two_series_stays():
    first = pd.DataFrame({"unique_id": "a", "ds": range(8), "f": 0.0, "g": 0.0, "y": np.eye(8)[3]})
    assert read(pd.concat([first, first.assign(unique_id="b", f=5.0)])).table.names == ("f", "g")


def test_the_baseline_is_trusted_on_any_scale():
    frame = PLAIN.assign(a=1000 * PLAIN["a"])
    assert read(frame).table.names == ("b", "c")
    assert read(frame, baseline="a").table.names == read(frame, baseline=0).table.names == ("a", "b", "c")


def test_a_flat_series_changes_no_other():
    busy = one_step(series=1, cutoffs=16)
    flat = busy.assign(unique_id="a flat one", a=0.0, b=0.0, c=0.0, y=np.eye(16)[3])
    alone, together = (
        run_blend(each, "y", error="squared", algorithms="mean") for each in (busy, pd.concat([flat, busy]))
    )
    assert together["mean"].intervals[0].regret == alone["mean"].intervals[0].regret > 0


@pytest.fixture(params=[(",", str, "%Y-%m-%d"), (";", str.upper, "%d.%m.%Y"), ("\t", str.title, "%b %d %Y")])
def write(request, tmp_path, monkeypatch):
    """Writes a frame with some separator, letter case and spelling of dates, and returns its path."""
    monkeypatch.chdir(tmp_path)
    separator, case, dates = request.param

    def write(path, frame):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        frame.rename(columns=case).to_csv(path, sep=separator, date_format=dates, index=False)
        return path

    return write


def assert_as_wide(forecasts, names=FORECASTERS):
    assert list(forecasts.table.names) == names
    np.testing.assert_allclose(forecasts.all_cells().values, read(WIDE, columns=names).all_cells().values)


def of_model(name, heading):
    return WIDE[["unique_id", "ds", "cutoff", "y"]].assign(**{heading: WIDE[name]})


def test_a_model_is_named_by_its_file(write):
    frames = {name: of_model(name, "yhat").assign(yhat_lower=1.5, yhat_upper=99.5) for name in FORECASTERS}
    paths = [write(f"{name}.csv", frame) for name, frame in frames.items()]
    assert_as_wide(read(paths))
    assert_as_wide(read(paths, value_column="yhat"))
    assert_as_wide(read(paths, columns=["c", "a"]), ["c", "a"])


@pytest.mark.parametrize(
    "pattern", ["{model}/{day}-run.csv", "{day}-{model}.csv", "{day}/{model}.csv", "{model}/{day}/run.csv"]
)
@pytest.mark.parametrize("truth", ["y", "value"])
def test_a_hub_has_files_for_each_model_and_week(write, pattern, truth):
    paths = [
        write(pattern.format(model=name, day=cutoff.date()), rows.drop(columns="y").assign(horizon=1))
        for name in FORECASTERS
        for cutoff, rows in of_model(name, "value").groupby("cutoff")
    ]
    truths = WIDE[["unique_id", "ds", "y"]].drop_duplicates().rename(columns={"y": truth})
    assert_as_wide(read([*paths, write("truths.csv", truths)], truth))


@pytest.mark.parametrize(("truth", "keys"), [("y", ["ds"]), ("value", ["unique_id", "ds", "cutoff"])])
def test_live_files_of_models_may_come_without_the_truths(truth, keys, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = cross_validation(series=1, cutoffs=3, horizon=1)
    for name in FORECASTERS:
        (tmp_path / name).mkdir()
        for day in (1, 2):
            rows[keys].assign(value=rows[name])[day : day + 1].to_csv(f"{name}/2026-01-0{day}.csv", index=False)
    truths = rows[keys[:2]].assign(**{truth: rows["y"]})
    truths[:1].to_csv("earlier.csv", index=False)
    truths.to_csv("truths.csv", index=False)
    first = [f"{name}/2026-01-01.csv" for name in FORECASTERS] + ["earlier.csv"] * (truth == "value")
    for files, rounds in [(first, 0), (["a/2026-01-02.csv"], 0), (["truths.csv"], 2)]:
        assert main(["blend", *files, *f"--truth {truth} --budget 9 --state state --json".split()]) == 0
        report = json.loads(capsys.readouterr().out)
        assert (report["options"], report["rounds"]) == (FORECASTERS, rounds)
    assert report["algorithms"]["baseline"]["cost"] == pytest.approx((rows["a"] - rows["y"])[1:].abs().sum())


@pytest.mark.parametrize("truths_come_apart", [False, True])
def test_files_of_models_need_no_series_and_no_issue_times(write, truths_come_apart):
    shared = ["ds"] if truths_come_apart else ["ds", "y"]
    paths = [write(f"{name}.csv", PLAIN[shared].assign(forecast=PLAIN[name])) for name in FORECASTERS]
    forecasts = read(paths + [write("sales.csv", PLAIN[["ds", "y"]])] * truths_come_apart)
    assert list(forecasts.table.names) == FORECASTERS
    np.testing.assert_allclose(forecasts.all_cells().values, PLAIN[[*FORECASTERS, "y"]])
    if truths_come_apart:
        paths.append(write("prices.csv", PLAIN[["ds", "y"]].assign(price=2.5)))
        assert read(paths, columns=["a", "b"]).table.names == ("a", "b")


def test_the_truths_heading_may_stand_above_distributions_and_their_time_may_have_another(write):
    long = WIDE.melt(["unique_id", "ds", "cutoff", "y"], var_name=".model", value_name=".mean").assign(y="N(50, 9)")
    truths = WIDE[["unique_id", "ds", "y"]].drop_duplicates().rename(columns={"ds": "seen"}).assign(month="2026-01")
    paths = [write("forecasts.csv", long), write("truths.csv", truths)]
    assert_as_wide(read(paths, option_column=".model", truth_time_column="seen"))
    with pytest.raises(InputError, match="--truth-time-column 'heard' is not a column"):
        read(paths, option_column=".model", truth_time_column="heard")


RENAMED = WIDE.rename(columns={"unique_id": "shop", "ds": "day", "cutoff": "made"})
LONG = RENAMED.melt(["shop", "day", "made", "y"], var_name="model", value_name="guess")
NUMBERED = one_step(series=2, cutoffs=4).assign(ds=[1, 2, 3, 4] * 2).rename(columns={"unique_id": "shop", "ds": "key"})
ANSWERS = {"--series-column": "shop", "--issued-column": "made", "--option-column": "model"}


@pytest.mark.parametrize(
    ("frame", "answers", "rows"),
    [
        (RENAMED, ANSWERS, WIDE),
        (LONG, ANSWERS, WIDE),
        (NUMBERED, {"--time-column": "key", "--series-column": "shop"}, NUMBERED),
        (PLAIN.assign(fold=np.arange(40) // 10), {"--issued-column": "fold"}, PLAIN),
        (PLAIN.assign(x=50 - ERRORS), {"--columns": "a,b,c"}, PLAIN),
    ],
)
@pytest.mark.parametrize("which", [0, -1])
def test_following_the_advice_leads_to_the_right_answer(frame, answers, rows, which, tmp_path, capsys):
    frame.to_csv(tmp_path / "t.csv", index=False)
    given = []
    while main(["blend", str(tmp_path / "t.csv"), *shlex.split("--truth y --algorithms mean --json"), *given]):
        advised = re.findall(r"--[a-z-]+", capsys.readouterr().err)
        assert not set(advised) & set(given)
        flag = [each for each in advised if each in answers and answers[each].split(",")[0] in frame][which]
        given += [flag, answers[flag]]
    assert given
    cost = json.loads(capsys.readouterr().out)["algorithms"]["mean"]["cost"]
    assert cost == pytest.approx((rows[FORECASTERS].mean(axis=1) - rows["y"]).abs().sum(), rel=1e-5)
