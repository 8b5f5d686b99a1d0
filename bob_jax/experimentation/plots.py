"""The plot of an experiment: means over the seeds, with error bars."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from bob_jax.core.validate import check_number
from bob_jax.errors import InputError
from bob_jax.experimentation.grid import ROUND
from bob_jax.experimentation.means import means
from bob_jax.io.messages import FilePath, counted, quote
from bob_jax.report.plots import blank_figure, draw_budget, plain, save, tidy
from bob_jax.report.styles import styles

_TEXT_WIDTH = 5.5
"""The width, in inches, of the text of a paper with one column."""

_LEAST_PANEL_WIDTH = 1.6
_LEAST_PANEL_HEIGHT = 1.2
_LONGEST_NAME = 16
"""A longer name in the legend or at a tick is wrapped."""

_FONT_SIZE = 8
_LETTERS_IN_AN_INCH = 15
_MOST_MARKERS = 16
"""The most points that a line shows with markers and error bars. A line with more gets a shaded band instead."""


def _looks_geometric(values: np.ndarray) -> bool:
    ordered = np.unique(values)
    return len(ordered) > 2 and ordered[0] > 0 and ordered[-1] - ordered[-2] > 3 * (ordered[1] - ordered[0])


def draw_means(axes: Axes, found: pd.DataFrame, x: str) -> None:
    """A line for each algorithm of `found`, which is what `means` gives. If `x` holds words, dots side by side."""
    looks = styles(found["algorithm"].unique())
    has_numbers = pd.api.types.is_numeric_dtype(found[x]) and not pd.api.types.is_bool_dtype(found[x])
    ticks = list(found[x].unique())
    for number, (name, look) in enumerate(looks.items()):
        rows = found[found["algorithm"] == name]
        if has_numbers:
            rows = rows.sort_values(x)
            places = rows[x].to_numpy()
        else:
            look |= {"linestyle": ""}
            places = np.array(list(map(ticks.index, rows[x]))) + 0.5 * (number + 0.5) / len(looks) - 0.25
        mean = rows["mean"]
        error = rows["standard_error"]
        if has_numbers and len(rows) > _MOST_MARKERS:
            look["marker"] = ""
            axes.plot(places, mean, label=plain(name), **look)
            axes.fill_between(places, mean - error, mean + error, color=look["color"], alpha=0.2, linewidth=0)
        else:
            axes.errorbar(places, mean, error, label=plain(name), markersize=4, capsize=2, **look)
    if not has_numbers:
        axes.set_xticks(range(len(ticks)), [textwrap.fill(plain(tick), _LONGEST_NAME) for tick in ticks])
    elif x != ROUND and _looks_geometric(found[x].to_numpy()):
        axes.set_xscale("log")
        if len(ticks) <= 8 and max(ticks) < 10**5:
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)


def _own_panels(count: int, size: Any, path: FilePath | None) -> list[Axes]:
    """The panels of a new figure, in as few rows as its width allows."""
    if size is not None and (
        np.shape(size) != (2,) or np.asarray(size).dtype.kind not in "iuf" or not 0 < min(size) <= max(size) < 100
    ):
        raise InputError(f"size must be a width and a height in inches, such as (3.3, 2.4), not {quote(size)}")
    width = _TEXT_WIDTH if size is None else size[0]
    rows = math.ceil(count / max(width // _LEAST_PANEL_WIDTH, 1))
    columns = math.ceil(count / rows)
    height = 0.5 + rows * min(0.85 * width / columns, 2.8) if size is None else size[1]
    least = rows * _LEAST_PANEL_HEIGHT
    if height < least:
        raise InputError(f"{counted(count, 'panel')} in {width:g} inches need a size that is at least {least:g} high")
    figure = blank_figure(path, (width, height))
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _given_panels(count: int, ax: Any, size: Any) -> list[Axes]:
    given = list(np.ravel(np.array(ax, object)))
    if size is not None:
        raise InputError("give either ax or size, since your axes already have their size")
    if len(given) != count or not all(isinstance(each, Axes) for each in given):
        raise InputError(
            f"ax must hold one of Matplotlib's Axes for each panel, and the plot has {counted(count, 'panel')}"
        )
    return given


def _readable(column: str) -> str:
    return plain(column.replace("_", " "))


def _fit_the_text(figure: Figure, legend: dict[str, Any]) -> None:
    """Size the text of a figure of our own for a paper, and put one `legend` above all panels."""
    letters = _LETTERS_IN_AN_INCH * figure.get_figwidth()
    first = figure.axes[0]
    layout: Any = first.get_gridspec()
    in_a_panel = int(0.8 * letters / layout.ncols)
    if len(figure.axes) > 1:
        figure.supxlabel(first.get_xlabel(), fontsize=_FONT_SIZE)
    in_the_height = int(0.7 * _LETTERS_IN_AN_INCH * figure.get_figheight())
    if layout.nrows > 1:
        figure.supylabel(textwrap.fill(first.get_ylabel().partition("\n")[0], in_the_height), fontsize=_FONT_SIZE)
    for axes in figure.axes:
        quantity, _, scale = axes.get_ylabel().partition("\n")  # A second line tells of this panel's scale.
        lines = textwrap.wrap(quantity, in_the_height) if axes is first and layout.nrows == 1 else []
        axes.set_ylabel("\n".join([*lines, *textwrap.wrap(scale, in_the_height // layout.nrows)]), fontsize=_FONT_SIZE)
        axes.set_xlabel(axes.get_xlabel() if len(figure.axes) == 1 else "", fontsize=_FONT_SIZE)
        axes.set_title(textwrap.fill(axes.get_title(), max(in_a_panel, 8)), fontsize=_FONT_SIZE)
        axes.tick_params(labelsize=_FONT_SIZE)
        if axes.get_xscale() == "linear" and not isinstance(axes.xaxis.get_major_locator(), FixedLocator):
            axes.locator_params(axis="x", nbins=in_a_panel // 7 + 1)
        elif sum(len(tick.get_text()) + 1 for tick in axes.get_xticklabels()) > in_a_panel:
            for tick in axes.get_xticklabels():
                tick.set(rotation=35, horizontalalignment="right", rotation_mode="anchor")
    columns = max(int(letters // (min(max(map(len, legend)), _LONGEST_NAME) + 7)), 1)
    names = [textwrap.fill(name, _LONGEST_NAME) for name in legend]
    figure.legend(legend.values(), names, loc="outside upper center", ncols=columns, fontsize=_FONT_SIZE, frameon=False)


def plot_means(
    frame: pd.DataFrame,
    x: str,
    y: str = "cost",
    *,
    panels: str | None = "environment",
    budget: float | None = None,
    path: FilePath | None = None,
    size: tuple[float, float] | None = None,
    ax: Any = None,
) -> Figure:
    """Plot each algorithm's mean over the seeds, with bars of one standard error.

    An algorithm has the same colour in every plot of this library. Rows that would be averaged but differ in more than
    their seed are refused. A point at which some run has failed is left out.

    Args:
        frame: What `experiment` gave, or some of its rows.
        x: A column: a name of the grid, "round" or "environment". Values that grow geometrically get a log scale.
        y: A column, or a formula of columns such as "cost / optimum". It is worked out for each row before the mean.
        panels: The column each of whose values gets a panel, or None for one panel.
        budget: Draw a line at this height, for a `y` such as "excess". If the line would be too close to 0 to see, the
            scale is logarithmic beyond the budget.
        path: Where to save it, as png, svg, pdf or jpg. Without one, the figure is pyplot's.
        size: The width and height in inches. The default is 5.5 wide, for a paper with one column; pass (3.3, 2.4) for
            one column of two. Panels that do not fit side by side go into further rows.
        ax: Your own Matplotlib axes to draw on, or a list with one for each panel. The first gets the legend.

    Returns:
        The matplotlib figure.

    Example:
        >>> rows = {"algorithm": "bob", "environment": "mine", "seed": [0, 1], "switch_cost": 1.0, "cost": [2.0, 4.0]}
        >>> plot_means(pd.DataFrame(rows), x="switch_cost").axes[0].lines[0].get_ydata().tolist()
        [3.0]
    """
    if budget is not None:
        check_number("budget", budget)
    panels = None if panels == x else panels
    found = means(frame, ["algorithm", x, *([] if panels is None else [panels])], y)
    styles(found["algorithm"].unique())  # New names get their colours together, whichever panel they are in.
    parts: list[tuple[Any, pd.DataFrame]] = [(None, found)]
    if panels is not None:
        parts = list(found.groupby(panels, sort=False, dropna=False))
    every = _own_panels(len(parts), size, path) if ax is None else _given_panels(len(parts), ax, size)
    legend: dict[str, Any] = {}
    for axes, (value, part) in zip(every, parts, strict=True):
        draw_means(axes, part, x)
        axes.set(xlabel=_readable(x), ylabel=_readable(y))
        if budget is not None:
            draw_budget(axes, budget, name="budget")
        if panels is not None:
            axes.set_title(plain(value) if panels == "environment" else f"{_readable(panels)} = {plain(value)}")
        tidy(axes)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure: Any = every[0].get_figure(root=True)
    if ax is None:
        _fit_the_text(figure, legend)
    else:
        every[0].legend(legend.values(), legend, fontsize="small")
    return save(figure, path, dpi=200)
