"""Detects stale 32-bit copies that JAX has made of 64-bit NumPy arrays.

Newer versions of JAX reuse such a copy for as long as any cached program holds it, even if the array has since been
changed in place. A traced program does not reveal this, so the arrays are found by searching the objects that the
Python code can reach.
"""

import gc
import inspect
from collections.abc import Iterator
from types import CodeType, MethodType
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("bob_jax", "builtins", "jax", "jaxlib", "numpy", "optax", "pandas")
_MOST_STEPS = 16


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_the_users(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] not in _LIBRARIES


def _read_by(function: Any) -> list[Any]:
    """The variables that a function may read, including those of the modules that it names."""
    names = set(_names_in(function.__code__)) if _is_the_users(function) else set()
    values = [*map(function.__globals__.get, names), *gc.get_referents(*function.__closure__ or ())]
    modules: list[Any] = []
    for value in values:  # The list grows meanwhile, since a module may hold another.
        if inspect.ismodule(value) and value not in modules:
            modules.append(value)
            values.extend(map(vars(value).get, names))
    return [*values, function.__defaults__, function.__kwdefaults__]


def _reached_from(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        return _read_by(value)
    if inspect.isclass(value):
        return [*vars(value).values(), *value.__bases__] if _is_the_users(value) else []
    if inspect.ismodule(value):
        return []
    is_container = isinstance(value, tuple | list | dict | MethodType | property)
    return gc.get_referents(value) if is_container or _is_the_users(type(value)) else [getattr(value, "__dict__", None)]


def _is_out_of_date(array: np.ndarray) -> bool:
    (copy,) = jax.make_jaxpr(lambda: [jax.numpy.asarray(array)])().consts or [array]
    return not np.array_equal(copy, array.astype(copy.dtype), equal_nan=True)


def forget_old_copies(code: Any) -> None:
    """Clear JAX's caches if a function or an object in `code` can reach an array whose copy is out of date."""
    seen: dict[int, Any] = {}
    reached = [code]
    for _ in range(_MOST_STEPS):
        new = {id(each): each for each in reached if id(each) not in seen}
        seen |= new
        reached = [part for each in new.values() for part in _reached_from(each)]
    arrays = (each for each in seen.values() if type(each) is np.ndarray and each.dtype in (np.float64, np.int64))
    if any(map(_is_out_of_date, arrays)):
        jax.clear_caches()
        gc.collect()
