"""Which columns are forecasters, judging by their names and by their numbers."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.messages import listing, quote
from bob_jax.io.tables.codes import CODES
from bob_jax.io.tables.record import Table
from bob_jax.io.where import conditions_of

_ERROR = re.compile(r"(.*[\W_])?(resid(ual)?|err(or)?)s?", re.I)
_DESCRIPTION = re.compile(
    r"(.*[\W_])?(id|no|nr|nbr|num|number|code|index|idx|fold|split|window)"
    r"|store|shop|item|sku|product|dept|department|site|station|sensor|meter|region|zone|location|series|group|category"
    r"|class|cluster|version|run|seed|promo|holiday|weekday|dow|is[\W_].+",
    re.I,
)
_ROWS_FITTED = 200
_LEAST_DISTINCT_ERRORS = 12
"""`_refuse_leaks` skips a forecaster with fewer distinct errors, since its fit could then match a column by chance."""


def _is_whole(column: np.ndarray) -> bool:
    return not np.nan_to_num(column % 1).any()


def _horizon_notes(table: Table, left_out: Iterable[str]) -> list[str]:
    """Warn that a column of forecast horizons does not control when truths are used.

    The note is given only if the table has no issue times, and the column is among those `left_out`, is used by
    --where, or names the series.
    """
    if table.row_keys.issued is not None:
        return []
    picking = [str(condition.column) for condition in conditions_of(table.said.where)]
    return [
        f"{quote(name)} does not set when truths are used. If rows were forecast further ahead, the figures look too "
        "good: pass --issued-column, or --batch and --delay."
        for name in list(filter(cells.HORIZON_NAME.fullmatch, [*left_out, *picking, *table.row_keys.series]))[:1]
    ]


def _kind_by_name(table: Table, column: int) -> str | None:
    """Return the reason for leaving a column out, if its name shows that it is not a forecaster; otherwise None."""
    name = table.names[column]
    if cells.describes_a_forecast(name, (*table.names, str(table.said.truth_column))):
        return "ends of intervals, or parameters"
    if _ERROR.fullmatch(name):
        return "errors of forecasts"
    describes = len(name) > 1 and (_DESCRIPTION.fullmatch(name) or cells.is_time_name(name))
    if (describes or cells.HORIZON_NAME.fullmatch(name)) and _is_whole(table.values[:, column]):
        return "describing the rows"
    return None


def _lie_apart(table: Table, kept: list[int], truths: np.ndarray) -> list[int]:
    """Return those of the columns `kept` whose numbers do not look like forecasts.

    Such a column misses the truths by far. It also lies on another scale than they do, or repeats a few whole numbers
    as labels would.
    """
    values = pd.DataFrame(table.values[:, kept], columns=kept)
    known = pd.Series(truths)
    spread = (known - known.groupby(table.row_keys.numbered_series()[0]).transform("median")).abs().mean()
    if not spread:  # Truths that never vary set no scale.
        return []
    errors = values.sub(known, axis=0).abs()
    misses = errors.quantile(0.2)  # A column misses by this much in 80% of the rows.
    ratios = values.div(known.replace(0, known.abs().mean()), axis=0).abs()
    misses_by_far = misses > max(5 * errors.median().min(), spread)
    apart = []
    for column in misses.index[misses_by_far & ~values.median().isin(CODES)]:  # Codes are refused.
        held = values[column]
        are_labels = _is_whole(held) and 1 < held.nunique() <= len(held) / 2 and misses[column] > 5 * spread
        is_off_scale = ratios[column].quantile(0.2) > 5 or ratios[column].quantile(0.8) < 0.2
        is_around_zero = held.quantile(0.2) < 0 < held.quantile(0.8) < known.min()  # as a seasonal component is
        if are_labels or is_off_scale or is_around_zero:
            apart.append(column)
    return apart


def _misfits(values: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """Return the median absolute residual of each column's least-squares fit on a constant and the `terms`."""
    basis = np.column_stack([np.ones(len(values)), *terms])
    basis /= np.abs(basis).max(0) + np.finfo(float).tiny
    return np.median(np.abs(values - basis @ np.linalg.lstsq(basis, values)[0]), axis=0)


def _refuse_leaks(names: list[str], values: np.ndarray, all_truths: np.ndarray) -> None:
    """Refuse a column that leaks the truth, as a column of errors or residuals does.

    Such a column can be computed from the truth and another column together, but from neither of the two alone.
    """
    for column, name in enumerate(names):
        rows = np.flatnonzero(np.isfinite(values[:, column] + all_truths))
        rows = rows[:: len(rows) // _ROWS_FITTED + 1]
        sample = np.where(np.isnan(values[rows]).any(0), 0, values[rows])  # A function of the two would have no gaps.
        forecasts = sample[:, column]
        truths = all_truths[rows]
        errors = forecasts - truths
        if len(np.unique(errors.astype(np.float32))) < _LEAST_DISTINCT_ERRORS:
            continue
        of_truths, of_forecasts = errors / np.where([truths, forecasts], [truths, forecasts], np.inf)
        terms = [truths, forecasts, np.abs(errors), errors**2, of_truths, np.abs(of_truths), of_forecasts]
        by_either = np.minimum(_misfits(sample, truths), _misfits(sample, forecasts, forecasts**2))
        leaks = by_either > 100 * _misfits(sample, *terms) + 1e-6 * np.abs(sample).mean(0)
        if leaks.any():
            raise InputError(
                f"column {quote(names[leaks.argmax()])} can be worked out from the truth and {quote(name)}, so one of "
                "the two is no forecast but an error or a residual; name the forecasters with --columns"
            )


def forecaster_columns(table: Table, truths: np.ndarray, baseline: Any = None) -> tuple[list[int], list[str]]:
    """The columns of `table`, which lacks the truth, that are forecasters; and notes on the others.

    A column that the user has made the `baseline`, by its name or its position, is trusted on any scale.
    """
    if table.said.columns is not None:
        return list(range(len(table.names))), _horizon_notes(table, left_out=[])
    kinds = pd.Series([_kind_by_name(table, column) for column in range(len(table.names))], dtype=object)
    if kinds.notna().all():
        raise InputError(f"none of {listing(table.names)} looks like a forecast; name the forecasters with --columns")
    kept = kinds.index[kinds.isna()].tolist()
    for column in _lie_apart(table, kept, truths):
        if baseline not in (table.names[column], kept.index(column)):
            kinds[column] = "lying on another scale than the truth"
    names = pd.Series(table.names)
    kept = kinds.index[kinds.isna()].tolist()
    _refuse_leaks(names[kept].tolist(), table.values[:, kept], truths)
    notes = [f"Left out as {kind}: {listing(list(some))}; --columns picks any." for kind, some in names.groupby(kinds)]
    return kept, notes + _horizon_notes(table, left_out=names.drop(kept))
