"""Between a user's table and a learner: losses go in scaled to [0, 1], and costs are counted in float64."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bob_jax.api.compare import Path, fork, numbered_rounds, watched
from bob_jax.core.compiling import compile_loop
from bob_jax.core.coupling import pick, total_variation, transition_by_coin
from bob_jax.core.game import Game, Meter
from bob_jax.core.learner import Learner, Play
from bob_jax.core.loops import each_round, padded
from bob_jax.core.metric import vouch
from bob_jax.core.numerics import wide
from bob_jax.core.rounds import Round, Run
from bob_jax.core.runner import play_chunks, set_up
from bob_jax.core.threads import one_ahead
from bob_jax.core.validate import check_context
from bob_jax.errors import InputError
from bob_jax.io.messages import quote
from bob_jax.io.tables import Table

NOT_STARTED = -1
LARGEST = 1e150
LARGEST_RATIO = 1e12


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

    def outside(self, values: np.ndarray) -> np.ndarray:
        return (values < self.low) | (values > self.high)

    def losses(self, values: np.ndarray) -> np.ndarray:
        """`values` as a learner sees them."""
        scaled = values - self.low if self.sign > 0 else self.high - values
        scaled /= self.width
        return np.clip(scaled, 0, 1, out=scaled).astype(jnp.result_type(float), order="C")

    def cost(self, switch_cost: Any) -> Any:
        """A switching cost, or a checked metric, as a learner sees it."""
        if np.max(switch_cost) > LARGEST_RATIO * self.width:
            raise InputError(f"a move may cost at most {LARGEST_RATIO:g} times the loss range of {self.width:g}")
        return vouch(switch_cost / self.width) if np.ndim(switch_cost) else switch_cost / self.width

    def budget(self, budget: float | None, switch_cost: Any) -> float:
        return 5 * (float(np.max(switch_cost)) + self.high - self.low) if budget is None else float(budget)


def check_magnitude(table: Table) -> None:
    if np.abs(table.extremes).max() >= LARGEST:
        raise InputError(f"{place(table, np.abs(table.values) >= LARGEST)} is too large to add up")


def check_direction(table: Table, maximize: bool) -> None:
    if maximize and table.holds_errors:
        raise InputError("--maximize would seek the largest error; leave it out with --truth")


def place(table: Table, wrong: np.ndarray) -> str:
    """The first cell at which `wrong` is set."""
    row, column = np.argwhere(wrong)[0]
    when = f" ({quote(table.time[row])})" if table.time else ""
    return f"round {row + 1}{when}, column {quote(table.names[column])}: {table.values[row, column]:.10g}"


def time_frame(table: Table, done: int = 0) -> pd.DataFrame:
    return (
        pd.DataFrame({table.time_name: table.time})
        if table.time is not None
        else numbered_rounds(len(table.values), done)
    )


def standing(values: np.ndarray, option: int, scale: Scale) -> Path:
    """The path of one fixed option, for which nothing need be compiled."""
    costs = scale.sign * values[:, option]
    return Path(costs, None, np.full(len(costs), option), costs)


def coins(seed: list[int], first: int, count: int) -> np.ndarray:
    """One uniform number for each round from `first` on. They are NumPy's, so no saved state depends on JAX's."""
    return (np.random.PCG64(seed).advance(first).random_raw(count) >> 11) * 2.0**-53


def _decision(happened: Round) -> Array:
    return happened.decision


class Rider(NamedTuple):
    """Where one random path stands. Under one switching cost a particle is an option."""

    play: Play  # the last round's
    particle: Array  # [], the one that the path rode; NOT_STARTED before the first round


class Entry(NamedTuple):
    """One round of the accounts, in the table's units."""

    loss: Array  # expected
    move: Array  # expected
    option: Array  # of the path
    path_loss: Array
    path_move: Array


