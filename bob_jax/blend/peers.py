"""The blenders that `bob` is compared with."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.blend.problem import Batch, Blender, RevealedBatch, among_present, linear_regrets, median_weights
from bob_jax.core.learner import State

_TINY = 1e-24
_BOA_SCALE = 2.2


class Mean(Blender, trusted=True):
    """The plain mean of the forecasts that are present.

    Args:
        problem: A `Forecasting`.

    Example:
        >>> from bob_jax import run
        >>> from bob_jax.blend import Forecasting
        >>> problem, forecasts = Forecasting(3), jnp.tile(jnp.array([1.0, 2.0, 6.0]), (100, 1))
        >>> round(run(Mean(problem), jnp.ones(100), problem, context=forecasts).total.item())
        200
    """

    def _weigh(self, learnt: State, batch: Batch, unrevealed: Any) -> tuple[Array, Any]:
        return among_present(jnp.ones(self.problem.num_forecasters), batch.present), None


class Median(Blender, trusted=True):
    """The median of the forecasts that are present.

    Args:
        problem: A `Forecasting`.

    Example:
        >>> from bob_jax import run
        >>> from bob_jax.blend import Forecasting
        >>> problem, forecasts = Forecasting(3), jnp.tile(jnp.array([1.0, 2.0, 6.0]), (100, 1))
        >>> round(run(Median(problem), jnp.ones(100), problem, context=forecasts).total.item())
        100
    """

    def _weigh(self, learnt: State, batch: Batch, unrevealed: Any) -> tuple[Array, Any]:
        return median_weights(batch.forecasts, batch.present), None


class Regrets(NamedTuple):
    """The blend's regrets to each forecaster so far. Each field has the shape [N]."""

    total: Array
    squares: Array  # the sum of the squared regrets
    largest: Array  # the largest absolute regret in one row


class _ByRegrets(Blender, trusted=True):
    """Weights from each forecaster's regrets under the loss's tangent at the blend: the gradient trick."""

    def _weights(self, regrets: Regrets) -> Array:
        raise NotImplementedError

    def _penalty(self, regrets: Regrets) -> Array | float:
        """What is taken off the total for each unit of squared regret."""
        return 0.0

    def _open(self) -> Regrets:
        return Regrets(*jnp.zeros((3, self.problem.num_forecasters)))

    def _weigh(self, learnt: Regrets, batch: Batch, unrevealed: Any) -> tuple[Array, Any]:
        return among_present(self._weights(learnt), batch.present), None

    def _learn_row(self, regrets: Regrets, row: RevealedBatch) -> Regrets:
        weights, _ = self._weigh(regrets, row.batch, unrevealed=None)
        ours = row.batch.blend(weights)
        new = linear_regrets(self.problem._slope(ours - row.truths), ours, row)[0]
        regrets = regrets._replace(squares=regrets.squares + new**2, largest=jnp.maximum(regrets.largest, jnp.abs(new)))
        return regrets._replace(total=regrets.total + new - self._penalty(regrets) * new**2)

    def _learn(self, learnt: Regrets, revealed: RevealedBatch) -> Regrets:
        """These algorithms are defined row by row, so the rows of a batch are replayed in turn."""
        rows = jax.tree.map(lambda leaf: leaf[:, None], revealed)
        learnt, _ = jax.lax.scan(lambda regrets, row: (self._learn_row(regrets, row), None), learnt, rows)
        return learnt


class MLpol(_ByRegrets, trusted=True):
    """Polynomial weights with a rate for each forecaster.

    From Gaillard, Stoltz and van Erven, *A second-order bound with excess losses*. The constant 1 in their learning
    rates is replaced by the largest squared regret, which makes the weights independent of the scale of the losses.

    Args:
        problem: A `Forecasting`.

    Example:
        >>> from bob_jax import run
        >>> from bob_jax.blend import Forecasting
        >>> problem, forecasts = Forecasting(3), jnp.tile(jnp.array([1.0, 2.0, 6.0]), (100, 1))
        >>> round(run(MLpol(problem), jnp.ones(100), problem, context=forecasts).total.item()) < 50
        True
    """

    def _weights(self, regrets: Regrets) -> Array:
        return jnp.maximum(regrets.total, 0) / (regrets.largest.max() ** 2 + regrets.squares + _TINY)


class BOA(_ByRegrets, trusted=True):
    """Exponential weights with a second-order correction, and a rate for each forecaster.

    From Wintenberger, *Optimal learning with Bernstein online aggregation*, with the rates of the R package opera:
    1/√(2.2 × the forecaster's sum of squared regrets).

    Args:
        problem: A `Forecasting`.

    Example:
        >>> from bob_jax import run
        >>> from bob_jax.blend import Forecasting
        >>> problem, forecasts = Forecasting(3), jnp.tile(jnp.array([1.0, 2.0, 6.0]), (100, 1))
        >>> round(run(BOA(problem), jnp.ones(100), problem, context=forecasts).total.item()) < 50
        True
    """

    def _penalty(self, regrets: Regrets) -> Array:
        return jax.lax.rsqrt(_BOA_SCALE * regrets.squares + _TINY)

    def _weights(self, regrets: Regrets) -> Array:
        """A forecaster that has had no regret so far has no rate yet, and keeps its first weight."""
        has_rate = regrets.squares > 0
        rates = self._penalty(regrets)
        shares = jax.nn.softmax(jnp.where(has_rate, jnp.log(rates) + rates * regrets.total, -1e30))
        return jnp.where(has_rate, shares * has_rate.sum(dtype=shares.dtype), 1)
