"""Many random paths of one run, to see how often a single one passes its budget.

They follow the coupling of `core.coupling`. To need no fresh random number in a round without a switch, a path keeps
one uniform number, its *coin*, and divides it by its chance of staying. It switches when the coin passes 1.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.kernels import slices
from bob_jax._xla.loops import each_round
from bob_jax._xla.programs import jit_loop
from bob_jax._xla.versions import enable_x64
from bob_jax.core.coupling import as_exact_play, destination
from bob_jax.core.game import Game
from bob_jax.core.learner import Play
from bob_jax.core.numerics import as_float64, padded

PATHS = 200
_POOL = 2**15
"""How many uniform numbers are drawn. A round with a switch takes two random slices of them."""


class Paths(NamedTuple):
    particles: Any  # [PATHS], the one that each rides
    coins: Any  # [PATHS]
    excess: Any  # [PATHS], over what is allowed
    worst: Any  # [PATHS], the greatest excess so far


class _Row(NamedTuple):
    record: Any  # the learner's decision [N] or, under a matrix, its play
    losses: Any  # [N]
    allowed: Any  # [], what a path may pay
    pool_places: Any  # [2], where the destinations and the fresh coins begin


def _walk(play: Play, paths: Paths, game: Game, pool: Array, rows: _Row, count: Array) -> tuple[Play, Paths]:
    """Take `paths` through a block of rounds. `play` is that of the round before."""

    def step(carry: tuple[Play, Paths], row: _Row) -> tuple[tuple[Play, Paths], None]:
        before, paths = carry
        after = as_exact_play(Play(row.record, before.positions) if game.uniform else row.record)
        one_over_staying = jnp.where(after.weights < before.weights, before.weights / (after.weights + 1e-300), 1)
        coins = paths.coins * one_over_staying[paths.particles]
        switches = coins > 1

        def switched() -> tuple[Array, Array]:
            uniforms, fresh_coins = slices(pool, row.pool_places, length=PATHS)
            destinations = destination(uniforms, before.weights, after.weights)
            return jnp.where(switches, destinations, paths.particles), jnp.where(switches, fresh_coins, coins)

        particles, coins = lax.cond(switches.any(), switched, lambda: (paths.particles, coins))
        options = after.positions[particles]
        paid = row.losses[options] + game.distance(before.positions[paths.particles], options)
        excess = paths.excess + (paid - row.allowed)
        return (after, Paths(particles, coins, excess, worst=jnp.maximum(paths.worst, excess))), None

    (play, paths), _ = each_round(step, (play, paths), rows, count)
    return play, paths


class SampledPaths:
    """Follows `PATHS` paths through a learner's decisions.

    Args:
        seed: For their random choices.
        switch_cost: A number or a matrix, in the table's units.
        allowed: What a path may pay in each round [T] without adding to its excess.
    """

    def __init__(self, seed: list[int], switch_cost: Any, allowed: np.ndarray) -> None:
        self.random = np.random.default_rng([*seed, 1])
        self.pool = 1 - self.random.random(_POOL + PATHS)
        self.switch_cost = switch_cost
        self.allowed = allowed
        self.rounds = 0
        self.play: Any = None
        self.paths: Any = None

    def _open(self, records: Any) -> None:
        """Draw the paths from the first of `records`."""
        first = jax.tree.map(lambda rows: rows[0], records)
        play = first if isinstance(first, Play) else Play(first, np.arange(len(first), dtype=np.int32))
        weights = as_float64(play.weights)
        self.play = play._replace(weights=weights / weights.sum())
        particles = self.random.choice(len(weights), PATHS, p=self.play.weights).astype(np.int32)
        self.paths = Paths(particles, coins=self.random.random(PATHS), excess=np.zeros(PATHS), worst=np.zeros(PATHS))

    def follow(self, records: Any, losses: np.ndarray, size: int) -> None:
        """Advance the paths through the next block, which has at most `size` rounds.

        `records` holds the learner's decisions [B, N] or its plays, and `losses` [B, N] the losses of those rounds.
        """
        if self.paths is None:
            self._open(records)
        count = len(losses)
        allowed = self.allowed[self.rounds : self.rounds + count]
        rows = _Row(records, losses, allowed, pool_places=self.random.integers(0, _POOL, (count, 2), np.int32))
        rows = jax.tree.map(partial(padded, length=size), rows)
        with enable_x64():
            game = Game(as_float64(self.switch_cost))
            self.play, self.paths = jit_loop(_walk)(self.play, self.paths, game, self.pool, rows, np.int32(count))
        self.rounds += count

    def share_over(self, budget: float) -> float:
        """The share of the paths whose excess has ever passed `budget`."""
        rounding = 1e-12 * np.abs(self.allowed).sum()
        return float(np.mean(np.asarray(self.paths.worst) > budget + rounding))
