"""Where the supported versions of JAX differ: in their names, and in how fast they run a loop on a CPU."""

import functools
import warnings
from importlib.metadata import distributions
from typing import Any

import jax
import jax.experimental
import jax.extend.core

TAGGED_VERSIONS = ("0.7.2", "0.10.2", "0.11.2")
"""The versions of JAX that compile a loop as one kernel if it has the tags of `kernels.py`. 0.12.1 needs no tags."""

TESTED_VERSIONS = (*TAGGED_VERSIONS, "0.11.1", "0.12.1", "0.12.2")
"""The versions of JAX on which the optimisations in `loops.py` are used. Add one once `make test-jax` passes on it."""

SPLITS_LONG_LOOPS = jax.__version__ == "0.12.2"
"""Whether a loop that reads large arrays in two independent places runs one operation at a time, unless each of its
rounds is tagged as a kernel. XLA hopes to use two threads there, although a round reads only one row."""

COPIES_ON_WRITE = jax.__version__ == "0.11.1"
"""Whether a small write inside a CPU's kernel copies the whole array: https://github.com/jax-ml/jax/issues/40101."""

FORGETS_X64 = not hasattr(jax, "enable_x64")
"""Whether `enable_x64` is still experimental, so that a transformation may lose track of it."""

_home_of_x64 = jax.experimental if FORGETS_X64 else jax
enable_x64 = _home_of_x64.enable_x64
"""`with enable_x64():` allows float64 in this thread."""


def _from_the_core(name: str) -> Any:
    """A name that JAX has moved from `jax.core` to `jax.extend.core`."""
    return getattr(jax.extend.core if hasattr(jax.extend.core, name) else jax.core, name)


trace_state = _from_the_core("get_opaque_trace_state")
"""`trace_state()` is a value that differs inside each transformation."""

jaxprs_in_params = _from_the_core("jaxprs_in_params")
"""`jaxprs_in_params(equation.params)` gives the programs that are nested in an operation."""


def _as_numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")))


def faster_version() -> str | None:
    """The nearest later version whose loops are fast on a CPU, if those of this one are known to be slow."""
    if jax.__version__ in TAGGED_VERSIONS:
        return None
    return next((version for version in TAGGED_VERSIONS if _as_numbers(version) > jax.__version_info__), None)


def _installed_extra() -> str:
    """JAX's installed extra, such as "[cuda13]". Unless its plugin is upgraded with JAX, an accelerator is lost."""
    extras = {"jax-cuda13-plugin": "[cuda13]", "jax-cuda12-plugin": "[cuda12]", "libtpu": "[tpu]"}
    installed = {str(each.name).replace("_", "-") for each in distributions()}
    return next((extra for package, extra in extras.items() if package in installed), "")


@functools.cache
def warn_once_if_slow_on_a_cpu() -> None:
    if cure := faster_version():
        warnings.warn(
            f"JAX {jax.__version__} runs this library's loops many times slower on a CPU than JAX {cure} does. The "
            f'results are the same. To cure it, run: pip install "jax{_installed_extra()}=={cure}"',
            stacklevel=2,
        )
