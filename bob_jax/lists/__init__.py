"""Self-organizing lists: an access costs the item's place in the list, and the list may be rearranged.

`ListUpdate` states the problem, and the other classes are its classical rules. `bob` stays within a budget of such a
rule, and has low regret to the best fixed order of every interval.

This package uses only the library's public names, so it is also an example of a problem of one's own.

Example:
    >>> from bob_jax import lists, run
    >>> problem = lists.ListUpdate(4)
    >>> run(lists.MoveToFront(), [3, 3, 3], problem).total.item()  # The item is fourth, and then first twice.
    6.0
"""

from bob_jax.lists.algorithms import bob, bob_interval
from bob_jax.lists.problem import ListUpdate
from bob_jax.lists.rules import FrequencyCount, MoveToFront, Timestamp, Transpose

__all__ = ["FrequencyCount", "ListUpdate", "MoveToFront", "Timestamp", "Transpose", "bob", "bob_interval"]
