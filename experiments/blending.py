"""Blends of real forecasts under absolute error, as ratios to the best fixed weights in hindsight.

The hourly electricity prices are forecast a day at a time, in batches of 24. The baseline is the first forecaster.
MLpol and BOA learn from the rows of a batch one after another. "By day", they take the sum of its regrets in one step.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import blend
from bob_jax.blend.problem import linear_regrets
from experiments import common, plots

ALGORITHMS = {"baseline": "baseline", "bob": "bob", "MLpol": "mlpol", "BOA": "boa", "mean": "mean", "median": "median"}
HOURLY = "epf_de", "epf_np", "sample"


class ByDay:
    """Makes MLpol or BOA take a whole batch as one round."""

    def _learn(self, regrets, revealed):
        weights, _ = self._weigh(regrets, revealed.batch, unrevealed=None)
        ours = revealed.batch.blend(weights)
        new = linear_regrets(self.problem._slope(ours - revealed.truths), ours, revealed).sum(0)
        regrets = regrets._replace(squares=regrets.squares + new**2, largest=jnp.maximum(regrets.largest, jnp.abs(new)))
        return regrets._replace(total=regrets.total + new - self._penalty(regrets) * new**2)


class MLpolByDay(ByDay, blend.MLpol):
    pass


class BOAByDay(ByDay, blend.BOA):
    pass


def write_samples(folder, rng):
    values = rng.random((96, 1)) + rng.normal(0, [0, 0.1, 0.2, 0.3], (96, 4))
    np.savetxt(folder / "sample.csv", values, "%.4f", ",", header="actual,a,b,c", comments="")


def by_day(table, case, mix):
    truths = table["actual"].to_numpy(float).reshape(-1, 24)
    forecasts = table.drop(columns="actual").select_dtypes("number").to_numpy(float).reshape(len(truths), 24, -1)
    problem = blend.Forecasting(forecasts.shape[2], batch=24)
    for name, blender in {"MLpol by day": MLpolByDay(problem), "BOA by day": BOAByDay(problem)}.items():
        total = float(bob_jax.run(blender, truths, problem, context=forecasts).total)
        yield {"case": case, "algorithm": name, "ratio": total / mix}


def measure(options):
    rows = []
    for path in common.data_files(options, "forecasts", write_samples):
        case, table = common.stem(path), pd.read_csv(path)
        if "actual" not in table:
            continue  # It holds many series, and is for `series`.
        result = bob_jax.run_blend(table, "actual", batch=24 if case in HOURLY else 1, algorithms=ALGORITHMS)
        mix = result.settings["best_mix"]
        rows += common.ratios(result, case, mix)
        if case in HOURLY:
            rows += by_day(table, case, mix)
        rows.append({"case": case, "algorithm": "best forecaster", "ratio": result.best_fixed / mix})
    return pd.DataFrame(rows).drop(columns="error")


def draw(frame):
    parts = [part for _, part in frame.groupby(~frame["case"].str.startswith("epf"))]  # Their ranges differ widely.
    heights = [part["case"].nunique() for part in parts]
    figure, axes = plots.panels(1, 8, 5 / len(parts), rows=len(parts), height_ratios=heights)
    for panel, part in zip(axes, parts, strict=True):
        plots.dots(panel, part)
        panel.axvline(1, color="black", ls=":", lw=1)
    axes[-1].set_xlabel("absolute error / that of the best fixed mix")
    return figure


summary = common.by_case


if __name__ == "__main__":
    common.run("blending", common.arguments(__doc__))
