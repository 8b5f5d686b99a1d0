"""Many random paths of one run, to see how often a single one passes its budget."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.core.compiling import compile_loop
from bob_jax.core.coupling import flows
from bob_jax.core.game import Game
from bob_jax.core.learner import Play
from bob_jax.core.loops import each_round, padded
from bob_jax.core.numerics import wide

PATHS = 200
_POOL = 2**15


class Paths(NamedTuple):
    """A path keeps one uniform number, and divides it by its chance of staying. It switches when that passes 1."""

    play: Play  # the last round's
    particles: Array  # [PATHS]
    coins: Array  # [PATHS]
    excess: Array  # [PATHS], over what is allowed
    worst: Array  # [PATHS]


def _walk(paths: Paths, game: Game, pool: Array, rows: tuple[Any, ...], count: Array) -> Paths:
    def step(paths: Paths, row: tuple[Any, ...]) -> tuple[Paths, None]:
        (record, value, allowed, draws), before, old = row, paths.play, paths.particles
        after = Play(record, before.positions) if game.uniform else record
        after = after._replace(weights=jnp.float64(after.weights) / jnp.float64(after.weights).sum())
        staying, leaving, arriving = flows(before.weights, after.weights)
        met = (value if game.uniform else value[after.positions]) - allowed
        kept = met if game.uniform else met + game.distance(before.positions, after.positions)
        coins = paths.coins * jnp.where(leaving > 0, before.weights / jnp.maximum(staying, 1e-300), 1)[old]

        def switch() -> tuple[Array, Array, Array]:
            where, fresh = (lax.dynamic_slice_in_dim(pool, start, PATHS) for start in draws)
            below = jnp.cumsum(arriving)
            new = jnp.searchsorted(below, where * below[-1], method="scan_unrolled").astype(old.dtype)
            new = jnp.where(coins > 1, jnp.minimum(new, below.size - 1), old)
            paid = met[new] + game.distance(before.positions[old], after.positions[new])
            return new, jnp.where(coins > 1, fresh, coins), paid

        particles, coins_after, paid = lax.cond(coins.max() > 1, switch, lambda: (old, coins, kept[old]))
        excess = paths.excess + paid
        return Paths(after, particles, coins_after, excess, jnp.maximum(paths.worst, excess)), None

    return each_round(step, paths, rows, count)[0]


class Crowd:
    """Follows `PATHS` paths through a learner's decisions. `allowed` [T] is what each may pay in a round."""

    def __init__(self, seed: list[int], switch_cost: Any, allowed: np.ndarray) -> None:
        self.random, self.switch_cost, self.allowed = np.random.default_rng([*seed, 1]), switch_cost, allowed
        self.pool, self.rounds = 1 - self.random.random(_POOL + PATHS), 0  # A switch takes two random slices of it.
        self.paths: Any = None

    def _opening(self, records: Any) -> Paths:
        first = jax.tree.map(lambda rows: rows[0], records)
        weights, positions = first if isinstance(first, Play) else (first, np.arange(len(first), dtype=np.int32))
        weights = wide(weights) / wide(weights).sum()
        particles = self.random.choice(len(weights), PATHS, p=weights).astype(np.int32)
        return Paths(Play(weights, positions), particles, self.random.random(PATHS), *np.zeros((2, PATHS)))  # type: ignore[arg-type]

    def follow(self, records: Any, losses: np.ndarray, block: int) -> None:
        """The next rounds: the learner's decisions [B, N] or plays, and the `losses` [B, N] in the table's units."""
        count, paths = len(losses), self._opening(records) if self.paths is None else self.paths
        draws = self.random.integers(0, _POOL, (count, 2), np.int32)
        rows = records, losses, self.allowed[self.rounds : self.rounds + count], draws
        with jax.enable_x64():
            rows = jax.tree.map(lambda each: padded(each, block), rows)
            self.paths = compile_loop(_walk)(paths, Game(wide(self.switch_cost)), self.pool, rows, np.int32(count))
        self.rounds += count

    def share_over(self, budget: float) -> float:
        rounding = 1e-12 * np.abs(self.allowed).sum()
        return float(np.mean(np.asarray(self.paths.worst) > budget + rounding))
