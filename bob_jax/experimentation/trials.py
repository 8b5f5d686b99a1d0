"""The three compiled programs of an experiment. Each plays one *trial*: one point of the grid with one seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax import blend, kserver, mts, paging  # noqa: F401 (Each registers its judge.)
from bob_jax._xla.loops import each_round
from bob_jax.core.judge import Input, Judge, judge_of, sums_up_to
from bob_jax.core.module import Module, static
from bob_jax.core.numerics import CompensatedSum, as_float
from bob_jax.core.rounds import Record
from bob_jax.core.runner import as_spec, run
from bob_jax.errors import InputError
from bob_jax.experimentation.recipes import ByPoint, made_from
from bob_jax.io.messages import quote, reason


class Trial(NamedTuple):
    place: Any  # [], of its point, in each `ByPoint`
    seed: Any  # []

    @property
    def environment_key(self) -> Array:
        return jax.random.split(jax.random.key(self.seed))[0]

    @property
    def algorithm_key(self) -> Array:
        return jax.random.split(jax.random.key(self.seed))[1]


ANY_TRIAL = Trial(place=np.int32(0), seed=np.uint32(0))
"""A trial for tracing, where only the shapes matter."""


def _is_array(node: Any) -> bool:
    """Whether `node` is an array. A list counts as one, and so does a tuple that holds no arrays."""
    is_plain_tuple = type(node) is tuple and not any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(node))
    return is_plain_tuple or isinstance(node, list) or hasattr(node, "shape")


def as_input(made: Any, key: Array) -> Input:
    """The input from an environment's recipe: a pair is the observations and their context."""
    while callable(made):
        made = made(key)
    given = Input(*made) if isinstance(made, tuple) and len(made) == 2 else Input(made)
    leaves = jax.tree.leaves(given.observations, is_leaf=_is_array)
    if not leaves or not all(map(_is_array, leaves)):
        raise InputError(f"it must give an array, or a pair of an array and its context, not {quote(made)}")
    observations = jax.tree.map(jnp.asarray, given.observations, is_leaf=_is_array)
    return Input(observations, jax.tree.map(jnp.asarray, given.context))


def generate(environment: ByPoint, trial: Trial) -> Input:
    return as_input(environment.at(trial.place), trial.environment_key)


class BaselineRecipe(Module):
    """What the excess is measured against. With neither `given` nor `bob`, it is the problem's default."""

    given: Any = None  # the recipe of an algorithm
    bob: Any = None  # the recipe of a `bob`, whose baseline is taken
    option: int | None = static(None)
    sees_losses_first: bool = static(False)  # whether any of the algorithms does

    def made(self, judge: Judge, key: Array) -> Any:
        if self.given is not None:
            return made_from(self.given, key, judge.given.context)
        if self.bob is not None:
            return made_from(self.bob, key, judge.given.context)._bob.baseline
        if self.option is not None:
            return judge.standing_on(self.option)
        return judge.default_baseline(sees_losses_first=self.sees_losses_first)


class Rules(NamedTuple):
    """What all algorithms share."""

    problem: ByPoint
    marks: Any  # [P], the rounds after which figures are kept, from 1. The last is T.


def contestant(recipe: Any, problem: Any, trial: Trial, given: Input) -> tuple[Any, Judge]:
    """The algorithm or baseline that `recipe` makes in a trial, and the judge of the `problem`, which is a recipe."""
    judge = judge_of(as_spec(made_from(problem, trial.environment_key, given.context)), given)
    if isinstance(recipe, BaselineRecipe):
        return recipe.made(judge, trial.algorithm_key), judge
    return made_from(recipe, trial.algorithm_key, given.context), judge


def played(recipe: Any, problem: Any, trial: Trial, given: Input, *, record: Record) -> tuple[Any, Judge]:
    """The records of the `contestant`'s run, and its judge."""
    learner, judge = contestant(recipe, problem, trial, given)
    return run(learner, given.observations, judge.problem, context=given.context, record=record).records, judge


