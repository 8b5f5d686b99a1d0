"""Saved state: one JSON document with a version and a checksum. docs/live.md describes it."""

import hashlib
import json
from typing import Any

from bob_jax.errors import InputError
from bob_jax.io.messages import FilePath, label, reason
from bob_jax.io.output import atomic_write

FORMAT = "bob-jax state"
VERSION = 1
MAX_BYTES = 2**28


def _checksum(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_state(path: FilePath, state: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(state), "state": state}
    text = json.dumps(document, allow_nan=False) + "\n"
    with atomic_write(path) as file:
        file.write(text.encode())


def read_state(path: FilePath) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            document = json.loads(file.read(MAX_BYTES))
    except OSError as error:
        raise InputError(f"{label(path)}: cannot be read ({reason(error)})") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{label(path)}: damaged, or not a state file of bob-jax")
    if document.get("version") != VERSION:
        raise InputError(f"{label(path)}: state version {document.get('version')!r} needs a later release of bob-jax")
    if not isinstance(document.get("state"), dict) or document.get("sha256") != _checksum(document["state"]):
        raise InputError(f"{label(path)}: damaged (its checksum does not match)")
    return document["state"]
