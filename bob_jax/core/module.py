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
        jax.tree_util.register_dataclass(cls)
