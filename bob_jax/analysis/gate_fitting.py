"""`fit_gate`: the shape of a gate, found by gradient against its worst case, and then checked."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax._xla.programs import jit_loop
from bob_jax.analysis.adam import minimise
from bob_jax.analysis.gate_regrets import BASE, OTHER, GateGame, Grid, worst_by_rounds_left
from bob_jax.combiners.gate import Gate, lead_per_loss
from bob_jax.core.learner import Number
from bob_jax.core.module import Module, replaced
from bob_jax.core.numerics import as_float
from bob_jax.core.sizes import built_for
from bob_jax.core.validate import check_amount, check_count, is_traced
from bob_jax.errors import InputError

MOST_ROUNDS = 4096

_CONTROLS = 16
"""The number of control points of a fitted shape. The logarithm of the shape's slope is linear between them."""

_POINTS_TO_FIT = 2
_POINTS_TO_CHECK = 16
"""The number of grid points in each step of x, while a gate is fitted and while it is checked.

x is the gate's discounted lead of option 1, and a step is what a loss difference of 1 adds to x.
"""

_EXTREME_ADVANTAGES = np.array([-1.0, 1.0])

_LEAST_BUDGET = 1e-6
"""The least budget that a gate is fitted for. For a smaller budget, the gate's weights are then scaled down."""

_MARGIN = 1e-3
"""The share of the budget that is left for rounding."""


class Knots(Module):
    """A shape that is linear between evenly spaced knots."""

    weights: Array  # [W + 1]

    def __call__(self, position: Array) -> Array:
        place = position * (len(self.weights) - 1)
        below = jnp.minimum(place.astype(jnp.int32), len(self.weights) - 2)
        return self.weights[below] + (place - as_float(below)) * (self.weights[below + 1] - self.weights[below])


def _grid(gate: Gate, points_in_a_step: int) -> Grid:
    """A grid of x that has every knot of the gate among its points."""
    spacing = lead_per_loss(gate.switch_cost) / points_in_a_step
    steps = len(gate.shape.weights) - 1  # type: ignore[union-attr]
    return Grid(as_float(0.0), spacing, xs=spacing * as_float(np.arange(steps * points_in_a_step + 1)))


def proved_worst(gate: Gate, rival: int, rounds: int) -> Array:
    """For each starting x on a grid, an upper bound on the gate's regret to `rival`, for any losses.

    The gate's shape must be `Knots`, with the knots one step of x apart. See docs/gates.md.
    """
    grid = _grid(gate, _POINTS_TO_CHECK)
    first = gate.init(2)
    game = GateGame(gate, as_float(gate.switch_cost), advantages=as_float(_EXTREME_ADVANTAGES), rival=as_float(rival))
    kept = 1 - 1 / gate.timescale
    places = as_float(np.arange(len(grid.xs)))[None, :]

    # From a point, the worst advantage is ±1, or one that leads to a point.
    targets = jnp.floor(kept * places) + as_float(np.arange(-_POINTS_TO_CHECK, _POINTS_TO_CHECK + 2))[:, None]
    advantages = jnp.clip((targets - kept * places) / _POINTS_TO_CHECK, -1, 1)
    from_points = game.outcomes_at(first, grid.xs, advantages)

    # Between two points, the regret is convex except where an advantage of ±1 leads to a point.
    corners = jnp.minimum(jnp.ceil(kept * places[0, :-1]) / kept, places[0, 1:]) * grid.spacing
    from_corners = game.outcomes_at(first, corners, game.advantages[:, None])

    def one_round_earlier(later: Array, _: None) -> tuple[Array, None]:
        worst = from_points.total(grid, later).max(0)
        above_the_chord = jnp.maximum(from_corners.total(grid, later).max(0) - grid.read(worst, corners), 0)
        return worst + jnp.maximum(jnp.pad(above_the_chord, (1, 0)), jnp.pad(above_the_chord, (0, 1))), None

    worst, _ = lax.scan(one_round_earlier, game.after_the_last_round(grid), length=rounds)
    return worst


class _Setting(NamedTuple):
    """The parameters of a gate that Adam moves."""

    log_slopes: Array  # [_CONTROLS], across the width
    log_timescale: Array


