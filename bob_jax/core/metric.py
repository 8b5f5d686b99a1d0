"""The check that a matrix of distances is a pseudo-metric, and the repair of one that is not."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from jax.typing import ArrayLike

from bob_jax.errors import InputError

MAX_POINTS = 2048
TOLERANCE = 1e-6
"""Relative slack in symmetry and in the triangle inequality, for distances that were rounded when saved."""


@dataclass(frozen=True, eq=False)
class CheckedMetric:
    """Distances that are known to be a metric, so that nobody need spend O(n³) on them again."""

    distances: np.ndarray  # [n, n], in float64


def check_size(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"a metric of {count:,} points is over the limit of {MAX_POINTS:,}")


def square(distances: ArrayLike) -> np.ndarray:
    """The matrix in float64, after the checks that are cheap."""
    try:
        matrix = np.asarray(distances, np.float64)
    except (TypeError, ValueError):
        raise InputError("the distances must be a square matrix of numbers") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"the distances must be a square matrix, not of shape {matrix.shape}")
    check_size(len(matrix))
    return matrix


def shortest_paths(matrix: np.ndarray) -> np.ndarray:
    """Replace each distance by the length of the shortest path, in place.

    SciPy's function is not used, because it takes a distance of 0 for a missing edge.
    """
    for via in range(len(matrix)):
        np.minimum(matrix, matrix[:, via, None] + matrix[via], out=matrix)
    return matrix


def _pair(matrix: np.ndarray, names: Sequence[str] | None, source: int, target: int) -> str:
    ends = (int(source), int(target)) if names is None else (names[source], names[target])
    return f"d({ends[0]!r}, {ends[1]!r}) = {matrix[source, target]:.10g}"


def _first(wrong: np.ndarray) -> tuple[int, int]:
    """The first pair of points at which `wrong` [n, n] is set."""
    return divmod(int(wrong.argmax()), len(wrong))


def as_metric(
    distances: ArrayLike | CheckedMetric, names: Sequence[str] | None = None, *, advice: str = ""
) -> CheckedMetric:
    """Check that `distances` form a metric, or raise an error that names the pair or triple at fault.

    Violations within `TOLERANCE` are put down to rounding, and are corrected in the result. `advice` is appended to the
    message of each error that `repaired` would fix.
    """
    if isinstance(distances, CheckedMetric):
        return distances
    matrix = square(distances)
    pair = partial(_pair, matrix, names)
    impossible = ~(np.isfinite(matrix) & (matrix >= 0))
    if impossible.any():
        i, j = _first(impossible)
        mend = advice if np.isnan(matrix[i, j]) else ""
        raise InputError(f"not a metric: {pair(i, j)}, but a distance must be finite and at least 0{mend}")
    if matrix.diagonal().any():
        i = int(np.flatnonzero(matrix.diagonal())[0])
        raise InputError(f"not a metric: {pair(i, i)}, but staying put must cost 0{advice}")
    lopsided = matrix > matrix.T * (1 + TOLERANCE)
    if lopsided.any():
        i, j = _first(lopsided)
        raise InputError(f"not a metric: {pair(i, j)}, but {pair(j, i)}{advice}")
    closed = shortest_paths(np.minimum(matrix, matrix.T))
    for too_long in np.argwhere(matrix > closed * (1 + TOLERANCE)):
        i, j = too_long.tolist()
        via = int(np.argmin(matrix[i] + matrix[:, j]))
        if matrix[i, j] > (matrix[i, via] + matrix[via, j]) * (1 + TOLERANCE):
            raise InputError(f"not a metric: {pair(i, j)} is more than {pair(i, via)} plus {pair(via, j)}{advice}")
    return CheckedMetric(closed)


def repaired(matrix: np.ndarray, names: Sequence[str]) -> CheckedMetric:
    """A metric from measurements: a zero diagonal, the mean of both directions, and then the shortest paths.

    NaN is a distance that was not measured.
    """
    impossible = (matrix < 0) | np.isinf(matrix)
    if impossible.any():
        pair = _pair(matrix, names, *_first(impossible))
        raise InputError(f"{pair} is no measurement; leave the cell empty if there is none")
    mean = np.fmin(matrix, matrix.T) / 2 + np.fmax(matrix, matrix.T) / 2
    mean[np.isnan(mean)] = np.inf
    np.fill_diagonal(mean, 0)
    closed = shortest_paths(mean)
    if np.isinf(closed).any():
        i, j = _first(np.isinf(closed))
        raise InputError(f"no chain of measured distances leads from {names[i]!r} to {names[j]!r}")
    return CheckedMetric(closed)
