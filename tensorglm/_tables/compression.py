"""The bytes of a table, out of whatever compressed them."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import sys
import tarfile
import zipfile
from pathlib import PurePosixPath
from typing import Any

from tensorglm._limits import require_memory
from tensorglm._tables.columns import listing
from tensorglm.errors import InputError

_MEMORY_PER_BYTE = 30
_CHUNK = 2**24
_ZSTANDARD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
# A .tar.gz that was then zipped has three layers.
_MOST_LAYERS = 3


def require_room(name: str, n_bytes: int) -> None:
    remedy = "Keep images in their own files, and only their paths in the table."
    require_memory(_MEMORY_PER_BYTE * n_bytes, f"Reading {name}", remedy)


def unpacked(content: bytes, name: str) -> bytes:
    """Compression is known by a file's first bytes, whatever the file is called."""
    for _ in range(_MOST_LAYERS):
        try:
            if (stream := _open(content, name)) is None:
                break
            parts = []
            # A small file can expand without bound, so the room is checked on the way.
            while part := stream.read(_CHUNK):
                parts.append(part)
                require_room(name, sum(map(len, parts)))
        except (InputError, ImportError):
            raise
        except Exception as error:
            raise InputError(
                f"{name} is compressed, but damaged, cut short or encrypted ({error}). Copy or "
                "save it again."
            ) from error
        content = b"".join(parts)
    return content


def _open(content: bytes, name: str) -> Any:
    """A stream of what is inside, or None if this is the table itself."""
    packed = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        return gzip.open(packed)
    if re.match(rb"BZh[1-9]1AY&SY", content):
        return bz2.open(packed)
    if content.startswith(b"\xfd7zXZ\0"):
        return lzma.open(packed)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        zstd = importlib.import_module(_ZSTANDARD)
        return zstd.open(packed)
    if content[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=packed)
        return tar.extractfile(_only([each.name for each in tar if each.isfile()], name))
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(packed)
        members = [member for member in archive.namelist() if not member.endswith("/")]
        if {"[Content_Types].xml", "mimetype"}.isdisjoint(members):
            return archive.open(_only(members, name))
        # A workbook is a zip archive too, and its markup takes less room than its cells would.
        require_room(name, sum(member.file_size for member in archive.infolist()) // 4)
    return None


def _only(members: list[str], name: str) -> str:
    """The archive's one file, apart from the hidden ones that macOS adds."""
    visible = [member for member in members if not PurePosixPath(member).name.startswith(".")]
    if len(visible) != 1:
        raise InputError(
            f"{name} is an archive of {len(visible)} files ({listing(visible)}), and must hold "
            "just the table. Unpack it, and give the table's path."
        )
    return visible[0]
