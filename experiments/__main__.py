"""Regenerate every figure of docs/results.md."""

import importlib

from experiments.common import arguments

GENERATED = "headline figure1 scaling base_regret lower_bound flipping frontier peers both_worlds tightness long_run"
REAL = "real_tables real_traces published"

if __name__ == "__main__":
    options = arguments(__doc__)
    if not (has_data := options.data or options.quick):
        print(f"Without --data these are skipped: {REAL}")
    for name in f"{GENERATED} {REAL if has_data else ''}".split():
        importlib.import_module(f"experiments.{name}").main(options)
