"""Choices that do not exist, such as option 7 of 4 or the eviction of a page that is not held.

A problem of the user's own may also pass a limit that it has stated.

Compiled code cannot raise an error. So the code that meets such a choice replaces it with a valid one, which keeps
every combiner's guarantee, and notes the round in a `Fault` in its state. The runner looks for these notes.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.tracing import is_traced
from bob_jax.core.algorithm import Algorithm
from bob_jax.core.learner import Constant, Replay
from bob_jax.core.module import modules_in
from bob_jax.core.positions import either
from bob_jax.errors import InputError

_LAST = jnp.iinfo(jnp.int32).max - 1


class Cause(IntEnum):
    """What went wrong in a problem of the user's own."""

    NONE = 0
    LOSS = 1  # outside its limits
    MOVE = 2  # outside its limits
    SLACK = 3  # of a guard, below 0
    AVERAGE = 4  # of positions, which paid more than they did
    CONDITION = 5  # the first of the problem's `conditions`; the others follow


class Breach(NamedTuple):
    """A record of which limit or condition of a user's own problem was violated, and by what value."""

    cause: Array  # []
    value: Array  # [], the number at fault

    @staticmethod
    def none() -> "Breach":
        return Breach(jnp.int32(Cause.NONE), jnp.zeros(()))

    @staticmethod
    def first_of(*checks: tuple[int, Array, Any]) -> "Breach":
        """Return the breach for the first of `checks` that fails, or `Breach.none()` if all of them pass.

        Each check has three parts: a cause, booleans [...] that are true where the check passes, and the values [...]
        that were checked. The breach reports the largest value that failed.
        """
        breach = Breach.none()
        for cause, holds, values in reversed(checks):
            blamed = jnp.where(holds, -jnp.inf, lax.stop_gradient(values)).max().astype(breach.value.dtype)
            breach = either(jnp.all(holds), breach, Breach(jnp.int32(cause), blamed))
        return breach


class Fault(NamedTuple):
    """A count of rounds that stops at the first impossible choice."""

    rounds: Array  # [], how many rounds went well; after a fault, minus the number of its round
    breach: Breach | None = None  # why it stopped; None in the built-in problems

    @staticmethod
    def none() -> "Fault":
        return Fault(jnp.int32(0))

    @property
    def happened(self) -> Array:
        return self.rounds < 0

    def after(self, sound: Array | bool | Breach) -> "Fault":
        """Count one more round. `sound` says whether that round went well, or which limit it passed."""
        if isinstance(sound, Breach):
            return self.after(sound=True).also(sound)
        following = jnp.minimum(self.rounds + 1, _LAST)
        return self._replace(rounds=jnp.where(self.happened, self.rounds, jnp.where(sound, following, -following)))

    def also(self, breach: Breach) -> "Fault":
        """Return this count, stopped at the last round if a further check of that round has found a `breach`."""
        return either(~self.happened & (breach.cause != Cause.NONE), Fault(-self.rounds, breach), self)

    def earliest(self, others: list["Fault"]) -> "Fault":
        """Return the fault that happened first, among this one and `others`; or this one if none has happened."""
        rounds, breach = self
        for other in others:
            is_earlier = other.happened & ((rounds >= 0) | (other.rounds > rounds))
            rounds = jnp.where(is_earlier, other.rounds, rounds)
            if breach is not None:
                breach = either(is_earlier, other.breach or Breach.none(), breach)
        return Fault(rounds, breach)


def faults_in(state: Any) -> list[Fault]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Fault))
    return [node for node in nodes if isinstance(node, Fault)]


def refuse_fault(fault: Fault, algorithm: Any, mistake: str) -> None:
    """Raise an error that names the round of `fault` and the classes in `algorithm` that may have caused it.

    Nothing is raised if `fault` is traced or did not happen.
    """
    if is_traced(fault.rounds) or int(fault.rounds) >= 0:
        return
    untrusted = [type(part) for part in modules_in(algorithm) if isinstance(part, Algorithm) and not part._trusted]
    # These two only repeat the numbers that they were given.
    suspects = [kind for kind in untrusted if kind not in (Constant, Replay)] or [type(algorithm)]
    names = dict.fromkeys(kind.__name__ for kind in suspects)
    raise InputError(f"round {-int(fault.rounds)}: {' or '.join(names)} {mistake}")
