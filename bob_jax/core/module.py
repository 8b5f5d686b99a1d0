"""Immutable records that JAX treats as pytrees."""

import dataclasses
import functools
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from bob_jax.core.arguments import takes_numbers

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


class _Plain(Enum):
    """The role of an attribute that is either wholly traced by JAX or wholly static."""

    TRACED = auto()
    STATIC = auto()


@dataclasses.dataclass(frozen=True)
class _Mixed:
    """An attribute that holds a network or another function. JAX sees only its arrays and floats."""

    structure: Any
    static_leaves: tuple[Any, ...]  # None in the place of each leaf that JAX sees

    def traced_leaves(self, value: Any) -> list[Any]:
        leaves = self.structure.flatten_up_to(value)
        return [leaf for leaf, hidden in zip(leaves, self.static_leaves, strict=True) if hidden is None]

    def rebuilt(self, traced_leaves: list[Any]) -> Any:
        remaining = iter(traced_leaves)
        return self.structure.unflatten([next(remaining) if each is None else each for each in self.static_leaves])


_Role = _Plain | _Mixed
_Roles = tuple[tuple[str, _Role], ...]
"""The name and the role (traced, static or mixed) of each attribute of an instance, in order."""


@dataclass_transform(frozen_default=True, eq_default=False)
class Module:
    """Base class whose subclasses are frozen dataclasses and pytrees.

    Fields are leaves unless declared with `static`. So an instance passes through `jit`, `vmap` and `grad`, and a new
    value of a field does not recompile. A field may hold a network, of which only arrays and floats are leaves.

    JAX rebuilds an instance without calling its constructor, so the constructor runs only once. Attributes that the
    constructor adds are kept: as leaves if they hold floats or arrays, and otherwise as static.
    """

    # What is in a slot is no part of the pytree, and `vars` shows the user's attributes alone.
    __slots__ = ("__dict__", "__weakref__", "_roles", "_sizes")
    _roles: _Roles

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls.__init__ = _noting_roles(takes_numbers(cls.__init__))  # type: ignore[method-assign]
        # Not `register_dataclass`: its trees compare equal across classes with like fields (JAX 0.10 and 0.12), so
        # that now and then `jit` runs one class's program for another.
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, functools.partial(_unflatten, cls), _flatten)

    def _check_construction(self) -> None:
        """Raise an error if the new instance is incomplete or invalid.

        This runs after every constructor. A subclass can therefore write its own `__post_init__` without calling
        `super`.
        """

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        _note_roles(self)


def is_module(node: Any) -> bool:
    return isinstance(node, Module)


def _holds_numbers(leaf: Any) -> bool:
    return isinstance(leaf, float | np.ndarray | np.number | jax.Array | Module)


def _holds_a_function(value: Any) -> bool:
    """Whether `value` or a part of it can be called, as a network can."""
    parts = jax.tree.leaves(value, is_leaf=lambda node: callable(node) or is_module(node))
    return any(callable(part) and not is_module(part) for part in parts)


def _role(value: Any, field: dataclasses.Field | None) -> _Role:
    """Decide whether an attribute with this `value` is traced, static or mixed.

    `field` is the attribute's dataclass field, or None if a constructor added the attribute.
    """
    if field is not None and field.metadata.get("static"):
        return _Plain.STATIC
    leaves, structure = jax.tree.flatten(value, is_leaf=is_module)
    if field is None and not any(map(_holds_numbers, leaves)):
        return _Plain.STATIC
    if _holds_a_function(value) and not all(map(_holds_numbers, leaves)):
        return _Mixed(structure, tuple(None if _holds_numbers(leaf) else leaf for leaf in leaves))
    return _Plain.TRACED


def _note_roles(module: Module) -> None:
    fields = {field.name: field for field in dataclasses.fields(module)}  # type: ignore[arg-type]
    names = [name for name in fields | vars(module) if hasattr(module, name)]
    roles = tuple((name, _role(getattr(module, name), fields.get(name))) for name in names)
    object.__setattr__(module, "_roles", roles)


def _assembled(kind: type[Record], attributes: dict[str, Any], roles: _Roles) -> Record:
    """An instance of `kind`, made without its constructor."""
    module = object.__new__(kind)
    vars(module).update(attributes)
    object.__setattr__(module, "_roles", roles)
    return module


def _noting_roles(construct: Any) -> Any:
    @functools.wraps(construct)
    def init(module: Module, *arguments: Any, **keywords: Any) -> None:
        construct(module, *arguments, **keywords)
        _note_roles(module)
        module._check_construction()

    return init


def _flatten(module: Module) -> tuple[list[Any], tuple[_Roles, tuple[Any, ...]]]:
    roles = module._roles
    children = []
    static_values = []
    for name, role in roles:
        value = getattr(module, name)
        if role is _Plain.STATIC:
            static_values.append(value)
        else:
            children.append(role.traced_leaves(value) if isinstance(role, _Mixed) else value)
    return children, (roles, tuple(static_values))


def _flatten_with_keys(module: Module) -> tuple[list[tuple[Any, Any]], tuple[_Roles, tuple[Any, ...]]]:
    children, (roles, static_values) = _flatten(module)
    keys = [jax.tree_util.GetAttrKey(name) for name, role in roles if role is not _Plain.STATIC]
    return list(zip(keys, children, strict=True)), (roles, static_values)


def _unflatten(kind: type[Record], structure: tuple[_Roles, tuple[Any, ...]], children: Any) -> Record:
    roles, static_values = structure
    remaining_static = iter(static_values)
    remaining_children = iter(children)
    attributes = {}
    for name, role in roles:
        value = next(remaining_static if role is _Plain.STATIC else remaining_children)
        attributes[name] = role.rebuilt(value) if isinstance(role, _Mixed) else value
    return _assembled(kind, attributes, roles)


def replaced(module: Record, **fields: Any) -> Record:
    """A copy with some fields changed. The constructor is not run, and the fields keep their roles."""
    return _assembled(type(module), vars(module) | fields, module._roles)


def modules_in(tree: Any) -> Iterator[Module]:
    """Every `Module` in a pytree, each before those inside it."""
    for node in jax.tree.leaves(tree, is_leaf=is_module):
        if is_module(node):
            yield node
            yield from modules_in([getattr(node, name) for name, _ in node._roles])


class Fixed(Module):
    """A Python value that is stored in a state as a static field, and so stays a Python value under `jit`."""

    value: Any = static()
