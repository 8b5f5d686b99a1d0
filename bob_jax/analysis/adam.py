"""Minimisation by Adam, which the tuning of hyper-parameters, the fitting of gates and the adversary share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax.core.numerics import as_float
from bob_jax.core.positions import either


class Visit(NamedTuple):
    """A point that Adam has visited, and the objective's value there."""

    point: Any
    value: Array


def minimise(
    objective: Callable[[Any], Array],
    first: Any,
    *,
    steps: int,
    rate: float,
    last_share: float = 0.0,
    pool: Callable[[Any], Any] = lambda gradient: gradient,
    move: Callable[[Any, Any], Any] | None = None,
    **settings: Any,
) -> Visit:
    """The best point that Adam visits. A point whose value is NaN never counts.

    Args:
        objective: The function to minimise.
        first: The starting point, which may be any pytree.
        steps: How many points are visited.
        rate: The first learning rate, which then decays along a cosine.
        last_share: The share of `rate` that is left at the end.
        pool: Converts a gradient with respect to the point into a gradient with respect to the variables that Adam
            moves, if those variables are not the point itself.
        move: Gives the next point from a point and a change of those variables. By default it adds the two.
        settings: Further arguments of `optax.adam`.
    """
    import optax  # It is slow to import, and most runs do not need it.

    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=last_share), **settings)
    moved = move or optax.apply_updates

    def step(loop: tuple[Any, Any, Visit], _: None) -> tuple[tuple[Any, Any, Visit], None]:
        point, state, best = loop
        value, gradient = jax.value_and_grad(objective)(point)
        with jax.numpy_dtype_promotion("standard"):  # The schedules of optax divide integers by floats.
            change, state = optimiser.update(pool(gradient), state)
        return (moved(point, change), state, either(value < best.value, Visit(point, value), best)), None

    (_, _, best), _ = lax.scan(
        step, (first, optimiser.init(pool(first)), Visit(first, as_float(jnp.inf))), length=steps
    )
    return best
