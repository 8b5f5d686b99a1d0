"""Builds and checks the cases of an experiment.

A *case* is one environment at one point of the grid. It holds the recipes (see `recipes.py`) of the environment, the
problem, the baseline and the algorithms.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from bob_jax.core.algorithm import Algorithm, asking_for_context
from bob_jax.core.judge import Input
from bob_jax.core.positions import count_rows
from bob_jax.core.problem import ProblemSpec
from bob_jax.core.runner import prepare
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError
from bob_jax.experimentation.fingerprints import Fingerprints, holds_user_code
from bob_jax.experimentation.recipes import (
    SWITCH_COST,
    Keyed,
    Point,
    Wanted,
    hashable,
    made_from,
    recipe_at,
    signature,
    wanted_by,
)
from bob_jax.experimentation.trials import ANY_TRIAL, BaselineRecipe, Trial, as_input, contestant, played
from bob_jax.io.messages import quote, reason
from bob_jax.io.tables.record import Table
from bob_jax.io.traces.trace import Trace

OnFailure = Callable[[str], None] | None
"""A callback that receives an error's message, in which case the error is not raised. With None, it is raised."""


@contextlib.contextmanager
def blaming(place: str, on_failure: OnFailure = None) -> Iterator[None]:
    """Say where an error inside this block came from."""
    try:
        yield
    except InputError as error:
        if on_failure is None:
            raise InputError(f"{place}: {error}") from error.__cause__
        on_failure(f"{place}: {error}")
    except Exception as error:
        if on_failure is None:
            error.add_note(f"This happened in {place}.")
            raise
        on_failure(f"{place}: {type(error).__name__}: {reason(error)}")


def count_bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


@dataclass(frozen=True)
class Made:
    """A recipe, and what is known of the thing that it makes."""

    recipe: Any
    outline: Any  # that thing; with shapes in the place of its arrays, if it is made inside the compiled program
    code: bytes = b""  # the digest of the user's code that makes it


@dataclass(eq=False)
class Case:
    """One environment at one point of the grid. Each part is set as soon as it is made."""

    environment_name: Any
    point: Point
    environment: Made = field(init=False)
    problem: Made = field(init=False)
    baseline: Made = field(init=False)
    algorithms: dict[Any, Made] = field(default_factory=dict)  # those that have not failed
    failures: dict[Any, str] = field(default_factory=dict)  # why each of the others has
    rounds: int = 0
    state_bytes: int = 0  # of the largest state
    knows_baseline: bool = True  # unless the `bob` whose baseline it would be has failed

    def place(self, thing: str | None = None) -> str:
        """Words such as "the algorithm 'bob' on 'regimes' at switch_cost=2.0". The default is the environment."""
        values = ", ".join(f"{name}={label!r}" for name, label in self.point.labels.items())
        name = quote(self.environment_name)
        return (f"{thing} on {name}" if thing else f"the environment {name}") + (f" at {values}" if values else "")

    def try_out(self, recipe: Any) -> None:
        """Check `recipe` by preparing a run abstractly, and record the size of its state.

        These checks are made here because the compiled program skips them once the recipe's numbers are traced.
        """

        def carry(trial: Trial, given: Input) -> Any:
            algorithm, judge = contestant(recipe, self.problem.recipe, trial, given)
            return prepare(algorithm, given.observations, judge.problem, given.context)[0].carry

        shapes = jax.eval_shape(carry, ANY_TRIAL, self.environment.outline)
        self.state_bytes = max(self.state_bytes, count_bytes(shapes))

    def replay(self, recipe: Any, seed: int) -> None:
        """Play a trial again outside `jit`, which raises the error that spoiled it."""
        trial = Trial(place=0, seed=np.uint32(seed))
        given = jax.device_get(as_input(self.environment.recipe, trial.environment_key))
        played(recipe, self.problem.recipe, trial, given, record=())
        raise InputError("a cost is not finite")


def called(name: Any) -> str:
    return f"the algorithm {quote(name)}"


def _switch_cost_of_the_grid(switch_cost: Any) -> Any:
    return switch_cost


