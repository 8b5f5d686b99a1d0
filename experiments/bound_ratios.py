"""The proved regret of `paper-tuned` on an interval, over that of `paper` and of `bob`, at the default budget.

Each row gives the least and the greatest quotient over a grid of sizes. The size is the switching cost D for experts
and task systems, and the cache's size k for paging. The count is that of the options, or of the pages for each slot.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln

from bob_jax.analysis import bounds
from bob_jax.combiners.bob import default_budget
from experiments import common, plots

LENGTHS = 1024, 1025, 5000, 2**16, 1e6, 1e7
COUNTS = 2, 16, 1000
STRETCHES = 1, 8, 64  # the length of the run, over that of the interval


def for_experts(length, options, switch_cost, horizon):
    sizes = length, options, switch_cost, horizon
    tuned = bounds.tuned_interval(*sizes)
    return {"paper": tuned / bounds.paper_interval(*sizes), "bob": tuned / bounds.bob_interval(*sizes)}


def for_a_moving_baseline(length, options, diameter, horizon):
    sizes = length, options, diameter, horizon
    tuned = bounds.tuned_member_interval(*sizes, budget=default_budget(diameter), max_cost=diameter + 1)
    paper = bounds.member_interval(*sizes, scale=diameter + 1)
    return {"paper": tuned / paper, "bob": tuned / bounds.bob_interval(*sizes)}


def for_paging(length, pages_for_a_slot, cache_size, horizon):
    pages = pages_for_a_slot * cache_size
    log_subsets = gammaln(pages + 1) - gammaln(cache_size + 1) - gammaln(pages - cache_size + 1)
    sizes = length, cache_size, log_subsets, horizon
    return {"paper": bounds.tuned_paging_interval(*sizes, budget=2 * cache_size) / bounds.paper_paging_interval(*sizes)}


CASES = {
    "Experts, D ≥ 1": (for_experts, (1, 2, 4, 30, 1000)),
    "Experts, D ≤ ¼": (for_experts, (0, 0.05, 0.1, 0.25)),
    "A baseline that moves": (for_a_moving_baseline, (0, 0.25, 1, 4, 30, 1000)),
    "Paging, k ≥ 2": (for_paging, (2, 10, 100, 1000)),
    "Paging, k = 1": (for_paging, (1,)),
}


def measure(options):
    rows = []
    for case, (quotients, sizes) in list(CASES.items())[: 1 if options.quick else None]:
        lengths, counts, sizes, stretches = jnp.float32(list(itertools.product(LENGTHS, COUNTS, sizes, STRETCHES))).T
        for other, found in jax.jit(jax.vmap(quotients))(lengths, counts, sizes, lengths * stretches).items():
            least, median, greatest = np.quantile(found, [0, 0.5, 1])
            rows.append({"case": case, "over": other, "least": least, "median": median, "greatest": greatest})
    return pd.DataFrame(rows)


def draw(frame):
    figure, (axes,) = plots.panels(1, 7.5, 2.8)
    spread = frame["median"] - frame["least"], frame["greatest"] - frame["median"]
    axes.errorbar(frame["median"], frame["case"] + ", over " + frame["over"], xerr=spread, fmt="o", capsize=3)
    axes.axvline(1, color="black", ls=":", lw=1)
    axes.invert_yaxis()
    axes.set_xlabel("paper-tuned's bound / the other's: least, median and greatest")
    plots.ratio_axis(axes, [0.001, 0.01, 0.1, 1, 10])
    return figure


if __name__ == "__main__":
    common.run("bound_ratios", common.arguments(__doc__))
