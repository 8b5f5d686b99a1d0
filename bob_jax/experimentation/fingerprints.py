"""Digests of the code and data that a result depends on. They decide which programs and stored runs can be reused.

JAX caches a function or a class by its identity. So after a change to a helper or a variable that the function reads,
JAX would still run the old program. The user's code is therefore traced afresh in each experiment, and runs under the
digest of that trace.
"""

import secrets
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bob_jax._xla.digests import digest, digest_of_the_source
from bob_jax.core.module import is_module, modules_in
from bob_jax.errors import InputError
from bob_jax.experimentation.recipes import signature

running_as = jax.make_user_context(b"")
"""Inside `with running_as(code):`, JAX reuses only what it has traced or compiled under the same digest `code`."""

_SOURCE = digest_of_the_source()
_DATA = (jax.Array, jax.ShapeDtypeStruct, np.ndarray, np.generic, int, float, str, bytes, range)
_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable", "jax_default_matmul_precision")


def holds_user_code(tree: Any) -> bool:
    """Whether `tree` has a class or a function that the digest of the library's source does not cover."""
    modules = list(modules_in(tree))
    fields = jax.tree.leaves([tree, *(list(vars(each).values()) for each in modules)], is_leaf=is_module)
    has_own_class = any(not type(each).__module__.startswith("bob_jax.") for each in modules)
    return has_own_class or not all(is_module(each) or isinstance(each, _DATA) for each in fields)


def _traced(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[bytes, Any]:
    with running_as(secrets.token_bytes()):
        program, made = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return digest(program, jax.tree.structure(made)), made


class Fingerprints:
    """The digests of one experiment. Each thing is traced or read only once."""

    def __init__(self, platform: str) -> None:
        settings = [jax.config.values[name] for name in _SETTINGS]
        self._surroundings = digest(_SOURCE, jax.__version__, platform, settings)
        self._of_code: dict[Any, tuple[bytes, Any]] = {}
        self._of_data: dict[int, tuple[Any, bytes]] = {}

    def of_code(self, function: Callable[..., Any], *arguments: Any, check_purity: bool = False) -> tuple[bytes, Any]:
        """The digest of what `function` computes now from arguments of these shapes, and the shapes of its result."""
        call = (function, signature(arguments))
        if call not in self._of_code:
            code, made = _traced(function, arguments)
            if check_purity and _traced(function, arguments)[0] != code:
                raise InputError(
                    "it gives other numbers each time that it is called with one key, and all seeds would share one "
                    "draw; draw from the key with jax.random, not with NumPy"
                )
            self._of_code[call] = code, made
        return self._of_code[call]

    def of_run(self, *parts: Any) -> str:
        """The name of a run in a store. Its `parts` are its recipes, and the digests of the user's code in them."""
        for part in parts:
            if id(part) not in self._of_data:
                self._of_data[id(part)] = part, digest(jax.tree.flatten(part))
        return digest(self._surroundings, [self._of_data[id(part)][1] for part in parts]).hex()[:32]
