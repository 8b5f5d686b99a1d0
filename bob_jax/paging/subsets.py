"""The distribution over k-subsets in which a set's weight is the product of its pages' weights.

The source is Daniely and Mansour (2019), Section 8. Ψ(j, r) is the total weight of all sets of r pages (r *places*)
chosen from page j onward.

Weights are given as logarithms. Instead of log Ψ(j, r), the table holds the steps log Ψ(j, r) − log Ψ(j, r − 1). They
are no larger than the log-weights, so float32 keeps them accurate.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax.core.arguments import takes_numbers
from bob_jax.core.numerics import as_float
from bob_jax.errors import InputError

COUPLINGS = ("redraw", "one-swap")


def check_coupling(coupling: str) -> None:
    if coupling not in COUPLINGS:
        raise InputError(f"coupling must be one of {', '.join(COUPLINGS)}, not {coupling!r}")


class _Filling(NamedTuple):
    """The table, as it is filled from the last page to the first."""

    steps: Array  # [size], the newest row
    table: Array  # [n + 1, size]


def steps_table(log_weights: Array, size: int, num_pages: Array | int | None = None) -> Array:
    """Build the table [n + 1, size] of the steps log Ψ(j, r) − log Ψ(j, r − 1).

    Row j is for the pages from j on, and column r − 1 is for sets of r pages. A log-weight may be −inf.
    """
    end = len(log_weights) if num_pages is None else num_pages

    def add_page(done: Array, so_far: _Filling) -> _Filling:
        page = end - 1 - done
        weight = log_weights[page]
        gap = weight - so_far.steps
        softening = jnp.log(1 + jnp.exp(-jnp.abs(gap)))  # what log(eᵃ + eᵇ) adds to max(a, b)
        gain = jnp.maximum(gap, 0) + softening  # of log Ψ, by this page
        gain_with_one_place_fewer = jnp.pad(gain[:-1], (1, 0))
        with_page = jnp.maximum(weight, so_far.steps) + softening - gain_with_one_place_fewer
        steps = jnp.where(weight == -jnp.inf, so_far.steps, with_page)
        return _Filling(steps, lax.dynamic_update_index_in_dim(so_far.table, steps, page, axis=0))

    empty = jnp.full((len(log_weights) + 1, size), as_float(-jnp.inf))
    return lax.fori_loop(0, end, add_page, _Filling(steps=empty[0], table=empty)).table


@takes_numbers
def log_partition(log_weights: Array, size: int) -> Array:
    """The logarithm of Ψ: the sum, over all sets of `size` pages, of the product of their weights. It takes O(nk).

    The source is Daniely and Mansour (2019), Section 8.

    Args:
        log_weights: The logarithm [n] of each page's weight; −inf for a page that is never taken.
        size: k, a Python integer.

    Returns:
        The logarithm of the sum.

    Example:
        >>> round(float(jnp.exp(log_partition(jnp.log(jnp.array([1.0, 2.0, 3.0])), 2))), 3)
        11.0
    """
    log_weights = as_float(log_weights)
    chex.assert_rank(log_weights, 1)
    return steps_table(log_weights, size)[0].sum()


def _log_chance(log_weights: Array, table: Array, page: Array, places: Array) -> Array:
    """The logarithm of P(j, r), the chance that the sequential sampler takes `page` when `places` are left."""
    weight = log_weights[page]
    chance = jax.nn.log_sigmoid(weight - table[page + 1, jnp.maximum(places - 1, 0)])
    return jnp.where((places > 0) & (weight > -jnp.inf), chance, -jnp.inf)


def _draw(key: Array, log_weights: Array, table: Array, places: Array | int) -> Array:
    """The sequential sampler: a mask [n] of as many pages as there are `places`."""

    def visit(places: Array, page_and_coin: tuple[Array, Array]) -> tuple[Array, Array]:
        page, coin = page_and_coin
        taken = coin < jnp.exp(_log_chance(log_weights, table, page, places))
        return places - jnp.int32(taken), taken

    pages = jnp.arange(len(log_weights), dtype=jnp.int32)
    coins = jax.random.uniform(key, pages.shape)
    _, subset = lax.scan(visit, jnp.int32(places), (pages, coins))
    return subset


@takes_numbers
def sample_subset(key: Array, log_weights: Array, size: Array | int, *, max_size: int | None = None) -> Array:
    """Draw a set of `size` pages exactly, with a chance in proportion to the product of their weights.

    The source is Daniely and Mansour (2019), Section 8.

    Args:
        key: For the draw.
        log_weights: The logarithm [n] of each page's weight; −inf for a page that is never taken.
        size: The size of a set, k. It may be traced if `max_size` is given.
        max_size: A Python integer that is at least `size`.

    Returns:
        A mask [n] of the pages that were drawn.

    Example:
        >>> sample_subset(jax.random.key(0), jnp.array([50.0, 0.0, 50.0]), 2).tolist()
        [True, False, True]
    """
    log_weights = as_float(log_weights)
    chex.assert_rank(log_weights, 1)
    chex.assert_rank(size, 0)
    table = steps_table(log_weights, max_size or int(size))
    return _draw(key, log_weights, table, places=size)


def _drop_one(key: Array, subset: Array, log_weights: Array, table: Array, size: Array | int) -> Array:
    """Turn a draw of `size` pages into a draw of all but one of them."""
    width = table.shape[1]
    pages = jnp.flatnonzero(subset, size=width)
    places = jnp.int32(size) - jnp.arange(width, dtype=jnp.int32)
    with_one_fewer = _log_chance(log_weights, table, pages, places - 1)
    as_drawn = _log_chance(log_weights, table, pages, places)
    kept = jax.random.uniform(key, (width,)) < jnp.exp(with_one_fewer - as_drawn)
    first_not_kept = pages[jnp.argmin(kept)]
    return subset.at[first_not_kept].set(False)


def log_odds_bound(log_weights: Array, page: Array, size: Array | int) -> Array:
    """An upper bound on the log-odds that `page` is in a drawn set, computed in O(n).

    The odds are w·Ψ(k − 1)/Ψ(k) over the other pages. Adding a page to a set of k − 1 reaches each set of k in k ways,
    so k·Ψ(k) is at least Ψ(k − 1) times the least weight that such a set leaves out. Capping weights at w bounds that.
    """
    capped = jnp.exp(jnp.minimum(log_weights - log_weights[page], 0))
    sixteenths = jnp.floor(16 * capped).astype(jnp.int32).sum()  # XLA can sum integers inside a kernel.
    left_out = jnp.maximum(as_float(sixteenths) / 16 - as_float(size), 0)
    return jnp.log(as_float(size) / left_out)


@takes_numbers
def next_subset(
    key: Array,
    subset: Array,
    log_weights: Array,
    page: Array,
    rate: Array | float,
    size: Array | int,
    coupling: str = "redraw",
    num_pages: Array | None = None,
    *,
    max_size: int | None = None,
) -> Array:
    """Update a set from `sample_subset` to match the weights after a request, changing it as rarely as possible.

    The O(nk) table is built only when the coin passes two cheap bounds on the chance of a switch.

    The source is Daniely and Mansour (2019), Section 8.

    Args:
        key: For the draw.
        subset: The mask [n] of a draw for `log_weights`.
        log_weights: The logarithm [n] of each page's weight, before the request.
        page: The requested page.
        rate: What its log-weight gains, at least 0.
        size: The size of a set, k. It may be traced if `max_size` is given.
        coupling: On a switch, the paper's "redraw" takes `page` and draws the rest afresh; "one-swap" takes `page` and
            drops one other.
        num_pages: If given, only this many of the first pages exist, and the others must have the log-weight −inf.
        max_size: A Python integer that is at least `size`.

    Returns:
        The mask [n] of a draw for the new weights.

    Example:
        >>> held = jnp.array([True, False, False])
        >>> next_subset(jax.random.key(0), held, jnp.zeros(3), page=2, rate=30.0, size=1).tolist()
        [False, False, True]
    """
    check_coupling(coupling)
    log_weights = as_float(log_weights)
    chex.assert_rank([log_weights, page, rate, size], [1, 0, 0, 0])
    chex.assert_equal_shape([subset, log_weights])
    coin_key, draw_key = jax.random.split(key)
    coin = jax.random.uniform(coin_key)

    def switches(log_odds: Array) -> Array:
        """`log_odds` are those of `page` being in a draw."""
        gain = jnp.expm1(as_float(rate)) * jax.nn.sigmoid(log_odds)  # Ψ′/Ψ − 1
        return coin < gain / (1 + gain)

    def stay() -> Array:
        return subset

    def by_exact_odds() -> Array:
        others = log_weights.at[page].set(-jnp.inf)
        table = steps_table(others, max_size or int(size), num_pages)

        def switch() -> Array:
            if coupling == "redraw":
                return _draw(draw_key, others, table, places=size - 1).at[page].set(True)
            return _drop_one(draw_key, subset, others, table, size).at[page].set(True)

        return lax.cond(switches(log_weights[page] - table[0, size - 1]), switch, stay)

    def by_bounded_odds() -> Array:
        return lax.cond(switches(log_odds_bound(log_weights, page, size)), by_exact_odds, stay)

    may_switch = ~subset[page] & switches(as_float(jnp.inf))
    return lax.cond(may_switch, by_bounded_odds, stay)
