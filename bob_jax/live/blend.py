"""`LiveBlend`: the blending `bob`, a few rows at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bob_jax._xla.programs import cpu_by_default
from bob_jax.api.comparison import labelled
from bob_jax.api.forecasts import notes
from bob_jax.api.forecasts.baselines import baseline_name, baseline_weights, blended, find_baseline
from bob_jax.api.forecasts.blending import Blending, forecasting_problem, unit_for
from bob_jax.api.forecasts.runs import blend_path
from bob_jax.api.forecasts.table import Forecasts
from bob_jax.core.validate import check_number, check_tolerance
from bob_jax.errors import InputError
from bob_jax.io.grid import name_of, several
from bob_jax.io.messages import FilePath, counted
from bob_jax.io.tables.keys import RowKeys
from bob_jax.io.tables.record import Table
from bob_jax.live.blend_rows import BlendRows
from bob_jax.live.blend_snapshot import BlendSnapshot
from bob_jax.live.blend_totals import LiveBlending
from bob_jax.live.inputs import as_live_forecasts, option_names
from bob_jax.live.live_run import LiveRun
from bob_jax.live.new_rows import InputOptions
from bob_jax.live.state_file import read_state
from bob_jax.live.totals import best_fixed
from bob_jax.report.outcomes import ON_EVERY_RUN, Outcome, holds_with_clipping
from bob_jax.report.result import Result


def _outcome(cost: float, forecasts: Forecasts, blending: Blending, weights: np.ndarray) -> Outcome:
    """Build an outcome with the total `cost`, whose rows are the `forecasts` blended with `weights` [rows, N]."""
    path = blend_path(forecasts, blending, weights, coming=np.arange(0))
    return Outcome(
        cost=cost,
        costs=path.costs,
        choices=labelled(path.choices, forecasts.table.names),
        path_costs=path.costs,
        standard_error=0.0,
        forecasts=path.details["forecasts"],
        weights=path.details["weights"],
    )


class LiveBlend(LiveRun):
    """Blends each row of forecasts as it arrives, and learns from the row once its actual value (truth) arrives.

    It scores the blended forecasts that it returned, and keeps the budget for those. If the truths arrive on the
    schedule that `batch` and `delay` state, its forecasts equal those of `run_blend`.

    Args:
        forecasters: Their names, or their number.
        truth: The name of the column of truths.
        budget: How far the total loss may pass the baseline's, in each series. A few times the spread of a batch's
            forecasts is enough.
        error: The loss: "absolute", "squared" or "pinball".
        quantile: For pinball loss, the quantile that is forecast.
        batch: How many rows are decided together, and then revealed together.
        delay: How many batches late the truth comes.
        baseline: A forecaster, "mean" or "median". By default the first; the mean stands in where it is missing.
        tolerance: Each row the budget grows by this share of the absolute value of what the baseline paid.
        error_bound: How far the baseline can be from the truth. It is required for squared loss.
        strict: Run `bob-strict`.
        series_column: The column or columns that name each row's series. `unique_id` beside `ds` needs no naming.
        issued_column: The column that says when each forecast was issued. `cutoff` beside `ds` needs no naming.

    Example:
        >>> live = LiveBlend(["low", "high"], "actual", budget=20)
        >>> for _ in range(100):
        ...     forecast = live.update({"low": 9, "high": 13})  # Ask,
        ...     _ = live.update({"low": 9, "high": 13, "actual": 10})  # and send the row again once its truth is known.
        >>> round(forecast[0]), live.rounds
        (10, 100)
    """

    _kind = "blend"
    _snapshot: BlendSnapshot

    @cpu_by_default
    def __init__(
        self,
        forecasters: int | Sequence[Any],
        truth: str,
        *,
        budget: float,
        error: str = "absolute",
        quantile: float | None = None,
        batch: int = 1,
        delay: int = 0,
        baseline: str | int | None = None,
        tolerance: float = 0.0,
        error_bound: float | None = None,
        strict: bool = False,
        series_column: Sequence[str] | str | None = None,
        issued_column: str | None = None,
    ) -> None:
        names = option_names(forecasters)
        self._forecasters = names
        self._columns = option_names([*names, truth])
        check_number("the budget", budget)
        check_tolerance(tolerance)
        problem = forecasting_problem(len(names), error, quantile, batch, delay, error_bound)
        option = find_baseline(names, baseline)
        if error == "squared" and error_bound is None:
            raise InputError("live squared loss needs --error-bound, since later rows are not known yet")
        blending = LiveBlending(
            problem,
            option,
            float(tolerance),
            budgets=np.array([budget], float),
            units=unit_for([(max(budget, 0) / batch) ** (0.5 if error == "squared" else 1)]),
            error_bounds=None if error_bound is None else np.array([error_bound], float),
            strict=strict,
        )
        self._settings = {
            "forecasters": list(names),
            "truth": name_of(truth),
            "budget": float(budget),
            "error": error,
            "quantile": None if quantile is None else float(quantile),
            "batch": int(batch),
            "delay": int(delay),
            "baseline": baseline_name(names, option),
            "tolerance": float(tolerance),
            "error_bound": None if error_bound is None else float(error_bound),
            "strict": bool(strict),
            "series_column": list(map(name_of, several(series_column, ()))) or None,
            "issued_column": None if issued_column is None else name_of(issued_column),
        }
        self._snapshot = BlendSnapshot.opening(blending)

    @property
    def weights(self) -> pd.Series:
        """The weights with which the last row was blended."""
        return pd.Series(self._totals["weights"], list(self._forecasters))

    def _forecasts(self, rows: BlendRows) -> Forecasts:
        layout = self._snapshot.layout
        keys = None
        if layout is not None:
            labels = pd.DataFrame(
                [layout.labels[each] for each in rows.series], columns=layout.series_columns, dtype=object
            )
            keys = RowKeys(labels, rows.keys, rows.issued, rows.issued_text, layout.issued_column, rows.waits)
        times = rows.written_times() if layout is None else rows.time.tolist()
        time_name = self._snapshot.time_name or "time"
        table = Table(rows.forecasts, self._forecasters, times, time_name, has_absences=True, keys=keys)
        return Forecasts(table, truths=rows.truths, truth_name=self._columns[-1])

    def _asked_rows(self) -> BlendRows:
        """The rows that wait for their truth, in the order in which they first came."""
        rows = self._snapshot.waiting[self._snapshot.waiting.is_asked]
        return rows[np.argsort(rows.sent, kind="stable")]

    def _next_forecasts(self) -> list[float]:
        rows = self._asked_rows()
        return blended(rows.forecasts, rows.given, self._snapshot.blending.baseline).tolist()

    def update(
        self, rows: Any, *, append: bool = False, date_order: str | None = None, missing: Any = None
    ) -> list[float]:
        """Take one row of forecasts or several. Bad input or an interruption changes nothing.

        Args:
            rows: As for `Live.update`; in an array the truth comes last. A row may come without its truth, and then
                again with it, until a later row of its series has had one. Rows of series need their times.
            append: Count every row, whatever its time.
            date_order: "dmy" or "mdy", for dates such as 01/02/2024.
            missing: A code such as −999 that stands for no value, or a list of them; "none" if there is none.

        Returns:
            The blended forecast for each row that still waits for its truth, in the order in which they first came.
            `result().settings["next_rows"]` names those rows.
        """
        reading = {name: self._settings[name] for name in ("series_column", "issued_column")}
        table = as_live_forecasts(rows, self._columns, date_order=date_order, missing=missing, **reading)
        self._take_in(table, InputOptions(append=append))
        return self._next_forecasts()

    def result(self) -> Result:
        """Totals since the first row, and the rows that the last `update` brought or completed.

        Returns:
            A report to print or to write.
        """
        snapshot = self._snapshot
        intake = snapshot.last_intake
        totals = self._totals
        forecasts = self._forecasts(intake.rows[intake.is_fresh])
        asked = self._forecasts(self._asked_rows())
        settings = {
            "best_mix": None,
            **notes.shown(snapshot.blending, forecasts),
            "time_column": snapshot.time_name,
            "new_rounds": len(forecasts.truths),
            "revised_rows": intake.num_revised,
            "late_rows": intake.num_late,
            "clipped": totals["clipped"],
            "weights": self.weights.to_dict() if len(snapshot.blending.budgets) == 1 else None,
            "next_rows": asked.key_frame(totals["rows"] - len(asked.truths)).to_dict("records"),
        }
        identities = forecasts.key_frame(totals["rows"] - len(forecasts.truths))
        return Result(
            problem="blend",
            rounds=self.rounds,
            optimum=totals["optimum"],
            best_fixed=best_fixed(totals["columns"]),
            algorithms=self._outcomes(forecasts, our_weights=snapshot.last_weights[intake.is_fresh]),
            settings=settings,
            notes=self._notes(forecasts),
            inputs=identities.assign(**{forecasts.truth_name: forecasts.truths}),
        )

    def _outcomes(self, forecasts: Forecasts, our_weights: np.ndarray) -> dict[str, Outcome]:
        """The baseline's outcome and ours, with the rows of `forecasts`."""
        snapshot = self._snapshot
        totals = self._totals
        blending = snapshot.blending
        their_weights = baseline_weights(forecasts.table.values, blending.baseline)
        labels = [] if snapshot.layout is None else snapshot.layout.labels
        ours = replace(
            _outcome(totals["cost"], forecasts, blending, our_weights),
            budget=float(blending.budgets.sum()),
            tolerance=blending.tolerance,
            holds=holds_with_clipping(ON_EVERY_RUN, totals["clipped"]),
            worst_excess=totals["worst_excess"],
            worst_series=notes.worst_series(labels, snapshot.current.series.worst_excess, blending.budgets),
            next_forecasts=self._next_forecasts(),
        )
        return {
            "baseline": _outcome(totals["baseline_cost"], forecasts, blending, their_weights),
            self._algorithm: ours,
        }

    def _notes(self, forecasts: Forecasts) -> tuple[str, ...]:
        snapshot = self._snapshot
        problem = snapshot.blending.problem
        said = [
            *snapshot.last_intake.notes,
            f"Took in {counted(len(forecasts.truths), 'new or completed row')}.",
            "A row that came before its truth is scored by the answer that it got then.",
            *notes.timing_and_gaps(forecasts, snapshot.blending),
        ]
        ahead = np.bincount(self._asked_rows().series).max(initial=0)
        if ahead > problem.batch * (problem.delay + 1) and not snapshot.blending.has_issue_times:
            said.append(
                f"{ahead:,} rows of one series are forecast ahead. The budget covers them, but bob learns as --batch "
                "and --delay say, and would do better in a new state in which those say so."
            )
        return (*said, *notes.clipping_notes(self._totals["clipped"]))

    @classmethod
    def load(cls, path: FilePath) -> "LiveBlend":
        """Open a state that `save` or `--state` wrote.

        Args:
            path: The file.

        Returns:
            A `LiveBlend` that continues from the saved state.
        """
        state = read_state(path, cls._kind)
        return cls._from_state(state, arguments=state["settings"], path=path)
