"""Drawing one path through recorded weights.

It is the coupling that `Sampled` draws from, in bulk on the host: that costs no compile time, and a saved state does
not depend on JAX's random numbers.
"""

import numpy as np

NOT_STARTED = -1


def coins(seed: list[int], first: int, count: int) -> np.ndarray:
    """One uniform number for each round from `first` on."""
    return (np.random.PCG64(seed).advance(first).random_raw(count) >> 11) * 2.0**-53


def _quantile(uniform: float, weights: np.ndarray) -> int:
    totals = np.cumsum(weights)
    return int(np.searchsorted(totals, min(uniform, 1 - 2.0**-53) * totals[-1], "right"))


def draw_path(weights: np.ndarray, uniforms: np.ndarray, index: int) -> np.ndarray:
    """Where a path goes [T] through `weights` [T + 1, M] if it stands on `index` in the first row."""
    change, path, t = np.diff(weights, axis=0), np.empty(len(uniforms), int), 0
    leaves = (uniforms[:, None] * weights[:-1] < -change) & (change.max(1, keepdims=True) > 0)
    leaves = np.ascontiguousarray(np.pad(leaves, ((0, 1), (0, 0)), constant_values=True).T)
    if index == NOT_STARTED:
        path[0] = index = _quantile(uniforms[0], weights[1])
        t = 1
    while t < len(path):
        switch = t + int(leaves[index, t:].argmax())
        path[t:switch] = index
        if switch < len(path):  # Given that it says to leave, the coin is still uniform, so it also says where to.
            rest = uniforms[switch] * weights[switch, index] / -change[switch, index]
            path[switch] = index = _quantile(rest, np.maximum(change[switch], 0))
        t = switch + 1
    return path
