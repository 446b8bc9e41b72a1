"""Reading plain and compressed files, noticing when they are cut short or corrupt.

The kind of compression is known by the first bytes. A table may be compressed whatever it is
called. An array is compressed only if its name says so, because raw voxels can begin with anything.
"""

import bz2
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import IO, Any

# ISA-L inflates a lesion map five times as fast as zlib, but has no wheels for some processors.
try:
    ZLIB = importlib.import_module("isal.isal_zlib")
except ImportError:
    ZLIB = importlib.import_module("zlib")

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zip")
_ZSTANDARD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
# A .tar.gz that was then zipped has three layers.
_MOST_LAYERS = 3
_PIECE = 2**24
# Some formats put a little text after the data.
_FOOTER = 2**20


def _gzipped(path: str) -> bool:
    return path.lower().endswith((".gz", ".mgz"))


def is_compressed(path: str) -> bool:
    return _gzipped(path) or path.lower().endswith(COMPRESSIONS)


@contextmanager
def open_stream(path: str) -> Iterator[Any]:
    """The file's content, decompressed as it is read."""
    with open(path, "rb") as file:
        if not is_compressed(path):
            yield file
        elif (inner := _inside(file)) is None:
            raise ValueError("it is corrupt, or not compressed as its name says")
        else:
            with inner:
                yield inner


def unpacked(content: bytes, require_room: Callable[[int], None]) -> bytes:
    """What lies under every layer. A small file can expand without bound, so sizes are checked."""
    for _ in range(_MOST_LAYERS):
        if (stream := _inside(io.BytesIO(content))) is None:
            break
        whole = bytearray()
        for piece in _pieces(stream):
            whole += piece
            require_room(len(whole))
        content = bytes(whole)
    return content


def _inside(packed: IO[bytes]) -> Any:
    """A stream of what one layer of compression holds, or None if there is no such layer."""
    start = packed.read(263)
    packed.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(packed)
    if re.match(rb"BZh[1-9]1AY&SY", start):
        return bz2.open(packed)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.open(packed)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return importlib.import_module(_ZSTANDARD).open(packed)
    if start[257:] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=packed)
        return tar.extractfile(_only([each.name for each in tar if each.isfile()]))
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(packed)
        members = [member for member in archive.namelist() if not member.endswith("/")]
        # A workbook is a zip archive too, and has one of these members.
        if {"[Content_Types].xml", "mimetype"}.isdisjoint(members):
            return archive.open(_only(members))
    return None


class SeveralFiles(ValueError):
    """An archive does not hold exactly one file."""


def _only(members: list[str]) -> str:
    """The archive's one file, apart from the hidden ones that macOS adds."""
    visible = [member for member in members if not PurePosixPath(member).name.startswith(".")]
    if len(visible) != 1:
        shown = ", ".join(map(repr, visible[:8]))
        raise SeveralFiles(
            f"an archive of {len(visible)} files ({shown}), which must hold just one"
        )
    return visible[0]


def read_all(path: str) -> bytes:
    with open_stream(path) as stream:
        return b"".join(_pieces(stream))


def _pieces(stream: Any) -> Iterator[bytes]:
    read, count = getattr(stream, "read1", stream.read), stream.tell()
    try:
        while piece := read(_PIECE):
            count += len(piece)
            yield piece
    except gzip.BadGzipFile as error:
        # gzip itself ignores whatever follows a sound stream, and so does nibabel.
        if not (count and str(error).startswith("Not a gzipped file")):
            raise


def read_exactly(stream: Any, count: int) -> bytes:
    content = stream.read(count)
    if len(content) < count:
        raise EOFError
    return bytes(content)


def drain(stream: Any) -> None:
    """Read to the end, which is where the checksum is."""
    for _ in _pieces(stream):
        pass


def check_length(path: str, needed: int) -> None:
    """Raise EOFError if the content is shorter than `needed`, without reading a sound file."""
    if not is_compressed(path):
        if os.path.getsize(path) < needed:
            raise EOFError
    elif _gzipped(path):
        with open(path, "rb") as file:
            file.seek(-4, os.SEEK_END)
            stated = int.from_bytes(file.read(4), "little")
        # gzip ends with the length modulo 2**32. It is wrong in a file that was cut short, but
        # also in a sound one made of several members.
        if (stated - needed) % 2**32 > _FOOTER:
            with open_stream(path) as stream:
                if sum(map(len, _pieces(stream))) < needed:
                    raise EOFError


def read_start(path: str, count: int) -> bytes:
    """At least the first `count` bytes of the content, with the checksum verified."""
    if _gzipped(path):
        # One call to zlib holds no lock, so files really are read side by side.
        # Any fault is left for the stream to meet and explain.
        inflater = ZLIB.decompressobj(wbits=31)
        with open(path, "rb") as file, suppress(ZLIB.error):
            content: bytes = inflater.decompress(file.read(), count + _FOOTER)
            if inflater.eof and len(content) >= count:
                return content
    with open_stream(path) as stream:
        content = read_exactly(stream, count)
        if is_compressed(path):
            drain(stream)
    return content
