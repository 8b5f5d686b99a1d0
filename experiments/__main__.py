"""Regenerate every figure of docs/results.md."""

from experiments import common

GENERATED = (
    "headline figure1 scaling base_regret lower_bound flipping frontier limit both_worlds server_ratios tightness "
    "long_run outages bound_ratios"
)
REAL = (
    "peers ablation blending series real_tables table_predictions real_traces published cache_sets prediction_error "
    "noise_figure decision_training servers self_organizing provisioning"
)

if __name__ == "__main__":
    options = common.arguments(__doc__)
    if not (has_data := options.data or options.quick or options.redraw):
        print(f"Without --data these are skipped: {REAL}")
    for name in f"{GENERATED} {REAL if has_data else ''}".split():
        common.run(name, options)
