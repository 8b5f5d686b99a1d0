"""From what a user gave for an algorithm, an environment or a problem, to its value at each point of a grid.

A *recipe* is that value, or else a `Keyed` function that gives it once there is a key. Either is a pytree. So the
recipes of many points can be stacked, and one compiled program serves them all.
"""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bob_jax.core.module import Module, is_module, static
from bob_jax.core.sweeps import stack
from bob_jax.core.validate import is_key
from bob_jax.errors import InputError
from bob_jax.io.messages import listing, quote

KEY = "key"
PREDICTIONS = "predictions"
SIZES = ("num_options", "rounds")
SWITCH_COST = "switch_cost"


class Point(NamedTuple):
    """One value for each name of a grid."""

    values: dict[str, Any]
    labels: dict[str, Any]  # as the frame shows them


def _labelled_values(name: str, given: Any) -> list[tuple[Any, Any]]:
    """The labels and values of one name. A mapping gives its own labels."""
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise InputError(f"the grid needs a list of values for {quote(name)}, not {given!r}")
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        values = [each.item() if getattr(each, "ndim", None) == 0 else each for each in given]
        if not all(each is None or isinstance(each, str | int | float) for each in values):
            raise InputError(f"the values of {quote(name)} are no numbers or words, so give a dict from labels to them")
        pairs = list(zip(values, values, strict=True))
    if name == SWITCH_COST:  # Whole ones then share a program with the others.
        pairs = [(label, float(value) if isinstance(value, int) else value) for label, value in pairs]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError(f"the grid needs at least one value for {quote(name)}, and each only once")
    return pairs


def grid_points(grid: Mapping[str, Any]) -> list[Point]:
    """Every combination of values. The last name changes fastest."""
    points = [Point(values={}, labels={})]
    for name, given in grid.items():
        pairs = _labelled_values(name, given)
        points = [
            Point(point.values | {name: value}, point.labels | {name: label})
            for point in points
            for label, value in pairs
        ]
    return points


class Wanted(NamedTuple):
    """Which arguments a user's function takes."""

    names: tuple[str, ...] = ()  # of the grid, and of the `SIZES`
    key_name: str | None = None  # of the parameter for its key, if it has one
    key_is_first: bool = False
    predictions: bool = False


class Keyed(Module):
    """A function that still needs its key or the predictions. Floats and pytrees are traced, and the rest is static."""

    traced: dict[str, Any]
    function: Callable[..., Any] = static()
    wanted: Wanted = static()
    fixed: tuple[tuple[str, Any], ...] = static()

    def __call__(self, key: Array, context: Any = None) -> Any:
        arguments = dict(self.fixed) | self.traced
        if self.wanted.predictions:
            arguments[PREDICTIONS] = context.get(PREDICTIONS) if isinstance(context, dict) else context
            if arguments[PREDICTIONS] is None:
                raise InputError('it takes predictions, so the environment must give (input, {"predictions": ...})')
        if self.wanted.key_is_first:
            return self.function(key, **arguments)
        return self.function(**arguments, **({KEY: key} if self.wanted.key_name else {}))


def _is_function(given: Any) -> bool:
    return callable(given) and not is_module(given)


def hashable(given: Any) -> Any:
    """`given`, wrapped in a `partial` if it is an unhashable callable, such as an instance of a plain dataclass.

    JAX needs the hash to look up compiled programs.
    """
    return partial(given) if _is_function(given) and not isinstance(given, Hashable) else given


