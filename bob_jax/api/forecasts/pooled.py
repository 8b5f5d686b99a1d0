"""The weights that are learnt from all series together, and their history over time."""

from typing import NamedTuple

import jax
import numpy as np

from bob_jax._xla.programs import jit_loop
from bob_jax.api.forecasts.baselines import middle_values
from bob_jax.api.forecasts.timing import running_in_series
from bob_jax.blend.pooling import LARGEST_ERROR, Pool, learn_rows
from bob_jax.blend.problem import Forecasting
from bob_jax.core.numerics import padded

REMEMBERED = 256
"""Live use keeps the weights of this many times. A row that was issued before them all starts from even weights."""

_ROWS_AT_ONCE = 4096


class Pooled(NamedTuple):
    """The `Pool`, with its weights at earlier times. The fields are keys of the state file."""

    pool: Pool
    error_sums: np.ndarray  # [S], over each series' rows, of the middle forecaster's absolute error
    rows: np.ndarray  # [S]
    times: np.ndarray  # [M], rising from −∞
    weights: np.ndarray  # [M, N], once all truths up to that time were learnt

    @staticmethod
    def first(num_series: int, num_forecasters: int) -> "Pooled":
        return Pooled(
            Pool.first(num_forecasters),
            error_sums=np.zeros(num_series),
            rows=np.zeros(num_series),
            times=np.full(REMEMBERED, -np.inf),
            weights=np.full((REMEMBERED, num_forecasters), 1 / num_forecasters, np.float32),
        )

    def after(self, problem: Forecasting, errors: np.ndarray, series: np.ndarray, known: np.ndarray) -> "Pooled":
        """Return the state after learning from rows with these `errors` [rows, N].

        `known` [rows] is the time at which each row's truth becomes available, and the rows are learnt from in that
        order.
        """
        with_truth = np.flatnonzero(~np.isnan(errors).all(1))
        order = with_truth[np.argsort(known[with_truth], kind="stable")]
        if not len(order):
            return self
        errors = errors[order]
        series = series[order]
        sizes = middle_values(np.abs(errors))
        sums = self.error_sums[series] + running_in_series(sizes, series)
        rows = self.rows[series] + running_in_series(np.ones(len(series)), series)
        usual = np.maximum(sums / rows, np.finfo(float).tiny)[:, None]
        pool, weights = _learnt(
            self.pool, problem, np.clip(errors, -LARGEST_ERROR * usual, LARGEST_ERROR * usual) / usual
        )

        times = np.maximum(known[order], self.times[-1])
        ends_a_time = np.append(times[1:] > times[:-1], True)
        return Pooled(
            pool,
            error_sums=self.error_sums + np.bincount(series, sizes, len(self.rows)),
            rows=self.rows + np.bincount(series, minlength=len(self.rows)),
            times=np.append(self.times, times[ends_a_time]),
            weights=np.concatenate([self.weights, weights[ends_a_time]]),
        )

    def weights_at(self, issued: np.ndarray) -> np.ndarray:
        """The weights [rows, N] that had been learnt when each row was `issued`."""
        return self.weights[np.searchsorted(self.times, issued, side="right") - 1]

    def shortened(self) -> "Pooled":
        """Keep only the first weights and the latest ones, `REMEMBERED` in all."""
        kept = np.append(0, np.arange(1 - REMEMBERED, 0))
        return self._replace(times=self.times[kept], weights=self.weights[kept])


def _learnt(pool: Pool, problem: Forecasting, errors: np.ndarray) -> tuple[Pool, np.ndarray]:
    any_batch = Forecasting(problem.num_forecasters, problem.error, problem.quantile)
    weights = []
    for first in range(0, len(errors), _ROWS_AT_ONCE):
        rows = errors[first : first + _ROWS_AT_ONCE].astype(np.float32).astype(pool.regrets.dtype)
        pool, learnt = jit_loop(learn_rows)(pool, any_batch, padded(rows, _ROWS_AT_ONCE), np.int32(len(rows)))
        weights.append(np.asarray(learnt, np.float32)[: len(rows)])
    return jax.device_get(pool), np.concatenate(weights)
