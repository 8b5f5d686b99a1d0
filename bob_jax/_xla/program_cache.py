"""Compiled programs on disk, so that a command that was run before need neither trace nor compile.

JAX's own cache finds a program by its traced form, and tracing takes most of a short run. This one finds it by the
function, the structure of its arguments and the library's source. So it serves only the library's own functions, and
only the command line turns it on. Whatever goes wrong with a file, the program is simply compiled again.

Loading a program runs what is in its file. So nothing is read from a place that another user may have written.
"""

import contextlib
import copyreg
import hashlib
import io
import os
import pickle
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from platformdirs import user_cache_path

from bob_jax._xla.digests import digest, digest_of_the_source

MAX_BYTES = 2**27
_SUFFIX = ".program"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_WRITABLE_BY_OTHERS = 0o022


def default_folder() -> Path | None:
    """Where the command line keeps its programs. An empty BOB_JAX_CACHE means nowhere."""
    parent = os.environ.get("BOB_JAX_CACHE", user_cache_path("bob-jax", appauthor=False, opinion=False))
    return Path(parent, "programs") if parent else None


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether only this user can write to `path`."""
    if hasattr(os, "geteuid"):
        return status.st_uid == os.geteuid() and not status.st_mode & _WRITABLE_BY_OTHERS
    # Windows does not say so in a file's status. There the user's own cache folder is private unless it was shared.
    return path.resolve().is_relative_to(user_cache_path(appauthor=False, opinion=False).resolve())


def _processor() -> tuple[Any, ...]:
    """What tells two processors apart, since machines may share a home folder."""
    features = np.show_config(mode="dicts").get("SIMD Extensions")
    flags = []
    with contextlib.suppress(OSError):
        flags = re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:1]
    return platform.machine(), features, flags, os.cpu_count()


def _surroundings() -> bytes:
    """A digest of all that a program depends on, besides its function and arguments."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__, version("optax"))
    return digest(digest_of_the_source(), settings, _processor(), versions)


def _usual_layout() -> Any:
    """The sentinel by which JAX 0.12 marks an array type whose layout is left to XLA; None on earlier versions."""
    return getattr(jax.typeof(0.0), "layout", None)


def _pickle_the_usual_layout_by_name() -> None:
    """Make the sentinel from `_usual_layout` unpickle as the same object, and not as a copy.

    JAX recognises the sentinel by identity. With a copy, the results of a loaded program could not enter a new loop.
    """
    kind = type(_usual_layout())
    if _usual_layout() is not None and kind.__eq__ is object.__eq__:
        copyreg.pickle(kind, lambda _: (_usual_layout, ()))


class ProgramCache:
    """A folder of compiled CPU programs, of at most `MAX_BYTES` in all. The least recently used are deleted first."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._surroundings = _surroundings()
        _pickle_the_usual_layout_by_name()

    def _path(self, signature: Any) -> Path:
        """Return the file for `signature`, creating the folder if needed. Raise an error if others can write to it."""
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(self._folder, self._folder.stat()):
            raise PermissionError(self._folder)
        pickled = io.BytesIO()
        pickler = pickle.Pickler(pickled)
        pickler.fast = True  # Equal values then give equal bytes, whether or not they are the same object.
        pickler.dump(signature)
        return self._folder / (hashlib.sha256(self._surroundings + pickled.getvalue()).hexdigest() + _SUFFIX)

    def load(self, signature: Any) -> jax.stages.Compiled | None:
        """The program that was saved under `signature`, if there is one and its file is whole."""
        with contextlib.suppress(Exception):
            path = self._path(signature)
            with path.open("rb") as file:
                if not _is_private(path, os.fstat(file.fileno())):  # The folder may have been swapped meanwhile.
                    return None
                checksum = file.read(_CHECKSUM_BYTES)
                content = file.read()
            if hashlib.sha256(content).digest() != checksum:
                return None
            with contextlib.suppress(OSError):
                path.touch()
            code, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend="cpu", execution_devices=jax.devices("cpu")[:1]
            )
        return None

    def save(self, signature: Any, program: jax.stages.Compiled) -> None:
        """Save `program` under `signature`, and ignore any error.

        A file that is cut off, or written by two runs at once, fails its checksum when loaded and is written again.
        """
        with contextlib.suppress(Exception):
            path = self._path(signature)
            content = pickle.dumps(serialize_executable.serialize(program))
            path.unlink(missing_ok=True)
            path.touch(mode=0o600)
            path.write_bytes(hashlib.sha256(content).digest() + content)
            self._make_room()

    def _make_room(self) -> None:
        statuses = {file: file.stat() for file in self._folder.glob("*" + _SUFFIX)}
        room = MAX_BYTES
        for file in sorted(statuses, key=lambda file: statuses[file].st_mtime, reverse=True):
            room -= statuses[file].st_size
            if room < 0:
                file.unlink()
