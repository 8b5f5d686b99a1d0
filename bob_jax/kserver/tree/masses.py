"""Reduce k + ½ fractional servers to k, with masses that are multiples of 1/2k².

A node's *mass* is the amount of server under it, and a server may wait at an inner node. Masses are counted in whole
*steps*, which lag behind the exact masses so that rounding adds no movement.

The reduction to k (`cut`) is that of Bubeck, Cohen, Lee, Lee and Mądry. That whole steps suffice is due to Coester and
Cosson.
"""

import jax.numpy as jnp
from jax import Array, lax

from bob_jax.kserver.tree.layout import Tree, sums_at


def count_placements(servers: int) -> int:
    return 2 * servers**2


def steps_in_a_server(servers: int) -> int:
    """The number of steps that make one server in the lagging masses (see `lagging`).

    Fewer than 2k steps can be held back, so a requested leaf has at least 4k².
    """
    return 4 * servers**2 + 2 * servers


def cut(masses: Array, half: Array | float) -> Array:
    """Apply the map σ, which keeps the whole servers and replaces a fractional part f by 2·max(f − ½, 0).

    `masses` may be in any unit, and `half` is half a server in that unit.

    A node's cut mass is at least the sum of its children's, and it moves at most twice as far as before.
    """
    whole, rest = jnp.divmod(masses, 2 * half)
    return 2 * (whole * half + jnp.maximum(rest - half, 0))


def lagging(tree: Tree, steps: Array, wanted: Array) -> Array:
    """Move the whole `steps` [H + 1, n] under each node toward the `wanted` amounts. The root's count is unchanged.

    A step crosses an edge only if the mass below that edge is off by a whole step. The steps therefore travel no
    further than the wanted masses do, even if those oscillate.
    """

    def give_up(children: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        first, held, most = level
        kept = jnp.maximum(jnp.minimum(held, most), sums_at(first, children))
        return kept, kept

    def hand_down(parents: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        first, held, least = level
        wishes = jnp.maximum(least - held, 0)
        wished_before = jnp.cumsum(wishes, dtype=wishes.dtype) - wishes
        spare = (parents - sums_at(first, held))[first] - (wished_before - wished_before[first])
        given = held + jnp.clip(spare, 0, wishes)
        return given, given

    most, least = (rounded(wanted[1:]).astype(steps.dtype) for rounded in (jnp.ceil, jnp.floor))
    _, kept = lax.scan(give_up, jnp.zeros_like(steps[0]), (tree.first[1:], steps[1:], most), reverse=True)
    _, below_the_root = lax.scan(hand_down, steps[0], (tree.first[:-1], kept, least))
    return jnp.concatenate([steps[:1], below_the_root])


def steps_after(tree: Tree, steps: Array, on_leaves: Array, servers: int) -> Array:
    """The lagging `steps` [H + 1, n], once the fractional algorithm has these masses `on_leaves` [n]."""
    return lagging(tree, steps, wanted=steps_in_a_server(servers) * cut(tree.masses(on_leaves), half=0.5))


def totals_of(steps: Array, servers: int) -> Array:
    """How many servers all placements together have under each node [H + 1, n].

    Here 4k² steps count as one server. A requested leaf then has a whole server despite the lag, and the total is
    k + ½ servers, which `cut` reduces to k.
    """
    return cut(steps, half=count_placements(servers)) // 2