def _accounts(rider: Rider, game: Game, records: Any, values: Array, coins: Array, count: Array) -> tuple[Rider, Entry]:
    """In float64, from the learner's decisions [B, N] or, under a matrix, its plays."""

    def exact(play: Play) -> Play:
        weights = jnp.float64(play.weights)
        return play._replace(weights=weights / weights.sum())

    def step(carry: tuple[Rider, Play], row: tuple[Any, Array, Array]) -> tuple[tuple[Rider, Play], Entry]:
        (rider, before), (record, value, coin) = carry, row
        play = Play(record, before.positions) if game.uniform else record
        after, started = exact(play), rider.particle != NOT_STARTED
        particle = jax.lax.cond(
            started,
            lambda: transition_by_coin(coin, rider.particle, before.weights, after.weights),
            lambda: pick(coin, after.weights),
        )
        if game.uniform:
            met, move = value, game.diameter * total_variation(before.weights, after.weights)
        else:
            met, move = value[after.positions], game.transport(before, after, value.size)
        option = after.positions[particle]
        path_move = game.distance(before.positions[rider.particle], option)
        entry = Entry((after.weights * met).sum(), started * move, option, value[option], started * path_move)
        return (Rider(play, particle), after), entry

    (rider, _), entries = each_round(step, (rider, exact(rider.play)), (records, values, coins), count)
    return rider, entries


class Ledger:
    """Runs a learner, and counts what it pays on average and what one random path of it pays."""

    def __init__(self, learner: Learner, key: Array, num_options: int, switch_cost: Any, scale: Scale) -> None:
        check_context(learner, None, None)
        self.num_options, self.switch_cost, self.scale = num_options, switch_cost, scale
        self.seed, self.rounds = np.asarray(jax.random.key_data(fork(key))).tolist(), 0
        self.match, self.block = set_up(learner, Meter(0.0), num_options, None, None), Meter(0.0).block(num_options)
        self.carry = self.match.carry
        options = np.arange(num_options, dtype=np.int32)
        play = self._peek() if np.ndim(switch_cost) else Play(np.asarray(self.carry.previous), options)  # type: ignore[arg-type]
        self.rider = Rider(play, np.int32(NOT_STARTED))  # type: ignore[arg-type]

    def _run(self, carry: Any, losses: np.ndarray) -> Run:
        record = "play" if np.ndim(self.switch_cost) else _decision
        return next(play_chunks(self.match._replace(carry=carry), losses, None, self.block, record))

    def _peek(self) -> Any:
        """The record of the coming round, for a learner that does not see its loss first."""
        nothing = np.zeros((1, self.num_options), jnp.result_type(float))
        return jax.tree.map(lambda rows: rows[0], self._run(self.carry, nothing).records)

    def _enter(self, records: Any, values: np.ndarray) -> tuple[Rider, Entry]:
        rows = records, values, coins(self.seed, self.rounds, len(values))
        rows = jax.tree.map(lambda each: padded(each, self.block), rows)
        with jax.enable_x64():
            found = compile_loop(_accounts)(self.rider, Game(wide(self.switch_cost)), *rows, np.int32(len(values)))
            rider, entries = jax.device_get(found)
        return rider, Entry(*(column[: len(values)] for column in entries))

    def coming(self) -> tuple[np.ndarray, int]:
        """The weights and the path's option in the coming round, for a learner that does not see its loss first."""
        rider, entries = self._enter(self._peek()[None], np.zeros((1, self.num_options)))
        weights = np.asarray(rider.play.weights, np.float64)
        return weights / weights.sum(), int(entries.option[0])

    def _runs(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, Run]]:
        carry = self.carry
        for first in range(0, len(values), self.block):
            block = values[first : first + self.block]
            chunk = self._run(carry, self.scale.losses(block))
            carry = chunk.carry
            yield block, chunk

    def feed(self, values: np.ndarray, description: str | None = None) -> Path:
        """Play the rows of `values`. The learner runs one block ahead of the accounts, on a thread of its own."""
        parts, count = [Entry(*np.zeros((5, 0), int))], -(-len(values) // self.block)
        runs = one_ahead(self._runs(values)) if count > 1 else self._runs(values)
        for block, chunk in watched(runs, count, description):
            self.rider, entries = self._enter(chunk.records, block)
            self.carry, self.rounds = chunk.carry, self.rounds + len(block)
            parts.append(entries)
        loss, move, option, path_loss, path_move = map(np.concatenate, zip(*parts, strict=True))
        return Path(self.scale.sign * loss + move, move, option, self.scale.sign * path_loss + path_move)
