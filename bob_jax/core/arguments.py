"""Refusals of wrong arguments: a function or a negative value where a number belongs, or a class for an instance."""

import functools
import inspect
from collections.abc import Callable, Iterator
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin

import numpy as np
from jax import Array

from bob_jax._xla.tracing import is_traced
from bob_jax.errors import InputError

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_signature = functools.cache(inspect.signature)


def refuse_function(name: str, value: Any) -> None:
    if callable(value):
        shown = getattr(value, "__name__", type(value).__name__)
        raise InputError(f"{name} must be a number, not a function ({shown})")


def refuse_class(name: str, value: Any) -> None:
    if isinstance(value, type):
        raise InputError(f"{name} must be an instance, {value.__name__}(...), not the class itself")


def _is_for_a_number(parameter: inspect.Parameter) -> bool:
    """Whether its annotation is `Number`, or a like union such as `int | Array | None`."""
    kinds = get_args(parameter.annotation)
    is_union = get_origin(parameter.annotation) in (Union, UnionType)
    return is_union and Array in kinds and all(kind in (int, float, Array, NoneType) for kind in kinds)


def _numbers_in_a_call(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Iterator[tuple[str, Any]]:
    """The values of the parameters that are annotated as a `Number`, each with a label such as "Hedge: rate"."""
    signature = _signature(function)
    owner = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
    for name, value in signature.bind(*arguments, **keywords).arguments.items():
        if _is_for_a_number(signature.parameters[name]):
            yield f"{owner}: {name}", value


def takes_numbers(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Wrap `function` so that it refuses a callable for any parameter that is annotated as a `Number`."""

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        if any(map(callable, (*arguments, *keywords.values()))):
            for label, value in _numbers_in_a_call(function, *arguments, **keywords):
                refuse_function(label, value)
        return function(*arguments, **keywords)

    return checked


def takes_amounts(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """As `takes_numbers`, but `function` also refuses NaN and negative values for those parameters."""

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        for label, value in _numbers_in_a_call(function, *arguments, **keywords):
            refuse_function(label, value)
            if value is not None and not is_traced(value) and not (np.asarray(value, float) >= 0).all():
                raise InputError(f"{label} must be at least 0, not {value}")
        return function(*arguments, **keywords)

    return checked
