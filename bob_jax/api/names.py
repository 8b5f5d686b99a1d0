"""Algorithms by their names."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jax import Array

from bob_jax.errors import InputError
from bob_jax.io.messages import quote

Maker = Callable[[Array], Any]
"""Builds an algorithm from a random key."""

Algorithms = str | Sequence[str] | Mapping[str, Any] | None
"""Names, or a mapping from your own labels to names or to algorithms."""

DEFAULT_ALGORITHMS = ("baseline", "paper", "bob")


class Chosen(NamedTuple):
    """An algorithm that the user asked for."""

    name: str | None  # None for one of the user's own
    make: Maker


def canonical(name: str, known: Iterable[str], what: str) -> str:
    """The known name that differs from `name` at most in case and hyphens. `what` is for the error."""
    spellings = {each.replace("-", ""): each for each in known}
    try:
        return spellings[name.strip().lower().replace("-", "").replace("_", "")]
    except KeyError:
        raise InputError(f"unknown {what} {quote(name)}: choose from {', '.join(spellings.values())}") from None


def _always(algorithm: Any) -> Maker:
    return lambda _: algorithm


def choose(algorithms: Algorithms, makers: Mapping[str, Maker]) -> dict[str, Chosen]:
    """Resolve `algorithms` to a `Chosen` for each label. `makers` builds the algorithms that have names."""
    if isinstance(algorithms, str):
        algorithms = algorithms.split(",")
    if not isinstance(algorithms, Mapping):
        names = DEFAULT_ALGORITHMS if algorithms is None else algorithms
        algorithms = {canonical(str(name), makers, "algorithm"): name for name in names}
    if not algorithms:
        raise InputError("name at least one algorithm")
    chosen = {}
    for label, algorithm in algorithms.items():
        name = canonical(algorithm, makers, "algorithm") if isinstance(algorithm, str) else None
        if label in ("baseline", "bob") and name != label:
            raise InputError(f"the label {label!r} is taken; pass your own with baseline= or members=")
        chosen[label] = Chosen(name, makers[name] if name else _always(algorithm))
    return chosen


def name_baseline(baseline: Any, makers: Mapping[str, Maker]) -> tuple[str, Maker]:
    """What the report calls `baseline`, which is a name or an algorithm; and its maker."""
    if isinstance(baseline, str):
        name = canonical(baseline, makers, "baseline")
        return name, makers[name]
    return type(baseline).__name__, _always(baseline)
