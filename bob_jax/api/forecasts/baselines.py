"""Computes a blend's baseline with NumPy, in float64.

Throughout this module, `values` are forecasts [rows, N], with NaN where one is missing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bob_jax.api.tables.rules import find_option
from bob_jax.blend.algorithms import MEDIAN, BaselineChoice
from bob_jax.io.grid import name_of


def find_baseline(names: Sequence[str], baseline: Any) -> BaselineChoice:
    """Return the baseline that the user named: a column's index, `MEDIAN`, or None for the mean.

    If a column is itself called "mean" or "median", that word refers to the column.
    """
    name = name_of(baseline)
    if name in names or name not in ("mean", MEDIAN):
        return find_option(names, baseline)
    return None if name == "mean" else MEDIAN


def baseline_name(names: Sequence[str], baseline: BaselineChoice) -> str:
    return names[baseline] if isinstance(baseline, int) else baseline or "mean"


def middle_values(values: np.ndarray) -> np.ndarray:
    """Return each row's median [rows], taking the lower of the two middle values if their count is even.

    A few outliers do not move the result.
    """
    present = (~np.isnan(values)).sum(1)
    return np.sort(values, axis=1)[np.arange(len(values)), (present - 1) // 2]


def baseline_weights(values: np.ndarray, baseline: BaselineChoice) -> np.ndarray:
    """The baseline's own weights [rows, N]. Where its forecaster is missing, the mean of the others stands in."""
    used = ~np.isnan(values)
    if isinstance(baseline, int):
        used &= ~used[:, [baseline]] | (np.arange(values.shape[1]) == baseline)
    elif baseline == MEDIAN:
        ranks = values.argsort(1, kind="stable").argsort(1)
        count = used.sum(1, keepdims=True)
        used = (ranks == (count - 1) // 2) | (ranks == count // 2)
    return used / used.sum(1, keepdims=True)


def baseline_forecasts(values: np.ndarray, baseline: BaselineChoice) -> np.ndarray:
    if isinstance(baseline, int) and not np.isnan(values[:, baseline]).any():
        return values[:, baseline]
    used = baseline_weights(values, baseline) > 0
    return np.where(used, values, 0).sum(1) / used.sum(1)


def steps_from_baseline(values: np.ndarray, weights: np.ndarray, baseline: BaselineChoice) -> np.ndarray:
    """Return each row's forecast under `weights` [rows, N] minus the baseline's forecast [rows].

    The result is exactly 0 for the baseline's own weights.
    """
    offsets = np.nan_to_num(values - baseline_forecasts(values, baseline)[:, None])
    return np.einsum("ij,ij->i", weights - baseline_weights(values, baseline), offsets)


def blended(values: np.ndarray, weights: np.ndarray, baseline: BaselineChoice) -> np.ndarray:
    """The weighted means [rows]."""
    return baseline_forecasts(values, baseline) + steps_from_baseline(values, weights, baseline)
