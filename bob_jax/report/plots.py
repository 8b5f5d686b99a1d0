"""Plots, in colours and dashes that colour-blind readers can tell apart."""

import itertools
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bob_jax.errors import InputError
from bob_jax.io.messages import FilePath, label
from bob_jax.io.output import atomic_write
from bob_jax.report.outcomes import Comparison, Comparisons
from bob_jax.report.text import printable

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
POINTS = 2000


def styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """`bob` is always solid blue, the baseline grey and the optimum black."""
    fixed = {"bob": (COLOURS[0], "-"), "baseline": ("0.45", "-"), "optimum": ("black", ":")}
    others = zip(itertools.cycle(COLOURS[1:]), itertools.cycle(["--", "-.", (0, (1, 1)), (0, (5, 1))]))
    return {name: dict(zip(("color", "linestyle"), fixed.get(name) or next(others), strict=True)) for name in names}


def plain(name: object) -> str:
    """A user's text, which matplotlib must neither read as mathematics nor hide from a legend."""
    text = printable(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def plot_format(path: FilePath) -> str:
    suffix = os.path.splitext(path)[1][1:].lower() or "png"
    if suffix not in FORMATS:
        raise InputError(f"{label(path)}: a plot's name must end in one of {', '.join(FORMATS)}")
    return suffix


def _figure(path: FilePath | None, panels: int) -> tuple[Figure, list[Axes]]:
    options: dict[str, Any] = {"figsize": (5.6 * panels, 4), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        figure = Figure(**options)
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def finish(figure: Figure, path: FilePath | None, dpi: int = 130) -> Figure:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
        if axes.get_legend_handles_labels()[1]:
            axes.legend(fontsize="small", framealpha=0.85)
    if path is not None:
        suffix = plot_format(path)
        with atomic_write(path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure.savefig(file, format=suffix, dpi=dpi)
    return figure


def _running_cost(axes: Axes, result: Comparison) -> None:
    count = len(result.inputs)
    shown = np.unique(np.linspace(0, count, POINTS).astype(int))
    baseline = result.algorithms.get("baseline")
    for name, style in styles(result.algorithms).items():
        running = np.append(0, np.cumsum(result[name].costs - (baseline.costs if baseline else 0)))
        text = f"baseline ({result.settings['baseline']})" if name == "baseline" else name
        axes.plot(shown + result.rounds - count, result.sign * running[shown], label=plain(text), **style)
    if baseline and "bob" in result.algorithms and count == result.rounds:
        axes.axhline(result.sign * (result["bob"].budget or 0), color="black", ls=":", lw=1, label="bob's budget")
    units = "" if result.problem == "paging" else " (input's units)"
    axes.set(xlabel="round", ylabel=f"{result.measure} so far{', less the baseline’s' if baseline else ''}{units}")


def _intervals(axes: Axes, result: Comparison) -> None:
    for name, style in styles(result.algorithms).items():
        lengths, _, regrets, bounds = np.array(result[name].intervals, float).T
        axes.plot(lengths, np.where(regrets > 0, regrets, np.nan), marker=".", label=plain(name), **style)
        if name == "bob":
            axes.plot(lengths, bounds, color="black", ls=":", lw=1, label="proved for bob")
    axes.set(xscale="log", yscale="log", xlabel="length of the interval (rounds)")
    axes.set(ylabel=f"worst regret, where positive ({'misses' if result.problem == 'paging' else 'input’s units'})")


def plot_result(result: Comparison, path: FilePath | None) -> Figure:
    has_regret = any(each.regret > 0 for outcome in result.algorithms.values() for each in outcome.intervals)
    figure, axes = _figure(path, 1 + has_regret)
    _running_cost(axes[0], result)
    if has_regret:
        _intervals(axes[1], result)
    return finish(figure, path)


def plot_curve(curve: Comparisons, path: FilePath | None) -> Figure:
    frame = curve.to_frame()
    figure, (axes,) = _figure(path, 1)
    for name, style in styles(frame.columns[1:]).items():
        axes.plot(frame["cache_size"], frame[name], marker=".", label=plain(name), **style)
    axes.set(xscale="log", xlabel="cache size (pages)", ylabel="miss ratio (misses per request)")
    return finish(figure, path)
