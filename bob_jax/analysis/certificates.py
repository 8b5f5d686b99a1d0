"""`bob`'s bound on interval regret for one table of losses. docs/guarantees.md proves it.

The bound is computed from the losses alone, without running the algorithm.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from bob_jax._xla.programs import jit_once
from bob_jax.analysis import bounds
from bob_jax.analysis.intervals import checked_lengths
from bob_jax.analysis.lines import Lines, regret_lines
from bob_jax.combiners.bob import LARGEST_BUDGET, default_budget, member_stakes
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Number
from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.validate import check_amount, check_constants, check_count, check_losses, check_tolerance, is_traced
from bob_jax.core.windows import best_option_by_window, running_totals, window_sums
from bob_jax.experts.optimum import optimum_by_prefix

_CUTTING_MARGINS = 2
"""How many of the stakes' margins, from the first, are tried in the bound that cuts an interval into pieces.

The later margins charge too much for each piece.
"""


class BobSettings(NamedTuple):
    """What the certificate must know of the algorithm. Amounts are in the table's units."""

    switch_cost: Number  # the longest move
    budget: Number
    tolerance: Number
    baseline: int | None  # its option, if it is one
    width: Number = 1.0  # of the loss range
    extra_members: int = 0  # see `combiners.members.extra_members`
    offset: Number = 0.0  # what each loss of the table lacks of the true one, which the tolerance counts


def _lines(members: Any, switch_cost: Any, horizon: Any, budget: Any, spread: Any, baseline_gap: Any) -> Lines:
    """The regret lines for losses in [0, 1], any two of which differ by at most `spread` in one round."""
    stakes = member_stakes(switch_cost, budget, max_cost=switch_cost + 1)
    rise = spread + switch_cost
    return regret_lines(stakes, horizon, prior=0.5 / members, reach=spread, rise=rise, lead=baseline_gap + budget)


def _table_lines(least: Any, most: Any, losses: Any, bob: BobSettings) -> Lines:
    """The linear bounds on the regret to any option of this table, in the table's units."""
    xp = namespace(losses, bob)
    rounds, num_options = losses.shape
    if bob.baseline is None:  # It may pay the worst loss and a move in every round.
        paid = most + bob.switch_cost
        absolute = xp.maximum(xp.abs(least + bob.offset), xp.abs(paid + bob.offset))
    else:
        paid = xp.asarray(losses[:, bob.baseline], float)
        absolute = xp.abs(paid + bob.offset)
    baseline_gap = (paid - least).sum() + bob.tolerance * absolute.sum()
    numbers = (
        num_options + bob.extra_members,
        bob.switch_cost / bob.width,
        rounds,
        xp.minimum(bob.budget / bob.width, LARGEST_BUDGET),
        (most - least).max() / bob.width,
        xp.minimum(baseline_gap / bob.width, 1e30),
    )
    scaled = jit_once(_lines)(*(xp.asarray(each, jax.numpy.result_type(float)) for each in numbers))
    scaled = Lines._make(xp.asarray(each, float) for each in scaled)
    return scaled._replace(
        fixed=bob.width * scaled.fixed, per_round=bob.width * scaled.per_round, useful_gap=bob.width * scaled.useful_gap
    )


def _open_to_doubt(gap: np.ndarray, in_pieces: np.ndarray) -> np.ndarray:
    """A mask of the windows that may have the largest bound.

    The bound rises with both `gap` and `in_pieces`, so a window cannot be the worst if another window is higher in
    both. Comparing with the window of the largest `gap` and the window of the largest `in_pieces` rules out most
    others.
    """
    return (gap >= gap[in_pieces.argmax()]) & (in_pieces >= in_pieces[gap.argmax()])


