"""The container: a zip of one JSON manifest and the plain arrays that it refers to."""

import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from tensorglm._limits import MAX_MANIFEST_BYTES, MAX_MODEL_ARRAYS, MAX_MODEL_BYTES, require_memory
from tensorglm._remarks import Remark
from tensorglm._saving.versions import require_readable
from tensorglm._types import Array
from tensorglm.errors import LimitError, ModelFileError

MANIFEST = "manifest.json"

_PIECE = 2**20
_LARGEST_DIRECTORY = 256 * MAX_MODEL_ARRAYS
# Parsed JSON can take this many times the room of its text.
_JSON_GROWTH = 40
_SHRINK = "Use a smaller basis or lower ranks: the covariance grows as the parameters squared."


class OversizedError(ModelFileError, LimitError):
    """A saved model is past a stated limit."""


def write_archive(manifest: dict[str, Any], path: Path) -> None:
    """Write a manifest whose values may be arrays. What `read_archive` refuses is refused here."""
    arrays: list[Array] = []
    text = json.dumps(_encoded(manifest, arrays), indent=1, allow_nan=False).encode()
    try:
        _require_within_limits(len(text), [len(_header(a)) + a.nbytes for a in arrays])
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(_entry(MANIFEST, compress=True), text)
            for number, array in enumerate(arrays):
                # Masks and masked maps shrink a hundredfold; estimates hardly at all, and slowly.
                shrinks = array.dtype.kind != "f" or bool(np.isnan(array).any())
                entry = _entry(f"arrays/{number}.npy", compress=shrinks)
                with archive.open(entry, "w") as member:
                    member.write(_header(array))
                    member.write(array.reshape(-1).view(np.uint8).data)
        _require_size("Its file has", path.stat().st_size, MAX_MODEL_BYTES)
    except OversizedError as error:
        raise OversizedError(f"This model cannot be saved. {error}") from None


def read_archive(path: Path) -> dict[str, Any]:
    """The manifest with its arrays in place. Every size is checked before it is allocated."""
    with _BoundedReader(io.FileIO(path)) as file:
        _require_size("Its file has", os.fstat(file.fileno()).st_size, MAX_MODEL_BYTES)
        if not b"PK".startswith(file.read(2)):
            raise ModelFileError(
                "It is not a tensorglm model, which is a zip archive and never a pickle. Give a "
                "file that save() wrote."
            )
        with zipfile.ZipFile(file) as archive:
            members = {member.filename: member for member in archive.infolist()}
            if len(members) != len(archive.infolist()):
                raise ValueError("two of its members have the same name")
            if MANIFEST not in members:
                require_readable(None)
            listing, sizes = members.pop(MANIFEST), [m.file_size for m in members.values()]
            _require_within_limits(listing.file_size, sizes)
            needed = _JSON_GROWTH * listing.file_size + 1.25 * sum(sizes)
            require_memory(needed, "Opening it", "Open it on a machine with more memory.")
            with _opened(archive, listing) as member:
                manifest = json.loads(_filled(member, listing.file_size).tobytes())
            require_readable(manifest)
            return dict(_decoded(manifest, archive, members))


class _BoundedReader(io.BufferedReader):
    """zipfile takes in a whole directory at once, however long the file says that it is."""

    def read(self, size: int | None = -1) -> bytes:
        _require_size("Its list of members has", size or 0, _LARGEST_DIRECTORY)
        return super().read(size)


def _require_within_limits(manifest_size: int, array_sizes: list[int]) -> None:
    _require_size("Unpacked, it has", manifest_size + sum(array_sizes), MAX_MODEL_BYTES)
    _require_size("Its manifest has", manifest_size, MAX_MANIFEST_BYTES, "Use fewer terms.")
    if len(array_sizes) > MAX_MODEL_ARRAYS:
        raise OversizedError(
            f"It holds {len(array_sizes):,} arrays, and the limit is {MAX_MODEL_ARRAYS:,}. "
            "Use fewer terms."
        )


def _require_size(what: str, size: int, limit: int, remedy: str = _SHRINK) -> None:
    if size > limit:
        raise OversizedError(f"{what} {size:,} bytes, and the limit is {limit:,}. {remedy}")


def _entry(name: str, *, compress: bool) -> zipfile.ZipInfo:
    """Undated, so that the same model always gives the same bytes."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    entry.external_attr = 0o644 << 16
    return entry


def _header(array: Array) -> bytes:
    header = io.BytesIO()
    fields = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _encoded(value: Any, arrays: list[Array]) -> Any:
    """JSON values. Users' text is never a key, so it cannot be taken for one of the two tags."""
    if isinstance(value, Remark):
        return value.anonymous
    if isinstance(value, np.ndarray) and value.ndim:
        dtype = np.dtype(float) if value.itemsize > 8 else value.dtype
        arrays.append(np.ascontiguousarray(value, dtype.newbyteorder("<")))
        return {"$array": len(arrays) - 1}
    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, dict):
        return {key: _encoded(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays) for item in value]
    return value


def _decoded(value: Any, archive: zipfile.ZipFile, unread: dict[str, zipfile.ZipInfo]) -> Any:
    match value:
        case {"$array": number}:
            # Each is handed out once, or a short manifest could multiply a large array.
            member = unread.pop(f"arrays/{number}.npy", None)
            if member is None:
                raise ValueError(f"array {number!r:.20} is absent, or is used twice")
            return _read_array(archive, member)
        case {"$float": text}:
            return float(text)
        case dict():
            return {key: _decoded(item, archive, unread) for key, item in value.items()}
        case list():
            return [_decoded(item, archive, unread) for item in value]
    return value


def _opened(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    # With any other method, zipfile expands a piece in full before it looks at the size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is compressed by a method other than deflate")
    return archive.open(member)


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with _opened(archive, member) as stream:
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError(f"{member.filename} is not in version 1.0 of the npy format")
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.kind not in "biuf" or dtype.itemsize > 8:
            raise ValueError(f"{member.filename} holds {dtype}, not plain numbers")
        size = member.file_size - stream.tell()
        plausible = all(0 <= length <= MAX_MODEL_BYTES for length in shape)
        if not plausible or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{member.filename} declares shape {shape} but holds {size:,} bytes")
        return _filled(stream, size).view(dtype).reshape(shape, order="F" if by_column else "C")


def _filled(stream: IO[bytes], size: int) -> Array:
    """Read in pieces, so that a member cannot expand past the size that it declared."""
    buffer = np.empty(size, np.uint8)
    for start in range(0, size, _PIECE):
        wanted = min(_PIECE, size - start)
        piece = stream.read(wanted)
        if len(piece) != wanted:
            raise ValueError("a member ends early")
        buffer[start : start + wanted] = np.frombuffer(piece, np.uint8)
    return buffer
