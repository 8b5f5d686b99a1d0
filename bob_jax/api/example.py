"""A generated table to try things on."""

import numpy as np
import pandas as pd

from bob_jax.core.validate import check_count

SWITCH_COST = 150.0
SEASONS = {  # each region's mean price in four quarters
    "home": [40, 60, 60, 40],
    "north": [55, 35, 65, 60],
    "south": [55, 60, 35, 60],
    "coast": [50, 50, 50, 50],
}


def example_table(seed: int = 0) -> pd.DataFrame:
    """Generate a year of made-up hourly prices in four regions.

    The first region is the cheapest in the first and last quarters of the year, and is expensive in between.

    Args:
        seed: For the noise; a whole number of at least 0.

    Returns:
        A DataFrame [8760, 4] of prices in [0, 100], indexed by the hour from 1.

    Example:
        >>> table = example_table()
        >>> table.shape, list(table.columns)
        ((8760, 4), ['home', 'north', 'south', 'coast'])
    """
    check_count("seed", seed, least=0)
    hours = np.arange(8760)
    means = np.array(list(SEASONS.values())).T[hours * 4 // len(hours)]
    daily = 8 * np.sin(2 * np.pi * (hours[:, None] / 24 + np.arange(len(SEASONS)) / 12))
    prices = np.clip(means + daily + np.random.default_rng(seed).normal(0, 10, means.shape), 0, 100)
    return pd.DataFrame(prices.round(1), pd.Index(hours + 1, name="hour"), list(SEASONS))
