"""Between a user's table and a learner: losses go in scaled to [0, 1], and costs are counted in float64."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bob_jax.api.compare import Path, fork, numbered_rounds, watched
from bob_jax.api.paths import NOT_STARTED, coins, draw_path
from bob_jax.core.compiling import compile_once
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Play
from bob_jax.core.runner import Round, Run, chunk_rows, start, stream
from bob_jax.core.validate import check_learner
from bob_jax.errors import InputError
from bob_jax.io.messages import quote
from bob_jax.io.tables import Table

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
        return np.clip((values - self.low if self.sign > 0 else self.high - values) / self.width, 0, 1)

    def cost(self, switch_cost: Any) -> Any:
        if np.max(switch_cost) > LARGEST_RATIO * self.width:
            raise InputError(f"a move may cost at most {LARGEST_RATIO:g} times the loss range of {self.width:g}")
        return switch_cost / self.width

    def budget(self, budget: float | None, switch_cost: Any) -> float:
        return 5 * (float(np.max(switch_cost)) + self.high - self.low) if budget is None else float(budget)


def check_magnitude(table: Table) -> None:
    if max(-table.values.min(initial=0), table.values.max(initial=0)) >= LARGEST:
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


def _decision(happened: Round) -> Play:
    return Play(happened.decision, jnp.arange(happened.decision.size, dtype=jnp.int32))


@jax.jit
def _transport(distances: Array, before: Play, after: Play) -> Array:
    return jax.lax.map(
        lambda pair: Game(distances).transport(pair[0], pair[1], len(distances)), (before, after), batch_size=16
    )


class Ledger:
    """Runs a learner, and counts what it pays on average and what one random path of it pays."""

    def __init__(self, learner: Learner, key: Array, num_options: int, switch_cost: Any, scale: Scale) -> None:
        check_learner(learner, num_options)
        self.learner, self.num_options, self.switch_cost, self.scale = learner, num_options, switch_cost, scale
        self.seed, self.rounds = np.asarray(jax.random.key_data(fork(key))).tolist(), 0
        self.carry = compile_once(start, 1)(learner, num_options, 0.0)
        # The last round's play, and the particle that the path rode. Under one switching cost a particle is an option.
        self.last = jax.tree.map(lambda rows: rows[0], self._run(np.zeros((1, num_options))).records)
        self.particle = np.array(NOT_STARTED)

    def _run(self, losses: np.ndarray) -> Run:
        record = "play" if np.ndim(self.switch_cost) else _decision
        return next(stream(self.learner, [losses], 0.0, record=record, carry=self.carry))

    def _draw(self, records: Play) -> tuple[Any, np.ndarray, np.ndarray]:
        """From the last round on [T + 1]: the plays in float64, and the path's particles and options."""
        weights, positions = (np.concatenate([old[None], new]) for old, new in zip(self.last, records, strict=True))
        totals = weights.sum(1, keepdims=True, dtype=np.float64)
        for t in np.flatnonzero(~((np.abs(totals[1:, 0] - 1) < 1e-3) & (weights[1:].min(1) > -1e-6)))[:1]:
            name = type(self.learner).__name__
            raise InputError(f"round {self.rounds + t + 1}: {name} chose no option, or its weights are no distribution")
        weights = weights / totals
        particles = draw_path(weights, coins(self.seed, self.rounds, len(weights) - 1), int(self.particle))
        particles = np.append(self.particle, particles)
        return Play._make((weights, positions)), particles, positions[np.arange(len(particles)), particles]

    def coming(self) -> tuple[np.ndarray, int]:
        """The weights and the path's option in the coming round, for a learner that does not see its loss first."""
        plays, _, options = self._draw(self._run(np.zeros((1, self.num_options))).records)
        return np.asarray(plays.weights[1]), int(options[1])

    def _moves(self, plays: Play, options: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected and the actual cost [T] of going from each of T + 1 plays to the next."""
        if not np.ndim(self.switch_cost):
            shifted = np.abs(np.diff(plays.weights, axis=0)).sum(1) / 2
            return self.switch_cost * shifted, self.switch_cost * (options[1:] != options[:-1])
        count, rows = len(options) - 1, np.arange(chunk_rows(len(self.switch_cost)))
        pair = (Play(*(field[np.minimum(rows + step, count)] for field in plays)) for step in (0, 1))
        with jax.enable_x64():
            expected = np.array(_transport(self.switch_cost, *pair))[:count]
        return expected, self.switch_cost[options[:-1], options[1:]]

    def _chunks(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        rows = chunk_rows(values.shape[1])
        for first in range(0, len(values), rows):
            block = values[first : first + rows]
            chunk = self._run(self.scale.losses(block))
            plays, particles, options = self._draw(chunk.records)
            expected, actual = self._moves(plays, options)
            if not self.rounds:
                expected[0] = actual[0] = 0
            self.carry, self.last = chunk.carry, jax.tree.map(lambda rows: rows[-1], chunk.records)
            self.particle, self.rounds = particles[-1], self.rounds + len(block)
            met = np.take_along_axis(block, plays.positions[1:], 1) if np.ndim(self.switch_cost) else block
            paid = self.scale.sign * (plays.weights[1:] * met).sum(1)
            yield (
                paid + expected,
                expected,
                options[1:],
                self.scale.sign * block[np.arange(len(block)), options[1:]] + actual,
            )

    def feed(self, values: np.ndarray, description: str | None = None) -> Path:
        chunks = watched(self._chunks(values), -(-len(values) // chunk_rows(values.shape[1])), description)
        nothing = np.zeros(0), np.zeros(0), np.zeros(0, int), np.zeros(0)
        return Path(*map(np.concatenate, zip(nothing, *chunks, strict=True)))
