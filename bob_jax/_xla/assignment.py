"""The cheapest assignment of rows to columns, in a form that is meant to keep a GPU from waiting for the host.

The loops of the Hungarian algorithm have no known length, so a GPU is expected to wait for the host at each test of a
loop's condition. For a small matrix, every assignment is tried instead.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

MOST_ROWS_TRIED = 4
"""Up to this many rows, all assignments are tried. There are k! of them."""


def cheapest_assignment(costs: Array) -> Array:
    """The column [k] for each row of the finite `costs` [k, k], such that no column is taken twice, as int32."""
    if len(costs) > MOST_ROWS_TRIED:
        from optax.assignment import base_hungarian_algorithm  # Importing optax takes a while; few runs need it.

        # This form fits into a kernel, which optax's `hungarian_algorithm` does not.
        # It returns the rows in order, so only the columns are needed.
        _, columns = base_hungarian_algorithm(costs)
        return columns.astype(jnp.int32)
    assignments = np.array(list(itertools.permutations(range(len(costs)))), np.int32)  # [k!, k]
    # The rows are added in one order, so that all devices round alike and break ties alike.
    totals = sum(row[columns] for row, columns in zip(costs, assignments.T, strict=True))
    return jnp.asarray(assignments)[jnp.argmin(totals)]
