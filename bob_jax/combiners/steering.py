"""A combiner for members that run elsewhere, such as caches and servers: costs go in, member numbers come out."""

import jax
import numpy as np
from jax import Array

from bob_jax.core.compiling import compile_once
from bob_jax.core.learner import Policy
from bob_jax.core.runner import Round, start, stream


def _choice(happened: Round) -> Array:
    return happened.play.positions[0]


class Steering:
    """Carries `policy` from one block of costs to the next; in float64 if `wide`."""

    def __init__(self, policy: Policy, num_members: int, *, wide: bool = False) -> None:
        self._policy, self._wide = policy, wide or jax.config.read("jax_enable_x64")
        with jax.enable_x64(self._wide):
            self._carry = compile_once(start, 1)(policy, num_members, 0.0)

    def feed(self, costs: np.ndarray, *, skip_ties: bool = False) -> np.ndarray:
        """The member chosen before each round of `costs` [T, M], and after the last: [T + 1].

        With `skip_ties` the policy is not shown the rounds in which all members pay the same. They add no regret.
        """
        shown = (costs != costs[:, :1]).any(1) if skip_ties else np.ones(len(costs), bool)
        chosen = []
        with jax.enable_x64(self._wide):
            for chunk in stream(self._policy, [costs[shown]], 0.0, record=_choice, carry=self._carry):
                chosen.append(chunk.records)
                self._carry = chunk.carry
            chosen.append(np.asarray(self._policy.choose(self._carry.state))[None])
        return np.concatenate(chosen)[np.append(0, np.cumsum(shown))]
