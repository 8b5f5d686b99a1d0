"""The numerical results of a run, from which the text report and the plots are made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.analysis.intervals import Interval
from bob_jax.errors import worded

IN_EXPECTATION = "in expectation"
ON_EVERY_RUN = "on every run"
FOR_CLIPPED = ", for the clipped losses"
_JSON_FIELDS = (
    "cost",
    "seeds",
    "standard_error",
    "budget",
    "worst_excess",
    "holds",
    "next_choice",
    "tolerance",
    "path_worst_excess",
    "chance_over_budget",
    "next_forecasts",
    "worst_series",
)


def holds_with_clipping(holds: str, clipped: int) -> str:
    """The sense in which a guarantee `holds`, given the number of losses that were `clipped`."""
    return holds + FOR_CLIPPED if clipped else holds


@dataclass(frozen=True, eq=False)
class Outcome:
    """How one algorithm did, in the input's units. Rewards count as negative costs."""

    cost: float  # the expected total, moves included
    costs: np.ndarray = field(repr=False)  # [T], expected
    choices: pd.Categorical = field(repr=False)  # [T], on one sampled path
    path_costs: np.ndarray = field(repr=False)  # [T], on that path
    seeds: int = 0  # how many runs `cost` is the mean of; 0 if it is exact
    standard_error: float | None = None
    worst_excess: float | None = None  # over the baseline, on any prefix
    budget: float | None = None  # proved for `worst_excess`
    holds: str | None = None  # in which sense the budget and the bounds hold
    intervals: list[Interval] = field(default_factory=list, repr=False)
    next_choice: Any = None
    tolerance: float | None = None  # the budget grows by this share of the baseline's absolute costs
    path_worst_excess: float | None = None  # as `worst_excess`, between the two sampled paths
    chance_over_budget: float | None = None  # the share of many paths that pass the budget at some time
    moves: np.ndarray | None = field(default=None, repr=False)  # [T], the expected moves within `costs`
    forecasts: np.ndarray | None = field(default=None, repr=False)  # [T], of a blend
    weights: pd.DataFrame | None = field(default=None, repr=False)  # [T, N], of a blend
    next_forecasts: list[float] | None = None  # for the last rows, which have no truth yet
    worst_series: dict[str, Any] | None = None  # of many: its name as `series`, its `worst_excess` and its `budget`

    def to_dict(self) -> dict[str, Any]:
        found = {key: getattr(self, key) for key in _JSON_FIELDS if getattr(self, key) is not None}
        return found | {"intervals": [interval._asdict() for interval in self.intervals]}


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The outcomes of several algorithms on one input, with the offline optimum and the best fixed choice's cost."""

    problem: str
    rounds: int
    optimum: float | None  # None where it is too costly to find
    best_fixed: float | None
    algorithms: dict[str, Outcome]
    settings: dict[str, Any]
    notes: tuple[str, ...]
    inputs: pd.DataFrame  # a row for each round: its time, and its request if it has one
    references: dict[str, Outcome] = field(default_factory=dict)  # baselines that only `to_frame` shows

    def __post_init__(self) -> None:
        vars(self)["notes"] = tuple(map(worded, self.notes))

    def __getitem__(self, name: str) -> Outcome:
        return self.algorithms[name]

    @property
    def sign(self) -> int:
        """−1 if the input held rewards, and otherwise 1."""
        return -1 if self.settings.get("maximize") else 1

    @property
    def measure(self) -> str:
        """What the report calls the amounts."""
        if self.sign < 0:
            return "reward"
        return {"paging": "misses", "kserver": "distance", "blend": "loss"}.get(self.problem, "cost")

    @property
    def _bob(self) -> Outcome | None:
        """The outcome of `bob` or else of `bob-strict`, if either ran."""
        return self.algorithms.get("bob") or self.algorithms.get("bob-strict")

    def _title(self, name: str) -> str:
        """What the report and the plots call the algorithm with this `name`."""
        return f"baseline ({self.settings['baseline']})" if name == "baseline" else name

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns:
            Plain values, under the keys that docs/cli.md lists.
        """
        return {
            "problem": self.problem,
            "rounds": self.rounds,
            "optimum": self.optimum,
            "best_fixed": self.best_fixed,
            "algorithms": {name: outcome.to_dict() for name, outcome in self.algorithms.items()},
            **self.settings,
            "notes": list(self.notes),
        }

    def to_frame(self) -> pd.DataFrame:
        """What `--output` writes. A row's choice is the one that pays that row's loss.

        Returns:
            A row for each round, with each algorithm's choice and cost.
        """
        if self.problem == "blend":
            return self._blend_frame()
        choice = {"paging": "evicted", "kserver": "from"}.get(self.problem, "choice")
        amount = "reward" if self.sign < 0 else "cost"
        every = self.algorithms | self.references
        columns = {}
        for name, outcome in every.items():  # Adding 0 turns −0 into 0.
            columns[f"{name}_{choice}"] = outcome.choices
            columns[f"{name}_{amount}"] = self.sign * outcome.path_costs + 0
            columns[f"{name}_expected_{amount}"] = self.sign * outcome.costs + 0
        for name, outcome in every.items():  # These come last, so that the other columns keep their places.
            columns[f"{name}_expected_move"] = (
                np.zeros(len(outcome.costs), np.int8) if outcome.moves is None else outcome.moves
            )
        return pd.concat([self.inputs, pd.DataFrame(columns, index=self.inputs.index)], axis=1)

    def _blend_frame(self) -> pd.DataFrame:
        every = self.algorithms | self.references
        scored = self.inputs.iloc[:, -1].notna()  # The last input is the truth.
        parts = [
            pd.DataFrame({f"{name}_forecast": each.forecasts, f"{name}_loss": np.where(scored, each.costs, np.nan)})
            for name, each in every.items()
        ]
        for name, each in every.items():
            if name != "baseline" and each.weights is not None:
                parts.append(each.weights.add_prefix(f"{name}_weight_"))
        return pd.concat([self.inputs, *parts], axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class CurveData:
    """Paging at several cache sizes."""

    results: Mapping[int, ResultData]

    @property
    def _first(self) -> ResultData:
        """The result for the first size. All sizes share its trace and its baseline."""
        return next(iter(self.results.values()))

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns:
            Plain values; `curve` holds the result for each size.
        """
        curve = [each.to_dict() for each in self.results.values()]
        return {"problem": "paging", "rounds": self._first.rounds, "curve": curve}

    def to_frame(self) -> pd.DataFrame:
        """What `--output` writes.

        Returns:
            The miss ratio of each algorithm and of the optimum, a row for each size.
        """
        misses = pd.DataFrame(
            {name: outcome.cost for name, outcome in each.algorithms.items()} | {"optimum": each.optimum}
            for each in self.results.values()
        )
        ratios = misses / self._first.rounds
        ratios.insert(0, "cache_size", list(self.results))
        return ratios
