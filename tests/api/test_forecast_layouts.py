"""Forecasts in the layouts of surveys, hubs and Prophet, and the advice in their refusals."""

import numpy as np
import pandas as pd
import pytest

from bob_jax import InputError, run_blend
from bob_jax.api.forecasts.table import as_forecasts

NOISE = np.random.default_rng(0).normal(size=(3, 24))
Y = 50 + 10 * np.sin(np.arange(24) / 3) + NOISE[0]
DAYS = pd.date_range("2026-01-01", periods=24).strftime("%Y-%m-%d")
QUARTERS = pd.period_range("2015Q1", periods=24, freq="Q")
NUMBERS = pd.DataFrame({"a": Y + NOISE[1], "b": Y + NOISE[2], "y": Y})


def read(data, truth="y", **reading):
    return as_forecasts(data, truth, batch=1, delay=0, **reading)


def written(folder, **frames):
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in frames]


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b %Y", "%Y-%m-15"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_survey_made_before_its_quarter_must_say_so(spelling, step):
    made = (QUARTERS.asfreq("M", "start") - 1).strftime(spelling)
    survey = pd.DataFrame({"made": made, "quarter": QUARTERS.astype(str)}).iloc[:, ::step].join(NUMBERS)
    with pytest.raises(InputError, match=r"two dates.*--issued-column"):
        read(survey)
    assert read(survey, issued_column="made").keys.waits.all()


@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y-%m-15"])
def test_a_quarter_may_describe_the_times_inside_it(spelling):
    months = pd.period_range("2015-01", periods=24, freq="M")
    if spelling == "%Y-%m-15":
        months = QUARTERS.asfreq("M", "end")
    table = pd.DataFrame({"date": months.strftime(spelling), "quarter": months.asfreq("Q").astype(str)})
    assert read(table.join(NUMBERS)).table.names == ("a", "b")


@pytest.mark.parametrize("spelling", ["%Y/%q", "%Y0%q"])
@pytest.mark.parametrize("issued", ["%Y-%m", "%Y-%m-15"])
def test_quarters_that_look_like_months_are_not_compared_with_issue_times(spelling, issued):
    survey = NUMBERS.assign(made=(QUARTERS.asfreq("M", "start") - 1).strftime(issued))
    roles = {"time_column": "date", "issued_column": "made"}
    with pytest.raises(InputError, match="may be quarters or months; write quarters as 2015Q4, or months as 2015M04"):
        read(survey.assign(date=QUARTERS.strftime(spelling)), **roles)
    assert read(survey.assign(date=QUARTERS.strftime("%YQ%q")), **roles).keys.waits.all()
    assert len(read(survey.assign(date=QUARTERS.strftime("%YM0%q")), **roles).table.values) == 24
    alike = survey.assign(date=QUARTERS.strftime(spelling), made=(QUARTERS - 1).strftime(spelling))
    assert not read(alike, **roles).keys.waits.any()


