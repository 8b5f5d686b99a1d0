"""Every table in the data folder, as experts and as a task system, at three switching costs.

The switching costs are 1, 4 and 16 times the mean gap between a round's average and its best option. A table with
negative values is raised to start at 0, so that ratios mean something. Every cost is an exact expectation.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.stats import gmean

import bob_jax
from bob_jax import experts
from experiments import common

GRID = list(itertools.product(4.0 ** np.arange(-2, 4), 10.0 ** -np.arange(1, 9, 2)))


def tuned_share(values, cost):
    """The best of 24 Fixed Shares, chosen in hindsight."""
    low, width = values.min(), np.ptp(values)
    losses, learners = (values - low) / width, bob_jax.stack([experts.FixedShare(*setting) for setting in GRID])
    totals = bob_jax.sweep(lambda each: bob_jax.run(each, losses, cost / width, record=()).total, learners)
    return width * float(totals.min()) + low * len(values)


def write_samples(folder, rng):
    np.save(folder / "sample.npy", rng.random((100, 3)))


def main(options):
    rows = []
    for path in (path for path in common.data_files(options, "tables", write_samples) if "distances" not in path.name):
        values = bob_jax.read_table(path).values
        values = values - min(values.min(), 0)
        for multiple in (1, 4, 16):
            cost = multiple * (values.mean(1) - values.min(1)).mean()
            blind = bob_jax.run_experts(values, cost, algorithms="baseline,paper,bob,follow-the-leader")
            seeing = bob_jax.run_mts(values, cost, algorithms={"work function": "baseline", "bob": "bob"})
            more = {"best fixed": blind.best_fixed, "Fixed Share, tuned in hindsight": tuned_share(values, cost)}
            for result, extra in ((blind, more), (seeing, {})):
                costs = {name: outcome.cost for name, outcome in result.algorithms.items()} | extra
                case = {
                    "problem": result.problem,
                    "case": f"{path.name.split('.')[0]} ×{multiple}",
                    "switch_cost": cost,
                }
                rows += [{**case, "algorithm": name, "ratio": each / result.optimum} for name, each in costs.items()]
    frame = pd.DataFrame(rows)
    figure, axes = common.panels(2, 5.6, 8, sharey=True, width_ratios=[3, 2])
    for panel, (problem, part) in zip(axes, frame.groupby("problem", sort=False), strict=True):
        common.dots(panel, part.assign(error=0), "case", "ratio", xlabel="cost / offline optimum", title=problem)
        common.ratio_axis(panel, [1, 1.5, 2, 3, 5, 10, 20, 50] if problem == "experts" else [1, 1.5, 2])
    common.save(
        options, "real_tables", figure, frame, frame.groupby(["problem", "algorithm"], sort=False)["ratio"].agg(gmean)
    )


if __name__ == "__main__":
    main(common.arguments(__doc__))
