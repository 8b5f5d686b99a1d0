"""The final budget check of a live blend, which keeps the budget however far ahead forecasts are requested.

The learner keeps its own budget if the truths arrive on the schedule that `--batch` and `--delay` state, and this guard
then changes nothing. docs/guarantees.md has the proof.

A *step* is the blended forecast minus the baseline's. The *slack* is the part of the budget that is still unspent.
"""

from itertools import groupby

import numpy as np

from bob_jax.api.forecasts.baselines import baseline_forecasts, baseline_weights, steps_from_baseline
from bob_jax.api.forecasts.blending import Blending
from bob_jax.api.forecasts.timing import running_in_series
from bob_jax.live.blend_rows import BlendRows


def charges(blending: Blending, steps: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """How much slack each row uses up, if the baseline is off by `errors` and the blend adds `steps` to it.

    A row without a truth is charged 0.
    """
    loss = blending.problem.loss
    bound = blending.problem.error_bound
    if bound is not None:
        errors = np.clip(errors, -bound, bound)
    return np.nan_to_num(loss(errors + steps) - (1 + blending.tolerance) * loss(errors))


def _shares(
    blending: Blending, rows: BlendRows, steps: np.ndarray, errors: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Return the fraction of each step [rows] of one series that the budget can afford.

    `slack` [rows] is what remains after allowing for the rows that were already answered. Consecutive open rows are
    answered together. A step that is too expensive is scaled down so that it risks half of the remaining slack.
    """
    risks = blending.problem._risk(steps)
    shares = np.ones(len(rows))
    spent = 0.0
    is_open = rows.is_open
    unanswered = np.flatnonzero(~rows.is_given)
    for _, together in groupby(unanswered, key=lambda row: -1 if is_open[row] else row):
        group = list(together)
        room = max(slack[group].min() - spent, 0)
        risk = risks[group].sum()
        share = 1.0 if risk <= room else room / 2 / risk
        shares[group] = share
        spent += share * risk if is_open[group[0]] else charges(blending, share * steps[group], errors[group]).sum()
    return shares


def affordable_weights(blending: Blending, rows: BlendRows, proposed: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the weights [rows, N] with which to answer `rows`.

    A row that was already answered keeps its weights. Any other row moves from the baseline's weights toward the
    `proposed` ones, as far as the `slack` [S] of its series allows.
    """
    is_given = rows.is_given
    weights = np.where(is_given[:, None], rows.given, proposed)
    steps = steps_from_baseline(rows.forecasts, weights, blending.baseline)
    errors = baseline_forecasts(rows.forecasts, blending.baseline) - rows.truths
    risks = blending.problem._risk(steps)
    worst_cases = np.where(rows.is_open, risks, charges(blending, steps, errors))

    of_given = np.where(is_given, worst_cases, 0)
    of_others = worst_cases - of_given
    owed_later = running_in_series(np.maximum(of_given, 0)[::-1], rows.series[::-1])[::-1]
    left = slack[rows.series] - running_in_series(of_given, rows.series) - owed_later
    spent_before = running_in_series(of_others, rows.series) - of_others
    is_too_dear = ~is_given & (risks > np.maximum(left - spent_before, 0))

    by_series = np.argsort(rows.series, kind="stable")
    starts = np.searchsorted(rows.series[by_series], np.arange(len(slack) + 1))
    for series in np.unique(rows.series[is_too_dear]):
        own = by_series[starts[series] : starts[series + 1]]
        shares = _shares(blending, rows[own], steps[own], errors[own], left[own])[:, None]
        theirs = baseline_weights(rows.forecasts[own], blending.baseline)
        weights[own] = np.where(shares < 1, theirs + shares * (weights[own] - theirs), weights[own])
    return weights
