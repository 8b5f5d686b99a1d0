"""`run_experts` and `run_mts`: a table of losses in any units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from bob_jax._xla.programs import cpu_by_default
from bob_jax.api.comparison import Comparison, Path, compare
from bob_jax.api.metrics import moves_between
from bob_jax.api.names import Algorithms, choose
from bob_jax.api.request import Request
from bob_jax.api.seeds import default_seeds, seed_key
from bob_jax.api.tables.accounts import Accounts, fixed_path, rounds_in_a_block
from bob_jax.api.tables.batches import batch_notes, in_batches, short_batch_notes, time_frame
from bob_jax.api.tables.context import (
    TableContext,
    check_presence,
    is_rolling,
    matched_predictions,
    prediction_notes,
    rolling_predictions,
    window_for,
)
from bob_jax.api.tables.guarantees import TableGuarantees
from bob_jax.api.tables.rules import Rules
from bob_jax.api.tables.sampled_paths import SampledPaths
from bob_jax.api.tables.scale import (
    Scale,
    check_direction,
    check_magnitude,
    clipping_note,
    outlier_notes,
    range_note,
)
from bob_jax.core.learner import Learner
from bob_jax.core.validate import check_count, check_learner, check_number
from bob_jax.errors import InputError
from bob_jax.io.messages import counted, quote
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.table import as_table, refuse_codes
from bob_jax.report.result import Result


@dataclass(frozen=True, kw_only=True)
class _Request(Request):
    """The keywords that `run_experts` and `run_mts` share."""

    loss_range: Sequence[float] | None
    clip: bool
    maximize: bool
    predictions: Any
    window: int | None
    batch: int = 1


def _check(table: Table, asked: _Request) -> None:
    """Refuse the tables and settings that are wrong on their face, before any work is done."""
    check_magnitude(table)
    check_direction(table, asked.maximize)
    check_count("the batch", asked.batch)
    if (asked.predictions is None) != (asked.window is None):
        raise InputError("--predictions and --window go together: say how many rounds ahead the predictions are known")
    check_count("the window", 1 if asked.window is None else asked.window)
    if asked.loss_range is None:
        if asked.clip:
            raise InputError("--clip needs --loss-range")
        return refuse_codes(table)
    scale = Scale.declared(asked.loss_range, asked.maximize)
    refuse_codes(table, expected=scale[:2])
    if not asked.clip and scale.outside(np.array(table.extremes)).any():
        raise InputError(
            f"{table.place(scale.outside(table.values))} is outside the loss range {scale.low:g} to {scale.high:g}; "
            "widen the range, or pass --clip"
        )


def _remarks(table: Table, rows: int, asked: _Request) -> tuple[str, ...]:
    notes = table.notes
    if len(table.names) == 1:
        notes += (
            f"There is only one option, {quote(table.names[0])}, so there is nothing to choose and every algorithm "
            "costs the same. If the rows hold several options, name them with --option-column.",
        )
    if table.holds_errors:
        notes += (
            f"These figures assume that each truth is known before the next {'row' if asked.batch == 1 else 'batch'}, "
            "and pick one forecast at a time. A blend mixes forecasts, and takes --batch and --delay.",
        )
    if asked.batch > 1:
        notes += (f"A round is one choice for {asked.batch:,} of the {rows:,} rows, and its loss is their sum.",)
    if asked.window:
        notes += (f"bob's planners see the predictions for {counted(asked.window, 'round')}, from the coming one on.",)
    if table.has_absences:
        notes += (
            "Regret is to the options that are present throughout an interval. Only bob and bob-strict "
            "have proofs for this. Any next choice assumes that the last round's options stay.",
        )
    return notes


def _scale(table: Table, rows: int, asked: _Request) -> Scale:
    """The range of a round's loss. The rounds of `table` are batches, which hold `rows` rows in all."""
    if asked.loss_range is None:
        return Scale(*table.extremes, sign=-1 if asked.maximize else 1)
    last_batch = rows % asked.batch or asked.batch
    return Scale.declared(asked.loss_range, asked.maximize).for_batches(asked.batch, last_batch)


def _context(given: Table, table: Table, rules: Rules, asked: _Request) -> tuple[TableContext, tuple[str, ...]]:
    """Return what is known before each round of `table`, and notes on the predictions.

    `given` is the same table before its rows were summed into batches.
    """
    present = ~np.isnan(table.values) if table.has_absences else None
    if not asked.window:
        return TableContext(present), ()
    rounds = len(table.values)
    awaited = rounds if rules.problem == "experts" else 0
    if is_rolling(asked.predictions):
        rolling = rolling_predictions(asked.predictions, table, asked.window)
        one_round_on = np.concatenate([rolling[-1:, 1:], rolling[-1:, -1:]], axis=1)  # for the next choice
        losses = rules.scale.learner_losses(np.concatenate([rolling, one_round_on]))
        return TableContext(present, losses), prediction_notes(rolling, rules.scale, awaited)
    matched = matched_predictions(asked.predictions, given, ahead=asked.window * asked.batch)
    predicted = in_batches(matched, asked.batch).values
    notes = matched.notes + prediction_notes(predicted, rules.scale, awaited)
    return TableContext(present, rules.scale.learner_losses(predicted), window=min(asked.window, rounds)), notes


