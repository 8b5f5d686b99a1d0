"""The BrightKite and Citi Bike figures of Antoniadis, Coester, Eliáš, Polak and Simon, with paper and bob beside them.

Each file starts from an empty cache, and a ratio is total misses over the total optimum.
"""

import jax
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import paging
from experiments import common, plots

SIZES = {"brightkite": 10, "citibike": 100}
ALGORITHMS = {"LRU": lambda _: paging.LRU(), "marking": paging.Marking, "paper": paging.paper, "bob": paging.bob}


def write_samples(folder, rng):
    np.savetxt(folder / "sample.txt", rng.integers(0, 120, 300), "%d")


def measure(options):
    rows = []
    for name, size in list(SIZES.items())[: 1 if options.quick else None]:
        files = common.data_files(options, f"published/{name}", write_samples)
        traces = [bob_jax.read_trace(path, format="lines", header=0).requests for path in files]
        optimum = sum(paging.offline_optimum(trace, size) for trace in traces)
        for key in common.keys(options, 3):
            for algorithm, make in ALGORITHMS.items():
                runs = (
                    paging.simulate(make(jax.random.fold_in(key, index)), trace, size)
                    for index, trace in enumerate(traces)
                )
                misses = sum(int((outcomes != paging.HIT).sum()) for outcomes in runs)
                rows.append(
                    {
                        "case": f"{name}, k = {size}",
                        "optimum": optimum,
                        "algorithm": algorithm,
                        "ratio": misses / optimum,
                    }
                )
    frame = common.over_seeds(pd.DataFrame(rows), ["case", "optimum", "algorithm"], "ratio")
    return frame.assign(misses=(frame["ratio"] * frame["optimum"]).round().astype(int))


def draw(frame):
    figure, (axes,) = plots.panels(1, 7, 2.6)
    plots.dots(axes, frame, xlabel="misses / offline optimum")
    axes.set_xlim(left=1)
    return figure


if __name__ == "__main__":
    common.run("published", common.arguments(__doc__))
