"""Decompresses a file, whose format is detected from its content. A file is unpacked in full or raises an error."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

from bob_jax.errors import InputError
from bob_jax.io.messages import listing

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZIP = b"PK\x03\x04"
DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zstd.ZstdError, zipfile.BadZipFile)
"""What `unpacked` raises for a damaged file."""

_WINDOW = zstd.DecompressionParameter.window_log_max
_STREAMS: dict[bytes, Callable[[], Any]] = {
    rb"\xfd7zXZ\x00": lzma.LZMADecompressor,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.BZ2Decompressor,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(
        zstd.ZstdDecompressor, options={_WINDOW: _WINDOW.bounds()[1]}
    ),
}
_FOLDER_OR_HIDDEN = re.compile(r"/$|(^|/)(__MACOSX/|\.[^./])")
_README_OR_LICENCE = re.compile(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$")


def _pieces(file: IO[bytes] | gzip.GzipFile, size: int) -> Iterator[bytes]:
    return iter(partial(file.read, size), b"")


def _every_stream(file: IO[bytes], new_decompressor: Callable[[], Any], size: int) -> Iterator[bytes]:
    """The content of all the compressed streams in a file, which may have zeros between them.

    Python's own readers take a padded or damaged later stream for the end of the file.
    """
    decompressor = None  # None between streams
    for data in _pieces(file, size):
        while data or (decompressor and not decompressor.needs_input):
            if decompressor is None:
                data = data.lstrip(b"\0")
                if not data:
                    break
                decompressor = new_decompressor()
            yield decompressor.decompress(data, size)
            if decompressor.eof:
                data = decompressor.unused_data
                decompressor = None
            else:
                data = b""
    if decompressor:
        raise EOFError("it ends inside a compressed stream")


def _zip_member(name: str, file: IO[bytes], size: int) -> Iterator[bytes]:
    """The one file in an archive. A workbook is also a zip archive, and is left whole."""
    file = file if file.seekable() else io.BytesIO(file.read())
    archive = zipfile.ZipFile(file)
    members = [each for each in archive.namelist() if not _FOLDER_OR_HIDDEN.search(each)]
    if {"[Content_Types].xml", "mimetype"} & set(members):
        file.seek(0)
        return _pieces(file, size)
    members = [each for each in members if not _README_OR_LICENCE.search(each)] or members
    if len(members) != 1:
        raise InputError(f"{name}: the archive holds {len(members)} files ({listing(members)}); unpack it first")
    try:
        return unpacked(name, io.BufferedReader(archive.open(members[0])), size, archives=False)  # type: ignore[arg-type, type-var]
    except RuntimeError:
        raise InputError(f"{name}: the archive is encrypted, or packed by a rare method; unpack it first") from None


def unpacked(name: str, file: io.BufferedReader, size: int, *, archives: bool = True) -> Iterator[bytes]:
    """The content of a plain, gzip, xz, bzip2, zstd or zip file, in pieces of at most `size` bytes."""
    magic = file.peek(10)
    if magic.startswith(b"\x1f\x8b\x08"):
        return _pieces(gzip.GzipFile(fileobj=file), size)
    if magic.startswith(ZIP) and archives:
        return _zip_member(name, file, size)
    for pattern, new_decompressor in _STREAMS.items():
        if re.match(pattern, magic):
            return _every_stream(file, new_decompressor, size)
    return _pieces(file, size)
