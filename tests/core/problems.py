"""One small instance of each problem, for the tests that must hold on all four."""

from typing import Any, NamedTuple

import jax
import numpy as np

from bob_jax import Constant, experts, kserver, mts, paging
from tests.sequences import random_metric, regimes, zipf

T, KEY = 400, jax.random.key(3)
METRIC = random_metric(0, 5)


class Instance(NamedTuple):
    problem: Any
    observations: np.ndarray
    baseline: Any
    bob: Any  # takes bob's keywords
    paper: Any


INSTANCES = {
    "experts": Instance(
        1.0,
        regimes(0, T, 5).astype("f"),
        Constant(0),
        lambda **given: experts.bob(1.0, **given),
        lambda: experts.paper(5, 1.0, T),
    ),
    "mts": Instance(
        METRIC,
        regimes(0, T, 5, 40).astype("f"),
        mts.WorkFunction(METRIC),
        lambda **given: mts.bob(METRIC, **given),
        lambda: mts.paper(5, METRIC, T, key=KEY),
    ),
    "paging": Instance(
        paging.Paging(4, 12),
        zipf(0, T, 12).astype("i"),
        paging.LRU(),
        lambda **given: paging.bob(KEY, **given),
        lambda: paging.paper(KEY),
    ),
    "k-server": Instance(
        kserver.Space(METRIC, 2),
        zipf(0, T, 5).astype("i"),
        kserver.WorkFunction(),
        lambda **given: kserver.bob(KEY, **given),
        lambda: kserver.paper(KEY),
    ),
}
