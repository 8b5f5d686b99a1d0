"""What the experiments share: their flags, and how figures and numbers are saved."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from bob_jax.report.plots import finish, styles


def arguments(description, argv=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a tiny run, which only shows that the script works")
    parser.add_argument("--data", type=Path, help="a folder of public data, laid out as docs/results.md says")
    parser.add_argument("--out", type=Path, help="default: docs/figures, or build/figures with --quick")
    options = parser.parse_args(argv)
    options.out = options.out or Path("build/figures" if options.quick else "docs/figures")
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def seeds(options, count=8):
    return range(options.seed, options.seed + (2 if options.quick else count))


def keys(options, count=8):
    return jax.random.split(jax.random.key(options.seed), len(seeds(options, count)))


def over_seeds(frame, by, value):
    """The mean of `value` and its standard error, for each combination of `by`."""
    groups = frame.groupby(by, sort=False)[value]
    return groups.agg(**{value: "mean", "error": "sem"}).reset_index()


def panels(count, width=4.6, height=3.7, **options):
    figure = Figure((width * count, height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def lines(axes, frame, x, y, **labels):
    """One line with error bars for each algorithm."""
    for name, style in styles(frame["algorithm"].unique()).items():
        rows = frame[frame["algorithm"] == name]
        axes.errorbar(rows[x], rows[y], rows["error"], label=name, marker=".", capsize=2, **style)
    axes.set(**labels)


def dots(axes, frame, row, value, **labels):
    """A row for each case, and a marker with an error bar for each algorithm."""
    cases, looks = list(frame[row].unique()), styles(frame["algorithm"].unique())
    for place, (name, style) in enumerate(looks.items()):
        rows = frame[frame["algorithm"] == name]
        heights = rows[row].map(cases.index) + 0.6 * (place + 0.5) / len(looks) - 0.3
        marker = "o" if name == "bob" else "sD^v<>PX*"[place]
        axes.errorbar(rows[value], heights, xerr=rows["error"], fmt=marker, ms=4.5, color=style["color"], label=name)
    axes.set_yticks(range(len(cases)), cases)
    axes.set_yticks(np.arange(len(cases)) + 0.5, minor=True)
    axes.grid(axis="y", which="minor", color="0.8")
    axes.set(ylim=(len(cases) - 0.5, -0.5), **labels)


def ratio_axis(axes, ticks):
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def save(options, name, figure, frame, show=None):
    finish(figure, options.out / f"{name}.png", dpi=110)
    frame.to_csv(options.out / f"{name}.csv", index=False, float_format="%.6g")
    print(f"\n{name}\n{(frame if show is None else show).to_string(float_format='{:.4g}'.format)}", flush=True)


def data_files(options, folder, write_samples):
    """The files under `folder` of --data. A quick run without data makes its own with `write_samples`."""
    if options.data is None and options.quick:
        root = options.out / "samples" / folder
        root.mkdir(parents=True, exist_ok=True)
        write_samples(root, np.random.default_rng(options.seed))
    elif options.data is None or not (root := options.data / folder).is_dir():
        raise SystemExit(f"this experiment needs --data, a folder that holds {folder}/")
    return sorted(path for path in root.rglob("*") if path.is_file() and "LICENSE" not in path.name)
