"""The paper's two-expert algorithm (Section 5.3): g, G, U, and Algorithms 1 to 3.

`timescale` is the paper's τ, and `leak` its Z: the rate at which regret to expert 0 may grow.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.core.arguments import refuse_class
from bob_jax.core.learner import Budget, Constant, Learner, Number
from bob_jax.core.module import Module, static
from bob_jax.core.numerics import CompensatedSum, as_float, rising_root
from bob_jax.core.validate import is_traced
from bob_jax.errors import InputError

ScalarFunction = Callable[[Array], Array]
"""From one number to one number: a gate's shape, or its clock. It may be a network that takes a scalar."""


def paper_erf(y: Array) -> Array:
    """∫₀ʸ exp(−s²/2) ds."""
    return math.sqrt(math.pi / 2) * lax.erf(y / math.sqrt(2))


def _log_height(timescale: Number, leak: Number) -> Array:
    return jnp.log(as_float(timescale) / 8) / 2 + jnp.log(as_float(leak))


def gate_width(timescale: Number, leak: Number) -> Array:
    """U: the lead of expert 1 at which a `Gate` gives it all the weight.

    It is found by bisection, and differentiated implicitly.

    The source is Daniely and Mansour (2019), Lemma 5.6.

    Args:
        timescale: τ, in rounds.
        leak: Z, at most 1/e.

    Returns:
        The least x at which `gate_weight` is 1.

    Example:
        >>> round(float(gate_width(1e4, 1e-8)), 2)
        1529.94
    """
    height = _log_height(timescale, leak)
    root = rising_root(
        lambda y: height + jnp.log(paper_erf(y)) + y * y / 2, high=jnp.sqrt(2 * jnp.abs(lax.stop_gradient(height))) + 2
    )
    return root * jnp.sqrt(8 * as_float(timescale))


class Curve(NamedTuple):
    """The precomputed constants of the gate's weight function g.

    The leak Z is kept as a logarithm inside the exponent, so that float32 copes even with Z = 1e-30.
    """

    width: Array  # U
    log_height: Array  # log(√(τ/8)·Z)
    squeeze: Array  # 1/√(8τ)

    @staticmethod
    def of(timescale: Number, leak: Number) -> "Curve":
        return Curve(gate_width(timescale, leak), _log_height(timescale, leak), lax.rsqrt(8 * as_float(timescale)))

    def at(self, x: Array) -> Array:
        y = jnp.clip(x, 0, self.width) * self.squeeze
        return jnp.where(x >= self.width, 1, jnp.minimum(paper_erf(y) * jnp.exp(self.log_height + y * y / 2), 1))


def gate_weight(x: Number, timescale: Number, leak: Number) -> Array:
    """g(x): the weight that a `Gate` puts on expert 1.

    It is √(τ/8)·Z·erf(x/√(8τ))·exp(x²/(16τ)), clipped to [0, 1], with the paper's erf(y) = ∫₀ʸ exp(−s²/2) ds.

    The source is Daniely and Mansour (2019), Section 5.3.

    Args:
        x: The discounted lead of expert 1, of any shape.
        timescale: τ, in rounds.
        leak: Z, at most 1/e.

    Returns:
        Weights in [0, 1], of the shape of `x`.

    Example:
        >>> [round(float(gate_weight(x, 1e4, 1e-8)), 2) for x in (0.0, 1500.0, 1600.0)]
        [0.0, 0.57, 1.0]
    """
    return Curve.of(timescale, leak).at(as_float(x))


def gate_potential(x: Number, timescale: Number, leak: Number) -> Array:
    """G(x): the integral of `gate_weight` from 0 to x, by Gauss-Legendre quadrature. The gate's proof uses it.

    The source is Daniely and Mansour (2019), Section 5.3.

    Args:
        x: The discounted lead of expert 1, of any shape.
        timescale: τ, in rounds.
        leak: Z, at most 1/e.

    Returns:
        The integrals, of the shape of `x`.

    Example:
        >>> round(float(gate_potential(2001.0, 1e4, 1e-8) - gate_potential(2000.0, 1e4, 1e-8)), 2)  # there g is 1
        1.0
    """
    curve = Curve.of(timescale, leak)
    return potential(curve.at, as_float(x), width=curve.width)


