"""Lower estimates of a gate's worst regrets, by a dynamic program. docs/gates.md describes it.

The program's state is the gate's x, the discounted lead of option 1. In each round the adversary picks an *advantage*,
which is option 0's loss less option 1's. A *step* is what an advantage of 1 adds to x.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.programs import jit_loop, jit_once
from bob_jax.combiners.gate import Gate, GateState, lead_per_loss
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float
from bob_jax.core.positions import joined
from bob_jax.core.validate import check_amount, check_count, is_traced
from bob_jax.errors import InputError

BASE = 0
OTHER = 1

_MOST_CELLS = 10**8
"""The limit on rounds times points. The dynamic program's whole table is kept, to find the losses."""

_SMALL_SHARES = 2.0 ** -np.arange(0.5, 6.5, 0.5)
"""Extra sizes of advantage for the adversary, as shares of the smallest of the evenly spaced sizes.

For a gate with a clock, small advantages may be the worst.
"""


class WorstCase(NamedTuple):
    """What `worst_case` returns. The rounds after the worst prefix or interval have the losses 0."""

    to_base: Array  # [], the worst regret to option 0 on a prefix
    to_other: Array  # [], that to option 1 on an interval, without the move into it
    base_losses: Array  # [rounds, 2], on which a prefix attains `to_base`
    other_losses: Array  # [2·rounds, 2]; the first half leads up to the interval, and the interval begins the second


class Grid(NamedTuple):
    """Evenly spaced values of x, from the gate's least to its greatest. Points beyond the greatest are clipped."""

    low: Array
    spacing: Array
    xs: Array  # [P]

    @staticmethod
    def of(gate: Gate, first: GateState, points: int) -> "Grid":
        """The grid for `gate`. With enough `points`, an advantage of 1 moves x by a whole number of spacings."""
        low, high = map(as_float, gate._ends(first.curve))
        step = lead_per_loss(gate.switch_cost)
        in_a_step = (points - 1) * step / (high - low)
        spacing = step / jnp.where(in_a_step >= 1, jnp.floor(in_a_step), in_a_step)
        return Grid(low, spacing, xs=jnp.minimum(low + spacing * as_float(np.arange(points)), high))

    def read(self, values: Array, x: Array) -> Array:
        """Interpolate `values` [P], which are given at the grid's points, linearly at any `x`."""
        below = jnp.clip(jnp.floor((x - self.low) / self.spacing).astype(jnp.int32), 0, len(values) - 2)
        gap = self.xs[below + 1] - self.xs[below]
        share = jnp.clip((x - self.xs[below]) / jnp.where(gap > 0, gap, 1), 0, 1)
        return values[below] + share * (values[below + 1] - values[below])


class Outcomes(NamedTuple):
    """What follows from each advantage [B] that the adversary may pick in a round."""

    regret: Array  # of the round's losses
    move: Array  # what the move after it costs, if there is another round
    x: Array

    def worth(self, grid: Grid, later: Array) -> Array:
        """The regret that is added by continuing after this round: the move, and the regret of the remaining rounds.

        `later` [P] is the worst regret of the remaining rounds, from each point of the grid.
        """
        return self.move + grid.read(later, self.x)

    def total(self, grid: Grid, later: Array) -> Array:
        """The worst regret from this round on. The adversary may stop after it."""
        return self.regret + jnp.maximum(self.worth(grid, later), 0)


class GateGame(NamedTuple):
    """An adversary against a gate."""

    gate: Gate
    switch_cost: Array
    advantages: Array  # [B], option 0's loss less option 1's
    rival: Array  # [], BASE or OTHER, as a float

    def outcomes(self, state: GateState) -> Outcomes:
        after = jax.vmap(lambda advantage: self.gate.observe(state, advantage))(self.advantages)
        move = self.switch_cost * jnp.abs(after.weight - state.weight)
        return Outcomes(regret=(self.rival - state.weight) * self.advantages, move=move, x=after.x)

    def outcomes_at(self, first: GateState, xs: Array, advantages: Array) -> Outcomes:
        """The outcomes [B, P] of the `advantages` [B, P] or [B, 1] at the `xs` [P]. `first` is any gate state."""

        def at(x: Array, advantages: Array) -> Outcomes:
            state = first._replace(x=x, weight=first.opens * self.gate._weight(first.curve, x))
            return self._replace(advantages=advantages).outcomes(state)

        return jax.vmap(at, in_axes=(0, 1), out_axes=1)(xs, jnp.broadcast_to(advantages, (len(advantages), len(xs))))

    def after_the_last_round(self, grid: Grid) -> Array:
        """The values [P] for when no rounds are left. They are so low that the adversary never gains by going on."""
        return jnp.full_like(grid.xs, -(self.switch_cost + 1))


