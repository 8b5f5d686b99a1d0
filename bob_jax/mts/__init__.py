"""Metrical task systems: see the loss, then move, and pay the distance moved.

The input is a table of losses as for experts, but the learner sees each row before it chooses. `WorkFunction` is the
classical algorithm with a bounded ratio to the `offline_optimum`. `bob` stays within a budget of it, and also has low
regret on every interval.

Example:
    >>> import numpy as np
    >>> from bob_jax import mts, run
    >>> losses = np.repeat([[0.0, 1.0], [1.0, 0.0]], 50, axis=0)  # Either option alone pays 50, and one move costs 2.
    >>> run(mts.bob(switch_cost=2.0), losses, 2.0).total.item() < 10
    True
"""

from bob_jax.experts.optimum import best_fixed, offline_optimum
from bob_jax.mts import judge  # noqa: F401 (It registers itself.)
from bob_jax.mts.algorithms import bob, paper, paper_adaptive, paper_tuned
from bob_jax.mts.marking import Marking
from bob_jax.mts.tree import tree_descent
from bob_jax.mts.work_function import WorkFunction

__all__ = [
    "Marking",
    "WorkFunction",
    "best_fixed",
    "bob",
    "offline_optimum",
    "paper",
    "paper_adaptive",
    "paper_tuned",
    "tree_descent",
]
