"""For each problem, a sequence on which the competitive base has linear regret, and one on which the no-regret
learner's ratio grows without bound. bob is good on both."""

import jax
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import kserver, mts, paging
from experiments import common, cruel, plots

PHASES = 8


def phases(rng, rounds, choices):
    """Each round's place among `choices`, which changes 8 times, at random moments."""
    return np.searchsorted(np.sort(rng.integers(0, rounds, PHASES)), np.arange(rounds)) % choices


def task_system(seed, rounds, against_base):
    rng = np.random.default_rng(seed)
    losses = (
        cruel.tasks(mts.WorkFunction(1.0), 1.0, 4, rounds) if against_base else 1 - np.eye(4)[phases(rng, rounds, 4)]
    )
    names = {"competitive base": "baseline", "no-regret learner": "paper-adaptive", "bob": "bob"}
    return bob_jax.run_mts(losses, 1.0, loss_range=(0, 1), algorithms=names, seed=seed)


def cache(seed, rounds, against_base):
    rng, turns = np.random.default_rng(seed), np.arange(rounds)
    requests = turns % 9 if against_base else turns % 8 + 8 * phases(rng, rounds, PHASES + 1)
    names = {
        "competitive base": "baseline",
        "no-regret learner": paging.MultiplicativeWeights(jax.random.key(seed)),
        "bob": "bob",
    }
    return bob_jax.run_paging(requests, 8, algorithms=names, seed=seed, seeds=1)


def servers(seed, rounds, against_base):
    rng, distances = np.random.default_rng(seed), 1 - np.eye(6)
    if against_base:
        requests = cruel.requests(kserver.WorkFunction(), kserver.Space(distances, 4), rounds)
    else:
        requests = (np.arange(rounds) % 4 + 2 * phases(rng, rounds, 3)) % 6
    names = {"competitive base": "baseline", "no-regret learner": "paper-adaptive", "bob": "bob"}
    return bob_jax.run_kserver(requests, 4, distances=distances, algorithms=names, seed=seed, seeds=1)


def measure(options):
    rows = []
    for problem, run in {"task system": task_system, "paging": cache, "k-server": servers}.items():
        for rounds in [64] if options.quick else [4**power for power in range(4, 9)]:
            for seed, against_base in ((seed, side) for seed in common.seeds(options, 4) for side in (True, False)):
                result = run(seed, rounds, against_base)
                for name, outcome in result.algorithms.items():
                    value = (
                        (outcome.cost - result.best_fixed) / rounds if against_base else outcome.cost / result.optimum
                    )
                    rows.append(
                        {
                            "problem": problem,
                            "measure": "regret per round" if against_base else "cost / optimum",
                            "algorithm": name,
                            "rounds": rounds,
                            "value": value,
                        }
                    )
    return common.over_seeds(pd.DataFrame(rows), ["measure", "problem", "algorithm", "rounds"], "value")


def draw(frame):
    figure, axes = plots.panels(3, 4, 3.2, rows=2)
    for panel, ((measure, problem), part) in zip(axes, frame.groupby(["measure", "problem"]), strict=True):
        first = measure == "regret per round"
        title = f"{problem}: {'chasing the base' if first else 'eight changes'}"
        plots.lines(
            panel,
            part,
            "rounds",
            "value",
            title=title,
            xlabel="T (rounds)",
            ylabel=measure + first * " (moves)",
            xscale="log",
            yscale="linear" if first else "log",
        )
    return figure


def summary(frame):
    last = frame[frame["rounds"] == frame["rounds"].max()]
    return last.pivot(index=["measure", "problem"], columns="algorithm", values="value")


if __name__ == "__main__":
    common.run("both_worlds", common.arguments(__doc__))
