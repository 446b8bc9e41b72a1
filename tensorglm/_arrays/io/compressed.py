"""Reading plain and compressed files, noticing when they are cut short or corrupt."""

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zip")
_PIECE = 2**24
# Some formats put a little text after the data.
_FOOTER = 2**20


def _gzipped(path: str) -> bool:
    return path.lower().endswith((".gz", ".mgz"))


def is_compressed(path: str) -> bool:
    return _gzipped(path) or path.lower().endswith(COMPRESSIONS)


def open_stream(path: str) -> Any:
    """The file's content, decompressed as it is read."""
    suffix = ".gz" if _gzipped(path) else os.path.splitext(path)[1].lower()
    if suffix == ".zst":
        from nibabel.openers import Opener

        return Opener(path)
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:  # the member keeps the file open
            names = [n for n in archive.namelist() if n[-1] != "/" and "__MACOSX" not in n]
            if len(names) != 1:
                raise ValueError(f"the archive must hold one file, and holds {len(names)}")
            return archive.open(names[0])
    openers: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    return openers.get(suffix, open)(path, "rb")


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
        inflater = zlib.decompressobj(wbits=31)
        with open(path, "rb") as file:
            content = inflater.decompress(file.read(), count + _FOOTER)
        if inflater.eof and len(content) >= count:
            return content
    with open_stream(path) as stream:
        content = read_exactly(stream, count)
        if is_compressed(path):
            drain(stream)
    return content
