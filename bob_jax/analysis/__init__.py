"""How tight is the theory? Bounds, regret on intervals, adversaries, and tuning by gradient."""

from bob_jax.analysis import bounds
from bob_jax.analysis.adversary import attack
from bob_jax.analysis.certificates import certificate
from bob_jax.analysis.constructions import expected_switches, flipping, lower_bound_losses
from bob_jax.analysis.duel import duel
from bob_jax.analysis.intervals import interval_regret
from bob_jax.analysis.tuning import fit, tune_gate

__all__ = [
    "attack",
    "bounds",
    "certificate",
    "duel",
    "expected_switches",
    "fit",
    "flipping",
    "interval_regret",
    "lower_bound_losses",
    "tune_gate",
]
