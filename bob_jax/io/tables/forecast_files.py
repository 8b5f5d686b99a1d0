"""Gives each column in a file of forecasts its role: a key, the forecasters' names, forecasts or the truth."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid, several
from bob_jax.io.layout import roles
from bob_jax.io.layout.roles import Kind
from bob_jax.io.messages import quote
from bob_jax.io.tables.columns import Choices, Part, ignored_notes, refuse_words_as_time, unless_none
from bob_jax.io.tables.joining import stem
from bob_jax.io.tables.keys import refuse_unexplained_dates, stated_columns, unstated_time

_DATE_IN_A_NAME = re.compile(r"(19|20)\d\d[-_.]?\d\d([-_.]?\d\d)?")


def _label_names(choices: Choices) -> list[object]:
    return several(unless_none(choices.option_column), ())


def _model_names(grids: Sequence[Grid], known: Sequence[str]) -> list[str]:
    """Name the model of each file, after the file itself, its folder, or the folder above that.

    Dates are dropped from all names, and the same one of these three levels is used for all files. It is a level that
    has one of the `known` names, or else the first level whose names differ in more than their digits. Folders are
    tried before files if one folder holds several of the files.
    """
    paths = [Path(os.path.abspath(grid.source)) for grid in grids]
    by_level = zip(*((stem(path.name), path.parent.name, path.parent.parent.name) for path in paths), strict=True)
    levels = [[_DATE_IN_A_NAME.sub("", name).strip("-_. ") for name in names] for names in by_level]
    if len(set(levels[1])) < len(grids):
        levels.insert(0, levels[1])

    def fitness(names: list[str]) -> tuple[bool, ...]:
        without_digits = {re.sub(r"\d", "", name) for name in names}
        return not set(names).isdisjoint(known), all(names), len(without_digits) > 1, len(set(names)) > 1

    return max(levels, key=fitness)


def _is_of_a_known_model(grid: Grid, choices: Choices) -> bool:
    """Whether the file, or a folder above it, is named for a forecaster of a live blend."""
    return _model_names([grid], choices.known_forecasters)[0] in choices.known_forecasters


def _share_a_heading(grids: Sequence[Grid], choices: Choices) -> bool:
    """Whether two files in wide form have numbers under the same heading, as the files of two models do."""
    headings = []
    for grid in grids:
        kinds = roles.kinds_of(grid)
        labels = [column for column, kind in enumerate(kinds) if kind == Kind.LABEL]
        if not labels or roles.count_distinct(grid, labels) == 1 or grid.has(choices.truth_column):
            headings += [name.casefold() for name, kind in zip(grid.names, kinds, strict=True) if kind == Kind.AMOUNT]
    return any(headings.count(name) > 1 and not cells.is_time_name(name) for name in headings)


def refuse_truths_without_the_time(grids: Sequence[Grid], choices: Choices) -> None:
    """Refuse a file of truths that lacks the time column of the other files."""
    lacking = [grid for grid in grids if not grid.has(choices.time_column)]
    if 0 < len(lacking) < len(grids) and lacking[0].has(choices.truth_column):
        raise InputError(
            f"{lacking[0].source}: there is no column {quote(choices.time_column)}, as in the other files; "
            + choices.advice("truth_time_column")
        )


def is_keyed(grids: Sequence[Grid], choices: Choices) -> bool:
    """Whether these files need more than their times to be put together."""
    if choices.series_column is None and choices.issued_column is None and choices.truth_column is None:
        return False
    stated = [stated_columns(grid, choices) for grid in grids]
    if (
        unless_none(choices.issued_column)
        or choices.known_forecasters
        or any(each.series or each.issued for each in stated)
    ):
        return True
    has_truths = any(grid.has(choices.truth_column) for grid in grids)
    if has_truths and (_label_names(choices) or choices.truth_time_column):
        return True
    # Among files of one option each, the truth may be the option that one file is named for.
    names_a_file = str(choices.truth_column).casefold() in [stem(grid.source).casefold() for grid in grids]
    may_be_models = len(grids) > 1 and choices.truth_column is not None and choices.every is None
    return may_be_models and (has_truths or not names_a_file) and _share_a_heading(grids, choices)


def _forecasts_among(grid: Grid, columns: Sequence[int]) -> list[int]:
    """These `columns`, less the horizons, the ends of intervals and the like."""
    names = grid.names
    return [
        column
        for column in columns
        if not (cells.HORIZON_NAME.fullmatch(names[column]) or cells.describes_a_forecast(names[column], names))
    ]


def _is_of_truths(grid: Grid, choices: Choices) -> bool:
    """Whether a file has numbers under the truths' heading, and nothing that marks it as a file of forecasts."""
    kinds = [roles.kind_of(grid, column) for column in grid.find_any(choices.truth_column, "--truth")]
    lacks_their_time = choices.truth_time_column and not grid.has(choices.truth_time_column)
    is_long = any(map(grid.has, _label_names(choices)))
    return kinds == [Kind.AMOUNT] and not (is_long or lacks_their_time or stated_columns(grid, choices).issued)


