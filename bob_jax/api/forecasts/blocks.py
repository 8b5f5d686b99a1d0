"""Packs series of any lengths into blocks of equal shape, so that few programs need to be compiled to run them."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bob_jax._xla.programs import jit_loop, jit_once
from bob_jax.api.forecasts.timing import RoundsOfRows, most_by
from bob_jax.api.progress import watched
from bob_jax.blend.algorithms import Portions
from bob_jax.blend.problem import Blender, BlendState
from bob_jax.blend.series import SeriesRounds, SeriesTerms, open_series, play_series
from bob_jax.core.module import replaced

_CELLS = 2**19
"""The approximate number of forecasts in one call on a block. About as many more may be waiting for their truth."""

_MOST_SERIES = 256
_USUAL_ROUNDS = 64
"""The number of rounds that one call plays for a block of many series."""

_SERIES_ROUNDS = 2048
"""A block of few series plays more rounds in one call: this many, summed over all of its series."""


class ScaledRows(NamedTuple):
    """Rows as the blenders see them."""

    forecasts: np.ndarray  # [rows, N]
    truths: np.ndarray  # [rows]
    prior: np.ndarray | None  # [rows, N]


class Block(NamedTuple):
    """Series that are played together."""

    series: np.ndarray  # [W]; the last may repeat, to fill the block
    batch: int
    delay: int
    rounds_at_once: int


def _power_of_two(least: Any) -> int:
    return 1 << (int(least) - 1).bit_length()


def shared_delays(delays: np.ndarray) -> np.ndarray:
    """Return the delay at which each series is run.

    To limit compilation, series with similar delays are run together at the largest of those delays. That is less than
    twice a series' own delay, and a delay of 0 stays 0.
    """
    return pd.Series(delays).groupby(np.frexp(delays)[1]).transform("max").to_numpy()


class Schedule:
    """Packs the series that have rounds into blocks, and finds the rows that a block plays.

    Args:
        rounds: The series and the round of each row, and its position within that round.
        delays: How many rounds late each series [S] receives its truths.
        num_forecasters: The number of forecasters, N.
        batch: A block has room for at least this many rows in a round.
    """

    def __init__(self, rounds: RoundsOfRows, delays: np.ndarray, *, num_forecasters: int, batch: int = 1) -> None:
        self.rounds = rounds
        self._rows_by_round = np.argsort(rounds.numbers, kind="stable")
        self._sizes = np.bincount(rounds.numbers)  # of each round
        self._starts = self._sizes.cumsum() - self._sizes  # of each round in `_rows_by_round`

        batches = most_by(rounds.series, rounds.place + 1, at_least=np.full(len(delays), batch))
        by_length = np.argsort(-rounds.lengths, kind="stable")[: np.count_nonzero(rounds.lengths)]
        self.calls: list[tuple[Block, int]] = []  # each with the first of its rounds
        for _, alike in pd.Series(by_length).groupby([delays[by_length], np.frexp(batches[by_length] - 1)[1]]):
            series = alike.to_numpy()
            rows = int(batches[series].max())
            delay = int(delays[series[0]])
            fitting = max(_CELLS // (rows * num_forecasters), 1)  # rounds, in all series of a block together
            width = min(_power_of_two(len(series)), max(fitting // max(_USUAL_ROUNDS, delay), 1), _MOST_SERIES)
            rounds_at_once = min(max(_SERIES_ROUNDS // width, _USUAL_ROUNDS), fitting)
            for each in np.pad(series, (0, -len(series) % width), mode="edge").reshape(-1, width):
                block = Block(each, rows, delay, rounds_at_once)
                self.calls += [(block, first) for first in range(0, rounds.lengths[each[0]], rounds_at_once)]

    def rows(self, block: Block, first_round: int) -> np.ndarray:
        """Return the indices [W, K, B] of the rows that one call plays, with −1 for padding.

        The axes are the block's series, the rounds of the call, and the positions within a round.
        """
        lengths = self.rounds.lengths[block.series, None]
        places = np.arange(block.batch)
        wanted = first_round + np.arange(block.rounds_at_once)
        numbers = (self.rounds.first_rounds[block.series, None] + np.minimum(wanted, lengths - 1))[..., None]
        exists = (wanted < lengths)[..., None] & (places < self._sizes[numbers])
        return np.where(exists, self._rows_by_round[self._starts[numbers] + np.where(exists, places, 0)], -1)


def _rounds_at(scaled: ScaledRows, rows: np.ndarray) -> SeriesRounds:
    exists = rows >= 0
    rounds: Any = (
        np.where(exists[..., None], scaled.forecasts[rows], 0),
        np.where(exists, scaled.truths[rows], np.nan),
        None if scaled.prior is None else scaled.prior[rows[..., 0]],
    )
    floats = jax.tree.map(lambda each: each.astype(jax.numpy.result_type(float)), rounds)
    return SeriesRounds(*floats, exists[..., 0])  # type: ignore[call-arg]


def play_blocks(
    blender: Blender,
    terms: SeriesTerms,
    scaled: ScaledRows,
    schedule: Schedule,
    *,
    states: BlendState | None,
    bar: str | None,
) -> tuple[Portions, BlendState | None]:
    """Run `blender` on every block, and return each row's weights and the updated `states`.

    If `states` [S] is given, the series continue from those states. Otherwise they start afresh, and the second result
    is None.
    """
    by_row: Any = Portions(np.zeros((len(scaled.truths), 1)), np.zeros(scaled.forecasts.shape))  # type: ignore[arg-type]
    states = jax.tree.map(np.array, states)
    for block, first_round in watched(schedule.calls, len(schedule.calls), bar):
        if first_round == 0:
            shaped = replaced(blender, problem=replaced(blender.problem, batch=block.batch, delay=block.delay))
            own_terms, state = jax.tree.map(itemgetter(block.series), (terms, states))
            state = state or jit_once(open_series)(shaped, own_terms)
        rows = schedule.rows(block, first_round)
        state, portions = jit_loop(play_series)(shaped, own_terms, state, _rounds_at(scaled, rows))
        for whole, part in zip(by_row, portions, strict=True):
            whole[rows[rows >= 0]] = np.asarray(part)[rows >= 0]
        for whole, part in zip(jax.tree.leaves(states), jax.tree.leaves(state), strict=False):
            whole[block.series] = part
    return by_row, states
