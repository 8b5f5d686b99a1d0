"""Both worlds at a glance: bob against a baseline that is right, and against one that stops being right."""

import numpy as np
import pandas as pd

import bob_jax
from bob_jax.api.example import SWITCH_COST
from bob_jax.report.plots import styles
from experiments import common

ALGORITHMS = {
    "baseline": "baseline",
    "bob": "bob",
    "follow the leader": "follow-the-leader",
    "Fixed Share": "fixed-share",
}


def worlds(seed, rounds):
    changing = bob_jax.example_table(seed)[:rounds]
    steady = np.random.default_rng(seed).normal([49, 50, 50, 50], 15, changing.shape).clip(0, 100)
    return {
        "The baseline is best: bob loses at most its budget": steady,
        "The best option changes: bob follows it": changing,
    }


def main(options):
    rows = []
    for seed in common.seeds(options):
        for world, table in worlds(seed, 500 if options.quick else 8760).items():
            result = bob_jax.run_experts(table, SWITCH_COST, loss_range=(0, 100), algorithms=ALGORITHMS)
            hours = np.arange(0, result.rounds + 1, 60)
            for name in ALGORITHMS:
                excess = np.append(0, np.cumsum(result[name].costs - result["baseline"].costs))[hours]
                rows.append(pd.DataFrame({"world": world, "algorithm": name, "round": hours, "excess": excess}))
    frame = common.over_seeds(pd.concat(rows), ["world", "algorithm", "round"], "excess")
    figure, axes = common.panels(2, 5.2)
    for panel, (world, part) in zip(axes, frame.groupby("world", sort=False), strict=True):
        for name, style in styles(ALGORITHMS).items():
            line = part[part["algorithm"] == name]
            panel.plot(line["round"], line["excess"], label=name, lw=2.5 if name == "bob" else 1.5, **style)
            panel.fill_between(
                line["round"],
                *(line["excess"] + side * line["error"] for side in (-1, 1)),
                color=style["color"],
                alpha=0.2,
                lw=0,
            )
        panel.axhline(result["bob"].budget, color="black", ls=":", lw=1, label="bob's budget")
        panel.set(title=world, xlabel="round", ylabel="cost so far, less the baseline's")
    common.save(options, "headline", figure, frame, frame[frame["round"] == frame["round"].max()])


if __name__ == "__main__":
    main(common.arguments(__doc__))
