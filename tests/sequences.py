"""Inputs that many tests share."""

import numpy as np


def regimes(seed, rounds, options, pieces=4, noise=0.3):
    """Losses in [0, 1] whose best option changes `pieces` times. Option 0 starts as the worst."""
    rng = np.random.default_rng(seed)
    best = (1 + np.arange(rounds) * pieces // rounds) % options
    means = np.where(np.arange(options) == best[:, None], 0.0, 1.0)
    return (1 - noise) * means + noise * rng.random((rounds, options))


def hostile(seed, rounds, options):
    """Losses of 0 or 1 that hold for a random time, on a random scale."""
    rng = np.random.default_rng(seed)
    holds = rng.geometric(2.0 ** -rng.uniform(0, np.log2(rounds)), rounds).clip(max=rounds)
    piece = np.searchsorted(np.cumsum(holds), np.arange(rounds), side="right")
    return rng.integers(0, 2, (rounds, options))[piece].astype(float)


def random_metric(seed, points):
    coordinates = np.random.default_rng(seed).random((points, 2))
    return np.abs(coordinates[:, None] - coordinates).sum(-1)


def zipf(seed, rounds, pages, exponent=0.9):
    weights = np.arange(1, pages + 1) ** -exponent
    return np.random.default_rng(seed).choice(pages, rounds, p=weights / weights.sum())


def worst_stretch(terms):
    """The largest sum over any interval."""
    totals = np.append(0, np.cumsum(np.asarray(terms, float)))
    return (totals - np.minimum.accumulate(totals)).max()


def worst_prefix(terms):
    return np.cumsum(np.asarray(terms, float)).max()


def two_phase_coin(seed, rounds, turn, before, after):
    """Two options, one of which wins each round: option 1 with the chance `before` until round `turn`, then `after`."""
    wins = np.random.default_rng(seed).random(rounds) < np.where(np.arange(rounds) < turn, before, after)
    return np.stack([wins, ~wins], 1).astype(float)
