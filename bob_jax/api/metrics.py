"""Metrics as users hold them: a labelled matrix, or labelled points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.core.metric import as_metric, check_size
from bob_jax.errors import InputError
from bob_jax.io.grid import name_of
from bob_jax.io.messages import listing, quote
from bob_jax.io.metrics import NAME_HEADERS

NORMS = {"l1": np.add, "l2": np.hypot}


def _names(labels: pd.Index, what: str) -> list[str]:
    names = [name_of(label) for label in labels]
    if len(set(names)) < len(names):
        raise InputError(f"{what} have the name {quote(pd.Index(names)[pd.Index(names).duplicated()][0])} twice")
    return names


def named_distances(distances: Any, wanted: Sequence[str] | None = None) -> tuple[Sequence[str], np.ndarray]:
    """The names and the checked matrix, cut and ordered as `wanted`."""
    if not isinstance(distances, pd.DataFrame):
        matrix = as_metric(distances)
        if wanted is not None and len(wanted) != len(matrix):
            raise InputError(f"the distances are for {len(matrix)} options, but the table has {len(wanted)}")
        return wanted or [str(point) for point in range(len(matrix))], matrix
    rows, columns = _names(distances.index, "the distances' rows"), _names(distances.columns, "the distances' columns")
    frame, names = distances.set_axis(rows, axis=0).set_axis(columns, axis=1), list(wanted or columns)
    for kind, present in (("column", columns), ("row", rows)):
        for name in (name for name in names if name not in present):
            raise InputError(f"the distances have no {kind} for {quote(name)}; they have {listing(present)}")
    return names, as_metric(frame.loc[names, names], names)


def named_points(points: Any, metric: str) -> tuple[Sequence[str], np.ndarray]:
    """The names, and the distances between the rows of `points`."""
    if metric not in NORMS:
        raise InputError(f"the metric must be one of {', '.join(NORMS)}, not {quote(metric)}")
    try:
        named = isinstance(points, dict)
        frame = pd.DataFrame(np.array(list(points.values()), float), list(points)) if named else pd.DataFrame(points)
        keys = [column for column in frame if name_of(column).lower() in NAME_HEADERS]
        frame = frame.set_index(keys[0]).drop(columns=keys[1:]) if keys else frame
        coordinates = frame.to_numpy(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            "the points must be rows of numbers, of one length, with any names in the index or in a column `name`"
        ) from None
    names = _names(frame.index, "the points")
    if not coordinates.size:
        raise InputError("there are no points")
    check_size(len(names))
    for row in np.flatnonzero(~(np.abs(coordinates) < 1e150).all(1))[:1]:
        raise InputError(f"the point {quote(names[row])} has a coordinate that is missing or too large")
    return names, np.stack([NORMS[metric].reduce(np.abs(coordinates - point), 1) for point in coordinates])
