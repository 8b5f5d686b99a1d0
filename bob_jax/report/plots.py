"""The plots of a report, and what all plots share."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bob_jax.analysis.intervals import Interval
from bob_jax.errors import InputError
from bob_jax.io.messages import FilePath, label
from bob_jax.io.output import atomic_write
from bob_jax.report.outcomes import CurveData, ResultData
from bob_jax.report.styles import BLUE, COLOURS, styles
from bob_jax.report.text import printable

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
POINTS = 2000
"""The greatest number of points that a line is drawn through."""

_BAND_COLOURS = (BLUE, *COLOURS[:5])
_BAND_STEPS = 300
_LEAST_SHARE_OF_AXIS = 0.15
"""A budget that takes less of a linear axis is hard to see."""


def line_styles(names: Iterable[str], *, marker: str = "") -> dict[str, dict[str, Any]]:
    """Return the `styles` of `names`, all with the same `marker`.

    The baseline's line is wide and drawn behind the others, so that it stays visible where another line overlaps it.
    """
    looks = {name: look | {"marker": marker} for name, look in styles(names).items()}
    if "baseline" in looks:
        looks["baseline"] |= {"alpha": 0.6, "linewidth": 5, "zorder": 1.9}
    return looks


def plain(name: object) -> str:
    """Escape a user's text, so that Matplotlib neither reads it as mathematics nor hides it from a legend."""
    text = printable(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def plot_format(path: FilePath) -> str:
    suffix = os.path.splitext(path)[1][1:].lower() or "png"
    if suffix not in FORMATS:
        raise InputError(f"{label(path)}: a plot's name must end in one of {', '.join(FORMATS)}")
    return suffix


def blank_figure(path: FilePath | None, size: tuple[float, float]) -> Figure:
    """Create a figure of this `size` in inches. If there is no `path` to save it to, pyplot manages the figure."""
    if path is not None:
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def new_figure(path: FilePath | None, panels: int, *, stacked: bool = False) -> tuple[Figure, list[Axes]]:
    """Panels side by side, or `stacked` over one x axis."""
    figure = blank_figure(path, size=(10, 0.6 + 2.2 * panels) if stacked else (5.6 * panels, 4))
    rows_and_columns = (panels, 1) if stacked else (1, panels)
    return figure, list(figure.subplots(*rows_and_columns, sharex=stacked, squeeze=False).flat)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)


def save(figure: Figure, path: FilePath | None, dpi: int = 130) -> Figure:
    """Write `figure` to `path`, if there is one. A PDF gets TrueType fonts, since publishers refuse those of Type 3."""
    if path is not None:
        suffix = plot_format(path)
        with atomic_write(path) as file, warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
            warnings.simplefilter("ignore", UserWarning)  # Matplotlib gives one for each letter that its font lacks.
            figure.savefig(file, format=suffix, dpi=dpi)
    return figure


def finish(figure: Figure, path: FilePath | None, dpi: int = 130) -> Figure:
    """Give each panel its legend, and `save` the figure."""
    for axes in figure.axes:
        tidy(axes)
        if axes.get_legend_handles_labels()[1] and not axes.get_legend():
            axes.legend(fontsize="small", framealpha=0.85)
    return save(figure, path, dpi)


def draw_budget(axes: Axes, allowed: ArrayLike, *, name: str, places: ArrayLike = ()) -> None:
    """The `allowed` excess as a line: one number, or one for each of the `places`. Call it after the curves are drawn.

    If that line could not be told from 0, the axis is linear up to it, and logarithmic beyond it.
    """
    line: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.5, "label": name}
    shade: dict[str, Any] = {"color": BLUE, "alpha": 0.08, "linewidth": 0}
    heights = np.asarray(allowed, float)
    if heights.ndim:
        axes.plot(places, heights, **line)
        axes.fill_between(places, 0, heights, **shade)
    else:
        axes.axhline(heights.item(), **line)
        axes.axhspan(0, heights.item(), **shade)
    size = np.abs(heights).max()
    low, high = axes.dataLim.intervaly
    if not 0 < size < _LEAST_SHARE_OF_AXIS * (high - low):
        return
    decades = np.log10(max(high, -low) / size)
    axes.set_yscale("symlog", linthresh=size, linscale=max(decades / 2, 0.5))
    exponents = np.arange(np.floor(np.log10(size)), np.log10(size) + decades, np.ceil(decades / 5))
    beyond = np.outer(10**exponents, [1, 3] if decades < 2.5 else [1]).ravel()
    beyond = beyond[beyond >= 2 * size]
    ticks = [tick for tick in (*-beyond, -size, 0, size, *beyond) if low <= tick <= high]
    axes.set_yticks(ticks, [f"{tick:,.0f}" if abs(tick) >= 1000 else f"{tick:.4g}" for tick in ticks])
    axes.set_yticks([], minor=True)
    axes.autoscale(axis="y")
    axes.set_ylabel(f"{axes.get_ylabel()}\n(log scale beyond the budget)")


