"""What a learner shows to `inside`: labelled values of one round, which it reads from its own states."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bob_jax.core.module import Module, static


class Kind(StrEnum):
    LEADER = "leader"  # the number of the member that a leader follows
    DRAWN = "drawn"  # that of the member that was drawn by the weights
    SLACK = "slack"  # of a guard, after the round
    WEIGHT = "weight"  # on each member
    GATE = "gate"  # the weight of each, by its timescale
    OWN = "own"  # what a user's learner gives in `readings_of`; its only label is its name


class Reading(Module):
    values: Array  # [], or a vector
    scope: tuple[str, ...] = static()  # the members that it lies inside, outermost first
    kind: Kind = static()
    labels: tuple[str, ...] = static()  # of the members or the gates

    @staticmethod
    def of_weights(weights: Array, labels: tuple[str, ...], place: "Place") -> "Reading":
        """A reading of the members' `weights`. The last label gets the sum of all the weights that remain."""
        last = len(labels) - 1
        return Reading(jnp.append(weights[:last], weights[last:].sum()), place.scope, Kind.WEIGHT, labels)


class Moment(NamedTuple):
    """A learner's states on either side of a round."""

    before: Any  # it has read the round's context
    after: Any

    def of(self, part: Callable[[Any], Any]) -> "Moment":
        return Moment(part(self.before), part(self.after))


class Place(NamedTuple):
    """A learner's location in an algorithm: the names of the members that enclose it, and the names of the options."""

    scope: tuple[str, ...]
    options: tuple[str, ...]  # the names of the options, or of the forecasters

    def inside(self, member: str) -> "Place":
        return self._replace(scope=(*self.scope, member))
