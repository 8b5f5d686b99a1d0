"""Experts with a switching cost: choose an option, then see every option's loss.

The input is a table of losses in [0, 1], with a row for each round and a column for each option. Start with `bob`,
which keeps a budget against a baseline and has low regret on every interval. `paper` is the published algorithm. The
classes are learners to compare with, or to give to `bob` as a baseline or a member.

Example:
    >>> import numpy as np
    >>> from bob_jax import experts, run
    >>> losses = np.repeat([[0.0, 1.0], [1.0, 0.0]], 500, axis=0)  # Either option alone pays 500.
    >>> run(experts.bob(switch_cost=1.0), losses, 1.0).total.item() < 20
    True
"""

from bob_jax.experts.ab_prod import ABProd
from bob_jax.experts.algorithms import bob, follow_the_leader
from bob_jax.experts.cbce import CBCE
from bob_jax.experts.ladders import paper, paper_adaptive, paper_tuned
from bob_jax.experts.optimum import best_fixed, offline_optimum
from bob_jax.experts.planner import Planner
from bob_jax.experts.smoothed_ogd import SmoothedOGD
from bob_jax.experts.soft_planner import SoftPlanner
from bob_jax.experts.tight import bob_tight
from bob_jax.experts.weights import AdaHedge, FixedShare, Hedge, ShrinkingDartboard, paper_fixed_share, paper_hedge

__all__ = [
    "CBCE",
    "ABProd",
    "AdaHedge",
    "FixedShare",
    "Hedge",
    "Planner",
    "ShrinkingDartboard",
    "SmoothedOGD",
    "SoftPlanner",
    "best_fixed",
    "bob",
    "bob_tight",
    "follow_the_leader",
    "offline_optimum",
    "paper",
    "paper_adaptive",
    "paper_fixed_share",
    "paper_hedge",
    "paper_tuned",
]
