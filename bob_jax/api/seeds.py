"""From the user's seed to random keys."""

import jax
import numpy as np
from jax import Array

from bob_jax._xla import keys
from bob_jax._xla.programs import jit_once
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError

_MOST_SEEDS = 8
_WORK_OF_ALL_SEEDS = 10**6


def seed_key(seed: int, run: int = 0) -> Array:
    """Return the random key for run number `run`. A random algorithm's cost is averaged over several runs."""
    check_count("seed", seed, least=0)
    if seed >= 2**32:
        raise InputError(f"seed must be below 2^32, not {seed}")
    return keys.fold_in(jit_once(jax.random.key)(np.uint32(seed)), run)


def fork(key: Array) -> Array:
    """Derive a key for an algorithm's own random choices, so that they are independent of its baseline's."""
    return keys.fold_in(key, 0xB0B)


def default_seeds(seeds: int | None, work: float) -> int:
    """The number of runs: `seeds` if given, or else eight, and fewer once a run's `work` passes 125,000 requests."""
    if seeds is None:
        return int(np.clip(_WORK_OF_ALL_SEEDS // work, 1, _MOST_SEEDS))
    check_count("seeds", seeds)
    return seeds
