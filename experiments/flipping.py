"""Section 3: low regret on every block of the flipping sequence takes about one switch a block, far above √T."""

import numpy as np
import pandas as pd

from bob_jax import analysis, experts
from experiments import common, plots


def measure(options):
    rounds, rows = 2**8 if options.quick else 2**17, []
    learners = {
        "bob": experts.bob(1.0),
        "paper-adaptive": experts.paper_adaptive(2, 1.0, rounds),
        "Hedge": experts.paper_hedge(2, 1.0, rounds),
    }
    blocks = [4**power for power in range(2, 9) if 4**power < rounds]
    for block in blocks:
        for seed in common.seeds(options, 4):  # It sets where in a block the run begins.
            losses = analysis.flipping(rounds + block, block)[np.random.default_rng(seed).integers(block) :][:rounds]
            rows += [
                {"algorithm": name, "block": block, "switches": float(analysis.expected_switches(each, losses))}
                for name, each in learners.items()
            ]
    return common.over_seeds(pd.DataFrame(rows), ["algorithm", "block"], "switches").assign(rounds=rounds)


def draw(frame):
    figure, (axes,) = plots.panels(1, 6)
    blocks, rounds = frame["block"].unique(), frame["rounds"].iloc[0]
    axes.plot(blocks, rounds / blocks, "k:", lw=1, label="number of blocks", zorder=5)
    axes.axhline(rounds**0.5, color="0.45", lw=1, label="√T")
    plots.lines(
        axes,
        frame,
        "block",
        "switches",
        xlabel="length of a block (rounds)",
        ylabel="expected switches",
        xscale="log",
        yscale="log",
    )
    return figure


def summary(frame):
    return frame.pivot(index="block", columns="algorithm", values="switches")


if __name__ == "__main__":
    common.run("flipping", common.arguments(__doc__))
