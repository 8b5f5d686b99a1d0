"""A run in which chex asserts the invariants under `jit`."""

import re

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.coupling import joint, total_variation
from bob_jax.core.game import spread
from bob_jax.core.learner import Learner, Number, Play
from bob_jax.core.runner import Run, run

TOLERANCE = 1e-5


def _assert_small(errors: Array, first_round: int, invariant: str) -> None:
    broken = ~(errors <= TOLERANCE)  # a NaN is broken too
    if broken.size:
        chex.assert_trees_all_equal(
            broken.any(),
            jnp.array(False),
            custom_message=f"<{invariant} in round {{}}>",
            custom_message_format_vars=(jnp.argmax(broken) + first_round,),
        )


def _marginal_error(plays: tuple[Play, Play], decisions: tuple[Array, Array]) -> Array:
    """How far the coupling of two plays is from having the two decisions as its marginals."""
    matrix = joint(plays[0].weights, plays[1].weights)
    errors = [
        spread(Play(matrix.sum(axis), play.positions), decision.size) - decision
        for axis, play, decision in zip((1, 0), plays, decisions, strict=True)
    ]
    return jnp.abs(jnp.stack(errors)).max()


def _assert_invariants(decisions: Array, plays: Play, slowness: Number) -> None:
    off_simplex = jnp.maximum(jnp.abs(decisions.sum(1) - 1), -decisions.min(1))
    _assert_small(off_simplex, 1, "the decision is not on the simplex")
    _assert_small(total_variation(decisions[:-1], decisions[1:]) - slowness, 2, "the slowness bound is exceeded")
    pairs = jax.tree.map(lambda rows: rows[:-1], plays), jax.tree.map(lambda rows: rows[1:], plays)
    errors = jax.lax.map(lambda both: _marginal_error(*both), (pairs, (decisions[:-1], decisions[1:])))
    _assert_small(errors, 2, "the coupling's marginals are wrong")


def checked_run(learner: Learner, losses: ArrayLike, switch_cost: Number, *, slowness: Number = 1.0) -> Run:
    """`run`, recording costs, decisions and plays, with an `AssertionError` that names the first bad round (from 1).

    Every decision must be a distribution, lie within `slowness` of the one before in total variation, and be a
    marginal of the coupling between consecutive plays. Call it outside `jit` and `vmap`.
    """
    result = run(learner, losses, switch_cost, record=("cost", "decision", "play"))
    try:
        check = chex.chexify(jax.jit(_assert_invariants), async_check=False)
        check(result.records["decision"], result.records["play"], slowness)
    except AssertionError as error:
        found = re.search(r"<([^<>]* in round \d+)>", str(error))
        raise AssertionError(found[1] if found else str(error)) from None
    return result
