"""Two ways to run a policy over members' costs, which paging and k-server need."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.float64 import in_float64
from bob_jax.core.learner import Learner, Policy, State
from bob_jax.core.module import Fixed
from bob_jax.core.readings import Moment, Place, Reading


class SkippingTies(Policy, trusted=True):
    """Runs `policy`, but skips the rounds in which all members pay the same.

    Such rounds add no regret, and most rounds are of that kind.
    """

    policy: Policy

    def init(self, num_options: int) -> State:
        return self.policy.init(num_options)

    def update(self, state: State, loss: Array) -> State:
        return lax.cond((loss == loss[0]).all(), lambda: state, lambda: self.policy.update(state, loss))

    def choose(self, state: State) -> Array:
        return self.policy.choose(state)

    @property
    def _drawn_from(self) -> Learner | None:
        return self.policy._drawn_from

    def _weights_behind_choice(self, state: State, num_options: int) -> Array:
        return self.policy._weights_behind_choice(state, num_options)

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        return self.policy._readings_for_inside(moment, place)


class Packed(NamedTuple):
    """A state whose float64 leaves are stored as pairs of words, so that they survive outside `jax.enable_x64`."""

    words: State
    is_float64: Fixed  # for each leaf, whether it is one of those

    @staticmethod
    def of(state: State) -> "Packed":
        def packed(leaf: Array) -> Array:
            return lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype == jnp.float64 else leaf

        is_float64 = tuple(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(state))
        return Packed(jax.tree.map(packed, state), Fixed(is_float64))

    @staticmethod
    def from_the_host(array: np.ndarray) -> "Packed":
        """Pack one NumPy array as float64."""
        words = np.ascontiguousarray(array, np.float64)[..., None].view(np.uint32)
        return Packed(words, Fixed((True,)))

    def read(self, function: Callable[[State], Any]) -> Any:
        """Call `function` on the unpacked state, with arithmetic in float64."""
        words, structure = jax.tree.flatten(self.words)

        def unpack_and_call() -> Any:
            leaves = [
                lax.bitcast_convert_type(leaf, jnp.float64) if is_float64 else leaf
                for leaf, is_float64 in zip(words, self.is_float64.value, strict=True)
            ]
            return function(jax.tree.unflatten(structure, leaves))

        return in_float64(unpack_and_call)


class InFloat64(Policy, trusted=True):
    """`policy`, with its arithmetic in float64 whatever JAX's default is."""

    policy: Policy

    def _widened(self) -> Policy:
        return jax.tree.map(lambda x: jnp.float64(x) if jnp.result_type(x) == jnp.float32 else x, self.policy)

    def init(self, num_options: int) -> Packed:
        return in_float64(lambda: Packed.of(self._widened().init(num_options)))

    def update(self, state: Packed, loss: Array) -> Packed:
        return state.read(lambda inner: Packed.of(self._widened().update(inner, jnp.float64(loss))))

    def choose(self, state: Packed) -> Array:
        return state.read(self.policy.choose)

    @property
    def _drawn_from(self) -> Learner | None:
        return self.policy._drawn_from

    def _weights_behind_choice(self, state: Packed, num_options: int) -> Array:
        return state.read(lambda inner: jnp.float32(self.policy._weights_behind_choice(inner, num_options)))