def worst_by_rounds_left(game: GateGame, first: GateState, grid: Grid, rounds: int) -> Array:
    """The worst regret [rounds + 1, P] from each x, with at most `rounds`, ..., 1, 0 rounds left."""
    outcomes = game.outcomes_at(first, grid.xs, game.advantages[:, None])

    def one_round_earlier(later: Array, _: None) -> tuple[Array, Array]:
        worst = outcomes.total(grid, later).max(0)
        return worst, worst

    no_rounds = game.after_the_last_round(grid)
    _, worst = lax.scan(one_round_earlier, no_rounds, length=rounds, reverse=True)
    return jnp.concatenate([worst, no_rounds[None]])


class _Path(NamedTuple):
    advantages: Array  # [rounds]
    counts: Array  # [rounds], whether each round is part of the prefix or interval


def _worst_path(game: GateGame, state: GateState, grid: Grid, worst: Array) -> _Path:
    def turn(carry: tuple[GateState, Array], later: Array) -> tuple[tuple[GateState, Array], _Path]:
        state, counts = carry
        outcomes = game.outcomes(state)
        best = jnp.argmax(outcomes.total(grid, later))
        goes_on = counts & (outcomes.worth(grid, later)[best] >= 0)
        advantage = jnp.where(counts, game.advantages[best], 0)
        return (game.gate.observe(state, advantage), goes_on), _Path(advantage, counts)

    _, path = lax.scan(turn, (state, jnp.array(True)), worst[1:])
    return path


def _leading_to(game: GateGame, state: GateState, target: Array, rounds: int) -> tuple[GateState, _Path]:
    """Rounds that bring x as near to `target` as they can."""

    def turn(state: GateState, _: None) -> tuple[GateState, Array]:
        advantage = game.advantages[jnp.argmin(jnp.abs(game.outcomes(state).x - target))]
        return game.gate.observe(state, advantage), advantage

    state, advantages = lax.scan(turn, state, length=rounds)
    return state, _Path(advantages, counts=jnp.zeros(rounds, bool))


def _regret_on(game: GateGame, path: _Path) -> Array:
    def turn(state: GateState, advantage: Array) -> tuple[GateState, Array]:
        return game.gate.observe(state, advantage), state.weight

    _, weights = lax.scan(turn, game.gate.init(2), path.advantages)
    of_losses = jnp.where(path.counts, (game.rival - weights) * path.advantages, 0).sum()
    moved = jnp.where(path.counts[:-1] & path.counts[1:], jnp.abs(jnp.diff(weights)), 0).sum()
    return of_losses + game.switch_cost * moved


def _worst_case(gate: Gate, switch_cost: Array, advantages: Array, *, rounds: int, points: int) -> WorstCase:
    def solve(rival: int) -> tuple[Array, Array]:
        """The regret on the worst losses that the program finds, and those losses. A gradient holds them fixed."""
        game = GateGame(gate, switch_cost, advantages, as_float(rival))
        fixed = lax.stop_gradient(game)
        first = fixed.gate.init(2)
        grid = Grid.of(fixed.gate, first, points)
        worst = worst_by_rounds_left(fixed, first, grid, rounds)
        if rival == BASE:  # The regret to it counts on prefixes only.
            path = _worst_path(fixed, first, grid, worst)
        else:
            leading_to = partial(_leading_to, fixed, first, rounds=rounds)
            farthest, _ = jax.vmap(leading_to)(jnp.stack([grid.xs[0], grid.xs[-1]]))
            reachable = jnp.clip(grid.xs, *farthest.x)
            start, before = leading_to(reachable[grid.read(worst[0], reachable).argmax()])
            path = joined([before, _worst_path(fixed, start, grid, worst)])
        return _regret_on(game, path), jnp.maximum(jnp.stack([path.advantages, -path.advantages], axis=1), 0)

    to_base, base_losses = solve(BASE)
    to_other, other_losses = solve(OTHER)
    return WorstCase(to_base, to_other, base_losses, other_losses)


