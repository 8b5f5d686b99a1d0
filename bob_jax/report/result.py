"""What a run returns: the figures of `outcomes`, with the ways to show them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from bob_jax.io.messages import FilePath
from bob_jax.report.outcomes import CurveData, ResultData
from bob_jax.report.text import curve_text, result_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultData):
    """Several algorithms on one input, as `run_experts` and its kin return them. Printing it gives the report.

    `result["bob"]` is that algorithm's outcome. It has the expected total `cost`, the `worst_excess` over the baseline
    and the `budget` for it, the worst `intervals`, and by round the `costs`, `moves`, `choices` and `path_costs`.
    Amounts are in the input's units.

    Args:
        problem: The problem's name, such as "experts" or "paging".
        rounds: The number of rounds, T.
        optimum: The least cost that hindsight allows; None where it is too costly to find.
        best_fixed: The cost of the best fixed choice in hindsight, or None.
        algorithms: Each algorithm's outcome, by name.
        settings: What the run used, such as the switching cost.
        notes: Remarks on the input and the run, which the report prints.
        inputs: A DataFrame with a row for each round: its time, and its request if it has one.
        references: The outcomes of baselines that only `to_frame` shows.

    Example:
        >>> from bob_jax import run_experts
        >>> result = run_experts({"coal": [9, 9, 9], "wind": [1, 1, 1]}, 4, algorithms="baseline")
        >>> result["baseline"].cost, result.optimum
        (27.0, 3.0)
    """

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the running cost against the baseline's, the weight on each option, and the regret on intervals.

        A panel is left out if the run has no options, or no positive regret.

        Args:
            path: A file to save the figure to, in the format that its suffix names.

        Returns:
            The Matplotlib figure.
        """
        from bob_jax.report.plots import plot_result  # Matplotlib is slow to import.

        return plot_result(self, path)

    def __repr__(self) -> str:
        return result_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Curve(CurveData):
    """Paging at several cache sizes. `curve[size]` is that size's `Result`.

    Args:
        results: Each cache size's `Result`.

    Example:
        >>> from bob_jax import run_paging
        >>> curve = run_paging(list("abcabcabc"), [2, 3], algorithms="lru")
        >>> curve[2]["lru"].cost, curve[3]["lru"].cost
        (9, 3)
    """

    results: dict[int, Result]

    def __getitem__(self, size: int) -> Result:
        return self.results[size]

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the miss ratios against the cache size.

        Args:
            path: A file to save the figure to, in the format that its suffix names.

        Returns:
            The Matplotlib figure.
        """
        from bob_jax.report.plots import plot_curve

        return plot_curve(self, path)

    def __repr__(self) -> str:
        return curve_text(self)
