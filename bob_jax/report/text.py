"""The report that a person reads."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from io import StringIO

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bob_jax.errors import worded
from bob_jax.io.messages import counted, listing
from bob_jax.report.outcomes import FOR_CLIPPED, IN_EXPECTATION, CurveData, Outcome, ResultData

WIDTH = 100
INTERVAL_ROWS = 6


def printable(name: object) -> str:
    """A user's text with control characters spelt out, so that a terminal only shows it."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(name))


def number(value: float | None, beside: float = 0.0) -> str:
    """Format `value` with at least four significant digits and grouped thousands.

    A value that is negligible compared with the amount `beside` is shown as 0.
    """
    if value is None:
        return ""
    if abs(value) < 1e-7 * beside:  # Such a figure is float32's rounding.
        return "0"
    if not 1e-3 <= abs(value) < 1e15:
        return f"{value + 0:.4g}"
    text = f"{value:,.{max(0, 3 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The `rows` as aligned text below the `header`, without the columns that are empty."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    titles, *body = ([Text(printable(cell)) for cell in row] for row in zip(*columns, strict=True))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, safe_box=True)
    for position, title in enumerate(titles):
        table.add_column(title, justify="right" if position else "left", overflow="fold")
    for row in body:
        table.add_row(*row)
    sheet = StringIO()
    Console(file=sheet, width=2 * WIDTH, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in sheet.getvalue().replace("─", "-").splitlines())


def _sentences(sentences: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(printable(each), WIDTH, subsequent_indent="  ") for each in sentences)


_BEST_FIXED = {
    "paging": '"Best fixed" is one set of pages, loaded for free, that pays 2 for any other request: in and out.',
    "kserver": '"Best fixed" is one placement, reached for free, that goes to each request and back.',
    "blend": '"Best fixed" is one forecaster, "best mix" one set of weights; the optimum has new ones each row.',
}


def _requests(result: ResultData) -> str:
    return f"{counted(result.rounds, 'request')} for {counted(result.settings['pages'], 'page')}"


def _first_ids(result: ResultData) -> str:
    return f"The first ids, read as {result.settings['format']}: {listing(result.settings['first_ids'])}."


def _paging_heading(result: ResultData) -> list[str]:
    return [f"{_requests(result)}, cache size {result.settings['cache_size']:,}.", _first_ids(result)]


def _kserver_heading(result: ResultData) -> list[str]:
    settings = result.settings
    requests = f"{counted(result.rounds, 'request')} on {counted(settings['points'], 'point')}"
    starts = listing(settings["starts"]) if len(set(settings["starts"])) > 1 else repr(settings["start"])
    servers = f"{counted(settings['servers'], 'server')} starting at {starts}"
    sentences = [f"{requests}, {servers}."]
    if settings["coordinates"]:
        metric = "great-circle km" if settings["metric"] == "great-circle" else settings["metric"]
        sentences.append(f"Distances: {metric}, from {listing(settings['coordinates'])}.")
    return sentences


def _blend_heading(result: ResultData) -> list[str]:
    settings = result.settings
    rows = counted(result.rounds, "row")
    if settings["series_columns"]:
        rows += f" of {settings['series']:,} series"
    if settings["batch"] > 1:
        rows += f" in batches of {'up to ' if settings['issued_column'] else ''}{settings['batch']:,}"
    forecasters = f"{counted(len(settings['options']), 'forecaster')} of {settings['truth']!r}"
    loss = f"{settings['error']} loss"
    if settings["quantile"]:
        loss += f" at the quantile {settings['quantile']:g}"
    sentences = [f"{rows}, {forecasters}, {loss}.", f"Forecasters: {listing(settings['options'], 20)}."]
    if settings["series_columns"] or settings["issued_column"]:
        keys = {
            "Series": settings["series_columns"],
            "Issued": [settings["issued_column"]],
            "Time": [settings["time_column"]],
        }
        sentences.append(" ".join(f"{role}: {listing(names)}." for role, names in keys.items() if any(names)))
    return sentences


def _table_heading(result: ResultData) -> list[str]:
    settings = result.settings
    shape = f"{counted(result.rounds, 'round')}, {counted(len(settings['options']), 'option')}"
    moving = "switching cost" if settings["uniform"] else "distances up to"
    sentences = [
        f"{shape}, {moving} {number(settings['switch_cost'])}.",
        f"Options: {listing(settings['options'], 20)}.",
    ]
    if settings["time_column"]:
        sentences.append(f"Time column: {settings['time_column']!r}.")
    return sentences


_HEADINGS = {"paging": _paging_heading, "kserver": _kserver_heading, "blend": _blend_heading}
"""For each problem without a table of losses, the function that says what the input was."""


