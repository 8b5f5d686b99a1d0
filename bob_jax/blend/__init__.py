"""Blending forecasts: each round's answer is a weighted mean of N forecasts, and the truth may come late.

`Forecasting` states the problem: how errors are scored, and when the truths arrive. Pass the truths to `run` as its
input, and the forecasts as its context. `bob` stays within a budget of a baseline forecaster on every run, and the
classes are blends to compare it with. For a file or a data frame, use `bob_jax.run_blend`.

Example:
    >>> import numpy as np
    >>> from bob_jax import blend, run
    >>> problem, truths = blend.Forecasting(num_forecasters=2), np.zeros(100)
    >>> forecasts = np.tile([1.0, -3.0], (100, 1))  # Their mean is wrong by 1 in every round.
    >>> run(blend.Mean(problem), truths, problem, context=forecasts).total.item()
    100.0
"""

from bob_jax.blend import judge  # noqa: F401 (It registers itself.)
from bob_jax.blend.algorithms import bob
from bob_jax.blend.optimum import best_mix
from bob_jax.blend.peers import BOA, Mean, Median, MLpol
from bob_jax.blend.problem import Forecasting

__all__ = ["BOA", "Forecasting", "MLpol", "Mean", "Median", "best_mix", "bob"]
