"""Paging with predictions: misses against the noise in the predicted times of next use.

A prediction is the true time plus exp(σ·Z), for a standard normal Z. The trace is the start of the first Citi Bike
file. Every noise level, seed and policy runs in one `vmap`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bob_jax
from bob_jax import paging
from experiments import common, plots, published

SIGMAS = np.array([0, 1, 2, 3, 4, 6, 8, 16, 32], np.float32)
SIZE, ROUNDS = published.SIZES["citibike"], 10_000


def policies(times, key):
    marking_key, own_key = jax.random.split(key)
    pair = oracle, marking = paging.Predictions(times), paging.Marking(marking_key)
    return {
        "LRU": paging.LRU(),
        "marking": marking,
        "BlindOracle": oracle,
        "PredictiveMarker": paging.PredictiveMarker(times, own_key),
        "Guard": paging.Guard(times, own_key),
        "Fiat et al.": paging.FiatCombiner(pair),
        "Blum and Burch": paging.BlumBurch(pair, own_key),
        "bob": paging.bob(own_key, members=[oracle]),
    }


def measure(options):
    path = common.data_files(options, "published/citibike", published.write_samples)[0]
    trace = bob_jax.read_trace(path, format="lines", header=0, limit=ROUNDS).requests

    def misses(sigma, key):
        noise_key, key = jax.random.split(key)
        each = policies(paging.noisy_next_uses(trace, sigma, noise_key), key)
        return jnp.stack([(paging.simulate(policy, trace, SIZE) != paging.HIT).sum() for policy in each.values()])

    keys = common.keys(options, 4)
    sigmas = SIGMAS.repeat(len(keys))
    counts = np.asarray(jax.jit(jax.vmap(misses))(sigmas, jnp.tile(keys, len(SIGMAS))))
    runs = pd.DataFrame(counts / paging.offline_optimum(trace, SIZE), columns=list(policies(trace, keys[0])))
    runs = runs.assign(sigma=sigmas).melt("sigma", var_name="algorithm", value_name="ratio")
    return common.over_seeds(runs, ["algorithm", "sigma"], "ratio")


def draw(frame):
    figure, (axes,) = plots.panels(1, 7.5, 4.6)
    plots.lines(axes, frame, "sigma", "ratio", xlabel="noise σ", ylabel="misses / offline optimum")
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set_xticks(SIGMAS, [f"{sigma:g}" for sigma in SIGMAS])
    axes.set_xlim(-0.2, 1.15 * SIGMAS[-1])
    return figure


def summary(frame):
    return frame.pivot_table("ratio", "sigma", "algorithm", sort=False)


if __name__ == "__main__":
    common.run("prediction_error", common.arguments(__doc__))