def _skipped(result: ResultData) -> int:
    """The number of rounds before the result's first row: those of a warm-up, or of earlier live updates."""
    return result.settings.get("warmup", 0) + result.rounds - result.settings.get("new_rounds", result.rounds)


def _running_cost(axes: Axes, result: ResultData) -> None:
    shown = np.unique(np.linspace(0, len(result.inputs), POINTS).astype(int))
    baseline = result.algorithms.get("baseline")
    theirs = baseline.costs if baseline else np.zeros(1)
    for name, style in line_styles(result.algorithms).items():
        running = np.append([0], np.cumsum(result[name].costs - theirs))
        axes.plot(shown + _skipped(result), result.sign * running[shown], label=plain(result._title(name)), **style)
    units = "" if result.problem == "paging" else " (input's units)"
    axes.set(xlabel="round", ylabel=f"{result.measure} so far{', less the baseline’s' if baseline else ''}{units}")
    bob = result._bob
    if baseline and bob and not _skipped(result):
        allowed = (bob.budget or 0) + (bob.tolerance or 0) * np.append([0], np.cumsum(np.abs(theirs)))
        name = "budget and tolerance" if bob.tolerance else "budget"
        draw_budget(axes, result.sign * allowed[shown], name=name, places=shown)


def _intervals(axes: Axes, result: ResultData) -> None:
    for name, style in line_styles(result.algorithms, marker=".").items():
        intervals = pd.DataFrame(result[name].intervals, columns=Interval._fields, dtype=float)
        positive = intervals.where(intervals > 0)
        axes.plot(positive["length"], positive["regret"], label=plain(name), **style)
        if name == "bob":
            axes.plot(positive["length"], positive["bound"], color="black", ls=":", lw=1, label="proved for bob")
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="length of the interval (rounds)",
        ylabel=f"worst regret, where positive ({'misses' if result.problem == 'paging' else 'input’s units'})",
    )


def band_starts(rounds: int) -> np.ndarray:
    """The first round of each stretch that `draw_bands` shows as one step."""
    return np.unique(np.linspace(0, rounds, _BAND_STEPS, endpoint=False).astype(int))


def draw_bands(axes: Axes, edges: np.ndarray, sums: np.ndarray, names: Sequence[Any]) -> None:
    """Draw the shares of `sums` [S, M] as stacked bands, in S steps between the `edges` [S + 1].

    The six columns with the largest totals each get a band, and the other columns share one.
    """
    shares = sums / sums.sum(1, keepdims=True)
    order = np.argsort(-sums.sum(0), kind="stable")
    largest, others = np.split(order, [len(_BAND_COLOURS)])
    bands = {plain(names[column]): shares[:, column] for column in sorted(largest) if sums[:, column].any()}
    colours = [*_BAND_COLOURS[: len(bands)], "0.8"]
    rest = shares[:, others].sum(1)
    if rest.any():
        bands["the others"] = rest
    heights = [np.append(band, band[-1]) for band in bands.values()]
    axes.stackplot(edges, heights, labels=list(bands), colors=colours, step="post")
    axes.set(xlim=edges[[0, -1]], ylim=(0, 1))


def _shares(axes: Axes, result: ResultData) -> None:
    """Draw as bands over time the weights or the held options of `bob`, or else of the last algorithm."""
    name = "bob" if "bob" in result.algorithms else list(result.algorithms)[-1]
    outcome = result[name]
    count = len(result.inputs)
    starts = band_starts(count)
    if outcome.weights is None:
        names = list(outcome.choices.categories)
        sums = np.zeros((len(starts), len(names)))
        np.add.at(sums, (np.searchsorted(starts, np.arange(count), "right") - 1, outcome.choices.codes), 1)
        shown = f"share of rounds that {plain(name)} held"
    else:
        names = list(outcome.weights)
        sums = np.add.reduceat(outcome.weights.to_numpy(), starts)
        shown = f"{plain(name)}'s weights"
    draw_bands(axes, np.append(starts, [count]) + _skipped(result), sums, names)
    axes.set(xlabel="round", ylabel=shown)


def plot_result(result: ResultData, path: FilePath | None) -> Figure:
    panels: list[Callable[[Axes, ResultData], None]] = [_running_cost]
    if "options" in result.settings and len(result.inputs):
        panels.append(_shares)
    if any(each.regret > 0 for outcome in result.algorithms.values() for each in outcome.intervals):
        panels.append(_intervals)
    figure, every = new_figure(path, len(panels))
    for draw, axes in zip(panels, every, strict=True):
        draw(axes, result)
    return finish(figure, path)


def plot_curve(curve: CurveData, path: FilePath | None) -> Figure:
    frame = curve.to_frame()
    figure, (axes,) = new_figure(path, 1)
    for name, style in line_styles(frame.columns[1:], marker=".").items():
        axes.plot(frame["cache_size"], frame[name], label=plain(name), **style)
    axes.set(xscale="log", xlabel="cache size (pages)", ylabel="miss ratio (misses per request)")
    return finish(figure, path)
