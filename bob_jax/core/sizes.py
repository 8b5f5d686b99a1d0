"""The sizes that a learner was built for, and what a user is told when a table is larger."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bob_jax.core.learner import Learner
from bob_jax.core.module import modules_in
from bob_jax.core.validate import is_traced
from bob_jax.errors import InputError

Built = TypeVar("Built", bound=Learner)


class Sizes(NamedTuple):
    """The largest table on which a learner's guarantees hold. None stands for any size."""

    num_options: Any = None
    horizon: Any = None


def built_for(learner: Built, *, num_options: Any = None, horizon: Any = None) -> Built:
    """`learner`, with a note of the largest table on which its guarantees hold.

    The note is no part of the pytree, so that learners for different sizes still share programs and can be stacked.
    Like the value of a traced field, it is therefore unknown once the learner has been copied, or passed to `jit`.
    """
    known = (None if is_traced(size) or np.ndim(size) else size for size in (num_options, horizon))
    object.__setattr__(learner, "_sizes", Sizes(*known))
    return learner


def _noted_sizes(parts: Iterator[Any]) -> list[Sizes]:
    return [part._sizes for part in parts if hasattr(part, "_sizes")]


def _on_the_table(algorithm: Any) -> Iterator[Learner]:
    """Yield `algorithm` and the learners inside it that choose among the same options, the columns of the table.

    A combiner is left out, because its options are its members.
    """
    if isinstance(algorithm, Learner):
        yield algorithm
        for part in algorithm._inner_players:
            yield from _on_the_table(part)


def _warn(built: str, found: str, argument: str) -> None:
    warnings.warn(
        f"this learner was built for {built}, but the table has {found}: its guarantees do not hold. Build it with the "
        f"table's {argument}.",
        stacklevel=6,
    )


def check_width(algorithm: Any, width: int) -> None:
    """Refuse a learner whose distances are for another number of options, and warn of one that was tuned for fewer."""
    for part in _on_the_table(algorithm):
        distances: Any = part._built_for
        if np.ndim(distances) == 2 and len(distances) != width:
            raise InputError(
                f"{type(part).__name__} was built with distances between {len(distances)} options, but the "
                f"table has {width}"
            )
    noted = _noted_sizes(_on_the_table(algorithm))
    least = min((sizes.num_options for sizes in noted if sizes.num_options), default=width)
    if least < width:
        _warn(f"{int(least):,} options", found=f"{width:,}", argument="num_options")


def check_rounds(algorithm: Any, rounds: Any) -> None:
    """Warn of a learner that was tuned for fewer `rounds`."""
    horizons = [sizes.horizon for sizes in _noted_sizes(modules_in(algorithm)) if sizes.horizon]
    if horizons and not is_traced(rounds) and min(horizons) < int(rounds):
        _warn(f"a horizon of {int(min(horizons)):,} rounds", found="more", argument="number of rounds")
