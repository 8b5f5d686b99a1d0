"""Online decisions with the best of both worlds: within a budget of a baseline, and low regret on every interval.

A *learner* makes a choice in every round. `run` plays one learner on one input, and `experiment` plays a grid of
learners, inputs and seeds. Subclass `Learner` or `Problem` to bring your own. `run_experts`, `run_mts`, `run_blend`,
`run_paging` and `run_kserver` take a file or a table, and return a report.

Example:
    >>> import numpy as np
    >>> import bob_jax
    >>> losses = np.tile([0.9, 0.1], (1000, 1))  # The baseline, option 0, pays 900.
    >>> bob_jax.run(bob_jax.experts.bob(switch_cost=1.0), losses, 1.0).total.item() < 110
    True
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line answers `--help` without importing JAX.
_HOMES = {
    "Budget": "core.learner",
    "Constant": "core.learner",
    "Curve": "report.result",
    "InputError": "errors",
    "Learner": "core.learner",
    "Live": "live.table",
    "LiveBlend": "live.blend",
    "Lookahead": "core.learner",
    "Policy": "core.learner",
    "Problem": "core.problem",
    "Result": "report.result",
    "Sampled": "core.coupling",
    "bob": "general.algorithms",
    "checked_run": "analysis.checked",
    "example_table": "api.example",
    "experiment": "experimentation.grid",
    "inside": "experimentation.inside",
    "paper": "general.ladders",
    "paper_tuned": "general.ladders",
    "plot_means": "experimentation.plots",
    "read_table": "io.tables.table",
    "read_trace": "io.traces.trace",
    "tabulate_means": "experimentation.means",
    "run": "core.runner",
    "run_blend": "api.forecasts.runs",
    "run_experts": "api.tables.runs",
    "run_kserver": "api.kserver",
    "run_mts": "api.tables.runs",
    "run_paging": "api.paging",
    "stack": "core.sweeps",
    "start": "core.runner",
    "static": "core.module",
    "step": "core.runner",
    "stream": "core.runner",
    "sweep": "core.sweeps",
}
_PACKAGES = ("analysis", "blend", "combiners", "convex", "environments", "experts", "kserver", "lists", "mts", "paging")
__all__ = [*_HOMES, *_PACKAGES]

if TYPE_CHECKING:  # `convex` and `lists` are left out, since they import from here as a user does.
    from bob_jax import analysis, blend, combiners, environments, experts, kserver, mts, paging
    from bob_jax.analysis.checked import checked_run
    from bob_jax.api.example import example_table
    from bob_jax.api.forecasts.runs import run_blend
    from bob_jax.api.kserver import run_kserver
    from bob_jax.api.paging import run_paging
    from bob_jax.api.tables.runs import run_experts, run_mts
    from bob_jax.core.coupling import Sampled
    from bob_jax.core.learner import Budget, Constant, Learner, Lookahead, Policy
    from bob_jax.core.module import static
    from bob_jax.core.problem import Problem
    from bob_jax.core.runner import run, start, step, stream
    from bob_jax.core.sweeps import stack, sweep
    from bob_jax.errors import InputError
    from bob_jax.experimentation.grid import experiment
    from bob_jax.experimentation.inside import inside
    from bob_jax.experimentation.means import tabulate_means
    from bob_jax.experimentation.plots import plot_means
    from bob_jax.general.algorithms import bob
    from bob_jax.general.ladders import paper, paper_tuned
    from bob_jax.io.tables.table import read_table
    from bob_jax.io.traces.trace import read_trace
    from bob_jax.live.blend import LiveBlend
    from bob_jax.live.table import Live
    from bob_jax.report.result import Curve, Result
else:

    def __getattr__(name: str) -> Any:
        if name in _PACKAGES:
            return import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)