def potential(weight_at: ScalarFunction, x: Array, *, width: Number) -> Array:
    """The integral from 0 to `x` of a weight that is smooth up to `width`, and 1 from there on."""
    end = jnp.clip(x, 0, width)
    nodes, weights = map(as_float, np.polynomial.legendre.leggauss(64))
    terms = jax.vmap(lambda node, weight: weight * weight_at(end * (node + 1) / 2))
    return end / 2 * terms(nodes, weights).sum(0) + jnp.maximum(x - width, 0)


def assumed_switch_cost(switch_cost: Number) -> Array:
    """The paper's D. Its proofs need D ≥ 1, so a lower switching cost counts as 1."""
    return jnp.maximum(as_float(switch_cost), 1)


def lead_per_loss(switch_cost: Number) -> Array:
    """How far an advantage of 1 moves a gate's x."""
    return 1 / jnp.sqrt(assumed_switch_cost(switch_cost))


def regret_on_a_prefix(length: Number, leak: Number, switch_cost: Number) -> Array:
    """A gate's regret to expert 0, by Daniely and Mansour (2019), Theorem 5.5."""
    return jnp.sqrt(assumed_switch_cost(switch_cost)) * length * leak


class DataClock(Module):
    """A clock that makes a gate forget less in the rounds where its two experts' losses are close.

    The *advantage* b is the difference between the two losses. A round counts as (b²/2 + D·abs(b)) / (R²/2 + D·R) of a
    full round. So a small advantage is forgotten slowly, and opens the gate if it lasts.

    Args:
        switch_cost: D.
        reach: R, the largest advantage in either direction.

    Example:
        >>> [DataClock(switch_cost=0.5)(jnp.array(b)).item() for b in (0.0, 0.5, -1.0)]
        [0.0, 0.375, 1.0]
    """

    switch_cost: Number
    reach: Number = 1.0

    def __call__(self, advantage: Array) -> Array:
        def risk(size: Array) -> Array:
            return size * (size / 2 + as_float(self.switch_cost))

        return risk(jnp.abs(advantage)) / risk(as_float(self.reach))


class HasShapeAndClock:
    """A mixin for a gate or a ladder of gates, which checks the fields `shape` and `clock`.

    This class is not a dataclass, so that a subclass can give the two fields any place.
    """

    shape: ScalarFunction | None
    clock: ScalarFunction | None

    def __post_init__(self) -> None:
        for name, function in {"shape": self.shape, "clock": self.clock}.items():
            refuse_class(f"a gate's {name}", function)
            if function is not None and not callable(function):
                raise InputError(f"a gate's {name} must be a function of one number, not {function!r}")

    @property
    def _is_the_papers(self) -> bool:
        """Whether the paper's bounds apply. Nothing is proved of a shape or a clock of the user's own."""
        return self.shape is None and self.clock is None


def _share_from(name: str, function: ScalarFunction, argument: Array) -> Array:
    """The value of the user's `function`, as one float in [0, 1]."""
    value = as_float(function(argument))
    if value.size != 1:
        raise InputError(f"a gate's {name} must give one number, not an array of shape {value.shape}")
    value = value.reshape(())
    return jnp.where(value > 1, 1, jnp.where(value < 0, 0, value))  # At an end, `clip` would halve the gradient.


class GateState(NamedTuple):
    x: Array  # [], the discounted lead of expert 1
    weight: Array  # [], the weight on expert 1
    curve: Curve
    opens: Array  # [], 1 or 0
    residue: Array | None = None  # [], what rounding dropped from x; only with a clock, which may never wear it away


