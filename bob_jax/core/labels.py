"""Names for the members of a team, such as "Hedge(rate=0.5)", by which `inside` tells them apart."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bob_jax._xla.tracing import is_traced, is_typed_key

MOST_FIXED_CHOICES = 64
"""The most fixed choices that get labels of their own.

If there are more, they share the label `ALL_FIXED`, and their weights are added up.
"""

ALL_FIXED = "fixed choices"


class NamedChoice(NamedTuple):
    """One choice of a team."""

    name: str  # the user's, or its class's
    settings: dict[str, float]  # its numbers, which tell it from others of that name


def _is_known_number(value: Any) -> bool:
    if is_traced(value) or not isinstance(value, int | float | np.number | np.ndarray | Array):
        return False
    is_old_style_key = np.shape(value) == (2,) and jax.typeof(value).dtype == np.uint32
    return not is_old_style_key and not is_typed_key(value)


def _settings(algorithm: Any, choice: int, count: int) -> dict[str, float]:
    """Return the numeric fields of `algorithm` for one of its `count` choices. Traced fields are left out."""
    found = {}
    for field, value in vars(algorithm).items():
        leaves = jax.tree.leaves(value, is_leaf=lambda each: not isinstance(each, tuple))
        are_numbers = all(map(_is_known_number, leaves)) and len(set(map(np.shape, leaves))) == 1
        if are_numbers and np.shape(value) in [(), (count,)]:
            found[field] = float(np.broadcast_to(np.asarray(value), count)[choice])
    return found


def choices_of(algorithm: Any, name: str | None, count: int) -> list[NamedChoice]:
    """The `count` members that `algorithm` stands for. Without a `name` they go by its class."""
    name = name or type(algorithm).__name__
    return [NamedChoice(name, _settings(algorithm, choice, count)) for choice in range(count)]


def named(names: Sequence[str]) -> list[NamedChoice]:
    return [NamedChoice(name, settings={}) for name in names]


def _told_apart(namesakes: Sequence[NamedChoice]) -> list[str]:
    """Label choices that share a name, using the fewest settings that tell all of them apart.

    If no settings tell them apart, the choices are numbered.
    """
    name = namesakes[0].name
    if len(namesakes) == 1:
        return [name]
    shared = [field for field in namesakes[0].settings if all(field in each.settings for each in namesakes)]
    for size in range(1, len(shared) + 1):
        for fields in itertools.combinations(shared, size):
            shown = [", ".join(f"{field}={each.settings[field]:.4g}" for field in fields) for each in namesakes]
            if len(set(shown)) == len(shown):
                return [f"{name}({each})" for each in shown]
    return [f"{name} {number}" for number in range(1, len(namesakes) + 1)]


def labels_of(choices: Sequence[NamedChoice]) -> tuple[str, ...]:
    """A distinct label for each of the `choices`."""
    names = dict.fromkeys(choice.name for choice in choices)
    labels = {name: iter(_told_apart([each for each in choices if each.name == name])) for name in names}
    return tuple(next(labels[choice.name]) for choice in choices)


def with_fixed_choices(labels: Sequence[str], fixed: Sequence[str]) -> tuple[str, ...]:
    """The `labels` of the members that move, and then those of the `fixed` choices."""
    return labels_of(named([*labels, *([ALL_FIXED] if len(fixed) > MOST_FIXED_CHOICES else fixed)]))
