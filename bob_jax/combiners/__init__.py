"""The parts from which `bob` and the paper's algorithm are built.

A *member* is an algorithm that runs inside another one, and a *combiner* says which member to follow. A combiner sees
only its members' costs, so the same one serves experts, task systems, paging and k-server. `Guard` keeps a budget,
`Stakes` has low regret to every member, and `Gate` and `Ladder` are the paper's combiners. You need this package only
to build or to study an algorithm of that kind.

Example:
    >>> import numpy as np
    >>> from bob_jax import combiners, run
    >>> costs = np.tile([1.0, 0.0], (200, 1))  # Member 0 pays 200, and member 1 pays nothing.
    >>> round(run(combiners.Stakes(switch_cost=1.0, budget=5.0), costs, 1.0).total.item())
    24
"""

from bob_jax.combiners.compose import Follow, Mixture
from bob_jax.combiners.gate import DataClock, Gate, gate_potential, gate_weight, gate_width
from bob_jax.combiners.guard import Guard, Guarded
from bob_jax.combiners.ladder import Ladder, combine_two, member_ladder
from bob_jax.combiners.stakes import Stakes
from bob_jax.combiners.tracker import Tracker, leader
from bob_jax.core.coupling import joint, total_variation, transition
from bob_jax.core.game import Game
from bob_jax.core.team import Team

__all__ = [
    "DataClock",
    "Follow",
    "Game",
    "Gate",
    "Guard",
    "Guarded",
    "Ladder",
    "Mixture",
    "Stakes",
    "Team",
    "Tracker",
    "combine_two",
    "gate_potential",
    "gate_weight",
    "gate_width",
    "joint",
    "leader",
    "member_ladder",
    "total_variation",
    "transition",
]
