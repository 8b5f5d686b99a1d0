"""Convex losses with a cost for moving: choose a point, then see the request, and pay its loss and the distance moved.

`Optimization` states the problem, from a loss and a set of points such as a `Box`. `Descent` is online gradient descent
at one rate. `bob` needs no rate, stays within a budget of a baseline, and has low regret to the best point of every
interval.

This package uses only the library's public names, so it is also an example of a problem of one's own.

Example:
    >>> import numpy as np
    >>> from bob_jax import convex, run
    >>> def miss(position, request): return abs(position - request)
    >>> problem = convex.Optimization(miss, convex.Box(0.0, 1.0), start=0.0, switch_cost=1.0, max_slope=1.0)
    >>> run(convex.bob(problem), np.full(1000, 0.7), problem).total.item() < 50  # Staying at the start pays 700.
    True
"""

from bob_jax.convex.algorithms import Descent, bob, bob_interval
from bob_jax.convex.domains import Ball, Box, Simplex
from bob_jax.convex.problem import Optimization

__all__ = ["Ball", "Box", "Descent", "Optimization", "Simplex", "bob", "bob_interval"]
