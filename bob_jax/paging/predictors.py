"""Forecasts of when each request's page will next be used, for the policies that take predictions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, next_uses
from bob_jax.core.validate import check_amount, check_number, is_traced
from bob_jax.paging.spec import count_pages

_PLECO_MEMORY = 16_384
"""Uses older than this weigh less than 10⁻¹⁶ of the newest."""

_LARGEST_EXPONENT = 80
"""The exponential of this is still finite in float32."""


def _pages(requests: ArrayLike) -> np.ndarray:
    """Return `requests` as an array, or raise `InputError` if they are not page numbers."""
    count_pages(requests)
    return np.asarray(requests)


def popu(requests: ArrayLike) -> np.ndarray:
    """POPU predicts that a page with a share p of the requests so far returns after 1/p more requests.

    The prediction uses only past requests.

    From Antoniadis, Coester, Eliáš, Polak and Simon, *Online metric algorithms with untrusted predictions*.

    Args:
        requests: Page numbers [T]. They must not be traced.

    Returns:
        The predicted times [T], counted from 0.

    Example:
        >>> popu([0, 1, 0, 0]).round(2).tolist()
        [1.0, 3.0, 3.5, 4.33]
    """
    import pandas as pd

    pages = _pages(requests)
    times = np.arange(len(pages))
    uses = pd.Series(times).groupby(pages).cumcount().to_numpy() + 1  # of each request's page so far, itself included
    return times + (times + 1) / uses


def pleco(requests: ArrayLike) -> np.ndarray:
    """PLECO: as `popu`, but a use that lies Δ requests back weighs (Δ + 11)^−1.8 · exp(−(Δ + 1)/670).

    The model is from Anderson, Kumar, Tomkins and Vassilvitskii, *The dynamics of repeat consumption*, as fitted to
    BrightKite's check-ins.

    Args:
        requests: Page numbers [T]. They must not be traced.

    Returns:
        The predicted times [T], counted from 0.

    Example:
        >>> pleco([0, 1, 0]).round(2).tolist()
        [1.0, 2.85, 3.49]
    """
    pages = _pages(requests)
    rounds = len(pages)
    times = np.arange(rounds)
    ages = np.arange(1, _PLECO_MEMORY + 1)
    weights = (ages + 10.0) ** -1.8 * np.exp(-ages / 670)
    following = np.append(next_uses(pages), [rounds])
    own_weight = np.zeros(rounds)  # of the uses of each request's page
    earlier = times
    later = times
    while len(earlier):  # Each use adds its weight to the next use of its page, then to the one after, and so on.
        own_weight[later] += weights[later - earlier]
        near = (following[later] < rounds) & (following[later] - earlier < _PLECO_MEMORY)
        earlier = earlier[near]
        later = following[later[near]]
    all_weight = weights.cumsum()[np.minimum(times, _PLECO_MEMORY - 1)]
    return times + all_weight / own_weight


def noisy_next_uses(requests: ArrayLike, sigma: Number, key: Array, *, never: Number | None = None) -> Any:
    """The true times of next use, plus log-normal noise. Works under `jit` and `vmap`.

    It reads the future, and serves to study how a policy takes errors, as in Lykouris and Vassilvitskii, *Competitive
    caching with machine learned advice*.

    Args:
        requests: Page numbers [T].
        sigma: The noise is exp(`sigma`·Z) for a standard normal Z. With 0 the predictions are in the true order.
        key: For the noise.
        never: When a page that never returns is due, before the noise; by default at T. Antoniadis et al. take 10⁴·T,
            so that only far larger noise hides such a page. Figures depend much on this choice.

    Returns:
        The predicted times [T], counted from 0.

    Example:
        >>> noisy_next_uses([0, 1, 0], 0.0, jax.random.key(0)).tolist()
        [3.0, 4.0, 4.0]
    """
    check_amount("sigma", sigma)
    times = next_uses(requests if is_traced(requests) else _pages(requests))
    exponents = as_float(sigma) * jax.random.normal(key, times.shape)
    if never is not None:
        check_number("never", never)
        times = jnp.where(times == len(times), as_float(never), as_float(times))
    return as_float(times) + jnp.exp(jnp.minimum(exponents, _LARGEST_EXPONENT))
