"""`Live`: `bob` on experts or on a task system, one round at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bob_jax._xla.programs import cpu_by_default
from bob_jax.api.comparison import Path, labelled
from bob_jax.api.metrics import moves_between
from bob_jax.api.seeds import seed_key
from bob_jax.api.tables.accounts import Accounts
from bob_jax.api.tables.batches import time_frame
from bob_jax.api.tables.context import check_presence
from bob_jax.api.tables.rules import Rules, find_option
from bob_jax.api.tables.scale import Scale, check_direction, clipping_note
from bob_jax.core.learner import Learner
from bob_jax.core.validate import as_members, check_count, check_number, check_tolerance, holds_a_key
from bob_jax.errors import InputError
from bob_jax.io.grid import several
from bob_jax.io.messages import FilePath, counted, label, listing, quote
from bob_jax.io.tables.record import Table
from bob_jax.live.inputs import as_live_table, option_names
from bob_jax.live.live_run import LiveRun
from bob_jax.live.new_rows import InputOptions, TakenRows
from bob_jax.live.rows import Rows
from bob_jax.live.state_file import read_state
from bob_jax.live.table_snapshot import TableSnapshot
from bob_jax.live.table_totals import TableTotals
from bob_jax.live.totals import best_fixed
from bob_jax.report.outcomes import IN_EXPECTATION, ON_EVERY_RUN, Outcome, holds_with_clipping
from bob_jax.report.result import Result


def _check_problem(problem: str, *, distances: Any, batch: int) -> None:
    if problem not in ("experts", "mts"):
        raise InputError(f"the problem must be experts or mts, not {quote(problem)}; LiveBlend blends forecasts")
    if (problem == "experts" and distances is not None) or (problem == "mts" and batch != 1):
        raise InputError("only experts take a batch, and only a task system takes distances")


def _class_names(members: Sequence[Learner]) -> list[str]:
    """The class names of the user's learners. Apart from their arrays, the state file stores nothing else of them."""
    return [type(member).__name__ for member in members]


