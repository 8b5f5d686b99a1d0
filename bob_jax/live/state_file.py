"""Saved state: one JSON document with a version and a checksum. docs/live.md describes it."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from bob_jax.errors import InputError
from bob_jax.io.messages import FilePath, label, reason
from bob_jax.io.output import atomic_write

FORMAT = "bob-jax state"
VERSION = 4
MAX_BYTES = 2**28
LOCK_SECONDS = 60.0
_MAKERS = {"table": "experts, mts or Live", "blend": "blend or LiveBlend"}


def _checksum(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """`value` as JSON can hold it: arrays become lists, and numbers that are not finite become text."""
    if isinstance(value, np.ndarray):
        is_finite = value.dtype.kind in "iub" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if is_finite else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def writing_state(path: FilePath, state: dict[str, Any]) -> Iterator[None]:
    """Write `state` to disk before the block begins, and replace the file at `path` only if the block succeeds."""
    state = _plain(state)
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(state), "state": state}
    text = json.dumps(document, allow_nan=False)
    if len(text) >= MAX_BYTES:
        raise InputError(
            f"{label(path)}: the state would pass {MAX_BYTES >> 20} MiB; split the series among several states"
        )
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")
        file.flush()
        yield


def locked(path: FilePath) -> contextlib.AbstractContextManager[Any]:
    """Keep other commands off this state until the block ends. The system frees the lock if the process is killed."""
    from filelock import FileLock, Timeout

    try:
        return FileLock(os.path.realpath(path) + ".lock", timeout=LOCK_SECONDS).acquire()
    except Timeout:
        raise InputError(f"{label(path)}: another run has held it for {LOCK_SECONDS:g} s; try again later") from None
    except OSError as error:
        raise InputError(f"{label(path)}: cannot be locked ({reason(error)})") from None


def damaged(path: FilePath, cause: str) -> InputError:
    """Build the error for a damaged state file."""
    return InputError(f"{label(path)}: damaged ({cause})")


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a state of version 1, which supported only `bob` on experts.

    That version did not store the excess of the sampled path. Of the times, it stored only the text of the last one.
    """
    settings = state["settings"]
    totals = state["totals"]
    seen = state["seen"]
    baseline = settings["options"].index(settings["baseline"])
    later_totals = {
        "path_excess": 0.0,
        "path_worst_excess": 0.0,
        "path_from": totals["rounds"],
        "baseline_cost": totals["columns"][baseline],
        "present": [True] * len(settings["options"]),
    }
    return {
        "kind": "table",
        "settings": settings | {"truth": seen["truth"]},
        "totals": totals | later_totals,
        "journal": {
            "count": totals["rounds"],
            "fingerprint": seen["fingerprint"],
            "row": seen["row"],
            "recent": [0, ""],
            "time": seen["time"],
            "forgotten": seen["time"] is not None,
        },
        "waiting": {"values": [], "keys": [], "time": [], "open": 0},
        "arrays": state["arrays"],
    }


def _blend_from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a blend's state of version 2, which supported only one series.

    That version stored neither the answers that were given, nor any slack apart from the learner's own.
    """
    settings = state["settings"]
    totals = state["totals"]
    waiting = state["waiting"]
    count = len(waiting["keys"])
    excess = totals["cost"] - totals["baseline_cost"]
    slack = settings["budget"] + settings["tolerance"] * totals["baseline_cost"] - excess
    if totals["clipped"]:  # The promise is then for clipped truths, and the learner's slack is a lower bound for those.
        _, exponent = math.frexp(math.sqrt(settings["budget"] / settings["batch"]))
        slack = max(slack, 4.0**exponent * state["arrays"]["carry.state.inner.credit.value"])
    by_row = {
        "series": [0] * count,
        "issued": [0] * count,
        "issued_text": [None] * count,
        "given": [["nan"] * len(settings["forecasters"])] * count,
        "sent": list(range(count)),
        "is_open": [row >= count - waiting["open"] for row in range(count)],
    }
    by_series = {"series.slack": [slack], "series.excess": [excess], "series.worst_excess": [totals["worst_excess"]]}
    return state | {
        "layout": None,
        "waiting": waiting | by_row,
        "arrays": state["arrays"] | by_series,
        "answers_were_not_saved": True,
    }


def _table_from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a table's state of version 2, by adding a zero `residue` array beside the weights of each tree."""
    arrays = state["arrays"]
    trees = [key.removesuffix("clusters") for key in arrays if key.endswith(".clusters")]
    return state | {"arrays": arrays | {f"{tree}residue": np.zeros_like(arrays[f"{tree}weights"]) for tree in trees}}


def _blend_from_version_3(state: dict[str, Any]) -> None:
    """Upgrade a blend's state of version 3, in place.

    That version stored the learner of a plain table under other keys, and treated each truth as known at its row's
    time, with no wait.
    """
    state["arrays"] = {key.replace("carry.state.", "states."): value for key, value in state["arrays"].items()}
    state["waiting"]["waits"] = [0] * len(state["waiting"]["keys"])


def _read_document(path: FilePath) -> dict[str, Any]:
    """The file's JSON, if its format, version and checksum are right."""
    try:
        with open(path, "rb") as file:
            document = json.loads(file.read(MAX_BYTES))
    except OSError as error:
        raise InputError(f"{label(path)}: cannot be read ({reason(error)})") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{label(path)}: damaged, or not a state file of bob-jax")
    if document.get("version") not in range(1, VERSION + 1):
        raise InputError(f"{label(path)}: state version {document.get('version')!r} needs a later release of bob-jax")
    state = document.get("state")
    if not isinstance(state, dict) or document.get("sha256") != _checksum(state):
        raise damaged(path, "its checksum does not match")
    return document


def read_state(path: FilePath, kind: str) -> dict[str, Any]:
    """Read a state file and upgrade it to the current version. A state of another `kind` is refused."""
    document = _read_document(path)
    state = document["state"]
    try:
        if document["version"] == 1:
            state = _from_version_1(state)
        if document["version"] == 2:
            state = _blend_from_version_2(state) if state["kind"] == "blend" else _table_from_version_2(state)
        if document["version"] < 4 and state["kind"] == "blend":
            _blend_from_version_3(state)
        if state["kind"] == "table":  # The key is optional. Without it the excess is less exact, for losses far from 0.
            totals = state["totals"]
            totals.setdefault("excess", totals["cost"] - totals["baseline_cost"])
        maker = _MAKERS[state["kind"]]
        state["settings"] = dict(state["settings"])
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise damaged(path, reason(error)) from None
    if state["kind"] != kind:
        raise InputError(f"{label(path)}: made by {maker}; use that, or a new state file")
    return state
