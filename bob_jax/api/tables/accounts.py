"""Runs a learner on a table and keeps account of its costs.

The learner sees losses scaled to [0, 1], while its costs are counted in float64 in the table's units. The accounts hold
its expected costs, and the costs of one path of choices that is sampled from its distributions. `Scale.level` is
subtracted from each round's loss.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.loops import each_round
from bob_jax._xla.programs import jit_loop, jit_once
from bob_jax._xla.threads import one_ahead
from bob_jax._xla.versions import enable_x64
from bob_jax.api.comparison import Path
from bob_jax.api.progress import watched
from bob_jax.api.seeds import fork
from bob_jax.api.tables.context import TableContext
from bob_jax.api.tables.rules import Rules
from bob_jax.api.tables.sampled_paths import SampledPaths
from bob_jax.core.coupling import as_exact_play, pick, total_variation, transition_by_coin
from bob_jax.core.driver import Block, Chunks, PreparedRun, begin, chunk_size, play_chunks
from bob_jax.core.game import Game, Meter
from bob_jax.core.learner import Learner, Play
from bob_jax.core.numerics import as_float, as_float64, padded
from bob_jax.core.positions import row_at
from bob_jax.core.validate import check_context

NOT_STARTED = -1
_CONTEXT_CELLS = 2**22


def rounds_in_a_block(num_options: int) -> int:
    """Return the number of rounds that are processed together as one block.

    That is twice as many as in `stream`, because a block here takes up to three compiled calls.
    """
    return 2 * Meter(0.0)._block(num_options)


def fixed_path(losses: np.ndarray, option: int) -> Path:
    """The path that holds one option of `losses` [T, N] throughout. Nothing need be compiled for it."""
    return Path.certain(costs=losses[:, option].copy(), choices=np.full(len(losses), option))


def _coins(seed: list[int], first: int, count: int) -> np.ndarray:
    """Draw one uniform number for each of `count` rounds, starting at round `first`.

    They come from NumPy, so that no saved state depends on JAX's random number generator.
    """
    words = np.random.PCG64(np.random.SeedSequence(seed)).advance(first).random_raw(count)
    return (words >> 11) * 2.0**-53


class PathState(NamedTuple):
    """The state of one sampled path, which follows one of the learner's weighted particles.

    If all moves have the same cost, the particles are simply the options.
    """

    play: Play  # the learner's, in the last round
    particle: Any  # [], the one that the path rode; NOT_STARTED before the first round


class RoundCosts(NamedTuple):
    """One round of the accounts, in the table's units."""

    loss: Any  # expected
    move: Any  # expected
    option: Any  # of the path
    path_loss: Any
    path_move: Any


class Holding(NamedTuple):
    """What a learner holds in one round."""

    weights: np.ndarray  # [N]
    option: int  # of the path


def _next_particle(coin: Array, particle: Array, before: Play, after: Play) -> Array:
    """Sample the particle that the path follows when the learner's exact play goes from `before` to `after`."""
    return lax.cond(
        particle != NOT_STARTED,
        lambda: transition_by_coin(coin, particle, before.weights, after.weights),
        lambda: pick(coin, after.weights),
    )


def _coming_particle(coin: Array, path: PathState, play: Play) -> Array:
    return _next_particle(coin, path.particle, as_exact_play(path.play), as_exact_play(play))


def _count_costs(
    path: PathState, game: Game, records: Any, losses: Array, coins: Array, count: Array
) -> tuple[PathState, RoundCosts]:
    """Compute the costs of a block of rounds.

    `records` holds the learner's decisions [B, N] or, if the switching costs are a matrix, its plays.
    """

    def step(carry: tuple[PathState, Play], row: tuple[Any, Array, Array]) -> tuple[tuple[PathState, Play], RoundCosts]:
        path, before = carry
        record, loss, coin = row
        play = Play(record, before.positions) if game.uniform else record
        after = as_exact_play(play)
        started = path.particle != NOT_STARTED
        particle = _next_particle(coin, path.particle, before, after)
        if game.uniform:
            loss_by_particle = loss
            move = game.diameter * total_variation(before.weights, after.weights)
        else:
            loss_by_particle = loss[after.positions]
            move = game.transport(before, after, loss.size)
        option = after.positions[particle]
        costs = RoundCosts(
            loss=(after.weights * loss_by_particle).sum(),
            move=jnp.where(started, move, 0),
            option=option,
            path_loss=loss[option],
            path_move=jnp.where(started, game.distance(before.positions[path.particle], option), 0),
        )
        return (PathState(play, particle), after), costs

    (path, _), costs = each_round(step, (path, as_exact_play(path.play)), (records, losses, coins), count)
    return path, costs


def _first_play(learner: Learner, state: Any, *, num_options: int) -> Play:
    return learner.play(state, num_options)


