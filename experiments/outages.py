"""What `bob` pays above a plain planner, when both have perfect predictions of rare outages.

There are four options, a switch costs 4, and the predictions reach 16 rounds ahead. Both algorithms play the same 768
tables, so the error is that of their difference.
"""

import bob_jax
from bob_jax import environments, experts
from bob_jax.analysis.adversary import _windows_ahead
from experiments import common, plots

SWITCH_COST, WINDOW = 4.0, 16


def measure(options):
    rounds = 120 if options.quick else 6000

    def outages(key):
        losses = environments.Outages(rounds, num_options=4, rate=0.002, length=20.0)(key)
        return losses, _windows_ahead(losses, window=WINDOW)

    algorithms = {
        "bob": experts.bob(SWITCH_COST, predictions=True),
        "planner": experts.Planner(SWITCH_COST, tail=32, memory=32, trust=1),
    }
    seeds = common.seeds(options, 768)
    frame = bob_jax.experiment(algorithms, {"outages": outages}, problem=SWITCH_COST, seeds=seeds, curves=12)
    costs = frame.pivot(index=["round", "seed"], columns="algorithm", values="cost")
    extra = (costs["bob"] - costs["planner"]).groupby("round")
    figures = extra.agg(extra="mean", error="sem", median="median", worst="max")
    return figures.assign(planner=costs["planner"].groupby("round").mean()).reset_index()


def draw(frame):
    figure, (axes,) = plots.panels(1, 6, 3.2)
    labels = {"xlabel": "round", "ylabel": "cost so far, less the planner's", "ylim": (0, None)}
    plots.lines(axes, frame.assign(algorithm="bob"), "round", "extra", **labels)
    axes.plot(frame["round"], frame["median"], "k:", label="bob's median over the tables")
    return figure


if __name__ == "__main__":
    common.run("outages", common.arguments(__doc__))
