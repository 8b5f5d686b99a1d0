"""Grids from the formats that only traces come in. Each has the column `id`."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.files.source import Source
from bob_jax.io.grid import Grid
from bob_jax.io.messages import counted, quote


def _vscsi_record(*, size: int, version: int, command: int, length: int) -> np.dtype:
    """Return the dtype of a vscsi record of `length` bytes. The other arguments are its fields' byte offsets."""
    names = ["size", "version", "id", "command"]
    formats = ["<u4", "u1", "<u8", "<u2"]
    return np.dtype({"names": names, "formats": formats, "offsets": [size, version, 16, command], "itemsize": length})


RECORDS = {
    "oracleGeneral": np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")]),
    "vscsi": _vscsi_record(size=4, version=15, command=12, length=32),
    "int32be": np.dtype([("id", ">i4")]),
    "int64be": np.dtype([("id", ">i8")]),
}
_VSCSI_2 = _vscsi_record(size=8, version=3, command=0, length=40)
_LIS_LINE = r"^(?P<start>[0-9]{1,18})\s+(?P<count>[0-9]{1,18})\s+\S+\s+\S+$"
_LOG_START = r'^(?P<client>\S+) .*?\[(?P<time>\d\d?/\w+/\d{4}[^\]]*)\] "'
_LOG_METHOD = r"(?P<method>[A-Za-z][\w.!#$%&*+^|~-]*)"
_LOG_LINE = _LOG_START + _LOG_METHOD + r' +(?P<id>\S.*?)(?: +HTTP/[0-9.]+)? *" (?P<status>\d{3}|-) (?P<size>\d+|-)'


def _grid(source: Source, columns: dict[str, pa.Array], lines: np.ndarray, unit: str = "line") -> Grid:
    return Grid(source.name, tuple(columns), tuple(pa.chunked_array([each]) for each in columns.values()), lines, unit)


def _vscsi_version(start: bytes) -> int:
    """Return the version, 1 or 2, of a vscsi file that begins with the bytes `start`.

    It is 2 if the version bytes of the first records all say so. In version 1 the same bytes belong to other fields,
    and could hold 2 by chance, so the version bytes of that layout must not all be 1.
    """
    return 2 if set(start[3:4000:40]) == {2} and set(start[15:3200:32]) != {1} else 1


