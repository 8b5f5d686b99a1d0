"""The rules of online convex optimization with a cost for moving."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bob_jax import InputError, Problem
from bob_jax.convex.domains import Domain, as_floats, as_vector, is_known_to_fail, norm

_ROUNDING = 1e-4
"""The share by which a slope may pass its limit, and a position may lie outside the domain."""


class Optimization(Problem):
    """Choose a position in a convex domain, then see the request. Pay its loss, and the distance that you moved.

    The loss may be any number. Only its slope is limited, so the losses of two positions differ by at most `max_slope`
    times their Euclidean distance. A slope above the limit, or a position outside the domain, is an error.

    Args:
        loss: Any JAX function from a position and a request to one number, which is convex in the position.
        domain: A `Box`, a `Ball` or a `Simplex`.
        start: The position before the first round: an array, or any pytree of arrays.
        switch_cost: What it costs to move by a Euclidean distance of 1.
        max_slope: The largest Euclidean norm of the loss's gradient in the position, for any request.

    Example:
        >>> from bob_jax import Constant, convex, run
        >>> def miss(position, request): return jnp.abs(position - request)
        >>> problem = Optimization(miss, convex.Box(0.0, 1.0), start=0.0, switch_cost=2.0, max_slope=1.0)
        >>> run(Constant(0.5), [0.5, 0.75], problem).records.tolist()
        [1.0, 0.25]
    """

    loss: Callable[[Any, Any], Array]  # type: ignore[assignment]
    domain: Domain
    _: KW_ONLY
    start: Any
    switch_cost: float | Array
    max_slope: float | Array

    sees_first: ClassVar[bool] = False
    relative_losses: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise InputError(f"the loss must be a function of a position and a request, not {self.loss!r}")
        if not isinstance(self.domain, Domain):
            raise InputError(f"the domain must be a Box, a Ball or a Simplex, not {self.domain!r}")
        start = as_floats(self.start)
        object.__setattr__(self, "start", start)
        for name, setting in as_floats(vars(self.domain)).items():
            is_like_the_start = jax.tree.map(jnp.shape, setting) == jax.tree.map(jnp.shape, start)
            if as_vector(setting).size > 1 and not is_like_the_start:
                raise InputError(
                    f"the domain's {name} must be one number, or have the structure and shapes of the start"
                )
        for name, amount in {"max_slope": self.max_slope, "the domain's width": self.width}.items():
            if jnp.ndim(amount) or is_known_to_fail(jnp.isfinite(amount) & (amount > 0)):
                raise InputError(f"{name} must be one finite number above 0, not {amount}")
        if jnp.ndim(self.switch_cost) or is_known_to_fail(jnp.isfinite(self.switch_cost) & (self.switch_cost >= 0)):
            raise InputError(f"switch_cost must be one finite number of at least 0, not {self.switch_cost}")
        if is_known_to_fail(self._contains(start)):
            raise InputError(f"the start must lie in the domain, {self.domain}")

    @property
    def width(self) -> Array:
        """The largest Euclidean distance between two positions."""
        return self.domain.width(sum(leaf.size for leaf in jax.tree.leaves(self.start)))

    @property
    def _stray(self) -> Array:
        """How far rounding may take a position out of the domain. This grows with the start's distance from 0."""
        start = as_vector(self.start)
        return _ROUNDING * self.width + 4 * jnp.finfo(start.dtype).eps * norm(start)

    @property
    def _slope_limit(self) -> float | Array:
        """The largest slope that is accepted, which leaves room for rounding."""
        return self.max_slope * (1 + _ROUNDING)

    @property
    def max_loss(self) -> Array:
        return self._slope_limit * (self.width + 2 * self._stray)

    @property
    def diameter(self) -> Array:
        return self.switch_cost * (self.width + 2 * self._stray)

    def distance(self, old: Any, new: Any) -> Array:
        return self.switch_cost * norm(as_vector(new) - as_vector(old))

    def worst_excess(self, position: Any, other: Any) -> Array:
        return self._slope_limit * norm(as_vector(position) - as_vector(other))

    def average(self, weights: Array, positions: Any) -> Any:
        # The steps from the first position are averaged, so that rounding is in proportion to them.
        def mean(leaf: Array) -> Array:
            by_position = weights.reshape(-1, *[1] * (leaf.ndim - 1))
            return leaf[0] + (by_position * (leaf - leaf[:1])).sum(0)

        return jax.tree.map(mean, positions)

    def conditions(self, position: Any, request: Any) -> dict[str, Array]:
        _, gradient = self.loss_and_gradient(position, request)
        return {
            "the gradient of the loss is finite (that of jnp.linalg.norm is NaN at 0, unlike optax.safe_norm's)": (
                jnp.isfinite(as_vector(gradient)).all()
            ),
            "a position lies in the domain": self._contains(position),
            "the slope of the loss is at most max_slope": norm(as_vector(gradient)) <= self._slope_limit,
        }

    def _contains(self, position: Any) -> Array:
        vector = as_vector(position)
        return norm(self.domain.nearest(vector) - vector) <= self._stray

    def loss_and_gradient(self, position: Any, request: Any) -> tuple[Array, Any]:
        """Evaluate the loss and its gradient, as a gradient step needs them.

        Args:
            position: The position at which to evaluate them.
            request: The round's request.

        Returns:
            The loss, and its gradient in the position.
        """
        return jax.value_and_grad(lambda at: jnp.sum(self.loss(at, request)))(position)

    def nearest(self, position: Any) -> Any:
        """Project onto the domain.

        Args:
            position: Any point with the shapes of `start`.

        Returns:
            The nearest position in the domain.
        """
        vector, unravel = ravel_pytree(position)
        return unravel(self.domain.nearest(vector))
