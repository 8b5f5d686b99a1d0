"""Builds a metric from what users have: a labelled distance matrix, or points with coordinates."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bob_jax.core.metric import CheckedMetric, as_metric, check_size, repaired, square
from bob_jax.core.validate import check_number
from bob_jax.errors import InputError
from bob_jax.io.messages import quote
from bob_jax.io.tables.metrics import Distances, as_distances
from bob_jax.io.tables.points import Points
from bob_jax.report.text import number

EARTH_RADIUS = 6371.0  # km
METRICS = ("l1", "l2", "great-circle")


class Metric(NamedTuple):
    """Named points whose distances are computed on demand, so that cheaper checks of the input can run first."""

    names: Sequence[str]
    measure: Callable[[], tuple[CheckedMetric, tuple[str, ...]]]  # the distances, and notes
    kind: str = "matrix"  # or one of METRICS
    coordinates: tuple[str, ...] = ()


def from_distances(given: Distances, wanted: Sequence[str] | None, repair: bool) -> Metric:
    """The metric of a matrix. If `given` has names, it is in the order of `wanted` already."""
    matrix = square(given.matrix)
    if wanted is not None and len(wanted) != len(matrix):
        raise InputError(f"the distances are for {len(matrix)} options, but the table has {len(wanted)}")
    names = given.names or wanted or [str(point) for point in range(len(matrix))]

    def measure() -> tuple[CheckedMetric, tuple[str, ...]]:
        try:
            if not repair:
                return as_metric(matrix, given.names, advice="; --repair makes a metric of measurements"), given.notes
            mended = repaired(matrix, names)
        except InputError as error:
            raise InputError(f"{given.source}: {error}" if given.source else str(error)) from None
        return mended, (*given.notes, _changes(matrix, mended.distances, names))

    return Metric(names, measure)


def _changes(before: np.ndarray, after: np.ndarray, names: Sequence[str]) -> str:
    gaps = np.isnan(before)
    change = np.nan_to_num(np.abs(after - before))
    said = [f"filled {gaps.sum():,} of {gaps.size:,} distances"] if gaps.any() else []
    if change.any():
        i, j = divmod(int(change.argmax()), len(names))
        count = np.count_nonzero(change)
        share = change.sum() / np.nansum(before)
        said.append(
            f"changed {count:,} of {change.size:,} distances, by {share:.1%} of their sum; the largest change is "
            f"from {number(before[i, j])} to {number(after[i, j])}, between {quote(names[i])} and {quote(names[j])}"
        )
    return f"The repair {' and '.join(said) or 'changed nothing'}."


def _great_circle(points: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The distances in km from `origin` to `points`, which are latitudes and longitudes in degrees."""
    north, east = np.radians(points.T)
    from_north, from_east = np.radians(origin)
    across = np.cos(north) * np.cos(from_north) * np.sin((east - from_east) / 2) ** 2
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(np.sin((north - from_north) / 2) ** 2 + across, 1)))


def _norm(combine: np.ufunc, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
    return combine.reduce(np.abs(points - origin), 1)


def from_points(points: Points, metric: str | None) -> Metric:
    """The metric of `points`: by default great-circle km if they have a latitude and a longitude, and otherwise l2."""
    kind = metric or ("great-circle" if points.on_globe else "l2")
    if kind not in METRICS:
        raise InputError(f"the metric must be one of {', '.join(METRICS)}, not {quote(metric)}")
    check_size(len(points.names))
    on_globe = kind == "great-circle"
    notes = points.notes
    if on_globe and len(points.axes) != 2:
        raise InputError("--metric great-circle needs a latitude and then a longitude; name them with --coordinates")
    too_large = np.abs(points.coordinates) > ([90, 360] if on_globe else 1e150)
    if too_large.any():
        row, axis = np.argwhere(too_large)[0]
        wrong = f"no {('latitude', 'longitude')[axis]} in degrees (--metric l2 is flat)" if on_globe else "too large"
        raise InputError(
            f"the point {quote(points.names[row])} has {points.coordinates[row, axis]:g} as its "
            f"{quote(points.axes[axis])}, which is {wrong}"
        )
    if points.on_globe and not on_globe:
        notes += (f"With {kind}, latitude and longitude count as flat coordinates: distances are degrees, not km.",)
    apart = _great_circle if on_globe else partial(_norm, np.add if kind == "l1" else np.hypot)

    def measure() -> tuple[CheckedMetric, tuple[str, ...]]:
        return CheckedMetric(np.stack([apart(points.coordinates, point) for point in points.coordinates])), notes

    return Metric(points.names, measure, kind, points.axes)


def moves_between(
    names: Sequence[str], switch_cost: Any, distances: Any, *, repair: bool
) -> tuple[Any, tuple[str, ...]]:
    """What a move between the options `names` costs, as a checked number or matrix; and notes."""
    if (switch_cost is None) == (distances is None):
        raise InputError("give either a switching cost or a matrix of distances")
    if distances is not None:
        metric, notes = from_distances(as_distances(distances, names), names, repair).measure()
        return metric.distances, notes
    if repair:
        raise InputError("--repair needs --distances")
    check_number("the switching cost", switch_cost)
    return float(switch_cost), ()
