"""Theorem 6.5: the adversary makes regret / √|I| grow with T on some interval, even without a switching cost.

Each learner also meets steady losses for one block, which is the other branch of Lemma 6.4. The seed sets where a
run's steady block falls.
"""

import numpy as np
import pandas as pd

import bob_jax
from bob_jax import analysis, experts
from experiments import common, plots


def ratios(options, learner, rounds):
    block = (rounds - 1).bit_length()
    hard = analysis.lower_bound_losses(learner, rounds)
    for seed in common.seeds(options, 4):
        losses, first = hard.copy(), np.random.default_rng(seed).integers(rounds * 3 // 4, rounds - block)
        weights = np.asarray(bob_jax.run(learner, losses, 0.0, record="decision").records[first])
        losses[first : first + block] = np.eye(2)[weights.argmax()]
        costs = bob_jax.run(learner, losses, 0.0).records
        worst = analysis.interval_regret(costs, np.zeros(rounds), losses, [*range(1, block + 1), rounds // 2, rounds])
        yield max(each.regret / each.length**0.5 for each in worst)


def measure(options):
    rows = []
    for rounds in [64] if options.quick else [4**power for power in range(4, 10)]:
        learners = {
            "bob": experts.bob(0.0),
            "paper-adaptive": experts.paper_adaptive(2, 0.0, rounds),
            "CBCE": experts.CBCE(),
            "Fixed Share, fast": experts.FixedShare(1.0, 0.05),
        }
        rows += [
            {"algorithm": name, "rounds": rounds, "ratio": ratio}
            for name, learner in learners.items()
            for ratio in ratios(options, learner, rounds)
        ]
    return common.over_seeds(pd.DataFrame(rows), ["algorithm", "rounds"], "ratio")


def draw(frame):
    figure, (axes,) = plots.panels(1, 6)
    rounds = frame["rounds"].unique()
    axes.plot(rounds, np.sqrt(np.log2(rounds)) / 100, "k:", lw=1, label="Theorem 6.5: √(log₂ T) / 100")
    plots.lines(
        axes,
        frame,
        "rounds",
        "ratio",
        xlabel="T (rounds)",
        ylabel="worst regret / √length (loss ranges)",
        xscale="log",
        yscale="log",
    )
    return figure


def summary(frame):
    return frame.pivot(index="rounds", columns="algorithm", values="ratio")


if __name__ == "__main__":
    common.run("lower_bound", common.arguments(__doc__))
