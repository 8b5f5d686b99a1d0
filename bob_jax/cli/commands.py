"""From parsed arguments to files read, a call to the library, and files written."""

import json
import os
import re
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from platformdirs import user_cache_dir

import bob_jax
from bob_jax.core.compiling import keeping_programs
from bob_jax.errors import InputError
from bob_jax.io.messages import label
from bob_jax.io.metrics import Distances, read_distances, read_names
from bob_jax.io.output import check_outputs, write_csv
from bob_jax.io.points import read_points
from bob_jax.io.tables import Table, read_table
from bob_jax.io.traces import read_trace
from bob_jax.report.result import Curve, Result

_RUN = "algorithms baseline budget tolerance seed seeds"
_TEXT = "delimiter decimal encoding"


def _given(arguments: Namespace, names: str) -> dict[str, Any]:
    return {name: value for name in names.split() if (value := getattr(arguments, name, None)) is not None}


def _table(arguments: Namespace) -> Table:
    if arguments.error and not arguments.truth:
        raise InputError("--error needs --truth")
    roles = "columns time_column option_column value_column truth error fill every date_order"
    return read_table(arguments.files, **_given(arguments, f"{_TEXT} {roles} sheet header"))


def _table_settings(arguments: Namespace) -> dict[str, Any]:
    settings = _given(arguments, f"{_RUN} switch_cost loss_range clip maximize batch window repair")
    if arguments.predictions is not None:
        reading = _given(arguments, f"{_TEXT} columns time_column option_column value_column fill every date_order")
        settings["predictions"] = read_table(arguments.predictions, **reading)
    return settings


def _distances(arguments: Namespace) -> Distances | None:
    if arguments.distances is None:
        return None
    return read_distances(arguments.distances, gaps=arguments.repair, **_given(arguments, _TEXT))


def _experts(arguments: Namespace) -> Result:
    if arguments.append:
        raise InputError("--append needs --state")
    return bob_jax.run_experts(_table(arguments), progress=True, **_table_settings(arguments))


def _live(arguments: Namespace) -> Any:
    from bob_jax.api.resume import resume

    if arguments.loss_range is None:
        raise InputError("--state needs --loss-range LO HI, since later rows are not known yet")
    if not set((arguments.algorithms or "bob").split(",")) <= {"bob", "baseline"}:
        raise InputError("--state runs only bob and the baseline; leave out --algorithms")
    truth = arguments.truth and [arguments.truth, arguments.error or "absolute"]
    settings = _given(arguments, "switch_cost loss_range baseline budget maximize seed")
    return resume(arguments.state, _table(arguments), label(arguments.files[0]), truth, arguments.append, **settings)


def _mts(arguments: Namespace) -> Result:
    table = _table(arguments)
    return bob_jax.run_mts(table, distances=_distances(arguments), progress=True, **_table_settings(arguments))


def _paging(arguments: Namespace) -> Result | Curve:
    reading = _given(arguments, f"{_TEXT} format id_column size_column block_size offset_unit limit header")
    trace, sizes = read_trace(*arguments.files, **reading), arguments.cache_size
    if re.fullmatch(r"\d{1,3}(,\d{3})+", typed := ",".join(map(str, sizes))):
        note = f"{typed} was read as {len(sizes)} cache sizes; for one, write {typed.replace(',', '')}."
        trace = replace(trace, notes=(*trace.notes, note))
    settings = _given(arguments, f"{_RUN} warmup")
    return bob_jax.run_paging(trace, sizes if len(sizes) > 1 else sizes[0], progress=True, **settings)


def _kserver(arguments: Namespace) -> Result:
    if arguments.metric and arguments.points is None:
        raise InputError("--metric needs --points")
    points = None if arguments.points is None else read_points(arguments.points, **_given(arguments, _TEXT))
    distances, requests = _distances(arguments), read_names(*arguments.files, encoding=arguments.encoding)
    settings = _given(arguments, f"{_RUN} servers metric coordinates name_column repair start")
    return bob_jax.run_kserver(requests, points=points, distances=distances, **settings)


def _demo(arguments: Namespace) -> Result:
    from bob_jax.api.example import SWITCH_COST, example_table

    return bob_jax.run_experts(example_table(arguments.seed), SWITCH_COST, seed=arguments.seed)


def _program_folder() -> Path | None:
    """Where compiled programs are kept. An empty BOB_JAX_CACHE means nowhere."""
    folder = os.environ.get("BOB_JAX_CACHE", user_cache_dir("bob-jax", appauthor=False))
    return Path(folder, "programs") if folder else None


def execute(arguments: Namespace) -> None:
    inputs = [*getattr(arguments, "files", ()), *_given(arguments, "distances points predictions").values()]
    check_outputs(inputs, _given(arguments, "output plot state").values())
    if arguments.plot is not None:
        from bob_jax.report.plots import plot_format

        plot_format(arguments.plot)
    commands = {"experts": _experts, "mts": _mts, "paging": _paging, "kserver": _kserver, "demo": _demo}
    with keeping_programs(_program_folder()):
        live = _live(arguments) if _given(arguments, "state") else None
        result = live.result() if live else commands[arguments.command](arguments)
    if arguments.output is not None:
        write_csv(arguments.output, result.to_frame())
    if arguments.plot is not None:
        result.plot(arguments.plot)
    if live:
        live.save(arguments.state)  # last, so that a run that fails can be repeated
    text = json.dumps(result.to_dict(), indent=2, allow_nan=False) if arguments.json else str(result)
    if arguments.plot is not None and not arguments.json:
        text += f"\nPlot: {label(arguments.plot)}"
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