def _noise(result: ResultData) -> float:
    """The scale of the costs. An excess or a regret that is tiny compared with it is shown as 0, as rounding error."""
    amount = max(np.abs(outcome.costs[:10_000]).sum() for outcome in result.algorithms.values())
    budget = max(outcome.budget or 0 for outcome in result.algorithms.values())
    return min(amount, 100 * budget) if budget else amount


def _cost_cells(result: ResultData, name: str, cost: float) -> dict[str, str]:
    """The cells that follow from a total cost, by the title of their column."""
    cells = {"": name, result.measure: number(result.sign * cost)}
    if result.problem == "paging" and name != "best fixed":
        cells["miss ratio"] = f"{cost / result.rounds:.4f}"
    ratio_title = "/ optimum"
    reference = result.optimum
    if result.problem == "blend":
        ratio_title = "/ best mix"
        reference = result.settings.get("best_mix")
        if result.rounds:
            mean = cost / result.rounds
            title = {"absolute": "MAE", "squared": "RMSE"}.get(result.settings["error"], "mean loss")
            cells[title] = number(mean**0.5 if title == "RMSE" else mean)
    if reference and reference * result.sign > 1e-12 * abs(result.best_fixed or 0):  # Less is mere rounding.
        cells[ratio_title] = f"{cost / reference:.3f}"
    return cells


def _outcome_cells(outcome: Outcome, noise: float) -> dict[str, str]:
    """The cells that only an algorithm has, by the title of their column."""
    budget = number(outcome.budget)
    if outcome.tolerance:
        budget += f" + {100 * outcome.tolerance:g}%"
    return {
        "seeds": str(outcome.seeds or ""),
        "std. error": number(outcome.standard_error or None),
        "worst excess": number(outcome.worst_excess, beside=noise),
        "on one path": number(outcome.path_worst_excess, beside=noise) if _is_random(outcome) else "",
        "budget": budget,
    }


def _costs(result: ResultData) -> str:
    """The table of totals: a row for each algorithm, and for each reference in hindsight."""
    noise = _noise(result)
    rows = [
        _cost_cells(result, result._title(name), outcome.cost) | _outcome_cells(outcome, noise)
        for name, outcome in result.algorithms.items()
    ]
    references = {
        "best fixed": result.best_fixed,
        "best mix": result.settings.get("best_mix"),
        "offline optimum": result.optimum,
    }
    for name, cost in references.items():
        if cost is not None:
            rows.append(_cost_cells(result, name, cost))
    header = [
        "",
        result.measure,
        "seeds",
        "std. error",
        "miss ratio",
        "MAE",
        "RMSE",
        "mean loss",
        "/ best mix",
        "/ optimum",
        "worst excess",
        "on one path",
        "budget",
    ]
    return _table(header, ([cells.get(column, "") for column in header] for cells in rows))


def _is_random(outcome: Outcome) -> bool:
    differs = outcome.path_worst_excess != outcome.worst_excess
    return bool(outcome.seeds) or differs or not np.array_equal(outcome.costs, outcome.path_costs)


def _certificate(result: ResultData, name: str) -> str:
    """An algorithm's worst regret beside its proved bound, for a few lengths that include the longest."""
    intervals = result[name].intervals
    stride = math.ceil(len(intervals) / INTERVAL_ROWS)
    shown = intervals[::-stride][::-1]
    naming = [result.inputs.columns[0], *result.settings.get("series_columns", ())]
    starts = result.inputs[naming].iloc[[each.start for each in shown]].to_numpy(object)
    rows = [
        [f"{each.length:,}", ", ".join(map(str, start)), number(each.regret, _noise(result)), number(each.bound)]
        for each, start in zip(shown, starts, strict=True)
    ]
    rival = "forecaster" if result.problem == "blend" else "fixed choice"
    title = _sentences([f"{name}'s worst regret to the best {rival} for an interval:"])
    return title + "\n" + _table(["length", f"from {', '.join(naming)}", "regret", "proved"], rows)


def _is_certified(outcome: Outcome) -> bool:
    return any(interval.bound is not None for interval in outcome.intervals)


def _claims(result: ResultData) -> list[str]:
    """What is proved, in a sentence for each group of algorithms with the same claim."""
    groups: dict[str, list[str]] = {}
    for name, outcome in result.algorithms.items():
        has_budget = outcome.budget is not None
        if _is_certified(outcome):
            claim = "the budget and interval bounds hold" if has_budget else "the interval bounds hold"
        elif has_budget:
            claim = "the budget holds"
        else:
            continue
        groups.setdefault(f"{claim} {outcome.holds}", []).append(name)
    return [f"For {', '.join(names)}: {claim}." for claim, names in groups.items()]


