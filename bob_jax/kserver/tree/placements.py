"""Online rounding, after Bansal, Buchbinder, Mądry and Naor: P placements of the servers, of which one is followed.

`counts` [H + 1, n, P] has each placement's servers under each node. They are *balanced*: at any node, the counts of two
placements differ by at most 1. That is what lets a shortage be mended by one swap within a node.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from bob_jax.kserver.tree.layout import Tree, sums_at


class _Children(NamedTuple):
    """The server counts of one level, with the number of servers that each parent has left to give to its children."""

    counts: Array  # [n, P]
    spare: Array  # [n, P], of each parent: its servers less its children's; below 0 while a placement is overdrawn

    def with_row(self, node: Array, parent: Array, row: Array) -> "_Children":
        return _Children(self.counts.at[node].set(row), self.spare.at[parent].add(self.counts[node] - row))


def _balanced(old: Array, spare: Array, total: Array) -> Array:
    """Return the balanced counts [P] that add up to `total` and are nearest to the `old` counts.

    On a tie, an extra server goes to the placement with the most `spare` servers at the parent.
    """
    each, left_over = jnp.divmod(total, len(old))
    by_claim = jnp.lexsort((-spare, -old))  # The last key counts most.
    gets_one_more = jnp.arange(len(old), dtype=total.dtype) < left_over
    return jnp.zeros_like(old).at[by_claim].set(each + gets_one_more.astype(old.dtype), unique_indices=True)


def _with_totals(children: _Children, parents: Array, totals: Array) -> _Children:
    """Give each node its new total. Nodes whose total falls go first, so that the others can use the freed servers."""
    changes = totals - children.counts.sum(1, dtype=totals.dtype)

    def change_one(carry: tuple[_Children, Array]) -> tuple[_Children, Array]:
        children, changes = carry
        node = jnp.argmin(jnp.where(changes == 0, jnp.iinfo(changes.dtype).max, changes))
        row = _balanced(children.counts[node], children.spare[parents[node]], totals[node])
        return children.with_row(node, parents[node], row), changes.at[node].set(0)

    children, _ = lax.while_loop(lambda carry: carry[1].any(), change_one, (children, changes))
    return children


def _without_shortages(children: _Children, parents: Array) -> _Children:
    """Repair each placement in which a node's children hold more servers than the node itself.

    Such a placement passes a server in one child to a placement that has a server to spare at the parent. The two are
    balanced at the parent, so there is always a child in which the first has more servers than the second.
    """

    def mend_one(carry: tuple[_Children, Array]) -> tuple[_Children, Array]:
        children, is_short = carry
        parent = jnp.argmax(is_short)
        poor = jnp.argmin(children.spare[parent])
        rich = jnp.argmax(children.spare[parent])
        node = jnp.argmax((parents == parent) & (children.counts[:, poor] > children.counts[:, rich]))
        children = children.with_row(node, parent, children.counts[node].at[poor].add(-1).at[rich].add(1))
        return children, is_short.at[parent].set(children.spare[parent].min() < 0)

    is_short = children.spare.min(1) < 0
    children, _ = lax.while_loop(lambda carry: carry[1].any(), mend_one, (children, is_short))
    return children


def rebalanced(tree: Tree, counts: Array, totals: Array) -> Array:
    """Balanced `counts` that add up to the new `totals` [H + 1, n], from the root down."""
    chex.assert_shape(counts, (*totals.shape, None))

    def down_one_level(above: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        parents, old, wanted = level
        children = _Children(old, spare=above - sums_at(parents, old))
        new = _without_shortages(_with_totals(children, parents, wanted), parents).counts
        return new, new

    _, below_the_root = lax.scan(down_one_level, counts[0], (tree.first[:-1], counts[1:], totals[1:]))
    return jnp.concatenate([counts[:1], below_the_root])


def leaves_under_servers(tree: Tree, counts: Array, servers: int) -> Array:
    """For one placement's `counts` [H + 1, n]: which leaves [k, n] lie under the node where each server waits."""
    waiting = counts - tree.of_children(counts)
    places = jnp.repeat(jnp.arange(waiting.size, dtype=jnp.int32), waiting.ravel(), total_repeat_length=servers)
    levels, nodes = jnp.divmod(places, waiting.shape[1])
    return tree.first[levels] == nodes[:, None]
