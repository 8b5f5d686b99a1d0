"""Inputs for experiments. An *environment* is any pure function from a key to a whole input.

Pass environments to `bob_jax.experiment`, which calls each with one key for every seed. Those here make tables of
losses, traces for caches and servers, and forecasts. They are pytrees. Their sizes are static, and their other numbers
can be traced and swept.

Example:
    >>> import jax
    >>> from bob_jax import environments
    >>> environments.Regimes(rounds=100, num_options=4, changes=3)(jax.random.key(0)).shape
    (100, 4)
"""

from bob_jax.environments.forecasts import Forecasts
from bob_jax.environments.loads import Loads
from bob_jax.environments.requests import Bursts, Loop, MovingDemand, Scans, ShiftingPopularity
from bob_jax.environments.tables import Drift, Flipping, LowerBound, Outages, Regimes, SmallGap
from bob_jax.environments.windows import Windows

__all__ = [
    "Bursts",
    "Drift",
    "Flipping",
    "Forecasts",
    "Loads",
    "Loop",
    "LowerBound",
    "MovingDemand",
    "Outages",
    "Regimes",
    "Scans",
    "ShiftingPopularity",
    "SmallGap",
    "Windows",
]
