"""Opens, decompresses and decodes a file, a piece at a time. Every reader starts here."""

import codecs
import gzip
import io
import itertools
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import limits
from bob_jax.io.messages import FilePath, label, quote, reason

Item = TypeVar("Item")

CHUNK_BYTES = 2**20
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")


class Block(NamedTuple):
    """Whole lines of text, each ended by a line feed."""

    text: str
    line: int  # the number of the first, from 1


def peek(items: Iterator[Item]) -> tuple[Item, Iterator[Item]]:
    """The first item, and an iterator that still yields it."""
    first = next(items)
    return first, itertools.chain([first], items)


def _decompressed(file: io.BufferedReader) -> Any:
    magic = file.peek(6)
    if magic.startswith(b"\x1f\x8b\x08"):
        return gzip.GzipFile(fileobj=file)
    if magic.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(file)
    if magic.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return pa.CompressedInputStream(file, "zstd")  # Unlike zstandard's reader, it reports a truncated frame.
    return file


def read_chunks(path: FilePath) -> Iterator[bytes]:
    """The file's bytes, decompressed according to their content. There is at least one chunk."""
    name, size = label(path), 0
    try:
        file = open(path, "rb")  # noqa: SIM115
    except IsADirectoryError:
        raise InputError(f"{name}: is a directory, not a file") from None
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be read ({reason(error)})") from None
    with file:
        try:
            stream = _decompressed(file)
            while chunk := stream.read(CHUNK_BYTES):
                size += len(chunk)
                limits.check(name, size, limits.MAX_BYTES, "bytes after decompression")
                yield chunk
        except (OSError, EOFError, lzma.LZMAError, zlib.error, pa.ArrowException) as error:
            raise InputError(f"{name}: the file is truncated or damaged ({reason(error)})") from None
    if not size:
        raise InputError(f"{name}: the file is empty")


def _marked_encoding(start: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)


def is_binary(start: bytes) -> bool:
    """Whether the first bytes of a file rule out text."""
    return _marked_encoding(start) is None and _CONTROL.search(start[:8192]) is not None


def composed(text: str) -> str:
    """The text with each accented letter as one character, so that names that look equal are equal."""
    return unicodedata.normalize("NFC", text)


def _decode(name: str, chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    start, chunks = peek(chunks)
    if encoding is None and is_binary(start):
        raise InputError(
            f"{name}: not text, as it holds NUL or control bytes; if it is UTF-16, pass --encoding utf-16-le"
        )
    encoding = _marked_encoding(start) or encoding or "utf-8"
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{name}: unknown --encoding {quote(encoding)}") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    line = 1
    for chunk in itertools.chain(chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            line += len(re.findall("\r\n?|\n", error.object[: error.start].decode(encoding, "replace")))
            raise InputError(
                f"{name}, line {line}: byte 0x{error.object[error.start]:02x} is not {encoding} text; "
                "name the file's encoding, such as --encoding cp1252"
            ) from None
        except UnicodeError as error:
            raise InputError(f"{name}: cannot be read with --encoding {encoding} ({reason(error)})") from None
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise InputError(f"{name}, line {line}: a NUL byte, so the file is damaged or needs another --encoding")
        line += text.count("\n")
        limits.check(name, line, limits.MAX_LINES, "lines")
        yield text.replace("\ufeff", "")


def text_blocks(name: str, chunks: Iterator[bytes], encoding: str | None) -> Iterator[Block]:
    """The text, with any kind of line end. A byte-order mark overrides `encoding`. There is at least one block."""
    rest, line = "", 1
    for piece in _decode(name, chunks, encoding):
        length = len(rest) + len(piece.partition("\n")[0])
        limits.check(f"{name}, line {line}", length, limits.MAX_LINE_LENGTH, "characters in a line")
        whole, end, rest = (rest + piece).rpartition("\n")
        if end:
            yield Block(composed(whole + end), line)
            line += whole.count("\n") + 1
    if rest or line == 1:
        yield Block(composed(rest + "\n"), line)


def split_lines(block: Block) -> pa.Array:
    return pc.split_pattern(pa.array([block.text[:-1]], pa.string()), "\n").flatten()


def filled_lines(blocks: Iterable[Block]) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Batches of the trimmed lines that are not blank, with their numbers."""
    for block in blocks:
        lines = pc.utf8_trim_whitespace(split_lines(block))
        kept = np.flatnonzero(pc.binary_length(lines).to_numpy())
        if len(kept):
            yield lines.take(kept), kept + block.line