def _steps_across(gate: Gate) -> Array:
    """How many advantages of 1 take x from its least to its greatest, if it does not decay."""
    low, high = gate._ends(gate._curve())
    return (high - low) / lead_per_loss(gate.switch_cost)


def _check_gate(gate: Gate, points: int) -> None:
    """Refuse a gate that the dynamic program cannot handle. Values that are traced are not checked."""
    for name in ("timescale", "leak", "switch_cost", "width"):
        if np.ndim(getattr(gate, name)):
            raise InputError(f"worst_case takes one gate, with one {name}; use jax.vmap for several")
    if not is_traced(gate.timescale) and not np.asarray(gate.timescale) >= 1:
        raise InputError(f"a gate's timescale must be at least 1, not {gate.timescale}")
    steps = jit_once(_steps_across)(gate)
    if is_traced(steps):
        return
    if not np.isfinite(steps):
        raise InputError(f"a gate with the timescale {gate.timescale} and the leak {gate.leak} has no finite width")
    if steps > points:
        raise InputError(f"this gate is {float(steps):,.0f} steps wide, so worst_case needs points= above that")


def worst_case(gate: Gate, switch_cost: Number, rounds: int, *, points: int = 2048, sizes: int = 4) -> WorstCase:
    """Estimates from below of a gate's worst regrets, for any shape and clock, and the losses that attain them.

    A dynamic program finds the losses. It is exact except that it uses two grids. One is of the gate's x, which is the
    discounted lead of option 1. The other is of the advantage, which is option 0's loss less option 1's in a round. The
    regrets are those that the gate really has on these losses. So they prove that the worst case is no less, and never
    that it is no more.

    Both regrets have a gradient in every parameter of the gate, including those of its shape. The gradient treats the
    losses as fixed.

    Args:
        gate: A `combiners.Gate` that projects its x.
        switch_cost: D, for losses in [0, 1].
        rounds: The longest prefix or interval, as a Python integer.
        points: The number of grid points for x. Across the gate's width there should be several points in each step,
            where a step is what an advantage of 1 adds to x. With less than one point in a step the regrets can be far
            off, so such a grid is refused, unless the width is traced.
        sizes: The adversary picks an advantage of 0, or of one of this many evenly spaced sizes up to 1, in either
            direction. It also has twelve smaller sizes, down to 1/64 of the least.

    Returns:
        `to_base`, the worst regret to option 0 on a prefix; and `base_losses` [rounds, 2], on a prefix of which the
        gate has that regret. `to_other`, the worst regret to option 1 on an interval; and `other_losses` [2·rounds, 2],
        whose first half brings the gate to the worst x that `rounds` rounds can reach, and whose second half begins
        with the interval.

    Example:
        >>> worst = worst_case(Gate(1024.0, 10 / 1024), switch_cost=1.0, rounds=1024)
        >>> round(float(worst.to_base), 1), round(float(worst.to_other), -1)
        (1.9, 230.0)
    """
    if not isinstance(gate, Gate) or not gate.project:
        raise InputError("worst_case needs a combiners.Gate that projects its x; analysis.attack takes any learner")
    check_amount("switch_cost", switch_cost)
    check_count("rounds", rounds)
    check_count("points", points, least=2)
    check_count("sizes", sizes)
    if np.ndim(switch_cost):
        raise InputError("worst_case takes one switching cost")
    if rounds * points > _MOST_CELLS:
        raise InputError(f"rounds times points must be at most {_MOST_CELLS:,}, not {rounds * points:,}")
    _check_gate(gate, points)
    positive = np.append(np.arange(sizes, 0, -1), _SMALL_SHARES) / sizes
    advantages = as_float(np.concatenate([-positive, [0], positive[::-1]]))
    return jit_loop(_worst_case)(gate, as_float(switch_cost), advantages, rounds=rounds, points=points)
