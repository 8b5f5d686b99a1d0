"""Tools that measure how tight the theory is: bounds, regret on intervals, adversaries, and tuning by gradient.

`bounds` has what is proved, and `interval_regret` measures what a run attained. `attack` searches for the input on
which a learner does worst, and `least_regret` gives the limit that no learner can beat. `fit` and `fit_gate` tune
parameters by gradient.

Example:
    >>> from bob_jax import analysis
    >>> round(float(analysis.bounds.bob_interval(length=1000, num_options=10, switch_cost=1.0, horizon=10_000)))
    601
"""

from bob_jax.analysis import bounds
from bob_jax.analysis.adversary import attack, attack_ratio
from bob_jax.analysis.certificates import certificate
from bob_jax.analysis.constructions import expected_switches, flipping, lower_bound_losses
from bob_jax.analysis.duel import duel
from bob_jax.analysis.gate_fitting import fit_gate
from bob_jax.analysis.gate_regrets import worst_case
from bob_jax.analysis.intervals import interval_regret
from bob_jax.analysis.limit import approximate_least_regret, least_regret
from bob_jax.analysis.tuning import fit, tune_gate

__all__ = [
    "approximate_least_regret",
    "attack",
    "attack_ratio",
    "bounds",
    "certificate",
    "duel",
    "expected_switches",
    "fit",
    "fit_gate",
    "flipping",
    "interval_regret",
    "least_regret",
    "lower_bound_losses",
    "tune_gate",
    "worst_case",
]
