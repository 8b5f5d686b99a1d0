"""Immutable records that JAX treats as pytrees."""

import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Record = TypeVar("Record", bound="Module")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the program (a size, a flag, a function) rather than a number that may be traced.

    A static field must be hashable, and each new value compiles the program anew.

    Args:
        default: The field's default. Without one the field is required.

    Returns:
        A dataclass field.

    Example:
        >>> from bob_jax import Learner
        >>> class Windowed(Learner):
        ...     rate: float
        ...     window: int = static(8)
        >>> jax.tree.leaves(Windowed(0.5))
        [0.5]
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False)
class Module:
    """Base class whose subclasses are frozen dataclasses and pytrees.

    Fields are leaves unless declared with `static`. So an instance passes through `jit`, `vmap` and `grad`, and a new
    value of a field does not recompile. JAX rebuilds an instance without its constructor, which so runs once.
    Attributes that it adds are kept: as leaves if they hold floats or arrays, and otherwise as static.
    """

    def __init_subclass__(cls) -> None:
        may_add = "__init__" in vars(cls) or hasattr(cls, "__post_init__")
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        declared = tuple((field.name, bool(field.metadata.get("static"))) for field in fields)

        def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, settings = list[Any](), [added := vars(module).get("_added", ())]
            for name, fixed in declared + added:
                (settings if fixed else leaves).append(getattr(module, name))
            return leaves, tuple(settings)

        def flatten_with_keys(module: Module) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            leaves, settings = flatten(module)
            keys = (jax.tree_util.GetAttrKey(name) for name, fixed in declared + settings[0] if not fixed)
            return list(zip(keys, leaves, strict=True)), settings

        def unflatten(settings: tuple[Any, ...], children: Any) -> Module:
            module, added = object.__new__(cls), settings[0]
            statics, leaves = iter(settings[1:]), iter(children)
            vars(module).update({name: next(statics if fixed else leaves) for name, fixed in declared + added})
            if added:
                vars(module)["_added"] = added
            return module

        if may_add:
            cls.__init__ = _noting_additions(cls.__init__, {*dict(declared), "_added"})  # type: ignore[method-assign]
        # Not `register_dataclass`: its trees compare equal across classes with like fields (jax 0.10 and 0.12), so
        # that now and then `jit` runs one class's program for another.
        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _noting_additions(construct: Any, known: set[str]) -> Any:
    @functools.wraps(construct)
    def init(module: Module, *args: Any, **keywords: Any) -> None:
        construct(module, *args, **keywords)
        if added := tuple((name, _is_static(value)) for name, value in vars(module).items() if name not in known):
            vars(module)["_added"] = added

    return init


def _is_static(value: Any) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Module))
    return not any(isinstance(leaf, float | np.ndarray | jax.Array | Module) for leaf in leaves)


def replaced(module: Record, **fields: Any) -> Record:
    """A copy with some fields changed. The constructor is not run."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed


def modules_in(tree: Any) -> Iterator[Module]:
    """Every `Module` in a pytree, each before those inside it."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            yield node
            yield from modules_in(list(vars(node).values()))


def is_users(thing: Any) -> bool:
    """Whether a class or a function was written outside this library."""
    return not getattr(thing, "__module__", "").startswith("bob_jax.")


def has_users_parts(tree: Any) -> bool:
    return any(is_users(type(part)) for part in modules_in(tree))


class Fixed(Module):
    """A Python value that rides in a state, and stays a Python value under `jit`."""

    value: Any = static()
