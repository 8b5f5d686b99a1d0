"""paper against bob against the peers, on generated tables. Some are chosen so that bob loses."""

import numpy as np
import pandas as pd

import bob_jax
from bob_jax import analysis, experts
from experiments import common, plots

NAMES = "baseline paper bob paper-adaptive follow-the-leader fixed-share shrinking-dartboard cbce"
ALGORITHMS = {name: name for name in NAMES.split()} | {"fixed-share, rate 1": experts.FixedShare(1.0, 1e-4)}
COUNT, COST = 8, 2.0


def tables(seed, rounds):
    rng, t = np.random.default_rng(seed), np.arange(rounds)[:, None]

    def noisy(means):
        return np.clip(means + rng.normal(0, 0.15, (rounds, COUNT)), 0, 1)

    return {
        "steady, baseline best": noisy(np.linspace(0.4, 0.6, COUNT)),
        "steady, baseline worst": noisy(np.linspace(0.6, 0.4, COUNT)),
        "8 regimes": noisy(rng.uniform(0.2, 0.8, (8, COUNT))[t[:, 0] * 8 // rounds]),
        "200 regimes": noisy(rng.uniform(0.2, 0.8, (200, COUNT))[t[:, 0] * 200 // rounds]),
        "slow cycles": noisy(0.5 + 0.2 * np.sin(t / 300 + rng.uniform(0, 7, COUNT))),
        "rare outages": 0.1 + 0.9 * (rng.random((rounds // 25 + 1, COUNT)) < 0.2)[t[:, 0] // 25],
        "short, all alike": (rng.random((100, COUNT)) < 0.5).astype(float),
        "flips every 3 rounds": noisy(0.1 + 0.8 * np.tile(analysis.flipping(rounds, 3), COUNT // 2)),
    }


def measure(options):
    rows = []
    for seed in common.seeds(options):
        for case, table in tables(seed, 200 if options.quick else 20_000).items():
            result = bob_jax.run_experts(table, COST, loss_range=(0, 1), algorithms=ALGORITHMS, seed=seed, seeds=1)
            rows += [
                {"case": case, "algorithm": name, "ratio": outcome.cost / result.optimum}
                for name, outcome in result.algorithms.items()
            ]
    return common.over_seeds(pd.DataFrame(rows), ["case", "algorithm"], "ratio")


def draw(frame):
    figure, (axes,) = plots.panels(1, 8.5, 6.5)
    plots.dots(axes, frame, xlabel="cost / offline optimum")
    plots.ratio_axis(axes, [1, 1.25, 1.5, 2, 2.5, 3, 4, 5])
    return figure


summary = common.by_case


if __name__ == "__main__":
    common.run("peers", common.arguments(__doc__))