class Live(LiveRun):
    """Says what to choose, and takes each round's losses. Its choices are those of `run_experts` or `run_mts`.

    A loss outside `loss_range` is clipped for learning, charged in full, and counted in `clipped`. The guarantees
    are about the clipped losses.

    Args:
        options: Their names, or their number.
        switch_cost: What a change of option costs; None with `distances`.
        loss_range: The least and the greatest loss that a row can have.
        baseline: An option. For a task system also "work-function", which is the default there, "marking" or "tree".
        budget: How far `bob` may fall behind the baseline. By default 5 × (switching cost + a round's loss range).
        maximize: The values are rewards.
        seed: For the random path.
        problem: "experts", or "mts" if each round's losses are seen before the move.
        distances: For "mts", what each move costs [N, N].
        strict: Run `bob-strict`, which keeps the budget on the path that you follow.
        tolerance: Each round the budget grows by this share of the absolute value of what the baseline paid.
        batch: For "experts", make one choice for this many rows.
        absences: NaN, or a missing column, is an option that cannot be held in that round.
        members: Your own learners. Their state is saved too; pass them again to `load`.

    Example:
        >>> live = Live(["coal", "wind"], switch_cost=4, loss_range=(0, 10))
        >>> for _ in range(100):
        ...     _ = live.update({"coal": 9, "wind": 1})
        >>> live.choice, live.rounds
        ('wind', 100)
    """

    _kind = "table"
    _snapshot: TableSnapshot

    @cpu_by_default
    def __init__(
        self,
        options: int | Sequence[Any],
        switch_cost: float | None,
        loss_range: Sequence[float],
        *,
        baseline: str | int | None = None,
        budget: float | None = None,
        maximize: bool = False,
        seed: int = 0,
        problem: str = "experts",
        distances: Any = None,
        strict: bool = False,
        tolerance: float = 0.0,
        batch: int = 1,
        absences: bool = False,
        members: Sequence[Learner] = (),
    ) -> None:
        names = option_names(options)
        _check_problem(problem, distances=distances, batch=batch)
        if isinstance(baseline, Learner):
            raise InputError("a live baseline is an option or a name; pass your own learners as members")
        check_count("the batch", batch)
        check_number("the budget", budget or 0)
        check_tolerance(tolerance)
        moves, _ = moves_between(names, switch_cost, distances, repair=False)
        has_matrix = np.ndim(moves) > 0
        row_scale = Scale.declared(loss_range, maximize)
        scale = row_scale.for_batches(batch)
        own_members = as_members(members)
        rules = Rules(
            problem=problem,
            names=names,
            switch_cost=moves,
            scale=scale,
            baseline=baseline,
            budget=scale.budget(budget, moves),
            tolerance=float(tolerance),
            members=own_members,
            absences=bool(absences),
        )
        self._columns = names
        self._rules = rules
        self._settings = {
            "options": list(names),
            "switch_cost": None if has_matrix else moves,
            "loss_range": [row_scale.low, row_scale.high],
            "baseline": rules.baseline_name,
            "budget": rules.budget,
            "maximize": bool(maximize),
            "seed": int(seed),
            "problem": problem,
            "distances": moves.tolist() if has_matrix else None,
            "strict": bool(strict),
            "tolerance": rules.tolerance,
            "batch": int(batch),
            "absences": rules.absences,
            "members": _class_names(own_members),
            "truth": None,  # for the command line: the column and the error that the losses are made from
        }
        opening = TableTotals.opening(rules, seed_key(seed), strict)
        no_rows = Rows.empty(len(names))
        self._snapshot = TableSnapshot(int(batch), opening, opening, waiting=TakenRows(no_rows), played=no_rows)

    @property
    def choice(self) -> str:
        """The option to hold in the coming round; for a task system, in the round that `update` last brought."""
        return self._columns[self._snapshot.current.holding.option]

    @property
    def weights(self) -> pd.Series:
        """The distribution that `choice` is drawn from. Splitting a load this way has the guarantees on every run."""
        return pd.Series(self._snapshot.current.holding.weights, list(self._columns))

    @property
    def clipped(self) -> int:
        """How many losses have been outside the range."""
        return self._totals["clipped"]

    @cpu_by_default
    def expect(self, absent: Sequence[Any]) -> str:
        """Say which options the coming round lacks. By default it is taken to lack those that the last one did.

        Args:
            absent: Their names. They are not saved: the next `update` is charged for those that really were absent.

        Returns:
            The `choice` for that round. `weights` follow it too.
        """
        if not self._rules.absences or self._rules.problem != "experts":
            raise InputError(
                "only experts that were begun with absent options (in Python, absences=True) take --absent"
            )
        positions = [find_option(self._columns, name) for name in several(absent, self._columns) if name != ""]
        row = np.zeros(len(self._columns))
        row[positions] = np.nan
        check_presence(Table(row[None], self._columns), self._rules.option)
        expecting = self._snapshot.current.expecting(present=~np.isnan(row))
        self._snapshot = self._snapshot._replace(current=expecting)
        return self.choice

    def update(
        self,
        losses: Any,
        *,
        append: bool = False,
        fill: str | None = None,
        date_order: str | None = None,
        missing: Any = None,
    ) -> str:
        """Take the losses of one row or of several. Bad input or an interruption changes nothing.

        Args:
            losses: One row, as a sequence, dict or Series; or several, as an array or a table. If a table has times,
                only rows later than the last one seen are counted.
            append: Count every row, whatever its time.
            fill: "previous" gives an empty cell the value of the row before, which may be that of an earlier update.
            date_order: "dmy" or "mdy", for dates such as 01/02/2024.
            missing: A code such as −999 that stands for no value, or a list of them; "none" if there is none.

        Returns:
            The new `choice`.
        """
        if fill not in (None, "previous") or (fill and self._rules.absences):
            raise InputError("fill can only be 'previous', and not if options may be absent")
        fill_down = fill is not None
        gaps = self._rules.absences or fill_down
        table = as_live_table(losses, self._columns, gaps=gaps, date_order=date_order, missing=missing)
        check_direction(table, self._settings["maximize"])
        self._take_in(table, InputOptions(append=append, fill_down=fill_down))
        return self.choice

    def result(self) -> Result:
        """Totals since the first round, and the rounds that the last `update` brought.

        Returns:
            A report to print or to write.
        """
        snapshot = self._snapshot
        table = snapshot.new_rounds()
        new_rounds = len(table.values)
        settings = {
            **self._rules.shown(snapshot.time_name),
            "batch": snapshot.batch,
            "new_rounds": new_rounds,
            "revised_rows": snapshot.waiting.num_revised,
            "late_rows": snapshot.waiting.num_late,
            "clipped": self.clipped,
            "next_choice": self.choice,
            "weights": self.weights.to_dict(),
        }
        return Result(
            problem=self._rules.problem,
            rounds=self.rounds,
            optimum=float(self._totals["work"].min()),
            best_fixed=best_fixed(self._totals["columns"]),
            algorithms=self._outcomes(),
            settings=settings,
            notes=self._notes(new_rounds),
            inputs=time_frame(table, self.rounds - new_rounds),
        )

    def _outcome(self, cost: float, paths: list[Path], accounts: Accounts | None) -> Outcome:
        """Build an outcome with the total `cost`, whose rounds are the new ones in the consecutive `paths`."""
        is_random = accounts is not None and holds_a_key(accounts.run.algorithm)

        def joined(parts: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([np.zeros(0, int), *parts])[self._snapshot.num_replayed :]

        return Outcome(
            cost=cost,
            costs=joined([path.costs for path in paths]),
            choices=labelled(joined([path.choices for path in paths]), self._columns),
            path_costs=joined([path.path_costs for path in paths]),
            moves=joined([path.costs * 0 if path.moves is None else path.moves for path in paths]),
            seeds=int(is_random),
            standard_error=0.0,  # The cost is that of the one run that is followed.
        )

    def _outcomes(self) -> dict[str, Outcome]:
        """The baseline's outcome and ours, with the rounds that the last update brought."""
        totals = self._totals
        records = self._snapshot.records
        current = self._snapshot.current
        baseline = self._outcome(totals["baseline_cost"], [paid.baseline for paid in records], current.theirs)
        ours = replace(
            self._outcome(totals["cost"], [paid.ours for paid in records], current.ours),
            budget=self._rules.budget,
            tolerance=self._rules.tolerance,
            holds=holds_with_clipping(ON_EVERY_RUN if self._settings["strict"] else IN_EXPECTATION, self.clipped),
            next_choice=self.choice,
            worst_excess=totals["worst_excess"],
            path_worst_excess=totals["path_worst_excess"],
        )
        return {"baseline": baseline, self._algorithm: ours}

    def _notes(self, new_rounds: int) -> tuple[str, ...]:
        notes = [*self._snapshot.waiting.notes, f"Took in {counted(new_rounds, 'new round')}."]
        batch = self._snapshot.batch
        rows_in_batch = len(self._snapshot.waiting.rows) % batch
        if rows_in_batch:
            notes.append(f"The current batch has {rows_in_batch:,} of its {batch:,} rows; it counts once it is whole.")
        if 1 < new_rounds < self.rounds and self._rules.problem == "experts":
            notes.append(
                "These figures assume a new choice before each round. If you held one choice through all of them, "
                "you paid more or less: use --batch."
            )
        if self._totals["path_from"]:
            notes.append(f"The excess on one path counts from round {self._totals['path_from'] + 1:,}.")
        if self.clipped:
            notes.append(clipping_note(self.clipped))
        return tuple(notes)

    @classmethod
    def load(cls, path: FilePath, *, members: Sequence[Learner] = ()) -> "Live":
        """Open a state that `save` or `--state` wrote, with this release or an earlier one.

        Args:
            path: The file.
            members: The same learners as when it was made.

        Returns:
            A `Live` that continues from the saved state.
        """
        state = read_state(path, cls._kind)
        settings = dict(state["settings"])
        truth = settings.pop("truth", None)
        made_with = settings.pop("members", [])
        if made_with != _class_names(as_members(members)):
            raise InputError(f"{label(path)}: made with the members [{listing(made_with)}]; pass the same to Live.load")
        live = cls._from_state(state, arguments=settings | {"members": members}, path=path)
        live._settings["truth"] = truth
        return live
