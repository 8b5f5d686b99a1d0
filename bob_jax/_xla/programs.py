"""Where programs run, and `jax.jit` with less time spent on compiling, which is most of the time of a short run."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, ClassVar, ParamSpec, TypeVar

import jax
from jax.extend.backend import backends

from bob_jax._xla.program_cache import ProgramCache
from bob_jax._xla.tracing import untransformed
from bob_jax._xla.versions import COPIES_ON_WRITE, warn_once_if_slow_on_a_cpu

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_dtype_name = lru_cache(str)

_PLATFORMS_OF_A_TPU = "tpu,cpu"
"""On a TPU, JAX itself sets `jax_platforms` to this."""

CPU_OPTIONS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"} if COPIES_ON_WRITE else {}
"""The compiler's options for a CPU.

On the version of JAX whose kernels copy a whole array on each write, they keep XLA from making a loop into a kernel.
The loop would otherwise take quadratic time.
"""


def default_platform() -> str:
    """Where a program with no committed argument would run, such as "cpu". It heeds `jax.default_device`."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def platform_for(arguments: Any) -> str:
    """The platform on which a program runs: that of an argument that is committed to a device, or else the default."""
    has_a_choice = len(backends()) > 1
    for leaf in jax.tree.leaves(arguments) if has_a_choice else ():
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return default_platform()


def _caller_chose_a_device() -> bool:
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    chose_platforms = bool(platforms) and platforms != _PLATFORMS_OF_A_TPU
    return chose_platforms or jax.config.jax_default_device is not None  # type: ignore[attr-defined]


def cpu_by_default(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Wrap `function` so that it runs on the CPU, unless its caller has chosen a device.

    A single run, as opposed to a batch of runs, is expected to be far slower on a GPU.
    """

    @wraps(function)
    def placed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        # The default device is part of the key of a compiled program, so it is set only where that changes something.
        if _caller_chose_a_device() or jax.default_backend() == "cpu":
            return function(*arguments, **keywords)
        with jax.default_device("cpu"):
            return function(*arguments, **keywords)

    return placed


class Program:
    """A version of `jax.jit(function)` in which the keyword-only parameters of `function` are static.

    Inside a transformation it is a plain `jax.jit`. Outside one, on a CPU, only one worker thread at a time compiles
    the program, and the compiled program is kept in the `cache` if there is one.

    Args:
        function: What to compile.
        level: How far LLVM optimises it for a CPU, from 0 to 3.
        donate: The program may overwrite its first argument.
    """

    cache: ClassVar[ProgramCache | None] = None

    def __init__(self, function: Callable[..., Any], *, level: int, donate: bool) -> None:
        parameters = inspect.signature(function).parameters.values()
        static = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        donated = (0,) if donate else ()
        options = CPU_OPTIONS | {"xla_backend_optimization_level": level}
        self._name = (function.__module__, function.__qualname__, level, donate)
        self._nested = jax.jit(function, static_argnames=static)
        self._for_a_cpu = jax.jit(function, static_argnames=static, donate_argnums=donated, compiler_options=options)
        self._for_other_devices = jax.jit(function, static_argnames=static, donate_argnums=donated)
        self._locks: dict[int, threading.Lock] = {}
        self._loaded: dict[Any, jax.stages.Compiled] = {}

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        if not untransformed():
            return self._nested(*arguments, **static)
        if platform_for(arguments) != "cpu":
            return self._for_other_devices(*arguments, **static)
        if self.cache is None and threading.current_thread() is threading.main_thread():
            return self._for_a_cpu(*arguments, **static)
        leaves, structure = jax.tree.flatten(arguments)
        variant = (structure, tuple(static.items()))
        # A call returns before its work ends, so the lock does not keep threads from running side by side.
        with self._locks.setdefault(hash(variant), threading.Lock()):
            if self.cache is None:
                return self._for_a_cpu(*arguments, **static)
            types = tuple((each.shape, _dtype_name(each.dtype), each.weak_type) for each in map(jax.typeof, leaves))
            signature = (self._name, variant, types, jax.config.read("jax_enable_x64"))
            program = self._loaded.get(signature) or self.cache.load(signature)
            if program is None:
                program = self._for_a_cpu.lower(*arguments, **static).compile()
                self.cache.save(signature, program)
            self._loaded[signature] = program
        return program(*arguments)


@lru_cache(maxsize=64)
def jit_once(function: Callable[..., Any]) -> Program:
    """Compile a small function that runs once. LLVM does not optimise it."""
    return Program(function, level=0, donate=False)


@lru_cache(maxsize=64)
def jit_loop(function: Callable[..., Any], *, donate: bool = False) -> Program:
    """Compile a loop over rounds at LLVM's level 1, which compiles faster than the default and runs as fast.

    With `donate`, the program may overwrite its first argument.
    """
    return Program(function, level=1, donate=donate)


def note_a_loop() -> None:
    """Call this before playing rounds. The first time on a CPU, it warns if this version of JAX is slow there."""
    if default_platform() == "cpu":
        warn_once_if_slow_on_a_cpu()


@contextlib.contextmanager
def keeping_programs(folder: Path | None) -> Iterator[None]:
    """Inside this block, compiled programs are kept in `folder` for later runs, unless JAX's own cache is on.

    The two caches cannot be combined. A program that was loaded from JAX's cache can be saved again without an error,
    but the saved copy lacks its machine code.
    """
    has_own_cache = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    Program.cache = None if folder is None or has_own_cache else ProgramCache(folder)
    try:
        yield
    finally:
        Program.cache = None