@dataclass(frozen=True, kw_only=True)
class _Player:
    """Runs one learner on the table."""

    table: Table
    rules: Rules
    context: TableContext
    names: dict[str, str | None]  # of the algorithms, by label
    progress: bool

    def _sampled_paths(self, accounts: Accounts, key: Array) -> SampledPaths:
        """Set up sampled paths whose allowance in each round is the baseline's cost plus the tolerance on it."""
        theirs = self.play(self.rules.base(key), key, label="baseline").costs
        earned = self.rules.tolerance * np.abs(theirs + self.rules.scale.level)
        return SampledPaths(accounts.seed, self.rules.switch_cost, allowed=theirs + earned)

    def play(self, learner: Learner, key: Array, label: str) -> Path:
        table = self.table
        rules = self.rules
        has_next_choice = rules.problem == "experts"
        check_learner(learner)
        option = rules.constant_option(learner)
        if option is not None and not np.isnan(table.values[:, option]).any():
            path = fixed_path(rules.scale.losses_above_level(table.values), option)
            return path._replace(next_choice=table.names[option]) if has_next_choice else path
        if learner.lookahead and rules.problem == "experts":
            raise InputError(f"{quote(label)} sees the loss before it moves; use run_mts")
        name = self.names.get(label)
        if name not in ("bob", "bob-strict"):  # These heed absences member by member.
            learner = rules.heeding_absences(learner)
        accounts = Accounts.opening(learner, key, rules, self.context.of_round(0))
        sampled = self._sampled_paths(accounts, key) if name == "bob" else None
        accounts, path = accounts.after(
            table.values, self.context, progress_label=label if self.progress else None, sampled_paths=sampled
        )
        if sampled is not None:
            path = path._replace(chance_over_budget=sampled.share_over(rules.budget))
        if has_next_choice:
            coming = accounts.coming(self.context.of_round(accounts.rounds))
            path = path._replace(next_choice=table.names[coming.option])
        return path


