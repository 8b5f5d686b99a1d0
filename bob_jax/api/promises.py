"""What is proved of an algorithm, in the user's units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bob_jax._xla.programs import jit_once
from bob_jax.api.names import Maker
from bob_jax.core.numerics import float_above
from bob_jax.report.outcomes import IN_EXPECTATION, ON_EVERY_RUN

IntervalBounds = Callable[[np.ndarray], np.ndarray]
"""A function from the lengths of intervals to the proved bound on the regret for each length."""

_MOST_LENGTHS = 64


class Promise(NamedTuple):
    budget: float | Callable[[], float] | None  # a function, if it takes compiling
    bounds: IntervalBounds | None = None
    tolerance: float = 0.0
    holds: str = IN_EXPECTATION
    against: Maker | None = None  # what the budget is measured against, if not the reported baseline

    def amount(self) -> float | None:
        """The budget as a number, if there is one."""
        return self.budget() if callable(self.budget) else self.budget


def strict_promise(budget: float, tolerance: float) -> Promise:
    """The promise of `bob-strict`, whose budget holds on every run."""
    return Promise(budget, tolerance=tolerance, holds=ON_EVERY_RUN)


def bob_promises(budget: float, tolerance: float, bounds: IntervalBounds) -> dict[str, Promise]:
    """The promises of `bob`, which has these `bounds` on intervals, and of `bob-strict`."""
    return {"bob": Promise(budget, bounds, tolerance), "bob-strict": strict_promise(budget, tolerance)}


def _over_lengths(lengths: Array, *parameters: Array, bound: Callable[..., Array]) -> Array:
    return jax.vmap(lambda length: bound(length, *parameters))(lengths)


def bound_at(bound: Callable[..., Array], lengths: np.ndarray, *parameters: float) -> np.ndarray:
    """Return `bound(length, *parameters)` for each of `lengths`.

    The lengths are padded to `_MOST_LENGTHS`, so that one compiled program serves any number of them up to that.
    """
    repeated = np.resize(lengths, _MOST_LENGTHS).astype(float)
    found = jit_once(_over_lengths)(repeated, *map(float_above, parameters), bound=bound)
    return np.asarray(found, float)[: len(lengths)]


def budget_from(bound: Callable[..., Array], unit: float, *parameters: float) -> Callable[[], float]:
    """A budget of `unit` times `bound(*parameters)`, which is worked out only if it is asked for."""
    return lambda: unit * float(jit_once(bound)(*map(float_above, parameters)))
