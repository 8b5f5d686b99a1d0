"""What the experiments share: their flags, their data, and how they are run and saved.

An experiment is a module with `measure(options)`, which gives a table of numbers, and `draw(frame)`, which gives its
figure. It may have `summary(frame)`, the part of the numbers that is printed.
"""

import argparse
import importlib
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from bob_jax.experimentation.means import means
from experiments import plots


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a tiny run, which only shows that the script works")
    parser.add_argument("--redraw", action="store_true", help="measure nothing, and draw the CSV that is in --out")
    parser.add_argument("--data", type=Path, help="a folder of public data, laid out as docs/results.md says")
    parser.add_argument("--out", type=Path, help="default: docs/figures, or build/figures with --quick")
    options = parser.parse_args()
    options.out = options.out or Path("build/figures" if options.quick else "docs/figures")
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def run(name, options):
    """Write NAME.csv, and draw NAME.svg from that file, so that --redraw gives the same bytes."""
    experiment, numbers = importlib.import_module(f"experiments.{name}"), options.out / f"{name}.csv"
    if not options.redraw:
        experiment.measure(options).to_csv(numbers, index=False, float_format="%.6g")
    elif not numbers.is_file():
        raise SystemExit(f"there is no {numbers} to draw")
    frame = pd.read_csv(numbers)
    plots.save(experiment.draw(frame), numbers.with_suffix(".svg"))
    shown = experiment.summary(frame) if hasattr(experiment, "summary") else frame
    print(f"\n{name}\n{shown.to_string(float_format='{:.5g}'.format)}", flush=True)


def seeds(options, count=8):
    return range(options.seed, options.seed + (2 if options.quick else count))


def keys(options, count=8):
    return jax.random.split(jax.random.key(options.seed), len(seeds(options, count)))


def over_seeds(frame, by, name, formula=None):
    """The mean of the column `name`, or under that name of a `formula`, and its standard error."""
    return means(frame, by, formula or name).rename(columns={"mean": name, "standard_error": "error"})


def ratios(result, case, unit=None):
    """A row for each algorithm of `result`: its cost and standard error over `unit`, by default the optimum."""
    unit = unit or result.optimum
    return [
        {"case": case, "algorithm": name, "ratio": each.cost / unit, "error": (each.standard_error or 0) / unit}
        for name, each in result.algorithms.items()
    ]


def by_case(frame):
    """The ratios, with a row for each case and a last one for their geometric mean."""
    table = frame.pivot_table("ratio", "case", "algorithm", sort=False)
    table.loc["geometric mean"] = np.exp(np.log(table).mean(skipna=False))
    return table


def data_files(options, folder, write_samples):
    """The files under `folder` of --data. A quick run without data makes its own with `write_samples`."""
    if options.data is None and options.quick:
        root = options.out / "samples" / folder
        root.mkdir(parents=True, exist_ok=True)
        write_samples(root, np.random.default_rng(options.seed))
    elif options.data is None or not (root := options.data / folder).is_dir():
        raise SystemExit(f"this experiment needs --data, a folder that holds {folder}/")
    return sorted(path for path in root.rglob("*") if path.is_file() and "LICENSE" not in path.name)


def stem(path):
    return path.name.split(".")[0]
