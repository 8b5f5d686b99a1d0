"""Both of bob's inequalities over ten million rounds in float32, with the costs counted in float64.

A bound on regret may be negative. All are checked, and the figure has the positive ones.
"""

import numpy as np
import pandas as pd

import bob_jax
from bob_jax import analysis
from experiments import common, plots

EXCESS = "worst excess / budget"


def tables(seed, rounds):
    rng = np.random.default_rng(seed)
    yield "noise", rng.random((rounds, 2))
    yield "gain, then reverse", analysis.flipping(rounds, rounds // 3) * 0.9 + 0.1 * rng.random((rounds, 2))
    yield "flips every 3 rounds", analysis.flipping(rounds, 3) * 0.9 + 0.1 * rng.random((rounds, 2))


def measure(options):
    rows = []
    for seed in common.seeds(options, 2):
        for case, table in tables(seed, 1000 if options.quick else 10**7):
            for budget in (0.01, 10):
                bob = bob_jax.run_experts(
                    table.astype(np.float32), 1, budget=budget, loss_range=(0, 1), algorithms="bob"
                )["bob"]
                assert all(each.regret <= each.bound for each in bob.intervals), f"{case}: a bound is broken"
                regret = max(
                    each.regret / each.bound for each in bob.intervals if each.length >= 512 and each.bound > 0
                )
                ratios = {EXCESS: bob.worst_excess / budget, "regret / bound, from 512 rounds": regret}
                rows += [
                    {"case": f"{case}, budget {budget}", "measure": name, "ratio": ratio}
                    for name, ratio in ratios.items()
                ]
    return common.over_seeds(pd.DataFrame(rows), ["case", "measure"], "ratio")


def draw(frame):
    figure, (axes,) = plots.panels(1, 7.5)
    plots.dots(axes, frame.rename(columns={"measure": "algorithm"}), by=EXCESS, xlabel="attained / proved")
    axes.axvline(1, color="black", ls=":", lw=1)
    return figure


if __name__ == "__main__":
    common.run("long_run", common.arguments(__doc__))
