"""Paging: a cache of k unit-size pages pays 1 for each request that it does not hold.

The input is a trace, which has the number of the page that each request asks for. `simulate` plays a policy on a trace.
`bob` stays within a budget of LRU's misses, and has low regret to the best fixed cache of every interval. Subclass
`EvictionRule` to write a policy of your own.

The *outcome* of a request is `HIT` (−2), `FREE` (−1) for a miss that found a free slot, or the page that was evicted.

Example:
    >>> from bob_jax import paging
    >>> paging.simulate(paging.LRU(), [0, 1, 0, 2], cache_size=2).tolist()
    [-1, -1, -2, 1]
"""

from bob_jax.paging import judge  # noqa: F401 (It registers itself.)
from bob_jax.paging.algorithms import bob, paper, paper_tuned
from bob_jax.paging.optimum import best_fixed, offline_optimum
from bob_jax.paging.policies.admission import LIRS, WTinyLFU
from bob_jax.paging.policies.augmented import BlumBurch, FiatCombiner, Guard, PredictiveMarker
from bob_jax.paging.policies.marking import Marking
from bob_jax.paging.policies.queues import ARC, FIFO, LRU, S3FIFO, SIEVE
from bob_jax.paging.policies.ranked import EvictionRule, Use
from bob_jax.paging.policies.rules import LFU, DecayedCount, PerturbedLeader, Predictions
from bob_jax.paging.policies.weights import MultiplicativeWeights
from bob_jax.paging.policy import Cache, CachePolicy
from bob_jax.paging.predictors import noisy_next_uses, pleco, popu
from bob_jax.paging.problem import FREE, HIT
from bob_jax.paging.spec import Paging, simulate
from bob_jax.paging.subsets import log_partition, next_subset, sample_subset

__all__ = [
    "ARC",
    "FIFO",
    "FREE",
    "HIT",
    "LFU",
    "LIRS",
    "LRU",
    "S3FIFO",
    "SIEVE",
    "BlumBurch",
    "Cache",
    "CachePolicy",
    "DecayedCount",
    "EvictionRule",
    "FiatCombiner",
    "Guard",
    "Marking",
    "MultiplicativeWeights",
    "Paging",
    "PerturbedLeader",
    "Predictions",
    "PredictiveMarker",
    "Use",
    "WTinyLFU",
    "best_fixed",
    "bob",
    "log_partition",
    "next_subset",
    "noisy_next_uses",
    "offline_optimum",
    "paper",
    "paper_tuned",
    "pleco",
    "popu",
    "sample_subset",
    "simulate",
]
