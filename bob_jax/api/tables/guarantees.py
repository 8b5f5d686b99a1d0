"""What a whole table shows in hindsight: its optimum, and what is proved for each algorithm on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jax import Array

from bob_jax.analysis import bounds, certificates
from bob_jax.api.promises import IntervalBounds, Promise, bob_promises, bound_at, budget_from
from bob_jax.api.tables.rules import Rules
from bob_jax.api.tables.scale import row_extremes
from bob_jax.combiners.bob import LARGEST_BUDGET
from bob_jax.core.game import Game
from bob_jax.core.windows import best_option_by_window, default_lengths
from bob_jax.experts.optimum import optimum_by_prefix
from bob_jax.report.outcomes import FOR_CLIPPED


@dataclass
class TableGuarantees:
    """The best costs in hindsight on one table, and the guarantees that are proved for each algorithm on it.

    Each figure is worked out once, when it is first asked for.

    Args:
        values: The table [T, N], with NaN where an option is absent.
        rules: The problem that is posed on the table.
        clipped: Whether some values lie outside the loss range.
    """

    values: np.ndarray
    rules: Rules
    clipped: bool

    def __post_init__(self) -> None:
        self.losses = self._losses(self.values)
        self.lengths = default_lengths(len(self.values))

    def _losses(self, values: np.ndarray) -> np.ndarray:
        """`values` as losses above the scale's level. An absent option has an infinite loss."""
        losses = self.rules.scale.losses_above_level(values)
        return np.where(np.isnan(losses), np.inf, losses) if self.rules.absences else losses

    def _in_full(self, total: float) -> float:
        """Convert a `total` of the losses above `Scale.level`, over all rounds, to a total of the full losses."""
        return float(total + self.rules.scale.level * len(self.values))

    @cached_property
    def windows(self) -> list[np.ndarray]:
        """For each of the `lengths`, the best option's loss above the level in every window."""
        return best_option_by_window(self.losses, self.lengths)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's least value [T], and its greatest."""
        return row_extremes(self.values)

    def optimum(self) -> float:
        return self._in_full(optimum_by_prefix(self.losses, self.rules.switch_cost)[-1])

    def best_fixed(self) -> float | None:
        """The total loss of the best option, or None if no option is present throughout."""
        (best,) = self.windows[-1]  # The longest window is the whole table.
        return self._in_full(best) if best < np.inf else None

    def _clipped_off(self) -> float:
        """The most that clipping can hide of a difference between two options, summed over the rounds."""
        if not self.clipped:
            return 0.0
        least, most = self.extremes
        scale = self.rules.scale
        return float(np.maximum(most - scale.high, 0).sum() + np.maximum(scale.low - least, 0).sum())

    def _certificate(self, key: Array) -> np.ndarray:
        """`bob`'s bound for each of the `lengths`: that of the clipped table, plus all that was clipped off."""
        rules = self.rules
        scale = rules.scale
        losses = self.losses
        windows = self.windows
        if self.clipped:
            losses = self._losses(np.clip(self.values, scale.low, scale.high))
            windows = best_option_by_window(losses, self.lengths)
        ends = scale.losses_above_level(np.clip(self.extremes, scale.low, scale.high))
        bob = certificates.BobSettings(
            switch_cost=float(np.max(rules.switch_cost)),
            budget=rules.budget,
            tolerance=rules.tolerance,
            baseline=rules.option,
            width=scale.width,
            extra_members=rules.extra_members(key),
            offset=scale.level,
        )
        return certificates.table_bounds(losses, ends.min(0), ends.max(0), windows, bob) + self._clipped_off()

    def _bounds_for_any_table(self, bound: Callable[..., Array], *more: float) -> IntervalBounds:
        """Wrap `bound(length, N, D, T, *more)` so that it is in the table's units and capped by the trivial bound.

        N is the number of options, D the largest switching cost as learners see it, and T the number of rounds.
        """
        rounds, num_options = self.values.shape
        diameter = self.rules.diameter

        def at(lengths: np.ndarray) -> np.ndarray:
            proved = bound_at(bound, lengths, num_options, diameter, rounds, *more)
            trivial = bounds.trivial(lengths, diameter)  # type: ignore[arg-type]
            return self.rules.scale.width * np.fmin(proved, trivial) + self._clipped_off()

        return at

    def _promises_for_any_table(self) -> dict[str, Promise]:
        rules = self.rules
        rounds = len(self.values)
        budget = min(rules.scaled_budget, LARGEST_BUDGET)
        max_cost = rules.diameter + 1
        follows_an_option = rules.option is not None
        adaptive = self._bounds_for_any_table(bounds.paper_interval)
        if rules.problem == "experts" and follows_an_option:  # Theorem 5.12
            paper = Promise(budget_from(bounds.ladder_prefix, rules.scale.width, rounds, rules.diameter), adaptive)
        else:  # Theorem 3.3
            paper = Promise(
                budget_from(bounds.member_prefix, rules.scale.width, rounds, max_cost),
                self._bounds_for_any_table(bounds.member_interval, max_cost),
            )
        if follows_an_option and Game(rules.cost).uniform:
            tuned = self._bounds_for_any_table(bounds.tuned_interval, budget)
        else:
            tuned = self._bounds_for_any_table(bounds.tuned_member_interval, budget, max_cost)
        tight = self._bounds_for_any_table(bounds.tight_interval, budget, follows_an_option)
        return {
            "bob-tight": Promise(rules.budget, tight),
            "paper": paper,
            "paper-tuned": Promise(rules.budget, tuned),
            "paper-adaptive": Promise(budget=None, bounds=adaptive),
        }

    def promises(self, key: Array) -> dict[str, Promise]:
        """What is proved of each algorithm, by name."""
        rules = self.rules

        def certificate(lengths: np.ndarray) -> np.ndarray:
            return self._certificate(key)[np.isin(self.lengths, lengths)]

        promises = bob_promises(rules.budget, rules.tolerance, certificate)
        if not rules.base(key)._picks:  # bob-strict is held to the path of the baseline that it saw.
            promises["bob-strict"] = promises["bob-strict"]._replace(against=partial(rules.base, paths=True))
        if not rules.absences:  # Their proofs do not charge for leaving an absent option.
            promises |= self._promises_for_any_table()
        if self.clipped:
            promises = {name: each._replace(holds=each.holds + FOR_CLIPPED) for name, each in promises.items()}
        return promises