def _fit(switch_cost: Array, budget: Array, *, rounds: int, width: int, steps: int) -> Gate:
    """Fit a gate by Adam, on the worst regrets that a coarse dynamic program gives.

    The weights of the best gate visited are then scaled down, if necessary, until its proved regret to option 0 is
    within the budget.
    """
    fitted_budget = jnp.maximum(budget, _LEAST_BUDGET)
    spread = jnp.sqrt(rounds * (switch_cost + 0.5))

    def gate_of(setting: _Setting) -> Gate:
        """The gate with this `setting`. Its knots lie one step of x apart."""
        places, controls = (as_float(np.linspace(0, 1, count)) for count in (width, _CONTROLS))
        risen = jnp.cumsum(jnp.exp(jnp.interp(places, controls, setting.log_slopes)))
        shape = Knots(jnp.minimum(jnp.append(0.0, risen), 1))
        timescale = 1 + jnp.exp(setting.log_timescale)
        leak = fitted_budget / rounds
        return Gate(timescale, leak, switch_cost, shape=shape, width=width * lead_per_loss(switch_cost))

    def objective(setting: _Setting) -> Array:
        """The worst regret to option 1, plus a penalty for regret to option 0 above the budget."""
        gate = gate_of(setting)

        def worst(rival: int) -> Array:
            game = GateGame(gate, switch_cost, advantages=as_float(_EXTREME_ADVANTAGES), rival=as_float(rival))
            return worst_by_rounds_left(game, gate.init(2), _grid(gate, _POINTS_TO_FIT), rounds)[0]

        overspent = jnp.maximum(jnp.log(worst(BASE)[0] / fitted_budget), 0)
        return worst(OTHER).max() / spread + 2 * overspent

    ramp = _Setting(jnp.full(_CONTROLS, as_float(math.log(1.3 / width))), log_timescale=as_float(math.log(rounds)))
    gate = gate_of(minimise(objective, ramp, steps=steps, rate=0.1, last_share=0.01, b1=0.8, b2=0.95).point)
    allowed = (1 - _MARGIN) * budget
    proved = proved_worst(gate, BASE, rounds)[0]
    scale = jnp.where(proved > allowed, allowed / proved, 1)  # The regret to option 0 is linear in the weights.
    return replaced(gate, shape=Knots(scale * gate.shape.weights))  # type: ignore[union-attr]


def _width(rounds: int, switch_cost: float, budget: float) -> int:
    """The default width of a fitted gate, in steps of x.

    The best shape needs about √(`rounds`·(D + ½)) steps for each factor of e by which its weight grows.
    """
    spread = math.sqrt(rounds * (switch_cost + 0.5))
    return max(min(math.ceil(spread * (1.5 + math.log1p(spread / max(budget, 1e-2)))), rounds), 1)


def fit_gate(rounds: int, switch_cost: Number, budget: Number, *, steps: int = 400, width: int | None = None) -> Gate:
    """The gate with the least worst regret to option 1 on intervals, among those that keep a budget against option 0.

    Adam adjusts the gate's timescale and its shape. The shape maps x, the gate's discounted lead of option 1, to the
    weight on option 1, and starts at the weight 0. The result is then checked by a dynamic program that also covers the
    leads between its grid points. So for any losses its regret to option 0 on a prefix of up to `rounds` is at most
    `budget`.

    `worst_case` gives both of its regrets. The result has no gradient, since it is the end of a search, which may miss
    the best shape.

    Args:
        rounds: The longest prefix or interval, at most 4,096, as a Python integer. The running time grows as
            `rounds` to the power 1.5.
        switch_cost: D, for losses in [0, 1].
        budget: The most regret to option 0.
        steps: The number of steps of Adam.
        width: The width of the gate in steps of x, where a step is what a loss difference of 1 adds to x. The shape has
            a knot at each step. `width` is required if `switch_cost` or `budget` is traced.

    Returns:
        A `combiners.Gate`, whose `shape.weights` are its weights at x = 0, 1, 2, ... steps.

    Example:
        >>> from bob_jax import analysis
        >>> gate = fit_gate(rounds=64, switch_cost=1.0, budget=2.0, steps=200)
        >>> bool(analysis.worst_case(gate, 1.0, 64).to_base <= 2)
        True
    """
    check_count("rounds", rounds)
    check_count("steps", steps)
    check_amount("switch_cost", switch_cost)
    check_amount("budget", budget)
    if rounds > MOST_ROUNDS or np.ndim(switch_cost) or np.ndim(budget):
        raise InputError(f"fit_gate takes one switching cost, one budget, and at most {MOST_ROUNDS:,} rounds")
    if width is None:
        if is_traced(switch_cost) or is_traced(budget):
            raise InputError("under jit or vmap, fit_gate needs width=")
        width = _width(rounds, float(switch_cost), float(budget))
    check_count("width", width)
    settings = lax.stop_gradient((as_float(switch_cost), as_float(budget)))
    return built_for(jit_loop(_fit)(*settings, rounds=rounds, width=width, steps=steps), horizon=rounds)
