"""k-server: every request is a point, and one of k servers must go there.

The cost is the distance that the servers travel. A `Space` holds the distances between the points, and where the
servers start. `Greedy` and `WorkFunction` are classical rules. `bob` stays within a budget of such a rule, and has low
regret to the best fixed placement of the servers.

Example:
    >>> from bob_jax import kserver, run
    >>> space = kserver.Space([[0, 1, 3], [1, 0, 2], [3, 2, 0]], servers=2, start=2)
    >>> run(kserver.Greedy(), [0, 1, 0, 1], space).total.item()  # One server goes back and forth.
    6.0
"""

from bob_jax.kserver import judge  # noqa: F401 (It registers itself.)
from bob_jax.kserver.algorithms import bob, paper, paper_adaptive, paper_tuned
from bob_jax.kserver.dispatch import Dispatcher, ServerPolicy, simulate
from bob_jax.kserver.median import k_median
from bob_jax.kserver.optimum import best_fixed, offline_optimum
from bob_jax.kserver.policies import DoubleCoverage, Greedy, Harmonic, WorkFunction
from bob_jax.kserver.space import Space
from bob_jax.kserver.tree.descent import tree_descent

__all__ = [
    "Dispatcher",
    "DoubleCoverage",
    "Greedy",
    "Harmonic",
    "ServerPolicy",
    "Space",
    "WorkFunction",
    "best_fixed",
    "bob",
    "k_median",
    "offline_optimum",
    "paper",
    "paper_adaptive",
    "paper_tuned",
    "simulate",
    "tree_descent",
]
