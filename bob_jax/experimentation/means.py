"""The means of an experiment over its seeds, with their standard errors, and the table of them."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.experimentation.grid import ERROR, NOTED_LABELS, ROUND
from bob_jax.io.messages import listing, quote

_FORMS = {"markdown": "pipe", "latex": "latex_booktabs"}


def _values(frame: pd.DataFrame, y: str) -> pd.Series:
    try:
        return (frame[y] if y in frame else frame.eval(y)).astype(float)
    except Exception:
        raise InputError(f"{quote(y)} is no formula of numbers in the columns {listing(list(frame))}") from None


def _labels(frame: pd.DataFrame, y: str) -> list[str]:
    """The columns that identify a row's run, apart from the seed: those of the grid, and any that hold strings.

    `experiment` lists its label columns in the frame's `attrs`. A frame that was read from a file lacks that list, so
    the columns before "cost" are used.
    """
    names = list(frame)
    own = frame.attrs.get(NOTED_LABELS, names[: names.index("cost")] if "cost" in names else ())
    holds_words = set(frame.select_dtypes(exclude=["number", "bool"])) - {ERROR}
    return [name for name in names if name not in ("seed", y) and (name in own or name in holds_words)]


def _check_only_seeds_differ(frame: pd.DataFrame, by: list[str], y: str) -> None:
    """Refuse to average rows that differ in more than their seed, since that mean would be about the wrong thing."""
    is_repeated = "seed" in frame and frame.duplicated([*by, "seed"]).any()
    groups = frame.groupby(by, dropna=False)
    varying = [name for name in _labels(frame, y) if name not in by and groups[name].nunique(dropna=False).max() > 1]
    if varying:
        raise InputError(
            f"rows that would be averaged differ in {quote(varying[0])}; keep those of one value, or give each a panel "
            "with panels="
        )
    if is_repeated:
        raise InputError("rows with one seed are repeated; keep one of each, or tell them apart with a column of words")


def means(frame: pd.DataFrame, by: Sequence[str], y: str) -> pd.DataFrame:
    """For each combination of the columns `by`: the `mean` of `y` over the seeds, and its `standard_error`.

    Both are NaN where a run has failed, since a mean of the runs that are left would flatter the algorithm.
    """
    for name in by:
        if name not in list(frame):
            raise InputError(f"there is no column {quote(name)}; the frame has {listing(list(frame))}")
    by = list(dict.fromkeys(by))
    frame = frame.reset_index(drop=True)
    _check_only_seeds_differ(frame, by, y)
    values = _values(frame, y)
    has_failed = frame[ERROR].notna() & values.isna() if ERROR in frame else False
    if frame.empty or not (np.isfinite(values) | has_failed).all():
        advice = "; a metric of the whole run stands only in the rows of the last round" if ROUND in frame else ""
        if np.isinf(values).any():
            advice = "; it is infinite in some, as a ratio is where it divides by 0"
        raise InputError(f"{quote(y)} must be finite in every row, and there must be a row{advice}")
    groups = values.groupby([frame[name] for name in by], sort=False, dropna=False)
    found = groups.agg(mean="mean", standard_error="sem")
    found.loc[(groups.count() < groups.size()).to_numpy()] = np.nan
    return found.reset_index()


def _cell(mean: float, error: float) -> str:
    """Format a mean and its standard error, both rounded to the second significant digit of the error."""
    if math.isnan(mean):
        return "failed"
    if not error > 1e-7 * abs(mean):
        return f"{mean:.5g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"


def tabulate_means(
    frame: pd.DataFrame,
    y: str = "cost",
    *,
    columns: str = "algorithm",
    form: Literal["frame", "markdown", "latex"] = "frame",
) -> Any:
    """Give the mean over the seeds and its standard error, for each algorithm, environment and point of the grid.

    Where some run has failed, there is no mean. With one seed there is no standard error.

    Args:
        frame: What `experiment` gave, or some of its rows.
        y: A column, or a formula of columns such as "cost / optimum". It is worked out for each row before the mean.
        columns: In Markdown and LaTeX, each value of this column gets a column of the table.
        form: "frame", "markdown", or "latex", which needs the package booktabs.

    Returns:
        A DataFrame with the columns `mean` and `standard_error`, or the text of a table with cells such as 3.0 ± 1.0.

    Example:
        >>> rows = {"algorithm": "bob", "environment": "mine", "seed": [0, 1], "cost": [2.0, 4.0]}
        >>> print(tabulate_means(pd.DataFrame(rows), form="markdown"))
        | environment   | bob       |
        |:--------------|:----------|
        | mine          | 3.0 ± 1.0 |
    """
    if form not in ("frame", *_FORMS):
        raise InputError(f'form must be "frame", "markdown" or "latex", not {quote(form)}')
    labels = _labels(frame, y)
    found = means(frame, [*labels, columns], y)
    if form == "frame":
        return found
    from tabulate import tabulate

    cells: dict[tuple[Any, ...], dict[str, str]] = {}
    others = [name for name in labels if name != columns]
    for row in found.to_dict("records"):
        line = cells.setdefault(tuple(row[name] for name in others), {name: str(row[name]) for name in others})
        line[str(row[columns])] = _cell(row["mean"], row["standard_error"])
    text = tabulate(cells.values(), "keys", _FORMS[form], disable_numparse=True)
    return text.replace("±", r"$\pm$") if form == "latex" else text
