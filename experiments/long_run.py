"""Both of bob's inequalities over ten million rounds in float32, with the costs counted in float64."""

import numpy as np
import pandas as pd

import bob_jax
from bob_jax import analysis
from experiments import common


def tables(seed, rounds):
    rng = np.random.default_rng(seed)
    yield "noise", rng.random((rounds, 2))
    yield "gain, then reverse", analysis.flipping(rounds, rounds // 3) * 0.9 + 0.1 * rng.random((rounds, 2))
    yield "flips every 3 rounds", analysis.flipping(rounds, 3) * 0.9 + 0.1 * rng.random((rounds, 2))


def main(options):
    rows = []
    for seed in common.seeds(options, 2):
        for case, table in tables(seed, 1000 if options.quick else 10**7):
            for budget in (0.01, 10):
                bob = bob_jax.run_experts(
                    table.astype(np.float32), 1, budget=budget, loss_range=(0, 1), algorithms="bob"
                )["bob"]
                regret = max(each.regret / each.bound for each in bob.intervals if each.length >= 512)
                ratios = {"worst excess / budget": bob.worst_excess / budget, "regret / bound, from 512 rounds": regret}
                rows += [
                    {"case": f"{case}, budget {budget}", "algorithm": name, "ratio": ratio}
                    for name, ratio in ratios.items()
                ]
    frame = common.over_seeds(pd.DataFrame(rows), ["case", "algorithm"], "ratio")
    figure, (axes,) = common.panels(1, 7.5)
    common.dots(axes, frame, "case", "ratio", xlabel="attained / proved", xlim=(-0.02, 1.6))
    axes.axvline(1, color="black", ls=":", lw=1)
    common.save(options, "long_run", figure, frame.rename(columns={"algorithm": "measure"}))


if __name__ == "__main__":
    main(common.arguments(__doc__))