def _coming_decision(learner: Learner, state: Any, context: Any, *, num_options: int) -> Array:
    """The decision [N] for the coming round, whose `context` is one row."""
    if context is not None:
        state = learner.read_context(state, row_at(context, 0))
    return as_float(learner._decide_in_full_precision(state, num_options))


@dataclass(frozen=True)
class Accounts:
    """A learner and one random path of it, after the first `rounds` rounds of a table."""

    rules: Rules
    run: PreparedRun
    path: PathState
    seed: list[int]  # of the path
    usual_block: int  # how many rounds one compiled call plays
    rounds: int = 0

    @staticmethod
    def opening(learner: Learner, key: Array, rules: Rules, context: Any) -> "Accounts":
        """The accounts before the first round, whose `context` is one row."""
        check_context(learner, context, rounds=None)
        num_options = len(rules.names)
        run = begin(learner, Meter(0.0), num_options)
        if np.ndim(rules.switch_cost):
            play = jit_once(_first_play)(run.learner, run.carry.state, num_options=num_options)
        else:
            play = Play(run.carry.previous, np.arange(num_options, dtype=np.int32))
        context_cells = sum(np.size(leaf) for leaf in jax.tree.leaves(context))
        return Accounts(
            rules,
            run,
            path=PathState(jax.device_get(play), np.int32(NOT_STARTED)),
            seed=np.asarray(jax.random.key_data(fork(key))).tolist(),
            usual_block=int(np.clip(_CONTEXT_CELLS // max(context_cells, 1), 1, rounds_in_a_block(num_options))),
        )

    def _counted(self, records: Any, losses: np.ndarray, size: int) -> tuple[PathState, RoundCosts]:
        """Return the path's state after the next rounds, and their costs. The inputs are padded to `size` rounds."""
        count = len(losses)
        rows = jax.tree.map(partial(padded, length=size), (records, losses, _coins(self.seed, self.rounds, count)))
        with enable_x64():
            game = Game(as_float64(self.rules.switch_cost))
            path, costs = jax.tree.map(np.asarray, jit_loop(_count_costs)(self.path, game, *rows, np.int32(count)))
        return path, RoundCosts._make(column[:count] for column in costs)

    def after(
        self,
        values: np.ndarray,
        context: TableContext,
        *,
        progress_label: str | None = None,
        sampled_paths: SampledPaths | None = None,
    ) -> tuple["Accounts", Path]:
        """The accounts after the table's rows `values` [T, N], and what was paid in them.

        `sampled_paths`, if given, are taken through these rounds too.
        """
        scale = self.rules.scale
        size = chunk_size(len(values), self.usual_block)
        chunks = Chunks(
            len(values), size, read=lambda rows: Block(scale.learner_losses(values[rows]), context.of(rows))
        )
        record = "play" if np.ndim(self.rules.switch_cost) else "decision"
        runs = play_chunks(self.run, chunks, record)
        slices = chunks.slices()
        if len(slices) > 1:  # The learner plays the next block while this one is counted.
            runs = one_ahead(runs)
        accounts = self
        blocks = []
        for rows, played in zip(slices, watched(runs, len(slices), progress_label), strict=True):
            losses = scale.losses_above_level(values[rows])
            if self.rules.absences:
                losses = np.where(np.isnan(losses), 0, losses)  # No weight is on an absent option.
            if sampled_paths is not None:
                sampled_paths.follow(played.records, losses, size)
            path, costs = accounts._counted(played.records, losses, size)
            run = self.run._replace(carry=played.carry)
            accounts = replace(accounts, run=run, path=path, rounds=accounts.rounds + len(losses))
            blocks.append(costs)
        costs = RoundCosts._make(map(np.concatenate, zip(*blocks, strict=True)))
        return accounts, Path(costs.loss + costs.move, costs.move, costs.option, costs.path_loss + costs.path_move)

    def _holding(self, path: PathState) -> Holding:
        weights = np.bincount(path.play.positions, as_float64(path.play.weights), minlength=len(self.rules.names))
        option = weights.argmax() if path.particle == NOT_STARTED else path.play.positions[path.particle]
        return Holding(weights / weights.sum(), int(option))

    def last(self) -> Holding:
        """What was held in the last round."""
        return self._holding(self.path)

    def coming(self, context: Any) -> Holding:
        """Return what is held in the coming round, whose `context` is one row.

        The learner must be one that decides before it sees that round's loss.
        """
        num_options = len(self.rules.names)
        decision = jit_loop(_coming_decision)(self.run.learner, self.run.carry.state, context, num_options=num_options)
        play = Play(np.asarray(decision), self.path.play.positions)
        (coin,) = _coins(self.seed, self.rounds, count=1)
        with enable_x64():
            particle = jit_loop(_coming_particle)(coin, self.path, play)
        return self._holding(PathState(play, np.asarray(particle)))
