"""From offsets and sizes, each in its own unit, to the blocks that requests touch."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import limits
from bob_jax.io.grid import Grid
from bob_jax.io.messages import quote
from bob_jax.io.traces.ids import Place, check_requests, integer, narrowed, plain_integers

_SECTOR_BYTES = 512
_HEXADECIMAL = re.compile("(0[xX])?[0-9a-fA-F]{1,40}")
_WITH_HEXADECIMAL_LETTER = "^[0-9]*[a-fA-F][0-9a-fA-F]*$"


def _hexadecimal(text: str) -> int | None:
    return int(text, 16) if _HEXADECIMAL.fullmatch(text) else None


def first_bare_hexadecimal(grid: Grid, column: int) -> str | None:
    """The first cell of the column that is hexadecimal without 0x, and where it is; None if no cell shows that."""
    held = grid.columns[column].combine_chunks()
    offsets = held.flatten() if pa.types.is_list(held.type) else held
    if offsets.type != pa.string() or pc.all(pc.ascii_is_decimal(offsets)).as_py():
        return None
    index = pc.index(pc.match_substring_regex(offsets, _WITH_HEXADECIMAL_LETTER), True).as_py()
    if index < 0:
        return None
    row = index if offsets is held else pc.list_parent_indices(held)[index].as_py()
    return f"{quote(offsets[index].as_py())} at {grid.unit} {grid.lines[row]}"


def _whole_numbers(ids: pa.Array, place: Place, flag: str, *, hexadecimal: bool = False) -> np.ndarray:
    plain = None if hexadecimal else plain_integers(ids)
    if plain is not None:
        return plain
    encoded = ids.cast(pa.string()).dictionary_encode()
    codes = encoded.indices.to_numpy()
    numbers = [(_hexadecimal if hexadecimal else integer)(text) for text in encoded.dictionary.to_pylist()]
    if None in numbers:
        row = int((codes == numbers.index(None)).argmax())
        raise InputError(f"{place(row)}: {flag} needs whole numbers, not {quote(ids[row].as_py())}")
    return narrowed(np.array(numbers, object))[codes]


class Blocks(NamedTuple):
    """How offsets and sizes become pages."""

    size: int
    offset_unit: int = 1  # in the unit of `size`
    size_unit: int = 1  # likewise, for the sizes of requests
    hexadecimal: bool = False  # whether offsets are so even without 0x

    def touched(
        self, grid: Grid, arrays: list[pa.Array], grid_rows: np.ndarray, *, sized: bool, room: int
    ) -> tuple[list[pa.Array], np.ndarray]:
        """Expand each request into one request for every block that it touches, up to `room` requests in all.

        `arrays` are the requests' columns, which came from the rows `grid_rows`. The last array holds the offsets or,
        if `sized`, the last two hold the offsets and the sizes. Returns the new columns of ids, and the grid row of
        each new request.
        """

        def place(request: Any) -> str:
            return grid.place(grid_rows[request])

        *others, given = arrays[:-1] if sized else arrays
        offsets = _whole_numbers(given, place, "--block-size", hexadecimal=self.hexadecimal)
        sizes = _whole_numbers(arrays[-1], place, "--size-column") if sized else np.ones(len(offsets), np.int64)
        if (sizes < 0).any():
            raise InputError(f"{place((sizes < 0).argmax())}: a size cannot be negative")
        largest = max(int(offsets.max()), -int(offsets.min())) * self.offset_unit + int(sizes.max()) * self.size_unit
        exact: Any = np.int64 if largest < 2**63 else object
        offsets = offsets.astype(exact) * self.offset_unit
        sizes = sizes.astype(exact) * self.size_unit
        first = offsets // self.size
        counts = np.where(sizes > 0, (offsets + sizes - 1) // self.size - first + 1, 0)
        counts = np.minimum(counts, limits.MAX_BLOCKS + 1).astype(np.int64)
        counts = counts[: np.searchsorted(counts.cumsum(), room) + 1]
        limits.check(place(counts.argmax()), counts.max(), limits.MAX_BLOCKS, "pages in one request")
        check_requests(place(0), min(room, counts.sum()))
        rows = np.repeat(np.arange(len(counts)), counts)[:room]
        pages = first[rows] + (np.arange(len(rows)) - (counts.cumsum() - counts)[rows])
        ids = [*(each.take(rows) for each in others), pa.array(pages.astype(str) if exact is object else pages)]
        return ids, grid_rows[rows]


def blocks_for(format: str, size: int, offset_unit: int | None, size_unit: int | None) -> Blocks:
    """Build the `Blocks` that the flags ask for.

    In the vscsi format, offsets count sectors and the lengths of requests count bytes. There the block `size` counts
    bytes too, unless `offset_unit` is 1, or is not given and `size` is less than a sector's bytes. In those cases it
    counts sectors.
    """
    if format == "vscsi":
        if offset_unit == 1 or (offset_unit is None and size < _SECTOR_BYTES):
            return Blocks(size * _SECTOR_BYTES, _SECTOR_BYTES, int(size_unit or 1))
        offset_unit = offset_unit or _SECTOR_BYTES
    return Blocks(size, int(offset_unit or 1), int(size_unit or 1))


def block_notes(blocks: Blocks, *, has_sizes: bool) -> list[str]:
    """What a page is, and in which units the file was read."""
    if has_sizes:
        return [
            f"A request counts once for each block of {blocks.size:,} that it touches.",
            f"Each id is taken as an offset in units of {blocks.offset_unit:,}, and each size in units of "
            f"{blocks.size_unit:,}.",
        ]
    unit = " ids" if blocks.offset_unit == 1 else f"; an id counts {blocks.offset_unit:,}"
    return [f"A page is a block of {blocks.size:,}{unit}."]
