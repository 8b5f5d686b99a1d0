"""A folder that keeps the figures of finished runs. Each file holds some seeds of one algorithm on one case."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from bob_jax._xla.digests import digest
from bob_jax.errors import InputError
from bob_jax.io.messages import FilePath, label, quote, reason
from bob_jax.io.output import atomic_write


class Store:
    """A folder of finished runs. Files are only ever added, so several experiments can share it, even at once."""

    def __init__(self, folder: FilePath) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"store must be the path of a folder, not {quote(folder)}")
        if jax.process_count() > 1:
            raise InputError("a store cannot serve several hosts, since they must all play the same runs")
        self._folder = Path(folder)
        self._files = defaultdict(list)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for path in self._folder.glob("*-*.npz"):
                self._files[path.name.partition("-")[0]].append(path)
        except OSError as error:
            raise InputError(f"{label(folder)}: cannot be used as a store ({reason(error)})") from None

    def load(self, fingerprint: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The seeds [S] and figures [S, P, F] of each file that is whole. A damaged file is passed over."""
        for path in self._files[fingerprint]:
            with contextlib.suppress(Exception), path.open("rb") as file:
                saved = np.load(file)
                if saved["checksum"] == digest(fingerprint, saved["seeds"], saved["figures"]).hex():
                    yield saved["seeds"], saved["figures"]

    def save(self, fingerprint: str, seeds: np.ndarray, figures: np.ndarray) -> None:
        with atomic_write(self._folder / f"{fingerprint}-{digest(seeds).hex()[:16]}.npz") as file:
            np.savez(file, seeds=seeds, figures=figures, checksum=digest(fingerprint, seeds, figures).hex())