def wanted_by(given: Any, grid_names: Sequence[str], *, is_environment: bool) -> Wanted:
    """What the function `given` takes, by its signature.

    An environment's first parameter is its key, whatever it is called, unless the grid has that name. The environment's
    sizes and predictions go only to parameters that have no default and that the grid does not name.
    """
    if not _is_function(given):
        return Wanted()
    parameters = inspect.signature(given).parameters
    named = [each for each in parameters.values() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    lacking = [each.name for each in named if each.default is each.empty and each.name not in grid_names]
    key_name = KEY if KEY in parameters else None
    if is_environment and key_name is None and lacking and lacking[0] == named[0].name and not inspect.isclass(given):
        key_name = lacking[0]
    offered = [KEY] if is_environment else [KEY, *SIZES, PREDICTIONS]
    for name in lacking:
        if name not in (key_name, *offered):
            has = listing(grid_names) if grid_names else "no names"
            raise InputError(f"it takes {quote(name)}, which is none of {listing(offered)}, and the grid has {has}")
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    of_the_grid = [name for name in grid_names if takes_all or name in parameters]
    of_the_environment = [name for name in lacking if name != key_name]
    return Wanted(
        names=(*of_the_grid, *(name for name in SIZES if name in of_the_environment)),
        key_name=key_name,
        key_is_first=named[0].name == key_name and named[0].kind is not named[0].KEYWORD_ONLY if key_name else False,
        predictions=PREDICTIONS in of_the_environment,
    )


def recipe_at(offered: dict[str, Any], given: Any, wanted: Wanted, *, is_environment: bool) -> Any:
    """The recipe for `given`, from the values that a point of the grid and the environment have `offered`."""
    if "num_options" in wanted.names and "num_options" not in offered:
        raise InputError("it takes num_options, but the environment gives no table of losses")
    values = {name: offered[name] for name in wanted.names}
    if wanted.key_name is not None or wanted.predictions:
        fixed = {name: value for name, value in values.items() if isinstance(value, str | int) or _is_function(value)}
        traced = {name: value for name, value in values.items() if name not in fixed}
        return Keyed(traced, function=given, wanted=wanted, fixed=tuple(fixed.items()))
    made = given(**values) if _is_function(given) else given
    if _is_function(made):  # such as `lambda gap: lambda key: ...`
        wanted = wanted_by(made, grid_names=(), is_environment=is_environment)
        if wanted.names or wanted.predictions:
            raise InputError("only the outermost function may take the environment's sizes or predictions")
        return recipe_at(offered, made, wanted, is_environment=is_environment)
    return np.asarray(made) if isinstance(made, list) else _without_pandas(made)


def _without_pandas(made: Any) -> Any:
    """Convert pandas objects to arrays, also inside a dict of columns or a tuple such as (truths, forecasts)."""
    if type(made) is dict:
        return {name: _without_pandas(column) for name, column in made.items()}
    if type(made) is tuple:
        return tuple(map(_without_pandas, made))
    return np.asarray(made) if hasattr(made, "to_numpy") else made


def made_from(recipe: Any, key: Array, context: Any) -> Any:
    """The algorithm or the problem, for an environment that has given this `context`."""
    return recipe(key, context) if isinstance(recipe, Keyed) else recipe


def signature(recipe: Any) -> Any:
    """The tree structure, shapes and dtypes of `recipe`, which are what a compiled program depends on.

    Recipes with equal signatures can be stacked.
    """
    leaves, structure = jax.tree.flatten(recipe)
    for leaf in leaves:
        if not isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and np.asarray(leaf).dtype.kind not in "biuf":
            raise InputError(f"expected numbers, not {quote(leaf)}")
    return structure, tuple((np.shape(leaf), str(jax.typeof(leaf).dtype)) for leaf in leaves)


class ByPoint(Module):
    """The recipes of several points. Only the leaves in which they differ are stacked."""

    leaves: list[Any]
    is_stacked: tuple[bool, ...] = static()
    structure: Any = static()

    @staticmethod
    def of(recipes: Sequence[Any]) -> "ByPoint":
        columns = list(zip(*map(jax.tree.leaves, recipes), strict=True))
        is_stacked = tuple(not all(_is_same(column[0], leaf) for leaf in column) for column in columns)
        leaves = [stack(column) if differs else column[0] for column, differs in zip(columns, is_stacked, strict=True)]
        return ByPoint(leaves, is_stacked, structure=jax.tree.structure(recipes[0]))

    def at(self, place: Array | int) -> Any:
        """The recipe of one of the points."""
        pairs = zip(self.leaves, self.is_stacked, strict=True)
        return self.structure.unflatten([leaf[place] if is_stacked else leaf for leaf, is_stacked in pairs])


def _is_same(first: Any, second: Any) -> bool:
    if is_key(first):
        return np.array_equal(jax.random.key_data(first), jax.random.key_data(second))
    return first is second or np.array_equal(first, second)