def _worst_series(result: ResultData) -> list[str]:
    said = [
        f"For {name} the worst series is {worst['series']!r}, with a worst excess of {number(worst['worst_excess'])} "
        f"on a budget of {number(worst['budget'])}."
        for name, outcome in result.algorithms.items()
        if (worst := outcome.worst_series)
    ]
    totals = (
        "Each series has its own budget and bound; the table has their totals, and its yardsticks serve all series."
    )
    return [totals, *said] if said else []


def _next_forecasts(result: ResultData, coming: list[float]) -> str:
    shown = [f"{each:.6g}" for each in coming[:24]]
    if result.settings["series"] > 1:
        rows = result.settings["next_rows"][:8]
        shown = [f"{' '.join(map(str, row.values()))}: {each}" for row, each in zip(rows, shown, strict=False)]
    more = f" and {len(coming) - len(shown):,} more (see {worded('--output')})" if len(coming) > len(shown) else ""
    return _sentences([f"Next forecasts: {'; '.join(shown)}{more}"])


def _exactness(result: ResultData, *, beside_excess: bool) -> list[str]:
    """Sentences that say whether the figures are exact expectations or averages over a sample of seeds."""
    sampled = {name: outcome for name, outcome in result.algorithms.items() if outcome.seeds}
    if not sampled:
        return [] if result.problem == "blend" else ["Costs are exact expectations."]
    seeds = counted(max(outcome.seeds for outcome in sampled.values()), "seed")
    advice = "" if "new_rounds" in result.settings else worded(" (--seeds takes more)")  # Live use has one path.
    said = [f"The figures for {', '.join(sampled)} are a sample of {seeds}, not the expectation{advice}."]
    for name, outcome in sampled.items():
        over = outcome.budget is not None and (outcome.worst_excess or 0) > outcome.budget
        if beside_excess and over and outcome.holds == IN_EXPECTATION:
            said.append(f"That is why {name}'s worst excess can lie above its budget.")
    return said


def _guarantees(result: ResultData, *, beside_excess: bool) -> list[str]:
    """How to read the figures. `beside_excess` says that the report shows the worst excess."""
    said = []
    if beside_excess and any(outcome.worst_excess is not None for outcome in result.algorithms.values()):
        said.append("The worst excess is the most by which an algorithm was ever behind the baseline.")
        if any(outcome.tolerance for outcome in result.algorithms.values()):
            said.append(
                "A percentage is of the baseline's absolute costs by then: "
                "the sum of the absolute value of what it paid in each round."
            )
    said += _claims(result) + _worst_series(result)
    bob = result.algorithms.get("bob")
    if bob and bob.holds in (IN_EXPECTATION, IN_EXPECTATION + FOR_CLIPPED):
        chance = bob.chance_over_budget
        here = "" if chance is None else f", and here {chance:.1%} of sampled paths do"
        said.append(f"One path of bob can pass its budget{here}. bob-strict keeps it on every run.")
    return said + _exactness(result, beside_excess=beside_excess)


def result_text(result: ResultData) -> str:
    heading = _HEADINGS.get(result.problem, _table_heading)
    parts = [_sentences(heading(result)), _costs(result)]
    certified = [name for name, outcome in result.algorithms.items() if _is_certified(outcome)]
    if certified:
        parts.append(_certificate(result, "bob" if "bob" in certified else certified[0]))
    fixed = [_BEST_FIXED[result.problem]] if result.problem in _BEST_FIXED and result.best_fixed is not None else []
    parts.append(_sentences([*_guarantees(result, beside_excess=True), *fixed, *result.notes]))
    bob = result._bob
    if weights := result.settings.get("weights"):
        heavy = [name for name in sorted(weights, key=weights.get, reverse=True)[:8] if weights[name] >= 5e-4]
        parts.append(_sentences([f"Weights: {', '.join(f'{name} {weights[name]:.3f}' for name in heavy)}"]))
    if bob and bob.next_choice is not None:
        parts.append(f"{'Choice' if result.problem == 'mts' else 'Next choice'}: {printable(bob.next_choice)}")
    if bob and bob.next_forecasts:
        parts.append(_next_forecasts(result, bob.next_forecasts))
    return "\n\n".join(parts)


def curve_text(curve: CurveData) -> str:
    frame = curve.to_frame()
    first = curve._first
    rows = [
        [f"{size:,}", *("" if math.isnan(ratio) else f"{ratio:.4f}" for ratio in ratios)]
        for size, *ratios in frame.itertuples(index=False)
    ]
    heading = f"Miss ratios on {_requests(first)}. The baseline is {first.settings['baseline']}."
    notes = dict.fromkeys(
        note for each in curve.results.values() for note in (*_guarantees(each, beside_excess=False), *each.notes)
    )
    return "\n\n".join(
        [_sentences([heading, _first_ids(first)]), _table(["cache size", *frame.columns[1:]], rows), _sentences(notes)]
    )
