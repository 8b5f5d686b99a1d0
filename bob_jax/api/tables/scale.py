"""Converts between a table's own units and the range [0, 1] that learners see."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bob_jax.errors import InputError
from bob_jax.io.messages import counted, quote
from bob_jax.io.tables.record import Table
from bob_jax.report.text import number

LARGEST = 1e150
LARGEST_RATIO = 1e12
FAR_FROM_ZERO = 1024
"""`Scale.level` is nonzero only if the least loss is further from 0 than this many times the range's width."""


class Scale(NamedTuple):
    """The declared or observed range of the table. `sign` is −1 if it holds rewards."""

    low: float
    high: float
    sign: int

    @staticmethod
    def declared(loss_range: Sequence[float], maximize: bool) -> "Scale":
        try:
            low, high = map(float, loss_range)
        except (TypeError, ValueError):
            raise InputError(f"the loss range must be two numbers, not {quote(loss_range)}") from None
        if not -LARGEST < low < high < LARGEST:
            raise InputError(
                f"the loss range must be finite and rise from low to high, not go from {low:g} to {high:g}"
            )
        return Scale(low, high, -1 if maximize else 1)

    @property
    def width(self) -> float:
        return self.high - self.low or 1.0

    @property
    def least_loss(self) -> float:
        """The loss that a learner sees as 0."""
        return self.low if self.sign > 0 else -self.high

    @property
    def offset(self) -> float:
        """The amount to add to a learner's loss to get the true loss, both in the learner's units."""
        return self.least_loss / self.width

    @property
    def level(self) -> float:
        """The amount that is subtracted from every loss before excesses and regrets are worked out.

        It is the least possible loss, if that is so far from 0 that sums would round away the differences between
        options. Otherwise it is 0.
        """
        return self.least_loss if abs(self.offset) > FAR_FROM_ZERO else 0.0

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` lie outside the range."""
        return (values < self.low) | (values > self.high)

    def losses_above_level(self, values: np.ndarray) -> np.ndarray:
        """`values` as losses in the table's units, less the `level`."""
        losses = values if self.sign > 0 else -values
        return losses - self.level if self.level else losses

    def learner_losses(self, values: np.ndarray) -> np.ndarray:
        """`values` as a learner sees them: clipped to [0, 1]. NaN, for an absent option, becomes 1."""
        above_least = values - self.low if self.sign > 0 else self.high - values
        with np.errstate(over="ignore"):
            scaled = (above_least / self.width).astype(jnp.result_type(float))
        return np.maximum(np.fmin(scaled, 1), 0)

    def cost(self, switch_cost: Any) -> Any:
        """A switching cost, or a matrix of them, as a learner sees it."""
        if np.max(switch_cost) > LARGEST_RATIO * self.width:
            raise InputError(f"a move may cost at most {LARGEST_RATIO:g} times the loss range of {self.width:g}")
        return switch_cost / self.width

    def budget(self, budget: float | None, switch_cost: Any) -> float:
        """Return `budget` or, if it is None, five times the sum of the largest switching cost and the loss range."""
        return 5 * (float(np.max(switch_cost)) + (self.high - self.low)) if budget is None else float(budget)

    def for_batches(self, *sizes: int) -> "Scale":
        """Return the range of a batch's sum, where a batch may have any of these `sizes`."""
        return Scale(min(self.low * size for size in sizes), max(self.high * size for size in sizes), self.sign)


def check_magnitude(table: Table) -> None:
    if np.abs(table.extremes).max() >= LARGEST:
        raise InputError(f"{table.place(np.abs(table.values) >= LARGEST)} is too large to add up")


def check_direction(table: Table, maximize: bool) -> None:
    if maximize and table.holds_errors:
        raise InputError("--maximize would seek the largest error; leave it out with --truth")


def row_extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's least and greatest value [T], leaving out NaN."""
    return np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)


def outlier_notes(table: Table, least: np.ndarray, most: np.ndarray, batch: int) -> tuple[str, ...]:
    """Return a note if a few outliers set the table's loss range.

    They do if leaving out one row in a thousand at either end would shrink the range to less than a quarter.
    """
    few = -(-len(least) // 1000)
    if len(least) < 20:
        return ()
    low = np.partition(least, few)[few]
    high = np.partition(most, -few - 1)[-few - 1]
    if not 0 < 4 * (high - low) < most.max() - least.min():
        return ()
    values = table.values
    beyond = np.fmax(values - high, low - values)
    return (
        f"The loss range is set by {counted(int((beyond > 0).sum()), 'cell')}, above all "
        f"{table.place(beyond == np.nanmax(beyond))}. That raises the default budget and slows bob. Mend the data, or "
        f"pass --loss-range {low / batch:.6g} {high / batch:.6g} and --clip; --budget alone sets only the budget.",
    )


def clipping_note(count: int) -> str:
    return (
        f"{counted(count, 'value')} lay outside the loss range. Such values are clipped for learning and charged in "
        "full, so the budget is proved for the clipped losses only, and the costs shown can pass it."
    )


def range_note(scale: Scale) -> str:
    span = f"{number(scale.low)} to {number(scale.high)}"
    return f"The loss range is the table's own, {span}; --loss-range declares one in advance."