def _as_problem(recipe: Any) -> Any:
    if isinstance(recipe, Keyed | ProblemSpec):
        return recipe
    try:
        return np.asarray(recipe, float)[()]
    except (TypeError, ValueError):
        raise InputError(f"it must be a switching cost, distances or a problem, not {recipe!r}") from None


def _sizes(given: Input) -> dict[str, int]:
    """The sizes of an environment's input, which the functions that make algorithms may take as arguments."""
    if getattr(given.observations, "ndim", None) == 2:
        rounds, num_options = given.observations.shape
        return {"rounds": rounds, "num_options": num_options}
    return {"rounds": count_rows(given.observations)}


@dataclass(eq=False)
class _Source:
    """What the user gave for an algorithm, environment, problem or baseline, with a cache of what was made from it.

    The cache, `made`, has an entry for each combination of the arguments that the user's function takes.
    """

    given: Any
    wanted: Wanted
    made: dict[Any, Made] = field(default_factory=dict)


class CaseMaker:
    """Makes the cases. With `keeps_errors`, what fails is noted in its case, and the rest is still made."""

    def __init__(self, grid_names: list[str], fingerprints: Fingerprints, *, keeps_errors: bool) -> None:
        self._grid_names = grid_names
        self._fingerprints = fingerprints
        self._keeps_errors = keeps_errors
        self._used_names: set[str] = set()

    def _source(self, thing: str, given: Any, *, is_environment: bool = False) -> _Source:
        with blaming(thing):
            wanted = wanted_by(given, self._grid_names, is_environment=is_environment)
        self._used_names.update(wanted.names)
        return _Source(hashable(given), wanted)

    def _environment(self, source: _Source, point: Point) -> Made:
        labels = tuple(point.labels[name] for name in source.wanted.names)
        if labels not in source.made:
            recipe = recipe_at(point.values, source.given, source.wanted, is_environment=True)
            if isinstance(recipe, Table | Trace):
                raise InputError("a file's contents are in their own units; pass environments.Windows(table, rounds)")
            key = jax.random.key(0)
            if holds_user_code(recipe):
                code, shapes = self._fingerprints.of_code(as_input, recipe, key, check_purity=True)
            else:
                code, shapes = b"", jax.eval_shape(partial(as_input, recipe), key)
            for leaf in jax.tree.leaves(shapes.observations):
                if not leaf.ndim or not leaf.size:
                    raise InputError(f"it must give a row for each round, not the shape {leaf.shape}")
            source.made[labels] = Made(recipe, shapes, code)
        return source.made[labels]

    def _made(self, source: _Source, case: Case, convert: Callable[[Any], Any] = lambda recipe: recipe) -> Made:
        """Make an algorithm or the problem. Cases that agree in what `source` takes share the result."""
        given = case.environment.outline
        sizes = _sizes(given)
        context = given.context if source.wanted.predictions else None
        labels = (*((sizes | case.point.labels).get(name) for name in source.wanted.names), signature(context))
        if labels not in source.made:
            recipe = convert(recipe_at(sizes | case.point.values, source.given, source.wanted, is_environment=False))
            code, outline = b"", recipe
            if isinstance(recipe, Keyed):
                code, outline = self._fingerprints.of_code(
                    made_from, recipe, jax.random.key(0), context, check_purity=True
                )
            source.made[labels] = Made(recipe, outline, code)
        return source.made[labels]

    def _baseline(self, source: _Source, case: Case, bobs: list[Any]) -> Made:
        """Make the user's baseline, or else take that of the first `bob`, or else the problem's default.

        `bobs` are the names of the algorithms that are a `bob`.
        """
        given = self._made(source, case)
        if isinstance(given.recipe, int | np.integer):
            check_count("the baseline", given.recipe, least=0)
            return Made(BaselineRecipe(option=int(given.recipe)), outline=None)
        if given.recipe is not None:
            return Made(BaselineRecipe(given=given.recipe), given.outline, given.code)
        for name in bobs:
            if name in case.failures:
                case.knows_baseline = False
            elif (bob := case.algorithms[name]).outline._bob is not None:
                baseline = bob.outline._bob.baseline
                return Made(BaselineRecipe(bob=None if baseline is None else bob.recipe), baseline, bob.code)
        sees_first = any(getattr(each.outline, "lookahead", False) for each in case.algorithms.values())
        return Made(BaselineRecipe(sees_losses_first=sees_first), outline=None)

    def _blaming(self, case: Case, thing: str | None, names: Any) -> Any:
        """A context manager that attributes any error inside it to `thing`.

        If errors are kept, the algorithms with these `names` are marked as failed in the `case`.
        """

        def note(message: str) -> None:
            for name in list(names):
                case.algorithms.pop(name, None)
                case.failures.setdefault(name, message)

        return blaming(case.place(thing), note if self._keeps_errors else None)

    def _make(self, case: Case, environment: _Source, problem: _Source, algorithms: dict[Any, _Source]) -> None:
        with self._blaming(case, None, algorithms):
            case.environment = self._environment(environment, case.point)
            case.rounds = count_rows(case.environment.outline.observations)
        if not case.failures:
            with self._blaming(case, "the problem", algorithms):
                case.problem = self._made(problem, case, _as_problem)
        for name, source in ({} if case.failures else algorithms).items():
            with self._blaming(case, called(name), [name]):
                made = self._made(source, case)
                if not isinstance(made.outline, Algorithm):
                    shown = quote(made.outline)
                    raise InputError(f"expected an algorithm such as experts.bob(switch_cost), not {shown}")
                signature(made.recipe)  # It refuses fields that are no numbers.
                case.algorithms[name] = made

    def _check(self, case: Case, baseline: _Source, bobs: list[Any]) -> None:
        for name, made in list(case.algorithms.items()):
            with self._blaming(case, called(name), [name]):
                case.try_out(made.recipe)
        if not case.algorithms:
            return
        with self._blaming(case, "the baseline", case.algorithms):
            case.baseline = self._baseline(baseline, case, bobs)
            case.try_out(case.baseline.recipe)

    def cases(
        self,
        points: list[Point],
        algorithms: Mapping[Any, Any],
        environments: Mapping[Any, Any],
        problem: Any,
        baseline: Any,
    ) -> list[Case]:
        """A case for each environment and point, with the points changing fastest."""
        if problem is None and SWITCH_COST not in self._grid_names:
            raise InputError("say what a move costs: put 'switch_cost' in the grid, or pass problem=")
        problem = self._source("the problem", _switch_cost_of_the_grid if problem is None else problem)
        baseline = self._source("the baseline", baseline)
        algorithms = {name: self._source(called(name), given) for name, given in algorithms.items()}
        environments = {
            name: self._source(f"the environment {quote(name)}", given, is_environment=True)
            for name, given in environments.items()
        }
        for name in self._grid_names:
            if name not in self._used_names:
                raise InputError(
                    f"nothing takes the grid's name {quote(name)}, so its values would change nothing; give an "
                    f"algorithm, an environment or the problem as `lambda {name}: ...`"
                )
        cases = [Case(name, point) for name in environments for point in points]
        for case in cases:
            self._make(case, environments[case.environment_name], problem, algorithms)
        bobs = [name for name, source in algorithms.items() if any(map(_is_a_bob, source.made.values()))]
        reads_predictions = any(source.wanted.predictions for source in (*algorithms.values(), baseline))
        lengths = {case.environment_name: case.rounds for case in cases if case.rounds}
        for case in cases:
            case.rounds = case.rounds or lengths.get(case.environment_name, 0)  # A failed one keeps its rows.
            if case.algorithms and not reads_predictions:
                _refuse_unread_context(case, baseline.given)
            self._check(case, baseline, bobs)
        return cases


def _is_a_bob(made: Made) -> bool:
    return getattr(made.outline, "_bob", None) is not None


def _refuse_unread_context(case: Case, baseline: Any) -> None:
    """Refuse an input that is a pair, if the problem is the user's own and no algorithm reads a context.

    The requests of such a problem may themselves be a pair. Their second part would then be taken for a context, and
    silently lost.
    """
    is_read = asking_for_context([baseline, *(made.outline for made in case.algorithms.values())])
    is_own_problem = not getattr(case.problem.outline, "_is_numbered", True)
    if case.environment.outline.context is not None and is_own_problem and not is_read:
        raise InputError(
            f"{case.place('the input')} is a pair, whose second part is taken for a context that no algorithm "
            "reads; if the pair is the requests, give (requests, None)"
        )
