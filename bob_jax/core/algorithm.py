"""What an algorithm's class declares about itself. Nothing is guessed from where a class lives."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

import jax

from bob_jax.core.module import Module, is_module, modules_in

Method = TypeVar("Method", bound=Callable[..., Any])


class Algorithm(Module):
    """The base of learners, caches and k-server algorithms.

    A class that is written `class Name(Base, trusted=True)` is known to make only possible choices, provided that the
    algorithms among its fields do. Its choices are then not checked, which saves time. Trust is never inherited.
    """

    _trusted: ClassVar[bool] = True
    _ends_at_horizon: ClassVar[bool] = False
    """Whether the algorithm stores data for each round, and so cannot play more rounds than it was set up for."""

    def __init_subclass__(cls, trusted: bool = False) -> None:
        super().__init_subclass__()
        cls._trusted = trusted

    @property
    def _bob(self) -> Any:
        """If this algorithm is a `bob` or one random path of a `bob`, the part that holds its `baseline`; else None."""
        return None


def _parts(algorithm: Algorithm) -> Iterator[Algorithm]:
    """The algorithms in the fields of `algorithm`. The members of a `Team` are left out, since it checks them."""
    nodes = jax.tree.leaves(list(vars(algorithm).values()), is_leaf=is_module)
    return (node for node in nodes if isinstance(node, Algorithm))


def needs_checking(algorithm: Algorithm) -> bool:
    """Whether `algorithm` may make a choice that does not exist."""
    return not algorithm._trusted or any(map(needs_checking, _parts(algorithm)))


def has_trusted(algorithm: Algorithm, method: str) -> bool:
    """Whether the class that wrote this `method` of `algorithm` is trusted."""
    author = next(kind for kind in type(algorithm).__mro__ if method in vars(kind))
    return vars(author).get("_trusted", False)


def only_passes_on(read_context: Method) -> Method:
    """Mark a `read_context` method that does not need a context itself, and at most passes one on to inner learners.

    An algorithm with an unmarked `read_context` is taken to require a context.
    """
    read_context.only_passes_on = True  # type: ignore[attr-defined]
    return read_context


def asking_for_context(algorithm: Any) -> list[str]:
    """The names of the classes, in and inside `algorithm`, that ask for a context."""
    kinds = [type(part) for part in modules_in(algorithm)]
    methods = {kind: getattr(kind, "read_context", None) for kind in kinds}
    return [kind.__name__ for kind, method in methods.items() if method and not hasattr(method, "only_passes_on")]
