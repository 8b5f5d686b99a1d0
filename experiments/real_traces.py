"""Every trace in the data folder, up to a million requests, with caches of 1%, 10% and 30% of its pages."""

import numpy as np
import pandas as pd
from scipy.stats import gmean

import bob_jax
from experiments import common, plots

ALGORITHMS = {
    "LRU": "baseline",
    "bob": "bob",
    "bob-strict": "bob-strict",
    "LIRS": "lirs",
    "W-TinyLFU": "wtinylfu",
    "S3-FIFO": "s3fifo",
    "ARC": "arc",
    "SIEVE": "sieve",
}
PERCENTS = 1, 10, 30
HELD_OUT = "cactusadm_test", "gems_test", "lbm_test", "loop"
"""As plain caches, these played no part in choosing bob's heuristics."""


def read(path):
    if path.name.startswith(("web", "orm")):
        return bob_jax.read_trace(path, format="int32be", limit=10**6)
    addresses = {"id_column": 2, "block_size": 64} if ".csv" in path.name else {}
    return bob_jax.read_trace(path, limit=10**6, **addresses)


def write_samples(folder, rng):
    np.savetxt(folder / "sample.txt", rng.integers(0, 50, 500), "%d")


def measure(options):
    rows = []
    files = {common.stem(path): path for path in common.data_files(options, "traces", write_samples)}
    for name, path in files.items():  # one form of each trace
        trace = read(path)
        for percent in PERCENTS:
            size, seeds = max(round(len(trace.ids) * percent / 100), 1), len(common.seeds(options, 3))
            result = bob_jax.run_paging(trace, size, algorithms=ALGORITHMS, seed=options.seed, seeds=seeds)
            for row in common.ratios(result, f"{name} k={size}"):
                outcome = result[row["algorithm"]]
                excess = (outcome.worst_excess or 0) / size
                rows.append({**row, "over_lru": outcome.cost / result["LRU"].cost, "worst_excess_in_k": excess})
    return pd.DataFrame(rows)


def draw(frame):
    frame = frame[frame["algorithm"] != "bob-strict"]
    figure, axes = plots.panels(len(PERCENTS), 4.2, 7.5)
    traces = frame["case"].str.split().str[0]
    places = frame.groupby([traces, "algorithm"]).cumcount()
    frame = frame.assign(case=frame["case"].str.replace("_test", "") + np.where(traces.isin(HELD_OUT), " *", ""))
    for place, (panel, percent) in enumerate(zip(axes, PERCENTS, strict=True)):
        plots.dots(panel, frame[places == place], title=f"{percent}% of the pages", xlabel="misses / offline optimum")
        plots.ratio_axis(panel, [1, 1.2, 1.5, 2, 3, 4, 6, 10])
        panel.tick_params(labelsize=8.5)
    return figure


def summary(frame):
    held_out = frame[frame["case"].str.split().str[0].isin(HELD_OUT)]
    table = frame.groupby("algorithm", sort=False).agg({"ratio": gmean, "over_lru": "max", "worst_excess_in_k": "max"})
    return table.assign(held_out=held_out.groupby("algorithm")["ratio"].agg(gmean))


if __name__ == "__main__":
    common.run("real_traces", common.arguments(__doc__))
