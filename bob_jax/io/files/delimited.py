"""Splits delimited text into rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.files.source import Block, Source, peek
from bob_jax.io.messages import quote, reason

_MARKS = "\t;|,"  # The first wins a tie: beside another mark, commas are decimal ones.
_QUOTED = r'"[^"]*(?:""[^"]*)*"(?!")'
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class Rows(NamedTuple):
    """A batch of rows of any lengths, none of them blank."""

    cells: pa.Array  # trimmed text, row after row
    start: np.ndarray  # [rows] where each row begins in `cells`
    length: np.ndarray  # [rows] its number of cells
    reach: np.ndarray  # [rows] its number of cells up to the last that is not empty
    line: np.ndarray  # [rows] its number in the file

    def select(self, which: slice | np.ndarray) -> "Rows":
        """Some of the rows, which share `cells` with these."""
        return Rows(self.cells, self.start[which], self.length[which], self.reach[which], self.line[which])

    def row(self, index: int) -> list[str]:
        """One row's cells, without the empty ones at its end."""
        return self.cells.slice(self.start[index], self.reach[index]).to_pylist()

    def head(self, count: int) -> list[list[str]]:
        return [self.row(index) for index in range(min(count, len(self.line)))]

    def joined(self, more: "Rows") -> "Rows":
        """These rows, and then `more`."""
        shifted = more._replace(start=more.start + len(self.cells))
        by_row = map(np.concatenate, zip(self[1:], shifted[1:], strict=True))  # every field but `cells`
        return Rows(pa.concat_arrays([self.cells, more.cells]), *by_row)

    def without_comments(self) -> "Rows":
        """Return these rows without the comments.

        A row is a comment if it begins with `##` or with `#` and a space, or if its first cell is just `#`. Any other
        row that begins with `#` is a comment if its number of cells differs from the usual one.
        """
        first_cells = self.cells.take(self.start)
        marked = np.flatnonzero(np.asarray(pc.starts_with(first_cells, "#")))
        if not len(marked):
            return self
        other_lengths = np.delete(self.length, marked)
        usual_length = np.median(other_lengths) if len(other_lengths) else None
        is_comment = np.zeros(len(self.line), bool)
        for row, text in zip(marked, first_cells.take(marked).to_pylist(), strict=True):
            odd_length = usual_length is not None and self.length[row] != usual_length
            is_comment[row] = text == "#" or text.startswith(("# ", "##")) or odd_length
        return self.select(~is_comment)


def _trimmed(texts: pa.Array) -> pa.Array:
    """Strip the whitespace around each text.

    Stripping takes a sixth of the time needed to read numbers, so it is skipped if all characters are visible ASCII.
    """
    data = np.frombuffer(texts.buffers()[2] or b"", np.uint8)
    all_visible_ascii = data.min(initial=255) > ord(" ") and data.max(initial=0) <= ord("~")
    return texts if all_visible_ascii else pc.utf8_trim_whitespace(texts)


def make_rows(lists: pa.Array | Sequence[Sequence[str]], lines: np.ndarray | Sequence[int]) -> Rows:
    """Trim the cells and drop the blank rows. Every list holds at least one cell."""
    table = lists if isinstance(lists, pa.Array) else pa.array(lists, pa.list_(pa.string()))
    trimmed = _trimmed(table.flatten())
    offsets = table.offsets.to_numpy()
    start = offsets[:-1]
    length = np.diff(offsets)
    filled = pc.binary_length(trimmed).to_numpy() > 0
    if filled.all():
        reach = length
    else:
        filled_ends = np.where(filled, np.arange(1, len(trimmed) + 1), 0)
        reach = np.maximum.reduceat(filled_ends, start) - start
    rows = Rows(trimmed, start, length, reach, line=np.asarray(lines))
    return rows.select(reach > 0)


def _lines_with(mark: str, lines: Sequence[str]) -> int:
    return sum(mark in line for line in lines)


def _mostly_end_in_values(lines: Sequence[str]) -> bool:
    """Whether most lines end in two values with spaces between them."""
    rows = [line.split() for line in lines]
    ending_in_values = sum(len(row) > 1 and all(map(cells.is_value, row[-2:])) for row in rows)
    return 2 * ending_in_values > len(lines)


