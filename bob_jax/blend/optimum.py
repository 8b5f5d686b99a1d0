"""The best fixed weights in hindsight."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from bob_jax.blend.problem import Forecasting
from bob_jax.errors import InputError

_SOLVED_WHOLE = 4096
_LARGEST_COEFFICIENT = 1e6
"""The largest coefficient that is passed to the linear-programming solver, which refuses huge ones.

The constraint of a forecaster that has a larger error is scaled down to this size.
"""


class Mix(NamedTuple):
    loss: float
    weights: np.ndarray  # [N]


def _least_squares(errors: np.ndarray) -> np.ndarray:
    """The weights of least squared loss, up to a positive factor.

    For the errors E, the minimiser of |Ew|² + (Σw − 1)² over w ≥ 0 is a multiple of the best distribution. So
    non-negative least squares finds it.
    """
    from scipy.optimize import nnls

    triangle = np.linalg.qr(errors / np.sqrt(len(errors)), mode="r")  # It gives the same |Ew|, in N rows.
    matrix = np.vstack([triangle, np.ones(errors.shape[1])])
    target = np.append(np.zeros(len(triangle)), 1)
    weights, _ = nnls(matrix, target, maxiter=10**5)
    return weights


def _solve_dual(errors: np.ndarray, low: float, high: float) -> np.ndarray:
    """The weights of least pinball loss, by the dual linear program. That has one constraint for each forecaster.

    It gives each row a slope in [−`low`, `high`], so as to maximise the least of the forecasters' linear losses.
    """
    from scipy.optimize import linprog

    rows, count = errors.shape
    scales = np.maximum(np.abs(errors).max(0) / _LARGEST_COEFFICIENT, 1)
    found = linprog(
        c=np.append(np.zeros(rows), -1),
        A_ub=np.column_stack([-errors.T, np.ones(count)]) / scales[:, None],
        b_ub=np.zeros(count),
        bounds=np.vstack([np.tile([-low, high], (rows, 1)), [-np.inf, np.inf]]),
        options={"presolve": False},
    )
    if not found.success:
        raise InputError(f"the best mix could not be found ({found.message})")
    return np.maximum(-found.ineqlin.marginals, 0) / scales


def _least_pinball(errors: np.ndarray, low: float, high: float) -> np.ndarray:
    """The weights of least pinball loss.

    A long table is first solved on a sample of its rows. The rows whose blended error is then clearly positive are
    summed into one row, as are those whose error is clearly negative, and this smaller problem is solved. That is
    repeated with fewer rows summed, until every summed row has the sign that was assumed for it.
    """
    if len(errors) <= _SOLVED_WHOLE:
        return _solve_dual(errors, low, high)
    sampled = np.random.default_rng(0).random(len(errors)) < 0.25
    guessed_errors = errors @ _least_pinball(errors[sampled], low, high)
    plainness = np.abs(guessed_errors) / (errors.std(1) + 1e-300)
    free = plainness <= np.quantile(plainness, 0.05)
    while True:
        too_low = errors[~free & (guessed_errors < 0)].sum(0)
        too_high = errors[~free & (guessed_errors > 0)].sum(0)
        weights = _solve_dual(np.vstack([errors[free], too_low, too_high]), low, high)
        crossed = ~free & (guessed_errors * (errors @ weights) < 0)
        if not crossed.any():
            return weights
        if crossed.sum() < free.sum():
            free |= crossed
        else:
            free |= plainness <= np.quantile(plainness, min(2 * free.mean(), 1))


def best_mix(forecasts: ArrayLike, truths: ArrayLike, problem: Forecasting) -> Mix:
    """The fixed weights whose blend has the least total loss, found exactly on the host.

    Args:
        forecasts: [rows, N], all present.
        truths: [rows], all known.
        problem: It gives the loss.

    Returns:
        That `loss`, and the `weights` [N], which are at least 0 and sum to 1.

    Example:
        >>> best_mix([[1, -3], [1, -3]], [0, 0], Forecasting(2)).weights.round(2).tolist()
        [0.75, 0.25]
    """
    table = np.asarray(forecasts, np.float64)
    truths = np.asarray(truths, np.float64)
    if table.ndim != 2 or not table.size or truths.shape != table.shape[:1]:
        raise InputError(f"expected the shapes (rows, N) and (rows,), not {table.shape} and {truths.shape}")
    errors = table - truths[:, None]
    if not np.isfinite(errors).all():
        raise InputError("the forecasts and the truths must be finite")
    errors_near_1 = errors / (np.abs(errors).mean(0).min() or np.abs(errors).max() or 1)
    if problem.error == "squared":
        weights = _least_squares(errors_near_1)
    else:
        weights = _least_pinball(errors_near_1, *problem._slopes)
    weights /= weights.sum()
    return Mix(float(problem.loss(errors @ weights).sum()), weights)
