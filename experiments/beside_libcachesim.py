"""Our misses over libCacheSim's, for LIRS and W-TinyLFU. It needs the extra `benchmark`, and prints its results.

The cases are those of `real_traces`, without the traces that are held out.
"""

import argparse
import tempfile
from pathlib import Path

import libcachesim
import numpy as np
import pandas as pd
from scipy.stats import gmean

from bob_jax import paging
from experiments import common, real_traces

POLICIES = "LIRS", "WTinyLFU"


def their_misses(name, pages, size):
    records = np.ones(len(pages), "<u4,<u8,<u4,<i8")  # the time, the page, its size, and its next use
    records["f1"] = pages + 1
    with tempfile.TemporaryDirectory() as folder:
        records.tofile(path := Path(folder, "trace"))
        reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
        miss_ratio, _ = getattr(libcachesim, name)(size, hashpower=16).process_trace(reader)
    return miss_ratio * len(pages)


def measure(options):
    files = {common.stem(path): path for path in common.data_files(options, "traces", write_samples=None)}
    rows = {}
    for case, path in files.items():
        if case in real_traces.HELD_OUT:
            continue
        trace = real_traces.read(path)
        for percent in real_traces.PERCENTS:
            size = max(round(len(trace.ids) * percent / 100), 1)
            for name in POLICIES:
                ours = np.sum(np.asarray(paging.simulate(getattr(paging, name)(), trace.requests, size)) != paging.HIT)
                rows[f"{case} k={size}", name] = ours / their_misses(name, trace.requests, size)
    return pd.Series(rows).unstack()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of public data, as docs/results.md says")
    quotients = measure(parser.parse_args())
    print(quotients.round(4).to_string())
    print(quotients.agg(["min", "max", gmean]).round(4).to_string())
