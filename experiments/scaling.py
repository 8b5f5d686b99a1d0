"""How regret on an interval grows with its length, the switching cost and the number of options.

Losses are coin flips that hold for D rounds. One option is better by a gap in the first half of the run, and another
in the second. Regret is taken on the second half, averaged over seeds, at the worst of eight gaps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import experts
from experiments import common, plots

GAPS = 2.0 ** -np.arange(8)
AXES = {
    "length": "length of the interval (rounds)",
    "switch_cost": "switching cost D (loss ranges)",
    "log_options": "ln N, for N options",
}


def regrets(options, length, cost, count):
    rounds = 2 * length
    learners = {
        "baseline": bob_jax.Constant(0),
        "paper": experts.paper(count, cost, rounds),
        "paper-adaptive": experts.paper_adaptive(count, cost, rounds),
        "bob": experts.bob(cost),
    }

    def regret(key, gap):
        t = jnp.arange(rounds)
        chance = 0.5 + gap * (0.5 - jax.nn.one_hot(t // length, count))
        losses = (jax.random.uniform(key, (rounds // int(cost), count))[t // int(cost)] < chance).astype(float)
        best = losses[length:].sum(0).min()
        return {name: bob_jax.run(each, losses, cost).records[length:].sum() - best for name, each in learners.items()}

    keys = common.keys(options)
    found = bob_jax.sweep(regret, jnp.tile(keys, len(GAPS)), GAPS.repeat(len(keys)), width=1)
    for name in learners:
        by_gap = found[name].reshape(len(GAPS), -1)
        for seed, value in enumerate(by_gap[by_gap.mean(1).argmax()]):
            yield {"algorithm": name, "seed": seed, "regret": value}


def measure(options):
    settings = [("length", 4**p, (4**p, 1.0, 4)) for p in range(4, 10)]
    settings += [("switch_cost", 4**p, (4**8, 4.0**p, 4)) for p in range(5)]
    settings += [("log_options", np.log(n), (4**6, 1.0, n)) for n in (2, 8, 32, 128)]
    if options.quick:
        settings = [(axis, value, (64, 1.0, 2)) for axis in list(AXES)[:1] for value in (1, 2)]
    runs = pd.DataFrame(
        {"axis": axis, "value": value, **row} for axis, value, setting in settings for row in regrets(options, *setting)
    )
    frame = common.over_seeds(runs, ["axis", "algorithm", "value"], "regret")
    slopes = frame.groupby(["axis", "algorithm"], sort=False).apply(
        lambda rows: np.polyfit(np.log(rows["value"]), np.log(rows["regret"].clip(1e-3)), 1)[0]
    )
    return frame.join(slopes.rename("exponent"), on=["axis", "algorithm"])


def draw(frame):
    figure, axes = plots.panels(3)
    for panel, (axis, rows) in zip(axes, frame.groupby("axis", sort=False), strict=False):
        plots.lines(
            panel, rows, "value", "regret", xlabel=AXES[axis], ylabel="regret (loss ranges)", xscale="log", yscale="log"
        )
    axes[2].set_xscale("linear")
    return figure


def summary(frame):
    return frame.pivot_table("exponent", "algorithm", "axis", sort=False)


if __name__ == "__main__":
    common.run("scaling", common.arguments(__doc__))