def _report(problem: str, given: Table, switch_cost: Any, asked: _Request) -> Result:
    if given.keys is not None:
        raise InputError("series and issue times are for blends; keep one series with where=")
    rows = len(given.values)
    table = in_batches(given, asked.batch)
    rounds, num_options = table.values.shape
    scale = _scale(table, rows, asked)
    clipped = int(scale.outside(table.values).sum()) if asked.clip else 0
    rules = Rules(
        problem=problem,
        names=table.names,
        switch_cost=switch_cost,
        scale=scale,
        baseline=asked.baseline,
        budget=scale.budget(asked.budget, switch_cost),
        tolerance=asked.tolerance,
        members=asked.members,
        absences=table.has_absences,
        planning=asked.window is not None,
    )
    if table.has_absences:
        check_presence(table, rules.option)
    context, context_notes = _context(given, table, rules, asked)
    makers = rules.makers(rounds)
    names = {label: chosen.name for label, chosen in choose(asked.algorithms, makers).items()}
    guarantees = TableGuarantees(table.values, rules, clipped=clipped > 0)
    comparison = Comparison(
        makers=makers,
        promises=guarantees.promises(seed_key(asked.seed)),
        play=_Player(table=table, rules=rules, context=context, names=names, progress=asked.progress).play,
        windows=lambda: guarantees.windows,
        choice_labels=table.names,
        chunks=-(-rounds // rounds_in_a_block(num_options)),
        level=scale.level,
    )
    outcomes = compare(comparison, asked.algorithms, seed=asked.seed, seeds=default_seeds(asked.seeds, rounds))

    notes = [*_remarks(table, rows, asked), *batch_notes(given, asked.batch), *context_notes]
    if clipped:
        notes.append(clipping_note(clipped))
    if short_batch := short_batch_notes(table, rows % asked.batch, scale):
        notes += short_batch
    elif asked.loss_range is None:
        notes += [range_note(scale), *outlier_notes(table, *guarantees.extremes, asked.batch)]
    settings = rules.shown(table.time_name) | {"batch": int(asked.batch), "window": asked.window, "clipped": clipped}
    return Result(
        problem=problem,
        rounds=rounds,
        optimum=guarantees.optimum(),
        best_fixed=guarantees.best_fixed(),
        settings=settings,
        notes=tuple(notes),
        inputs=time_frame(table),
        **outcomes._asdict(),
    )


@cpu_by_default
def run_experts(
    table: Any,
    switch_cost: float,
    *,
    baseline: str | int | Learner | None = None,
    budget: float | None = None,
    tolerance: float = 0.0,
    loss_range: Sequence[float] | None = None,
    clip: bool = False,
    maximize: bool = False,
    batch: int = 1,
    predictions: Any = None,
    window: int | None = None,
    algorithms: Algorithms = None,
    members: Sequence[Learner] = (),
    seed: int = 0,
    seeds: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> Result:
    """Compare algorithms that choose an option, and then see what every option would have cost.

    Args:
        table: Losses [T, N] in any units: an array, a pandas, Arrow or Polars table, or what `read_table` returns.
        switch_cost: What a change of option costs, in the table's units.
        baseline: A column, by name or by position from 0, or a learner. By default the first column.
        budget: How far `bob` may fall behind the baseline. By default 5 × (switching cost + loss range).
        tolerance: Each round the budget grows by this share of the absolute value of what the baseline paid.
        loss_range: The least and the greatest value that a cell can have. By default the table's own.
        clip: Learn from values outside `loss_range` as if they lay on its edge, instead of refusing them.
        maximize: The table holds rewards.
        batch: Make one choice for this many rows. A round is then a batch.
        predictions: A table whose row t is a forecast of row t. It may go on for `window` rounds past the end. Or
            rolling forecasts [T, H, N], whose entry [t, h] is the forecast of round t + h that is made before round t.
        window: How many rounds before a round ends its forecast is known: 1 is just before it begins. For rolling
            forecasts it is H by default.
        algorithms: Names, or a mapping from your labels to names or learners. By default baseline, paper and bob.
        members: Your own learners, which `bob` follows when they do well. All learners see losses scaled to [0, 1].
        seed: For all random choices.
        seeds: How many runs to average where the mean is not exact. By default 8, and fewer on long inputs.
        progress: Show a bar on a terminal.
        **reading: The keywords of `read_table` that give columns their roles, such as `columns`, `truth` and `fill`.

    Returns:
        Each algorithm's costs and guarantees, and the yardsticks. Print it for the report.

    Example:
        >>> result = run_experts({"coal": [9.0] * 500, "wind": [1.0] * 500}, 4, algorithms="bob")
        >>> result["bob"].cost < 600, result["bob"].next_choice
        (True, 'wind')
    """
    check_number("the switching cost", switch_cost)
    window = window_for(predictions, window)
    asked = _Request.of(locals())
    checked = as_table(table, **reading)
    _check(checked, asked)
    return _report("experts", checked, float(switch_cost), asked)


@cpu_by_default
def run_mts(
    table: Any,
    switch_cost: float | None = None,
    *,
    distances: Any = None,
    repair: bool = False,
    baseline: str | int | Learner | None = None,
    budget: float | None = None,
    tolerance: float = 0.0,
    loss_range: Sequence[float] | None = None,
    clip: bool = False,
    maximize: bool = False,
    predictions: Any = None,
    window: int | None = None,
    algorithms: Algorithms = None,
    members: Sequence[Learner] = (),
    seed: int = 0,
    seeds: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> Result:
    """Compare algorithms for a metrical task system: each round's losses are seen first, and then comes the move.

    Args:
        table: Losses [T, N], as for `run_experts`.
        switch_cost: What any move costs, in the table's units.
        distances: Instead, what each move costs [N, N]. A DataFrame is matched by name, and an array by position.
        repair: Make a metric of `distances` that were measured.
        baseline: "work-function" (the default), "marking", "tree", a column, or a learner.
        budget: As for `run_experts`, with the largest distance as the switching cost.
        tolerance: As for `run_experts`.
        loss_range: As for `run_experts`.
        clip: As for `run_experts`.
        maximize: As for `run_experts`.
        predictions: As for `run_experts`.
        window: As for `run_experts`. The first round of a window is seen anyway.
        algorithms: As for `run_experts`.
        members: As for `run_experts`.
        seed: As for `run_experts`.
        seeds: As for `run_experts`.
        progress: As for `run_experts`.
        **reading: As for `run_experts`.

    Returns:
        Each algorithm's costs and guarantees, and the yardsticks.

    Example:
        >>> run_mts([[0, 3], [3, 0], [3, 0]], distances=[[0, 2], [2, 0]], algorithms="baseline").optimum
        2.0
    """
    window = window_for(predictions, window)
    asked = _Request.of(locals())
    checked = as_table(table, **reading)
    _check(checked, asked)
    moves, notes = moves_between(checked.names, switch_cost, distances, repair=repair)
    return _report("mts", replace(checked, notes=checked.notes + notes), moves, asked)
