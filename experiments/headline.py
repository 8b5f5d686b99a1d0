"""Both worlds at a glance: bob against a baseline that is right, and against one that stops being right.

Fixed Share runs at two speeds: slow, with the rate that the paper's Algorithm 5 gives for the whole run, and fast.
"""

import numpy as np
import pandas as pd

import bob_jax
from bob_jax import experts
from bob_jax.api.example import SWITCH_COST
from experiments import common, plots

ALGORITHMS = {
    "baseline": "baseline",
    "bob": "bob",
    "Fixed Share, slow": "fixed-share",
    "Fixed Share, fast": experts.FixedShare(4.0, 1e-6),
}
BUDGET = "bob's budget"


def worlds(seed, rounds):
    changing = bob_jax.example_table(seed)[:rounds]
    steady = np.random.default_rng(seed).normal([49, 50, 50, 50], 15, changing.shape).clip(0, 100)
    return {
        "The baseline is best: bob stays within its budget": steady,
        "The best option changes: bob follows it": changing,
    }


def measure(options):
    rows = []
    for seed in common.seeds(options):
        for world, table in worlds(seed, 500 if options.quick else 8760).items():
            result = bob_jax.run_experts(table, SWITCH_COST, loss_range=(0, 100), algorithms=ALGORITHMS)
            hours = np.linspace(0, result.rounds, 61).astype(int)
            for name in ALGORITHMS:
                excess = np.append(0, np.cumsum(result[name].costs - result["baseline"].costs))[hours]
                rows.append(pd.DataFrame({"world": world, "algorithm": name, "round": hours, "excess": excess}))
            budget = {"algorithm": BUDGET, "round": hours[[0, -1]], "excess": result["bob"].budget}
            rows.append(pd.DataFrame({"world": world, **budget}))
    return common.over_seeds(pd.concat(rows), ["world", "algorithm", "round"], "excess")


def draw(frame):
    figure, axes = plots.panels(2, 5.2)
    looks = plots.styles(ALGORITHMS) | {BUDGET: {"color": "black", "linestyle": ":", "lw": 1}}
    looks["baseline"] |= {"color": "0.7", "lw": 6, "zorder": 1.9}  # It shows from under the lines that follow it.
    looks["bob"] |= {"lw": 3.5}
    looks["Fixed Share, fast"] |= {"color": plots.COLOURS[3], "zorder": 4}
    looks["Fixed Share, slow"] |= {"color": plots.COLOURS[6]}
    for panel, (world, part) in zip(axes, frame.groupby("world", sort=False), strict=True):
        for name, style in looks.items():
            line = part[part["algorithm"] == name]
            panel.plot(line["round"], line["excess"], label=name, **{"lw": 2} | style | {"marker": ""})
            if line["error"].any():
                band = (line["excess"] + side * line["error"] for side in (-1, 1))
                panel.fill_between(line["round"], *band, color=style["color"], alpha=0.2, lw=0)
        panel.set(title=world, xlabel="round", ylabel="cost so far, less the baseline's")
    axes[0].set_yscale("symlog", linthresh=1000, linscale=0.6)
    axes[0].set(ylim=(-300, 1.2e5), yticks=[0, 1e3, 1e4, 1e5])
    axes[0].set_ylabel("cost so far, less the baseline's\n(log scale above 1,000)")
    for panel in axes:
        panel.yaxis.set_major_formatter(lambda value, _: f"{value:,.0f}".replace("-", "−"))
    return figure


def summary(frame):
    return frame[frame["round"] == frame["round"].max()]


if __name__ == "__main__":
    common.run("headline", common.arguments(__doc__))
