"""Tuning with optax: the frontier between the gate's two bounds, and Fixed Share fitted to half of a table."""

import jax
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import analysis, experts
from bob_jax.api.example import SWITCH_COST
from bob_jax.report.plots import COLOURS
from experiments import common

HORIZON = 1e6


def main(options):
    figure, (left, right) = common.panels(2, 5)
    weights, parts = np.geomspace(0.1, 1e6, 15), []
    for cost, colour, dashes in zip((1.0, 16.0), COLOURS, ("-", "--"), strict=False):
        found = jax.vmap(lambda weight, cost=cost: analysis.tune_gate(HORIZON, cost, weight))(weights)
        parts.append(pd.DataFrame({"switch_cost": cost, "base_weight": weights, **jax.device_get(found._asdict())}))
        left.plot(found.base_regret, found.other_regret, dashes, marker=".", color=colour, label=f"D = {cost:g}")
    left.set(
        xscale="log",
        xlabel="proved regret to the base (loss ranges)",
        ylabel="proved regret to the other expert (loss ranges)",
    )
    rows = []
    for seed in common.seeds(options):
        table = bob_jax.example_table(seed)[:: 40 if options.quick else 1]
        fitted = analysis.fit(experts.FixedShare, {"rate": 0.01, "share": 0.001}, table, SWITCH_COST)
        later = slice(len(table) // 2, None)
        costs = {
            "first guess": fitted.test_cost_before,
            "fitted": fitted.test_cost,
            "bob": bob_jax.run_experts(table, SWITCH_COST, algorithms="bob")["bob"].costs[later].sum(),
        }
        rows += [
            {"algorithm": name, "ratio": cost / experts.offline_optimum(table[later], SWITCH_COST)}
            for name, cost in costs.items()
        ]
    fits = common.over_seeds(pd.DataFrame(rows), ["algorithm"], "ratio")
    right.errorbar(
        fits["ratio"],
        ["Fixed Share, first guess", "Fixed Share, fitted", "bob, not fitted"],
        xerr=fits["error"],
        fmt="o",
        color=COLOURS[0],
    )
    right.set(xlabel="cost / optimum on the later half", ylim=(2.5, -0.5))
    common.save(options, "frontier", figure, pd.concat([*parts, fits]), fits)


if __name__ == "__main__":
    main(common.arguments(__doc__))
