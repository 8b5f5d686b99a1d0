"""Values such as −999, which often stand for a missing value."""

import numpy as np
import pandas as pd

CODES = [sign * (10**digits - 1) for digits in range(2, 8) for sign in (-1, 1) if (sign, digits) != (1, 2)]
CODES += [code + np.sign(code) * nines for code in CODES for nines in (0.9, 0.99)]


def suspected_codes(values: np.ndarray, series: np.ndarray, codes: list[float]) -> np.ndarray:
    """Which `values` [rows, columns] are among the `codes`, and lie far from the other values of their `series` [rows].

    In a table of three rows or more, a positive code counts as a real value if its column holds nothing but codes.
    """
    is_code = np.isin(values, codes)
    is_code &= (~is_code & ~np.isnan(values)).any(0) | (len(is_code) < 3) | (values < 0)
    if not is_code.any():
        return is_code
    others = pd.DataFrame(np.where(is_code, np.nan, values))
    low = others.min(axis=1).groupby(series).transform("min").to_numpy()[:, None]
    high = others.max(axis=1).groupby(series).transform("max").to_numpy()[:, None]
    reach = high - low + 3 * np.maximum(np.abs(low), np.abs(high))
    is_odd = (low >= 0) | (is_code.sum() > 2)  # Then it is enough that a negative code lies below all others.
    return is_code & ((values < low - reach) | (values > high + reach) | (is_odd & (values < np.minimum(low, 0))))
