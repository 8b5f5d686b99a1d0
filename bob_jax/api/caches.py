"""The cache policies that have names, and the predictions that some of them take."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from bob_jax import paging
from bob_jax.api.names import Maker
from bob_jax.api.seeds import fork
from bob_jax.errors import InputError
from bob_jax.io.messages import counted, listing, quote
from bob_jax.io.tables.table import as_table
from bob_jax.paging.sets import Sets

PLAIN: dict[str, Maker] = {
    "lru": lambda _: paging.LRU(),
    "fifo": lambda _: paging.FIFO(),
    "lfu": lambda _: paging.LFU(),
    "marking": paging.Marking,
    "arc": lambda _: paging.ARC(),
    "sieve": lambda _: paging.SIEVE(),
    "s3fifo": lambda _: paging.S3FIFO(),
    "lirs": lambda _: paging.LIRS(),
    "wtinylfu": lambda _: paging.WTinyLFU(),
}
PREDICTOR = re.compile(r"popu|pleco|noisy:(?P<sigma>\d+\.?\d*|\.\d+)")


def _sigma(predictor: str) -> float | None:
    """How much noise the `predictor` of this name adds to the true times; None if it reads only the past."""
    parsed = PREDICTOR.fullmatch(predictor)
    if not parsed:
        raise InputError(f"the predictions must be numbers, popu, pleco or noisy:SIGMA, not {quote(predictor)}")
    return None if parsed["sigma"] is None else float(parsed["sigma"])


def _from_predictor(name: str, requests: np.ndarray, sets: Sets | None, key: Array) -> np.ndarray:
    sigma = _sigma(name)
    if sigma is not None:
        return np.asarray(paging.noisy_next_uses(requests, sigma, fork(fork(key))))
    predictor = paging.popu if name == "popu" else paging.pleco
    return sets.each(lambda pages, _: predictor(pages)) if sets else predictor(requests)


def _as_column(predictions: Any) -> np.ndarray:
    """The user's own `predictions`, which are a list or a table, as floats."""
    if np.ndim(predictions) == 1:
        try:
            return np.asarray(predictions, float)
        except (TypeError, ValueError):
            raise InputError("the predictions must be numbers, or None for a page that never returns") from None
    table = as_table(predictions)
    if len(table.names) != 1:
        raise InputError(f"the predictions must be one column, not {listing(table.names)}")
    return table.values[:, 0]


def predicted(predictions: Any, requests: np.ndarray, sets: Sets | None, key: Array) -> np.ndarray:
    """Return the predicted times of next use [T].

    `predictions` holds the user's own times, or is the name of a predictor. In a set-associative cache, the predictors
    popu and pleco see the requests of one set at a time.
    """
    if isinstance(predictions, str):
        return _from_predictor(predictions, requests, sets, key)
    times = _as_column(predictions)
    if len(times) != len(requests):
        raise InputError(f"there are {counted(len(times), 'prediction')} for {counted(len(requests), 'request')}")
    return np.where(pd.isna(times), np.inf, times)


def prediction_note(predictions: Any, times: np.ndarray) -> str:
    """Where the `times` of next use come from, or a warning if the user's own look wrong."""
    if isinstance(predictions, str):
        caveat = "" if _sigma(predictions) is None else ", which reads the future"
        return f"Times of next use come from the predictor {predictions}{caveat}."
    in_the_past = int((times < np.arange(len(times))).sum())
    if in_the_past:
        return (
            f"For {counted(in_the_past, 'request')} the prediction lies in the past, so the page counts as due at "
            "once. Predictions are times of next use, not gaps until it, and NA means never."
        )
    return "Times of next use come from your predictions."


def augmented(times: Callable[[], np.ndarray]) -> dict[str, Maker]:
    """Return the makers of the policies that take predictions, by name.

    `times()` returns the predicted times of next use. It is called only when one of these policies is built.
    """

    def members(key: Array) -> tuple[Any, ...]:
        return paging.Predictions(times()), paging.Marking(key)

    return {
        "blind-oracle": lambda _: paging.Predictions(times()),
        "predictive-marker": lambda key: paging.PredictiveMarker(times(), key),
        "guard": lambda key: paging.Guard(times(), key),
        "fiat": lambda key: paging.FiatCombiner(members(key)),
        "blum-burch": lambda key: paging.BlumBurch(members(key), fork(key)),
    }
