"""What a run returns: the figures of `outcomes`, with the ways to show them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from bob_jax.io.messages import FilePath
from bob_jax.report.outcomes import Comparison, Comparisons
from bob_jax.report.text import curve_text, result_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Comparison):
    """Several algorithms on one input, with the yardsticks. `result["bob"]` is that algorithm's `Outcome`."""

    def plot(self, path: FilePath | None = None) -> "Figure":
        """The running cost against the baseline's, and regret on intervals. Saved if `path` is given."""
        from bob_jax.report.plots import plot_result  # Matplotlib is slow to import.

        return plot_result(self, path)

    def __repr__(self) -> str:
        return result_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Comparisons):
    """Paging at several cache sizes. `curve[size]` is that size's `Result`."""

    results: dict[int, Result]

    def __getitem__(self, size: int) -> Result:
        return self.results[size]

    def plot(self, path: FilePath | None = None) -> "Figure":
        """The miss ratios against the cache size. Saved if `path` is given."""
        from bob_jax.report.plots import plot_curve

        return plot_curve(self, path)

    def __repr__(self) -> str:
        return curve_text(self)