class Hindsight(NamedTuple):
    """The results of a trial that depend on its input and baseline, and are the same for every algorithm."""

    optimum: Array  # [P]
    best_fixed: Array  # [P]
    baseline_costs: Array  # [T]
    windows: Any  # see `Judge.windows`


def look_back(rules: Rules, baseline: ByPoint, trial: Trial, given: Input) -> Hindsight:
    costs, judge = played(baseline.at(trial.place), rules.problem.at(trial.place), trial, given, record="cost")
    return Hindsight(judge.optimum(rules.marks), judge.best_fixed(rules.marks), costs, judge.windows())


FIGURES = ("cost", "optimum", "best_fixed", "excess", "worst_excess", "interval_regret", "moves")
"""What `play` gives for every algorithm, in this order and before the user's metrics."""


class Metrics(Module):
    """The user's own figures: pairs of a name, and a function of a run's records and observations."""

    functions: tuple[tuple[str, Callable[[Any, Any], Array]], ...] = static()


def _measured(name: str, metric: Any, records: dict[str, Any], observations: Any, marks: Array) -> Array:
    """A metric's value [P] at each of the `marks`, the rounds at which figures are kept.

    A metric that gives one number describes the whole run, so its value is NaN at all marks but the last.
    """
    rounds = len(records["cost"])
    try:
        value = metric(dict(records), observations)
    except Exception as error:
        raise InputError(f"the metric {quote(name)} raised {type(error).__name__}: {reason(error)}") from error
    shape = np.shape(value) if isinstance(value, Array | np.ndarray | np.generic | int | float) else quote(value)
    if shape not in ((), (rounds,)):
        raise InputError(f"the metric {quote(name)} must give one number, or one for each round, not {shape}")
    value = as_float(value)
    return value[marks - 1] if shape else jnp.where(marks == rounds, value, jnp.nan)


def _greatest_up_to(marks: Array, values: Array) -> Array:
    """The greatest of `values` [T] up to each of the `marks` [P]. The last mark is T."""
    return values.max(keepdims=True) if len(marks) == 1 else lax.cummax(values)[marks - 1]


def _running_sums(values: Array) -> Array:
    def step(total: CompensatedSum, value: Array) -> tuple[CompensatedSum, Array]:
        total = total.plus(value)
        return total, total.value

    _, sums = each_round(step, CompensatedSum.of(0.0), values)
    return sums


def play(
    rules: Rules, algorithm: ByPoint, metrics: Metrics, hindsight: Hindsight | None, trial: Trial, given: Input
) -> Any:
    """Play one algorithm, and return its figures [P, F] up to each of the rounds in `rules.marks`.

    If `hindsight` is None, return only the run's records and the user's metrics. Those are all that the user's code
    affects, so they are enough for a fingerprint of that code.
    """
    marks = rules.marks
    record = ("cost", "loss", "move", "decision") if metrics.functions else ("cost", "move")
    records, judge = played(algorithm.at(trial.place), rules.problem.at(trial.place), trial, given, record=record)
    costs = as_float(records["cost"])
    of_the_user = [_measured(name, metric, records, given.observations, marks) for name, metric in metrics.functions]
    if hindsight is None:
        return records, of_the_user
    excess = _running_sums(costs - hindsight.baseline_costs)
    figures = {
        "cost": sums_up_to(marks, costs),
        "optimum": hindsight.optimum,
        "best_fixed": hindsight.best_fixed,
        "excess": excess[marks - 1],
        "worst_excess": jnp.maximum(_greatest_up_to(marks, excess), 0),  # The empty prefix counts too.
        "interval_regret": _greatest_up_to(marks, judge.regret_by_end(costs, records["move"], hindsight.windows)),
        "moves": sums_up_to(marks, as_float(records["move"])),
    }
    return jnp.stack([*(as_float(figures[name]) for name in FIGURES), *of_the_user], axis=1)
