"""The paper's Figure 1: g for τ = 10,000 and Z = 1e-8, as defined and as plotted there. Nothing in it is random."""

import jax
import numpy as np
import pandas as pd

from bob_jax.combiners import gate_weight
from bob_jax.report.plots import COLOURS
from experiments import common

TIMESCALE, LEAK = 1e4, 1e-8


def main(options):
    x = np.arange(1000.0, 1705, 5)
    printed = np.minimum(np.sqrt(TIMESCALE / 8) * LEAK * np.exp(x**2 / (16 * TIMESCALE)), 1)
    frame = pd.DataFrame({"x": x, "g": jax.vmap(lambda x: gate_weight(x, TIMESCALE, LEAK))(x), "printed": printed})
    figure, (axes,) = common.panels(1, 5.6)
    axes.plot(x, frame["g"], color=COLOURS[0], label="g as defined")
    axes.plot(x, printed, "--", color=COLOURS[1], label="as plotted in the paper, without erf")
    axes.set(xlabel="x, the discounted lead of expert 1 (loss / √D)", ylabel="weight on expert 1")
    common.save(options, "figure1", figure, frame, frame[::20])


if __name__ == "__main__":
    main(common.arguments(__doc__))
