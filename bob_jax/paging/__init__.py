"""Paging: a cache of k unit-size pages pays 1 for each request that it does not hold."""

from bob_jax.paging.algorithms import bob, paper
from bob_jax.paging.marking import Marking
from bob_jax.paging.policy import Cache, CachePolicy
from bob_jax.paging.problem import FREE, HIT
from bob_jax.paging.queues import ARC, FIFO, LRU, S3FIFO, SIEVE
from bob_jax.paging.ranked import EvictionRule, Use
from bob_jax.paging.rules import LFU, DecayedCount, PerturbedLeader, Predictions
from bob_jax.paging.setting import Paging, simulate
from bob_jax.paging.subsets import log_partition, next_subset, sample_subset
from bob_jax.paging.weights import MultiplicativeWeights
from bob_jax.paging.yardsticks import best_fixed, offline_optimum

__all__ = [
    "ARC",
    "FIFO",
    "FREE",
    "HIT",
    "LFU",
    "LRU",
    "S3FIFO",
    "SIEVE",
    "Cache",
    "CachePolicy",
    "DecayedCount",
    "EvictionRule",
    "Marking",
    "MultiplicativeWeights",
    "Paging",
    "PerturbedLeader",
    "Predictions",
    "Use",
    "best_fixed",
    "bob",
    "log_partition",
    "next_subset",
    "offline_optimum",
    "paper",
    "sample_subset",
    "simulate",
]