def record_grids(source: Source, format: str) -> Iterator[Grid]:
    """A grid for each chunk of a file of binary `RECORDS`."""
    start = source.start[:8192]
    rest = b""  # the start of a record that the next chunk ends
    count = 0
    noted_empty = False
    version = _vscsi_version(start) if format == "vscsi" else None
    record = _VSCSI_2 if version == 2 else RECORDS[format]
    if not source.is_binary and start.isascii() and b"\n" in start:
        raise InputError(f"{source.name}: the file is text, not {format} records; check --format")
    for chunk in source.chunks:
        data = rest + chunk
        records = np.frombuffer(data, record, len(data) // record.itemsize)
        if version and (wrong := records["version"] != version).any():
            raise InputError(
                f"{source.name}, record {count + wrong.argmax() + 1}: not vscsi version {version}; check --format"
            )
        numbers = np.arange(count + 1, count + len(records) + 1)
        rest = data[records.nbytes :]
        count += len(records)
        if format == "oracleGeneral" and (empty := records["size"] == 0).any():
            if not noted_empty:
                first = numbers[empty.argmax()]
                source.notes.append(
                    f"Skipped the records of size 0, as libCacheSim does (the first is record {first})."
                )
                noted_empty = True
            records = records[~empty]
            numbers = numbers[~empty]
        columns = {name: pa.array(records[name].astype(record[name].newbyteorder("="))) for name in record.names or ()}
        yield _grid(source, columns, numbers, "record")
    if rest:
        raise InputError(
            f"{source.name}, record {count + 1}: only {len(rest)} of {format}'s {record.itemsize} bytes; "
            "the file is truncated or needs another --format"
        )


def _lines(source: Source, header: int, *, hashes_are_ids: bool = False) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """The lines below `header` that are neither blank nor comments, and their numbers."""
    noted = False
    for block in source.blocks():
        text, lines = block.filled_lines()
        comments = np.asarray(
            pc.match_substring_regex(text, r"^#+(\s|$)") if hashes_are_ids else pc.starts_with(text, "#")
        )
        if comments.any() and not noted:
            source.notes.append(
                f"Skipped the comments, which begin with # (the first at line {lines[comments.argmax()]})."
            )
            noted = True
        kept = np.flatnonzero(~comments & (lines > header))
        yield text.take(kept), lines[kept]


def line_grids(source: Source, header: int, *, told: bool) -> Iterator[Grid]:
    """Yield a grid for each block of a file with one id on each line.

    A line such as `#word` is an id, and not a comment, if `told` says that the user named this format or if such lines
    are common. In a file that has numbers as ids, it is always a comment.
    """
    first = source.opening.split("\n")
    tags = sum(re.fullmatch(r"#\S+", line) is not None for line in first)
    numbers = any(cells.is_number(line.strip()) for line in first[:1000])
    for text, lines in _lines(source, header, hashes_are_ids=not numbers and (told or tags > 2)):
        kept = np.flatnonzero(np.asarray(pc.not_equal(text, "*")))
        yield _grid(source, {"id": text.take(kept)}, lines[kept])


def lis_grids(source: Source, header: int) -> Iterator[Grid]:
    """A grid for each block of an ARC trace, in which a line asks for `size` consecutive pages."""
    for text, lines in _lines(source, header):
        start, count = (part.fill_null("0").cast(pa.int64()) for part in pc.extract_regex(text, _LIS_LINE).flatten())
        sound = int(np.append(count.to_numpy(), [0]).argmin())  # the lines before the first bad one
        yield _grid(source, {"id": start[:sound], "size": count[:sound]}, lines[:sound])
        if sound < len(lines):
            raise InputError(
                f"{source.name}, line {lines[sound]}: {quote(text[sound])} is not `start count _ _` "
                "with a count of at least 1"
            )


def is_log(opening: str) -> bool:
    lines = [line for line in opening.split("\n")[:100] if line.strip() and not line.startswith("#")]
    return 2 * sum(re.match(_LOG_START + r'(?!"\w)', line) is not None for line in lines) >= max(len(lines), 1)


def log_grids(source: Source, header: int) -> Iterator[Grid]:
    """A web server's access log in the common or the combined format. The id is the URL."""
    total = 0
    foreign = 0  # lines that are not those of a log
    cut = 0  # lines that end inside quotes, after the request
    skipped: list[int] = []
    empty: list[int] = []  # whole lines that ask for no URL, such as "-"
    note_index = len(source.notes)  # The note is kept up to date, as the reader may stop after any batch.
    source.notes.append("A web server's log: each URL is a page.")
    for text, lines in _lines(source, header):
        fields = pc.extract_regex(text, _LOG_LINE)
        whole = np.asarray(fields.is_valid())
        total += len(lines)
        others = text.filter(~whole)
        is_empty = np.asarray(pc.match_substring_regex(others, _LOG_START + r'.*" (\d{3}|-) (\d+|-)'))
        empty += lines[~whole][is_empty].tolist()
        skipped += lines[~whole][~is_empty].tolist()
        foreign += int((~is_empty & ~np.asarray(pc.match_substring_regex(others, _LOG_START + r'.*" \d{3}'))).sum())
        if foreign > max(total // 10, 3):
            raise InputError(
                f"{source.name}, line {skipped[0]}: this and many other lines are not those of an access log"
            )
        from_request = pc.replace_substring_regex(text, r'^.*?\] "', '"', max_replacements=1)
        quotes = pc.count_substring(pc.replace_substring(from_request, '\\"', ""), '"').to_numpy()
        cut += int((whole & (quotes % 2 == 1)).sum())
        said = ["A web server's log: each URL is a page."]
        if skipped:
            said.append(
                f"Skipped {counted(len(skipped), 'line')} cut off or of another form (the first is line {skipped[0]})."
            )
        if empty:
            said.append(f"Skipped {counted(len(empty), 'line')} with no request (the first is line {empty[0]}).")
        if cut:
            said.append(f"Kept {counted(cut, 'line')} cut off after the request.")
        source.notes[note_index] = " ".join(said)
        columns = dict(zip((field.name for field in fields.type), fields.filter(whole).flatten(), strict=True))
        yield _grid(source, columns, lines[whole])