class Gate(Learner, HasShapeAndClock, trusted=True):
    """The paper's learner for two experts: almost no regret to expert 0, and little to expert 1 on intervals.

    It keeps x, the discounted lead of expert 1, and gives that expert the weight `gate_weight(x)`. Its regret to expert
    1 is Õ(√(Dτ)) on intervals of up to τ rounds.

    The source is Daniely and Mansour (2019), Algorithm 2.

    Args:
        timescale: τ, in rounds. Each round x loses the fraction 1/τ.
        leak: Z, at most 1/e. Regret to expert 0 grows by at most √D·Z a round.
        switch_cost: D, for losses in [0, 1]. One below 1 counts as 1.
        initial: The first x.
        project: Keep x between −2 and `gate_width` + 2. If false, the gate is the paper's Algorithm 3.
        always_open: If false, the gate stays on expert 0 unless τ ≥ 64·D·log(1/Z). The paper's Algorithm 1 is Algorithm
            3 with D = 1 and `always_open` set.
        shape: In the place of `gate_weight`: a rising function or a network, from x/`width` in [0, 1] to a weight. With
            it x is kept between 0 and `width`, and the gate is always open. `analysis.worst_case` gives its regrets.
        clock: A function or a network, from a round's advantage to its *tick* in [0, 1]; for instance `DataClock`. In
            that round x loses the fraction tick/τ.
        width: The x at which a `shape` ends; by default `gate_width`. An advantage of 1 moves x by 1/√D.

    Example:
        >>> from bob_jax import run
        >>> weights = run(Gate(1000.0, 1e-3), np.tile([1.0, 0.0], (500, 1)), 1.0, record="decision").records
        >>> weights[0].tolist(), weights[-1].tolist()
        ([1.0, 0.0], [0.0, 1.0])
    """

    timescale: Number
    leak: Number
    switch_cost: Number = 1.0
    initial: Number = 0.0
    project: bool = static(True)
    always_open: bool = static(False)
    shape: ScalarFunction | None = None
    clock: ScalarFunction | None = None
    width: Number | None = None

    _budget_needs_unit_losses: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.width is not None and not is_traced(self.width) and not np.all(np.asarray(self.width) > 0):
            raise InputError(f"a gate's width must be above 0, not {self.width}")

    @property
    def _built_for(self) -> Number:
        return self.switch_cost

    def proved_budget(self, rounds: int) -> Budget | None:
        if not self._is_the_papers or self.always_open:
            return None
        amount = regret_on_a_prefix(rounds, self.leak, self.switch_cost)
        return Budget(Constant(0), jnp.where(self.initial <= 0, amount, jnp.inf))

    def proved_slowness(self) -> Number:
        if not self._is_the_papers:
            return 1.0
        width = gate_width(self.timescale, self.leak)
        longest_step = lead_per_loss(self.switch_cost) + (width + 2) / self.timescale
        return longest_step * (width / self.timescale + self.leak) / 8

    def _curve(self) -> Curve:
        if self.width is None:
            return Curve.of(self.timescale, self.leak)
        if self.shape is None:
            raise InputError("a gate's width is that of its shape: give shape= too")
        return Curve(as_float(self.width), log_height=as_float(0.0), squeeze=as_float(0.0))

    def _ends(self, curve: Curve) -> tuple[Number, Array]:
        """The least x and the greatest, if the gate projects."""
        return (-2, curve.width + 2) if self.shape is None else (0, curve.width)

    def _weight(self, curve: Curve, x: Array) -> Array:
        if self.shape is None:
            return curve.at(x)
        return _share_from("shape", self.shape, jnp.clip(x / curve.width, 0, 1))

    def init(self, num_options: int) -> GateState:
        if num_options != 2:
            raise InputError(f"a Gate weighs two options, but the table has {num_options}; a Ladder takes any number")
        least_timescale = -64 * assumed_switch_cost(self.switch_cost) * jnp.log(as_float(self.leak))
        is_always_open = self.always_open or self.shape is not None
        opens = as_float(is_always_open | (as_float(self.timescale) >= least_timescale))
        curve = self._curve()
        x = as_float(self.initial)
        residue = None if self.clock is None else jnp.zeros_like(x)
        return GateState(x, weight=opens * self._weight(curve, x), curve=curve, opens=opens, residue=residue)

    def update(self, state: GateState, loss: Array) -> GateState:
        chex.assert_shape(loss, (2,))
        return self.observe(state, loss[0] - loss[1])

    def observe(self, state: GateState, advantage: Array) -> GateState:
        """As `update`, given only the difference of the two losses.

        Args:
            state: The present state.
            advantage: Expert 0's loss less expert 1's.

        Returns:
            The next state.
        """
        gain = advantage * lead_per_loss(self.switch_cost)
        decay = state.x / as_float(self.timescale)
        if self.clock is None or state.residue is None:
            free = state.x + (gain - decay)
            residue = None
        else:
            tick = _share_from("clock", self.clock, advantage)
            free, residue = CompensatedSum(state.x, state.residue).plus(gain - tick * decay)
        x = jnp.clip(free, *self._ends(state.curve)) if self.project else free
        return state._replace(x=x, weight=state.opens * self._weight(state.curve, x), residue=residue)

    def decide(self, state: GateState, num_options: int) -> Array:
        return jnp.stack([1 - state.weight, state.weight])
