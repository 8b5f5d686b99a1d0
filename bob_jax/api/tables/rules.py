"""The algorithms for one table problem, built from settings in the user's units. Batch runs and `Live` share them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from bob_jax import experts, mts
from bob_jax.api.names import Maker, name_baseline
from bob_jax.api.seeds import fork
from bob_jax.api.tables.scale import Scale
from bob_jax.combiners.members import as_learners, extra_members
from bob_jax.combiners.presence import WhilePresent
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Learner
from bob_jax.core.metric import CheckedMetric
from bob_jax.core.validate import as_members
from bob_jax.errors import InputError
from bob_jax.io.grid import name_of
from bob_jax.io.messages import listing, quote

_PACKAGES = {"experts": experts, "mts": mts}


def find_option(names: Sequence[Any], baseline: Any) -> int:
    """A column by its name or, failing that, by its position from 0."""
    if baseline is None:
        return 0
    if name_of(baseline) in names:
        return list(names).index(name_of(baseline))
    if isinstance(baseline, int | np.integer) and 0 <= baseline < len(names):
        return int(baseline)
    raise InputError(f"the baseline {quote(baseline)} is not one of the options: {listing(names)}")


@dataclass(kw_only=True)
class Rules:
    """One problem on a table, with the settings of its `bob`. Amounts are in the table's units."""

    problem: str  # "experts" or "mts"
    names: Sequence[str]  # of the options
    switch_cost: Any  # a number, or a matrix that is known to be a metric
    scale: Scale
    baseline: Any  # as the user gave it
    budget: float
    tolerance: float = 0.0
    members: Sequence[Learner] = ()
    absences: bool = False
    planning: bool = False  # whether there are predictions

    cost: Any = field(init=False)  # `switch_cost` as learners see it
    baseline_name: str = field(init=False)
    option: int | None = field(init=False)  # the baseline's, if it is one

    def __post_init__(self) -> None:
        self.cost = self.scale.cost(self.switch_cost)
        self.option = self._baseline_option()
        self.baseline_name, _ = self._named_baseline()

    def _named_baseline(self) -> tuple[str, Maker]:
        """The baseline's name and its maker. A maker cannot be pickled, so none is kept."""
        if self.option is not None:
            return self.names[self.option], lambda _: Constant(self.option)
        return name_baseline("work-function" if self.baseline is None else self.baseline, self._peers(rounds=1))

    def constant_option(self, learner: Learner) -> int | None:
        """The option that `learner` holds if it is a `Constant`, and else None."""
        return find_option(range(len(self.names)), int(learner.option)) if type(learner) is Constant else None

    def _baseline_option(self) -> int | None:
        """The option that the baseline holds, or None if the baseline is an algorithm."""
        given = self.baseline
        if isinstance(given, Learner):
            return self.constant_option(given)
        names_no_column = given is None or (isinstance(given, str) and name_of(given) not in self.names)
        if self.problem == "mts" and names_no_column:
            return None
        return find_option(self.names, given)

    @property
    def diameter(self) -> float:
        """The longest move, as learners see it."""
        return float(np.max(self.cost))

    @property
    def scaled_budget(self) -> float:
        """The budget, as learners see it."""
        return self.budget / self.scale.width

    @property
    def _checked_cost(self) -> Any:
        """`cost`, with a matrix wrapped in `CheckedMetric` so that `mts` does not check it again."""
        return CheckedMetric(self.cost) if np.ndim(self.cost) else self.cost

    def _peers(self, rounds: int) -> dict[str, Maker]:
        """The algorithms with names that only one of the two problems has."""
        count = len(self.names)
        cost = self.cost
        if self.problem == "mts":
            return {
                "work-function": lambda _: mts.WorkFunction(cost),
                "marking": lambda _: mts.Marking(cost),
                "tree": lambda key: mts.tree_descent(cost, key),
            }
        return {
            "bob-tight": lambda key: experts.bob_tight(count, cost, rounds, **self._terms(key)),
            "follow-the-leader": lambda _: experts.follow_the_leader(),
            "hedge": lambda _: experts.paper_hedge(count, cost, rounds),
            "adahedge": lambda _: experts.AdaHedge(),
            "fixed-share": lambda _: experts.paper_fixed_share(count, cost, rounds),
            "shrinking-dartboard": lambda key: experts.ShrinkingDartboard(
                experts.paper_hedge(count, cost, rounds).rate, key
            ),
            "cbce": lambda _: experts.CBCE(),
            "smoothed-ogd": lambda _: experts.SmoothedOGD(cost, rounds),
            "ab-prod": lambda key: experts.ABProd(cost, experts.paper_adaptive(count, cost, rounds), self.base(key)),
        }

    def heeding_absences(self, learner: Learner) -> Learner:
        """Wrap `learner` so that it never holds an absent option.

        The work function algorithm sees an absent option as more expensive than moving away from it and back.
        """
        if not self.absences or isinstance(learner, WhilePresent):
            return learner
        is_work_function = self.problem == "mts" and type(learner) is mts.WorkFunction
        return WhilePresent(learner, penalty=1 + 2 * self.diameter if is_work_function else 0.0)

    def base(self, key: Array, paths: bool = False) -> Learner:
        """The baseline; with `paths`, one random path of it if it plays distributions."""
        _, make = self._named_baseline()
        (learner,) = as_learners(Game(self.cost), [make(key)], key, paths=paths)
        return learner if self.option is not None else self.heeding_absences(learner)

    def _terms(self, key: Array) -> dict[str, Any]:
        """The keywords of an algorithm that keeps a budget."""
        return {"budget": self.scaled_budget, "baseline": self.base(key)}

    def bob(self, key: Array, strict: bool = False) -> Learner:
        return _PACKAGES[self.problem].bob(
            self._checked_cost,
            budget=self.scaled_budget,
            baseline=self.base(key, paths=strict),
            members=self.members,
            key=fork(fork(key)),
            strict=strict,
            tolerance=self.tolerance,
            offset=self.scale.offset,
            absences=self.absences,
            predictions=self.planning,
        )

    def extra_members(self, key: Array) -> int:
        """Return how many members the user's learners count as in `bob`, beyond one for each learner."""
        game = Game(self.cost)
        return extra_members(game, as_learners(game, as_members(self.members), key, paths=False), len(self.names))

    def makers(self, rounds: int) -> dict[str, Maker]:
        """Every algorithm that has a name, for a run of `rounds`."""
        package = _PACKAGES[self.problem]
        count = len(self.names)

        def paper(key: Array) -> Learner:
            return package.paper(count, self._checked_cost, rounds, baseline=self.base(key), key=fork(fork(key)))

        def paper_tuned(key: Array) -> Learner:
            terms = self._terms(key)
            if self.problem == "mts":
                terms["key"] = fork(fork(key))
            return package.paper_tuned(count, self._checked_cost, rounds, **terms)

        return {
            "baseline": self.base,
            "bob": self.bob,
            "bob-strict": partial(self.bob, strict=True),
            "paper": paper,
            "paper-tuned": paper_tuned,
            "paper-adaptive": lambda _: package.paper_adaptive(count, self.cost, rounds),
            **self._peers(rounds),
        }

    def shown(self, time_name: str | None) -> dict[str, Any]:
        """The settings that a result reports."""
        return {
            "options": list(self.names),
            "time_column": time_name,
            "baseline": self.baseline_name,
            "switch_cost": float(np.max(self.switch_cost)),
            "uniform": not np.ndim(self.switch_cost),
            "loss_range": [self.scale.low, self.scale.high],
            "maximize": self.scale.sign < 0,
            "tolerance": self.tolerance,
        }
