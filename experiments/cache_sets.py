"""A cache of 2,048 sets of 16 ways on the SPEC traces: bob beside LRU, and beside Guard with the POPU predictor."""

import jax
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import paging
from experiments import common, plots

SPEC = "astar", "sphinx3", "omnetpp", "cactusadm_test", "gems_test", "lbm_test"
WAYS = 16


def write_samples(folder, rng):
    addresses = (f"0x0,{64 * block:#x}\n" for block in rng.integers(0, 100, 300))
    (folder / "astar.csv").write_text("".join(addresses))


def popu_by_set(trace, sets):
    places = trace.ids.astype(np.int64)[trace.requests] % sets
    return pd.Series(trace.requests).groupby(places).transform(lambda pages: paging.popu(pages.to_numpy())).to_numpy()


def measure(options):
    rows, sets = [], 2 if options.quick else 2048
    for path in common.data_files(options, "traces", write_samples):
        if common.stem(path) in SPEC:
            trace = bob_jax.read_trace(path, id_column=2, block_size=64)
            forgiving = paging.Guard(popu_by_set(trace, sets), jax.random.key(options.seed), forgiven=5)
            names = {"LRU": "baseline", "bob": "bob", "Guard": "guard", "Guard, 5 errors forgiven": forgiving}
            result = bob_jax.run_paging(trace, WAYS, sets=sets, algorithms=names, seed=options.seed, seeds=1)
            rows += common.ratios(result, common.stem(path).removesuffix("_test"))
    return pd.DataFrame(rows).drop(columns="error")


def draw(frame):
    figure, (axes,) = plots.panels(1, 7.5, 3.6)
    plots.dots(axes, frame, xlabel="misses / offline optimum")
    plots.ratio_axis(axes, [1, 1.2, 1.5, 2, 2.5, 3])
    return figure


summary = common.by_case


if __name__ == "__main__":
    common.run("cache_sets", common.arguments(__doc__))
