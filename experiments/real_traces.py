"""Every trace in the data folder, up to a million requests, with caches of 1%, 10% and 30% of its pages."""

import numpy as np
import pandas as pd
from scipy.stats import gmean

import bob_jax
from experiments import common

ALGORITHMS = {
    "baseline": "baseline",
    "bob": "bob",
    "bob-strict": "bob-strict",
    "S3-FIFO": "s3fifo",
    "ARC": "arc",
    "SIEVE": "sieve",
}


def read(path):
    if path.name.startswith(("web", "orm")):
        return bob_jax.read_trace(path, format="int32be", limit=10**6)
    addresses = {"id_column": 2, "block_size": 64} if ".csv" in path.name else {}
    return bob_jax.read_trace(path, limit=10**6, **addresses)


def write_samples(folder, rng):
    np.savetxt(folder / "sample.txt", rng.integers(0, 50, 500), "%d")


def main(options):
    rows = []
    files = {path.name.split(".")[0]: path for path in common.data_files(options, "traces", write_samples)}
    for name, path in files.items():  # one form of each trace
        trace = read(path)
        for percent in (1, 10, 30):
            size = max(round(len(trace.ids) * percent / 100), 1)
            result = bob_jax.run_paging(
                trace, size, algorithms=ALGORITHMS, seed=options.seed, seeds=len(common.seeds(options, 3))
            )
            for algorithm, outcome in result.algorithms.items():
                ratios = {
                    "ratio": outcome.cost / result.optimum,
                    "error": (outcome.standard_error or 0) / result.optimum,
                }
                against = {
                    "over_lru": outcome.cost / result["baseline"].cost,
                    "worst_excess_in_k": (outcome.worst_excess or 0) / size,
                }
                rows.append({"case": f"{name} k={size}", "algorithm": algorithm, **ratios, **against})
    frame = pd.DataFrame(rows)
    figure, (axes,) = common.panels(1, 8, 10)
    common.dots(
        axes,
        frame[frame["algorithm"] != "bob-strict"],
        "case",
        "ratio",
        xlabel="misses / fewest possible (the baseline is LRU)",
    )
    summary = frame.groupby("algorithm", sort=False).agg(
        {"ratio": gmean, "over_lru": "max", "worst_excess_in_k": "max"}
    )
    common.save(options, "real_traces", figure, frame, summary)


if __name__ == "__main__":
    main(common.arguments(__doc__))
