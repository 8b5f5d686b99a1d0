"""The check that a matrix of distances is a pseudo-metric."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from bob_jax.errors import InputError

MAX_POINTS = 2048
TOLERANCE = 1e-6
"""Relative slack in symmetry and in the triangle inequality, for distances that were rounded when saved."""


def check_size(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"a metric of {count:,} points is over the limit of {MAX_POINTS:,}")


def as_metric(distances: ArrayLike, names: Sequence[str] | None = None) -> np.ndarray:
    """The matrix in float64, or an error that names the pair or triple at fault. Rounding slack is closed up."""
    try:
        matrix = np.asarray(distances, np.float64)
    except (TypeError, ValueError):
        raise InputError("the distances must be a square matrix of numbers") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"the distances must be a square matrix, not of shape {matrix.shape}")
    check_size(len(matrix))

    def pair(source: int, target: int) -> str:
        ends = (int(source), int(target)) if names is None else (names[source], names[target])
        return f"d({ends[0]!r}, {ends[1]!r}) = {matrix[source, target]:.10g}"

    for i, j in np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))[:1]:
        raise InputError(f"not a metric: {pair(i, j)}, but a distance must be finite and at least 0")
    for i in np.flatnonzero(matrix.diagonal())[:1]:
        raise InputError(f"not a metric: {pair(i, i)}, but staying put must cost 0")
    for i, j in np.argwhere(matrix > matrix.T * (1 + TOLERANCE))[:1]:
        raise InputError(f"not a metric: {pair(i, j)}, but {pair(j, i)}")
    closed = np.minimum(matrix, matrix.T)
    for via in range(len(matrix)):
        np.minimum(closed, closed[:, via, None] + closed[via], out=closed)
    for i, j in np.argwhere(matrix > closed * (1 + TOLERANCE)):
        via = int(np.argmin(matrix[i] + matrix[:, j]))
        if matrix[i, j] > (matrix[i, via] + matrix[via, j]) * (1 + TOLERANCE):
            raise InputError(f"not a metric: {pair(i, j)} is more than {pair(i, via)} plus {pair(via, j)}")
    return closed