def _file(grid: Grid, choices: Choices, *, has_file_of_truths: bool) -> Part:
    """Give each column of one file its role.

    If the truths come in another file, a column here with the truth's heading may hold forecasts or text instead.
    """
    truths_come_apart = (has_file_of_truths and not _is_of_truths(grid, choices)) or _is_of_a_known_model(grid, choices)
    kinds = roles.kinds_of(grid)
    truth = grid.find_any(choices.truth_column, "--truth")
    label_names = _label_names(choices)
    labels = grid.find_all(label_names, "--option-column") if not truth or all(map(grid.has, label_names)) else []
    find_values = grid.find_all if labels else grid.find_any
    values = find_values(choices.value_column, "--value-column")
    if truths_come_apart and truth and (values == truth or kinds[truth[0]] == Kind.LABEL):
        truth = []
    picked = [column for name in several(choices.columns, grid.names) for column in grid.find_any(name, "--columns")]

    keys = stated_columns(grid, choices)
    has_forecasts = labels or kinds.count(Kind.AMOUNT) > len(truth)
    guessed: list[int] = []
    if not keys.time and choices.time_column is None:
        guessed = unstated_time(grid, kinds, claimed=keys.claimed + truth + labels + values + picked)
    if not keys.issued and choices.issued_column is None and (has_forecasts or not keys.time):
        # If one of two dates were guessed wrongly, each row would be joined to the truth of another time.
        may_be_ends = not truths_come_apart or len(guessed) != 1
        refuse_unexplained_dates(grid, kinds, claimed={*keys.series, *labels, *grid.pinned}, may_be_ends=may_be_ends)
    refuse_words_as_time(grid, kinds, guessed, choices)
    keys = keys._replace(time=keys.time or guessed)
    if not keys.time:
        raise InputError(f"{grid.source}: each row needs the time that it is for; {choices.advice('time_column')}")

    taken = {*keys.claimed, *truth, *labels, *(grid.filtered - {*picked})}
    free = [column for column in range(len(kinds)) if column not in taken and not roles.is_index(grid, column)]
    holds_only_truths = (label_names and not labels) or (truth and values == truth)
    if holds_only_truths:
        values = []
    elif not values and choices.columns is not None and not labels:
        values = [column for column in free if column in picked]
    elif not values:
        values = [column for column in free if kinds[column] == Kind.AMOUNT]
        if truths_come_apart and truth and not _forecasts_among(grid, values):
            values, truth = truth, []
    if labels and len(values) != 1:
        raise InputError(f"{grid.source}: in long form, name the column of forecasts with --value-column")

    unused = [column for column in free if kinds[column] != Kind.AMOUNT and choices.columns is None]
    return keys._replace(labels=labels, values=values, truth=truth, notes=ignored_notes(grid, kinds, unused))


def _without_other_numbers(file: Part, files: Sequence[Part], choices: Choices, *, picks_models: bool) -> Part:
    """Keep the other numbers in a file of truths, such as prices, from being taken for forecasts.

    The file is refused if it is unclear whether they are forecasts, or if it has forecasts but lacks the issue times
    that other files have.
    """
    grid = file.grid
    if file.issued or not file.values:
        return file
    has_issue_times = any(each.issued for each in files)
    forecasting = [each for each in files if each.issued or not each.truth]
    forecasters = {name for each in forecasting for name in each.headings}
    shares_forecasters = forecasters.intersection(file.headings)
    may_be_of_truths = forecasters and not (shares_forecasters or file.labels or choices.columns)
    if may_be_of_truths and (has_issue_times or picks_models or choices.value_column):
        note = f"Ignored {grid.titles(file.values)} in {grid.source}, which has truths and no issue times."
        return file._replace(values=[], notes=[*file.notes, note])
    if has_issue_times:
        advice = f"; if it holds only truths, {choices.advice('series_column', 'value_column')}" if file.truth else ""
        raise InputError(f"{grid.source}: no column says when its forecasts were issued, as in the other files{advice}")
    grid.find_all(unless_none(choices.issued_column), "--issued-column")  # If it was given, it is refused.
    if may_be_of_truths:
        raise InputError(
            f"{grid.source}: {grid.titles(file.values)}, beside the truths, may or may not be forecasts; name the "
            "forecasters of all files with --columns"
        )
    return file


def _named_for_models(files: list[Part], choices: Choices) -> list[Part]:
    """Name each file of forecasts after its model, if all have one column of forecasts under the same heading."""
    narrowed = [file._replace(values=_forecasts_among(file.grid, file.values)) for file in files if file.values]
    headings = [name.casefold() for file in narrowed for name in file.headings]
    is_shared = len(headings) > 1 or str(choices.truth_column).casefold() in headings
    is_shared = is_shared or any(_is_of_a_known_model(file.grid, choices) for file in narrowed)
    if not is_shared or len(set(headings)) > 1 or len(headings) != len(narrowed) or _label_names(choices):
        return files
    note = f"The forecasts under the heading {quote(headings[0])} are named for their files or folders."
    models = _model_names([file.grid for file in narrowed], choices.known_forecasters)
    named = [file._replace(name=model, notes=[*file.notes, note]) for file, model in zip(narrowed, models, strict=True)]
    return named + [file for file in files if not file.values]


def forecast_files(grids: Sequence[Grid], choices: Choices) -> list[Part]:
    """The roles of the columns of all files."""
    if not any(grid.has(choices.truth_time_column) for grid in grids):
        grids[-1].find_all(choices.truth_time_column, "--truth-time-column")  # If it was given, it is refused.
    picked = [name for name in several(choices.columns, ()) if name != choices.truth_column]
    picks_models = bool(picked) and len(grids) > 1 and not any(grid.has(name) for grid in grids for name in picked)
    if picks_models:
        choices = replace(choices, columns=None)
    has_file_of_truths = any(_is_of_truths(grid, choices) for grid in grids)
    files = [_file(grid, choices, has_file_of_truths=has_file_of_truths) for grid in grids]
    files = [_without_other_numbers(file, files, choices, picks_models=picks_models) for file in files]
    return _named_for_models(files, choices)
