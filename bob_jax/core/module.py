"""Immutable records that JAX treats as pytrees."""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the program (a size, a flag, a function) rather than a number that may be traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False)
class Module:
    """Base class whose subclasses are frozen dataclasses and pytrees.

    Fields are leaves unless declared with `static`. So an instance passes through `jit`, `vmap` and `grad`,
    and a new value of a field does not recompile.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(module: Module) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(module, name)) for name in leaves]
            return keyed, tuple(getattr(module, name) for name in fixed)

        def unflatten(settings: tuple[Any, ...], children: Any) -> Module:
            return cls(**dict(zip([*fixed, *leaves], [*settings, *children], strict=True)))

        # Not `register_dataclass`: its trees compare equal across classes with like fields (jax 0.10 and 0.12), so
        # that now and then `jit` runs one class's program for another.
        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
