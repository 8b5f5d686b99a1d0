"""Scales forecasts from the user's units to a blender's, and runs the blender. Batch and live runs share this."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from bob_jax import blend
from bob_jax.api.forecasts.baselines import baseline_forecasts, baseline_weights, middle_values
from bob_jax.api.forecasts.blocks import ScaledRows, Schedule, play_blocks
from bob_jax.api.forecasts.timing import RoundsOfRows
from bob_jax.api.names import Maker
from bob_jax.api.tables.scale import row_extremes
from bob_jax.blend.algorithms import Baseline, BaselineChoice, BobBlender
from bob_jax.blend.problem import Blender, BlendState, Forecasting
from bob_jax.blend.series import SeriesTerms
from bob_jax.combiners.bob import LARGEST_BUDGET
from bob_jax.core.module import replaced
from bob_jax.core.validate import check_number
from bob_jax.errors import InputError

_FARTHEST_TRUTH = 1e15
"""A truth is clipped to this distance from its row's centre, in the blenders' unit, so its square fits float32."""


def forecasting_problem(
    count: int, error: str, quantile: float | None, batch: int, delay: int, bound: float | None
) -> Forecasting:
    """Check the user's keywords and build the `Forecasting` problem. `quantile` and `bound` may be None."""
    if (quantile is None) == (error == "pinball"):
        raise InputError("--error pinball and --quantile go together")
    if bound is not None and error != "squared":
        raise InputError("only --error squared needs --error-bound")
    check_number("the error bound", bound or 0)
    check_number("the quantile", quantile or 0)
    quantile = 0.5 if quantile is None else float(quantile)
    return Forecasting(count, error=error, quantile=quantile, batch=batch, delay=delay, error_bound=bound)


def spreads(values: np.ndarray) -> np.ndarray:
    """How far apart the forecasts of each row are."""
    least, most = row_extremes(values)
    return most - least


def least_losses(problem: Forecasting, values: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """The loss of the best blend of each row's forecasts [rows], had its truth been known."""
    return problem.loss(np.clip(truths, *row_extremes(values)) - truths)


def loss_ranges(values: np.ndarray, problem: Forecasting, rounds: RoundsOfRows, error_bounds: Any) -> np.ndarray:
    """For each round, the most by which two blends' losses can differ. `error_bounds` is [S] or None."""
    by_row = replaced(problem, error_bound=None if error_bounds is None else error_bounds[rounds.series])
    return rounds.sums(by_row._loss_range(spreads(values)))


def unit_for(amounts: Any) -> np.ndarray:
    """The least power of two above each of the `amounts`; 1 for an amount of 0."""
    _, exponents = np.frexp(amounts)
    return 2.0**exponents


@dataclass(frozen=True)
class Blending:
    """A forecasting problem, with the budget, unit and error bound of each of S series, in the user's units."""

    problem: Forecasting
    baseline: BaselineChoice
    tolerance: float
    budgets: np.ndarray  # [S]
    units: np.ndarray  # [S], of the forecasts as blenders see them: powers of two
    error_bounds: np.ndarray | None  # [S]

    @property
    def loss_units(self) -> np.ndarray:
        return self.units**2 if self.problem.error == "squared" else self.units

    @property
    def terms(self) -> SeriesTerms:
        """The budgets and the error bounds of the series, in the units that blenders see."""
        budgets = np.minimum(self.budgets / self.loss_units, LARGEST_BUDGET)
        bounds = None if self.error_bounds is None else self.error_bounds / self.units
        return jax.tree.map(lambda each: each.astype(jax.numpy.result_type(float)), SeriesTerms(budgets, bounds))  # type: ignore[arg-type]

    @property
    def scaled(self) -> Forecasting:
        """The problem as the first series' blender sees it."""
        bound = None if self.error_bounds is None else float(self.error_bounds[0] / self.units[0])
        return replaced(self.problem, error_bound=bound)

    def for_series(self, count: int) -> Self:
        """Return a copy for `count` series, each with the budget, unit and error bound of the first series."""
        bounds = None if self.error_bounds is None else np.full(count, self.error_bounds[0])
        budgets = np.full(count, self.budgets[0])
        return replace(self, budgets=budgets, units=np.full(count, self.units[0]), error_bounds=bounds)

    def bob(self, strict: bool = False) -> Blender:
        budget = float(self.budgets[0] / self.loss_units[0])
        return blend.bob(self.scaled, budget=budget, baseline=self.baseline, tolerance=self.tolerance, strict=strict)

    def makers(self) -> dict[str, Maker]:
        return {
            "baseline": lambda _: Baseline.of(self.scaled, self.baseline),
            "bob": lambda _: self.bob(),
            "bob-strict": lambda _: self.bob(strict=True),
            "mean": lambda _: blend.Mean(self.scaled),
            "median": lambda _: blend.Median(self.scaled),
            "mlpol": lambda _: blend.MLpol(self.scaled),
            "boa": lambda _: blend.BOA(self.scaled),
        }

    def weights(
        self,
        blender: Blender,
        values: np.ndarray,
        truths: np.ndarray,
        *,
        schedule: Schedule,
        prior: np.ndarray | None,
        states: BlendState | None = None,
        bar: str | None = None,
    ) -> tuple[np.ndarray, Any]:
        """Play a blender on each series. It sees the rows as offsets from a centre, in the unit of their series.

        Args:
            blender: One of those that `makers` build.
            values: The forecasts [rows, N].
            truths: Their truths [rows].
            schedule: The rounds in which the rows are played.
            prior: The weights learnt from all series by each row's issue time [rows, N]. Only `bob` uses them.
            states: The states [S] from which the series continue, if they have begun already.
            bar: The label of a progress bar, if one is wanted.

        Returns:
            The weights [rows, N] in float64, and the `states` after these rows.
        """
        is_bob = isinstance(blender, BobBlender)
        units = self.units[schedule.rounds.series]
        centre = baseline_forecasts(values, self.baseline) if is_bob else middle_values(values)
        scaled = ScaledRows(
            forecasts=((values - centre[:, None]) / units[:, None]).astype(np.float32),
            truths=np.clip((truths - centre) / units, -_FARTHEST_TRUTH, _FARTHEST_TRUTH),
            prior=prior if is_bob else None,
        )
        portions, states = play_blocks(blender, self.terms, scaled, schedule, states=states, bar=bar)
        total = portions.baseline + portions.forecasters.sum(1, keepdims=True)
        return portions.weights(baseline_weights(values, self.baseline)) / total, states