def table_bounds(losses: Any, least: Any, most: Any, windows: Iterable[Any], bob: BobSettings) -> Any:
    """The bound for each of `windows`.

    Args:
        losses: [T, N], infinite where an option is absent.
        least: Each round's least loss [T].
        most: Each round's greatest finite loss [T].
        windows: For each length, the best option's loss in every window; infinite where no option is there throughout.
        bob: The algorithm.
    """
    xp = namespace(losses, bob)
    lines = _table_lines(least, most, losses, bob)
    # The member for an option that comes and goes may move in the first round of a piece, which is charged in full.
    for_absences = xp.where(xp.isinf(losses.max()), bob.width + 2 * bob.switch_cost, 0)
    per_piece = lines.fixed + for_absences  # μL
    per_gap = 1 + lines.slope  # 1 + σ
    least_totals = running_totals(least)
    gaps = losses - least[:, None]
    optimal_gaps = [  # (1 + σ)·w_t
        per_gap[j] * xp.pad(optimum_by_prefix(gaps, per_piece[j] / per_gap[j]), (1, 0)) for j in range(_CUTTING_MARGINS)
    ]

    def bound(best: Any) -> Any:
        """The largest, over the windows of one length, of the least of the three bounds."""
        length = len(least_totals) - len(best)
        trivial = bob.width * bounds.trivial(length, bob.switch_cost / bob.width)
        constant = per_piece + lines.per_round * length
        margins = np.flatnonzero(constant < trivial) if xp is np else range(len(constant))
        if not len(margins):
            return trivial
        gap = best - window_sums(least_totals, length)  # G(I)
        by_margin = (constant[j] + window_sums(totals, length) for j, totals in enumerate(optimal_gaps))
        in_pieces = reduce(xp.minimum, by_margin) - gap
        if xp is np:
            kept = _open_to_doubt(gap, in_pieces)
            gap = gap[kept]
            in_pieces = in_pieces[kept]
        useful_gap = lines.useful_gap_of(length)  # G*
        in_one_piece = (constant[j] + lines.slope[j] * xp.minimum(gap, useful_gap[j]) for j in margins)
        return xp.minimum(reduce(xp.minimum, in_one_piece, in_pieces).max(), trivial)

    return xp.stack([bound(best) for best in windows])


def certificate(
    losses: ArrayLike,
    switch_cost: Number,
    lengths: Sequence[int] | None = None,
    *,
    budget: Number | None = None,
    baseline: int | None = None,
    tolerance: Number = 0.0,
) -> Any:
    """The most regret that `bob` can have on this table, on any interval of each length.

    This bound is the column "proved" of the report, for `experts.bob` and `mts.bob`. Works under `jit`, `vmap` and
    `grad`.

    Args:
        losses: [T, N], in [0, 1].
        switch_cost: D, or a matrix [N, N] of distances.
        lengths: By default the powers of two, and T.
        budget: As given to `bob`.
        baseline: The baseline's option, if it is one. Without it, the bounds hold for any baseline.
        tolerance: As given to `bob`, with no `offset`.

    Returns:
        A bound [len(lengths)] on the expected regret to the best option of the interval. A negative one proves that
        `bob` beats every fixed option there.

    Example:
        >>> losses = np.repeat([[0.9, 0.1], [0.1, 0.9]], 5000, axis=0)
        >>> certificate(losses, 1.0, [1000, 10_000], baseline=0).round().tolist()
        [223.0, -3700.0]
    """
    table = as_float(losses) if is_traced(losses) else np.asarray(losses, np.float64)
    check_losses(table)
    rounds, count = table.shape
    lengths = checked_lengths(lengths, rounds)
    if baseline is not None:
        check_count("the baseline", baseline, least=0)
        check_constants(Constant(baseline), count)
    check_amount("switch_cost", switch_cost)
    check_tolerance(tolerance)
    diameter = Game(switch_cost).diameter
    budget = default_budget(diameter) if budget is None else budget
    check_amount("budget", budget)
    windows = best_option_by_window(table, lengths)
    return table_bounds(table, table.min(1), table.max(1), windows, BobSettings(diameter, budget, tolerance, baseline))