@pytest.mark.parametrize("name", ["Fold No.", "fold #", "fold_num"])
def test_a_fold_is_noticed_under_an_abbreviated_name(name):
    with pytest.raises(InputError, match="looks like a fold"):
        read(NUMBERS.assign(date=DAYS, **{name: np.arange(24) // 6}))


def test_a_seasonal_component_is_no_forecaster():
    table = NUMBERS.assign(date=DAYS, yearly=20 * np.sin(np.arange(24) / 3))
    assert read(table).table.names == ("a", "b")
    assert "yearly" in read(table, columns=["a", "yearly"]).table.names


def test_a_biased_forecaster_may_be_negative_if_the_truth_may():
    table = (NUMBERS - 50).assign(date=DAYS, biased=Y - 65 + NOISE[0])
    assert "biased" in read(table).table.names


def test_columns_may_name_the_heading_that_the_models_share(tmp_path):
    models = {name: pd.DataFrame({"ds": DAYS, "trend": 50.5, "yhat": NUMBERS[name]}) for name in "ab"}
    paths = written(tmp_path, **models, actual=pd.DataFrame({"ds": DAYS, "y": Y}))
    table = read(paths, columns=["yhat"]).table
    assert table.names == ("a", "b")
    np.testing.assert_allclose(table.values, NUMBERS[["a", "b"]])


def test_the_advice_for_a_hub_leads_to_its_models(tmp_path):
    keys = {"location": np.arange(24) % 2 + 1, "end": DAYS[1:13].repeat(2)}
    models = {name: pd.DataFrame({"made": DAYS[:12].repeat(2), **keys, "value": NUMBERS[name]}) for name in "ab"}
    paths = written(tmp_path, **models, actual=pd.DataFrame({**keys, "value": Y}).rename(columns={"end": "date"}))
    flags = {"issued_column": "made", "time_column": "end"}
    for flag, value in {"truth_time_column": "date", "series_column": "location"}.items():
        with pytest.raises(InputError, match="--" + flag.replace("_", "-")) as refusal:
            read(paths, "value", **flags)
        assert not any("--" + given.replace("_", "-") in str(refusal.value) for given in flags)
        flags[flag] = value
    assert read(paths, "value", **flags).table.names == ("a", "b")


def test_truths_that_cannot_be_told_from_forecasts_need_another_heading(tmp_path):
    files = {name: pd.DataFrame({"date": DAYS, "value": NUMBERS[name]}) for name in NUMBERS}
    with pytest.raises(InputError, match="give the truths another heading"):
        read(written(tmp_path, **files), "value")
    files["y"].columns = ["date", "sold"]
    assert read(written(tmp_path, **files), "sold").table.names == ("a", "b")


def files_of_two_models(folder, **more):
    """Each forecast is for the day after it was made, and is that day's truth plus 1 or plus 2."""
    keys = {"reference_date": DAYS[:-1], "target": "flu", "target_date": DAYS[1:], **more}
    models = {name: pd.DataFrame(keys | {"value": Y[1:] + miss}) for name, miss in {"a": 1, "b": 2}.items()}
    return written(folder, **models, truths=pd.DataFrame({"date": DAYS, **more, "y": Y}))


@pytest.mark.parametrize("more", [{}, {"location": "US"}])
def test_the_date_of_a_forecast_is_not_guessed_to_be_the_date_of_its_truth(tmp_path, more):
    files = files_of_two_models(tmp_path, **more)
    with pytest.raises(InputError, match=r"two dates.*--issued-column"):
        read(files)
    np.testing.assert_allclose(read(files, issued_column="reference_date").errors(), [[1, 2]] * 23)


def test_both_ends_of_a_period_find_its_truth(tmp_path):
    ends = pd.DataFrame({"start": DAYS[:-1], "end": DAYS[1:]})
    files = written(tmp_path, a=ends.assign(value=Y[1:] + 1), b=ends.assign(value=Y[1:] + 2), y=ends.assign(y=Y[1:]))
    np.testing.assert_allclose(read(files).errors(), [[1, 2]] * 23)


def test_series_whose_names_begin_as_numbers_are_refused_with_advice(tmp_path):
    rows = pd.DataFrame({"date": DAYS.repeat(2), "location": ["01", "US"] * 24, "value": Y.repeat(2)})
    rows = rows.sort_values("location")
    files = written(tmp_path, a=rows, b=rows, truths=rows.rename(columns={"value": "y"}))
    with pytest.raises(InputError, match=r"'US' is not a number; if that column holds no forecasts.*--series-column"):
        read(files)
    assert len(read(files, series_column="location").truths) == 48


def test_a_year_and_quarter_that_repeat_are_refused():
    survey = NUMBERS.assign(YEAR=2015 + np.arange(24) // 8, QUARTER=1 + np.arange(24) // 2 % 4, who=[7, 9] * 12)
    survey = survey[["YEAR", "QUARTER", "who", "a", "b", "y"]]
    with pytest.raises(InputError, match=r"the time '2015 1' repeats.*--series-column"):
        read(survey)
    assert read(survey, series_column="who").table.names == ("a", "b")


@pytest.mark.parametrize(("name", "labels"), [(".id", [1, 2, 3]), ("id", ["Slice1", "Slice2", "Slice3"])])
def test_the_folds_of_fable_and_of_rsample_are_noticed(name, labels):
    backtest = pd.DataFrame({"date": DAYS, name: np.repeat(labels, 8)}).join(NUMBERS)
    with pytest.raises(InputError, match="looks like a fold"):
        read(backtest)
    assert len(set(read(backtest, issued_column=name).keys.issued)) == 3


def test_a_second_table_is_not_taken_for_a_column_of_series(tmp_path):
    rows = pd.DataFrame({"date": [f"w{week}" for week in range(24)], "value": Y})
    files = written(tmp_path, a=rows, b=rows, truths=rows.rename(columns={"value": "y"}))
    files[0].write_text(files[0].read_text() + "day,revised\n")
    with pytest.raises(InputError, match=r"line 26.*second table begins here, keep only one in the file$"):
        read(files)


@pytest.mark.slow
def test_the_report_has_no_ratio_to_a_mix_whose_loss_is_only_rounding():
    exact_mix = NUMBERS.assign(b=Y - 2 * NOISE[1])  # 2/3 of a and 1/3 of b is the truth.
    assert "/ best mix" not in str(run_blend(exact_mix, "y", columns=["a", "b"]))
    assert "/ best mix" in str(run_blend(NUMBERS, "y"))