def _have_equally_many_words(lines: Sequence[str]) -> bool:
    """Whether nearly all lines have the same number of words, and more than one."""
    body = lines[1:] if len(lines) > 3 else lines
    lines_by_width = Counter(len(line.split()) for line in body if not cells.is_amount(line))
    enough = max(0.9 * len(body), 2, lines_by_width.total() - 5)
    return any(width > 1 and count >= enough for width, count in lines_by_width.items())


def find_delimiter(text: str, *, words: bool = True) -> str | None:
    """Return the delimiter of a file that begins with `text`, or None if it has one column.

    A space can be the delimiter between values. If `words` is true, it can also be the delimiter between words.
    """
    unquoted = re.sub(r'"[^"]*"', "x", text)
    lines = [line.strip() for line in unquoted.split("\n", 200)[:200] if line.strip()]
    lines = [line for line in lines if not cells.is_comment(line)] or lines
    later = lines[len(lines) // 2 :]  # Titles may hold any punctuation, and so may footers.
    for sample in (later, lines):
        if any(2 * _lines_with(mark, sample) >= max(len(sample), 1) for mark in _MARKS):
            return max(_MARKS, key=lambda mark: _lines_with(mark, later + lines))
    if _mostly_end_in_values(later) or (words and _have_equally_many_words(lines)):
        return " "
    return None


def _without_stray_spaces(text: str, delimiter: str) -> str:
    """Remove the spaces outside quotes that would mislead Python's reader. What is inside quotes stays as it is."""
    if delimiter == " ":
        if "\t" not in text and " \n" not in text:
            return text
        pattern = rf"(?<![^ \t\n])(?P<cell>{_QUOTED})|(?<![ \t])[ \t]+(?=\n)|(?P<tab>\t)"
        return re.sub(pattern, lambda found: found["cell"] or (" " if found["tab"] else ""), text)
    ends = re.escape(delimiter) + r"\n"
    if not re.search(f'" +[{ends}]', text):
        return text
    return re.sub(f"(?<![^{ends}])( *{_QUOTED})(?: +(?=[{ends}]))?", r"\1", text)


def _split_quoted(name: str, block: Block, delimiter: str) -> Rows:
    """Split with Python's reader."""
    text = _without_stray_spaces(block.text, delimiter)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    lists = []
    lines = [block.line]  # where each row begins, and where the next one will
    try:
        for row in reader:
            lists.append(row or [""])
            lines.append(block.line + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{name}, line {lines[-1]}: quotes do not pair up ({reason(error)})") from None
    return make_rows(lists, lines[:-1])


def _split_block(name: str, block: Block, delimiter: str) -> Rows:
    if '"' in block.text:
        return _split_quoted(name, block, delimiter)
    if delimiter == " ":
        lists = pc.ascii_split_whitespace(pc.utf8_trim_whitespace(block.lines()))
    else:
        lists = pc.split_pattern(block.lines(), delimiter)
    return make_rows(lists, block.line + np.arange(len(lists)))


def _with_whole_quotes(blocks: Iterator[Block]) -> Iterator[Block]:
    """Join a block that ends inside quotes to the next ones, eight at most, as a quoted cell may hold line ends."""
    for block in blocks:
        for _ in range(8):
            inside_quotes = '"' in block.text and block.text.count('"') % 2 == 1
            following = next(blocks, None) if inside_quotes else None
            if following is None:
                break
            block = Block(block.text + following.text, block.line)
        yield block


def split_rows(source: Source, delimiter: str | None, fallback: str = ",") -> tuple[str, Iterator[Rows]]:
    """The delimiter, found if it is not given, and the file's rows in batches, which are read as they are taken.

    The `fallback` is the delimiter of a file that shows none.
    """
    first, blocks = peek(source.blocks())
    if delimiter is None:
        if declared := re.match(r"sep=(.)\n", first.text):
            delimiter = declared[1]
        else:
            delimiter = find_delimiter(first.text, words=".csv" not in source.name.lower()) or fallback
    delimiter = _NAMED.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n' or not delimiter.encode(errors="ignore"):
        raise InputError(f"{source.name}: --delimiter must be one character, `tab` or `space`, not {quote(delimiter)}")
    return delimiter, (_split_block(source.name, block, delimiter) for block in _with_whole_quotes(blocks))
