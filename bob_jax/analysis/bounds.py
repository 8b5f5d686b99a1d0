"""Every explicit bound, for losses in [0, 1], as a function of scalars that works under `grad` and `vmap`.

*Regret* is an algorithm's cost, moves included, less that of a rival. An *interval* is any stretch of consecutive
rounds, and a *prefix* is one that begins with the first. `timescale` is the paper's τ, and `leak` its Z: see
`combiners.Gate`. The paper's bounds are in their corrected form (docs/paper.md), and count a switching cost below 1
as 1. `bob`'s are proved in docs/guarantees.md, and those of `paper_tuned` in docs/gates.md.

Some bounds round a size up to a power of two, so their gradient with respect to that size is uninformative. Those take
`smooth=True`, which gives a continuous upper bound whose gradient shows the trend. The others have no steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.analysis.paging_bounds import (
    paging_interval,
    paper_paging_interval,
    perturbed_leader,
    subset_weights,
    tuned_paging_interval,
)
from bob_jax.analysis.paper_bounds import (
    fixed_share,
    gate_base,
    gate_other,
    gate_prefix,
    gate_slowness,
    hedge,
    ladder_interval,
    ladder_prefix,
    member_interval,
    member_prefix,
    paper_interval,
)
from bob_jax.analysis.stakes_bounds import bob_interval, kserver_interval, problem_interval, stakes_interval
from bob_jax.analysis.tight_bounds import tight_interval
from bob_jax.analysis.tuned_bounds import tuned_interval, tuned_member_interval
from bob_jax.core.arguments import takes_amounts
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float

__all__ = [
    "bob_interval",
    "fixed_share",
    "gate_base",
    "gate_other",
    "gate_prefix",
    "gate_slowness",
    "hedge",
    "kserver_interval",
    "ladder_interval",
    "ladder_prefix",
    "marking_ratio",
    "member_interval",
    "member_prefix",
    "paging_interval",
    "paper_interval",
    "paper_paging_interval",
    "perturbed_leader",
    "problem_interval",
    "stakes_interval",
    "subset_weights",
    "tight_interval",
    "tree_ratio",
    "trivial",
    "tuned_interval",
    "tuned_member_interval",
    "tuned_paging_interval",
]


@takes_amounts
def trivial(length: Number, switch_cost: Number) -> Any:
    """The most regret that any algorithm can have on an interval: the worst loss and a switch in every round.

    Args:
        length: The number of rounds in the interval.
        switch_cost: D, the longest move.

    Returns:
        `length` + (`length` − 1)·D.

    Example:
        >>> trivial(10, 2.0)
        28.0
    """
    return length + (length - 1) * switch_cost


def _harmonic(count: Number) -> Array:
    return jax.scipy.special.digamma(as_float(count) + 1) + np.euler_gamma


@takes_amounts
def marking_ratio(num_options: Number) -> Array:
    """The competitive ratio of `mts.Marking`: a limit on its expected cost over the offline optimum, up to a constant.

    Args:
        num_options: The number of options, N.

    Returns:
        2·H + 3, where H = 1 + 1/2 + ... + 1/N.

    Example:
        >>> round(float(marking_ratio(2)), 2)
        6.0
    """
    return 2 * _harmonic(num_options) + 3


@takes_amounts
def tree_ratio(num_options: Number, depth: Number) -> Array:
    """The competitive ratio of `mts.tree_descent`, which docs/paper.md proves.

    Args:
        num_options: The number of options, N.
        depth: The depth of the tree, which is the policy's `depth`.

    Returns:
        A limit on its expected cost over the offline optimum, up to an additive constant.

    Example:
        >>> round(float(tree_ratio(8, 3)))
        794
    """
    return (
        8
        * _harmonic(num_options)
        * np.exp(0.25).item()
        * (1 + 2 * depth * jnp.log1p(4 * as_float(depth) * num_options))
    )
