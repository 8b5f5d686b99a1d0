"""A blend's worst regret on intervals of rounds within a series, and what is proved of `bob` there."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array

from bob_jax._xla.programs import jit_once
from bob_jax.analysis.intervals import Interval
from bob_jax.analysis.lines import Lines, regret_lines
from bob_jax.api.forecasts.blending import Blending, loss_ranges
from bob_jax.api.forecasts.table import Forecasts
from bob_jax.api.forecasts.timing import Timing
from bob_jax.api.tables.scale import row_extremes
from bob_jax.blend.algorithms import LEAST_UNIT, UNIT_WITHOUT_BUDGET, stakes_in
from bob_jax.combiners.bob import LARGEST_BUDGET
from bob_jax.core.windows import default_lengths, running_totals, window_sums

_LEAST_PROVING_BUDGET = 1e-18
"""The least budget that the bound on intervals counts, as a share of the stakes' unit.

A smaller budget is treated as 0, because the floors of the stakes can then be too small for float32.
"""


def _lines(budget: Array, rounds: Array, count: Array, *, delay: int) -> Lines:
    """Return the regret bounds from `regret_lines` for one copy of the stakes, in the unit of the stakes.

    They come from inequality (2) of docs/guarantees.md, applied to one of `count` forecasters.
    """
    stakes = stakes_in(1.0, budget=budget, delay=delay)
    return regret_lines(stakes, horizon=rounds, prior=0.5 / count, reach=1.0)


@dataclass(frozen=True)
class Intervals:
    """Finds the intervals of rounds on which a blend has the most regret.

    The rounds of all series are laid end to end, and an interval that spans two series is ignored.
    """

    forecasts: Forecasts
    blending: Blending
    timing: Timing

    @cached_property
    def _series(self) -> np.ndarray:
        """The series of each round."""
        return self.timing.rounds.series_of_rounds

    @cached_property
    def _lengths(self) -> list[int]:
        return default_lengths(int(self.timing.rounds.lengths.max()))

    def _window_sums(self, amounts: np.ndarray) -> Iterator[np.ndarray]:
        """Yield, for each length of interval, the sum of the rounds' `amounts` over every interval of that length.

        Each sum is computed by adding those of the interval's two halves. With differences of running totals, one
        series' large losses would round away the next series' small ones.
        """
        sums = amounts
        for length in self._lengths[:-1]:
            yield sums
            sums = sums[:-length] + sums[length:]
        whole_series = np.add.reduceat(amounts, self.timing.rounds.first_rounds)
        yield whole_series[self._series[: len(amounts) + 1 - self._lengths[-1]]]

    @cached_property
    def _best(self) -> list[np.ndarray]:
        """For each length, the best forecaster's loss on every interval; infinite if none lasts through it."""
        losses = np.fmin(self.blending.problem.loss(self.forecasts.errors()), np.inf)  # A missing forecast costs ∞.
        best = [np.full(len(self._series) + 1 - length, np.inf) for length in self._lengths]
        for column in self.timing.rounds.sums(losses).T:
            for least, sums in zip(best, self._window_sums(column.copy()), strict=True):
                np.minimum(least, sums, out=least)
        for least, length in zip(best, self._lengths, strict=True):
            least[self._series[: len(least)] != self._series[length - 1 :]] = np.inf
        return best

    @cached_property
    def _extremes(self) -> np.ndarray:
        """For each round [3, rounds], the least loss that a blend could have, the most, and the range of losses."""
        blending = self.blending
        loss = blending.problem.loss
        rounds = self.timing.rounds
        lowest, highest = row_extremes(self.forecasts.errors())
        least = rounds.sums(loss(np.clip(0, lowest, highest)))
        most = rounds.sums(np.maximum(loss(lowest), loss(highest)))
        ranges = loss_ranges(self.forecasts.table.values, blending.problem, rounds, blending.error_bounds)
        return np.stack([least, most, ranges])

    def _bound(self, series: int, length: int, best: np.ndarray) -> float:
        """Return the proved bound on `bob`'s regret over all intervals of this `length` in one `series`.

        `best` holds the best forecaster's loss on every interval of that length, for all series.
        """
        first = self.timing.rounds.first_rounds[series]
        rounds = self.timing.rounds.lengths[series]
        extremes = self._extremes[:, first : first + rounds]
        delay = int(self.timing.delays[series])
        loss_unit = self.blending.loss_units[series]
        budget = min(self.blending.budgets[series], LARGEST_BUDGET * loss_unit)
        unit = 2.001 * max(extremes[2].max(), LEAST_UNIT * budget, UNIT_WITHOUT_BUDGET * loss_unit)  # at least U_T
        budget_in_units = budget / unit if budget / unit >= _LEAST_PROVING_BUDGET else 0
        numbers = np.array([budget_in_units, rounds + 1, self.blending.problem.num_forecasters], np.float32)
        lines = Lines(*(np.asarray(each, float) for each in jit_once(_lines)(*numbers, delay=delay)))

        best = best[first : first + rounds - length + 1]
        least, most = window_sums(running_totals(extremes[:2]), length)
        lasting = best < np.inf
        gap = (best - least)[lasting].max(initial=0)
        regret_of_worst = (most - best)[lasting].max(initial=0)
        copies = min(delay + 1, length)
        by_margin = unit * (copies * lines.fixed + lines.per_round * length) + lines.slope * gap
        return float(min(regret_of_worst, by_margin.min()))

    def worst(self, costs: np.ndarray, *, with_bounds: bool) -> list[Interval]:
        """For each length, the interval on which `costs` [rows] have most regret, with the bound of its series."""
        found = []
        rounds = self.timing.rounds
        numbers = rounds.numbers
        sums = self._window_sums(rounds.sums(costs))
        for length, ours, best in zip(self._lengths, sums, self._best, strict=True):
            regrets = ours - best
            start = regrets.argmax()
            if regrets[start] > -np.inf:
                series = self._series[start]
                places = rounds.place[rounds.series == series]
                rows = int(min(length * (places.max() + 1), len(places)))  # as if each round were its series' largest
                first_row = int(np.argmax(numbers == start))
                bound = self._bound(series, length, best) if with_bounds else None
                found.append(Interval(rows, first_row, float(regrets[start]), bound))
        return found
