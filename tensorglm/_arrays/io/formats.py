"""File formats. Each is a function from a path to a `Scan`, listed in `FORMATS`."""

import io
import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tensorglm._arrays.io.compressed import check_length, open_stream, read_start
from tensorglm._arrays.io.grid import Grid, is_real, trimmed
from tensorglm._limits import require_memory
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, LimitError


@dataclass(frozen=True, eq=False)
class Scan:
    """One array whose header is known, and how to read the rest. `read` must be picklable."""

    grid: Grid
    dtype: np.dtype
    read: Callable[[], Array]


class Unusable(Exception):
    """Why a file or an entry cannot be used, as the end of a sentence."""


class ReadFailure(InputError):
    """A file could not be read."""


@dataclass(frozen=True)
class RawData:
    """Numbers laid out in a file with the first index fastest, as brain images are."""

    path: str
    shape: Shape
    stored: np.dtype
    offset: int
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float) if self.scaled else self.stored.newbyteorder("=")

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.stored.itemsize

    def decode(self, content: bytes, shape: Shape, offset: int = 0) -> Array:
        values = np.frombuffer(content, self.stored, math.prod(shape), offset)
        if self.scaled:
            values = values.astype(float) * self.slope + self.intercept
        return values.reshape(shape, order="F")

    def __call__(self) -> Array:
        return self.decode(read_start(self.path, self.end), self.shape, self.offset)


def _raw_scan(data: RawData, affine: Array | None, code: int | None) -> Scan:
    if min(data.shape, default=0) < 1:
        raise Unusable(f"has shape {data.shape}, which holds no data")
    _require_real(data.stored)
    check_length(data.path, data.end)
    return Scan(Grid(trimmed(data.shape, keep=3), affine, code), data.dtype, data)


def _require_real(dtype: np.dtype) -> None:
    if not is_real(dtype):
        raise Unusable(f"holds values of type {dtype}, not real numbers")


def _space_code(header: Any) -> int | None:
    if "sform_code" not in getattr(header, "keys", tuple)():
        return None
    return int(header["sform_code"]) or int(header["qform_code"]) or None


def is_image(value: object) -> bool:
    return hasattr(value, "dataobj") and hasattr(value, "affine")


def from_image(image: Any) -> Scan:
    """A nibabel image, loaded or not."""
    from nibabel.arrayproxy import ArrayProxy

    data, code = image.dataobj, _space_code(image.header)
    affine = None if image.affine is None else np.array(image.affine, float)
    shape = tuple(map(int, data.shape))
    if type(data) is ArrayProxy and isinstance(data.file_like, str) and data.order == "F":
        path, scaling = os.path.abspath(data.file_like), (float(data.slope), float(data.inter))
        return _raw_scan(RawData(path, shape, data.dtype, data.offset, *scaling), affine, code)
    _require_real(data.dtype)
    # Any other proxy may scale its values as it reads them.
    dtype = data.dtype if isinstance(data, np.ndarray) else np.dtype(float)
    return Scan(Grid(trimmed(shape, keep=3), affine, code), dtype, partial(filled, data))


def from_array(value: Any) -> Scan:
    """An array, or nested lists, in memory or in a store."""
    if not isinstance(getattr(value, "dtype", None), np.dtype) or value.dtype == object:
        try:
            value = np.asarray(value)
            if value.dtype == object:
                value = value.astype(float)
        except (TypeError, ValueError):
            raise Unusable("is not a rectangular array of numbers") from None
    if not value.shape:
        raise Unusable(f"is the single value {value.item()!r}, not an array or a file's path")
    _require_real(value.dtype)
    dtype = np.result_type(value.dtype, np.float32) if np.ma.is_masked(value) else value.dtype
    return Scan(Grid(tuple(value.shape)), dtype, partial(filled, value))


def filled(value: Any) -> Array:
    """An ndarray, with NaN in any masked entries, which are then treated as any NaN is."""
    if not np.ma.is_masked(value) or not is_real(value.dtype):
        return np.asarray(value)
    dtype = np.result_type(value.dtype, np.float32)
    remedy = "Pass its .data, and the voxels to use as mask=."
    require_memory(value.size * dtype.itemsize, "Filling a masked array", remedy)
    return np.where(value.mask, dtype.type(np.nan), value.data)


@lru_cache(maxsize=16)
def _nifti_header(block: bytes) -> tuple[tuple[Any, ...], Array, int | None] | None:
    # The files of a cohort mostly have one header, and parsing it costs more than reading it.
    import nibabel as nib

    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(block):
            header: Any = kind(block[: kind.sizeof_hdr])
            slope, intercept = header.get_slope_inter()
            layout = (
                tuple(map(int, header.get_data_shape())),
                header.get_data_dtype(),
                header.get_data_offset() or kind.single_vox_offset,
                1.0 if slope is None else float(slope),
                0.0 if intercept is None else float(intercept),
            )
            return layout, header.get_best_affine(), _space_code(header)
    return None


def _nifti(path: str) -> Scan:
    with open_stream(path) as stream:
        block = stream.read(348)
        parsed = _nifti_header(block) or _nifti_header(block + stream.read(540 - 348))
    if parsed is None:
        raise Unusable("is not a NIfTI file")
    layout, affine, code = parsed
    return _raw_scan(RawData(path, *layout), affine, code)


def _analyze(path: str) -> Scan:
    import nibabel as nib

    return from_image(nib.load(path))


def _freesurfer(path: str) -> Scan:
    # nibabel's loader also wants the footer, and decompresses the whole file to reach it.
    from nibabel.freesurfer.mghformat import MGHHeader, header_dtype

    with open_stream(path) as stream:
        header: Any = MGHHeader(stream.read(header_dtype.itemsize))
    shape = tuple(map(int, header.get_data_shape()))
    data = RawData(path, shape, header.get_data_dtype(), header.get_data_offset())
    return _raw_scan(data, np.array(header.get_affine(), float), None)


def _numpy(path: str) -> Scan:
    npy = np.lib.format
    with open(path, "rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        _require_real(dtype)
        check_length(path, file.tell() + math.prod(shape) * dtype.itemsize)
    return Scan(Grid(shape), dtype, partial(np.load, path, allow_pickle=False))


_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "u1", "sparse": "f8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _matlab(path: str) -> Scan:
    from scipy.io import whosmat

    try:
        variables = whosmat(path)
    except NotImplementedError:
        raise Unusable("is in MATLAB's -v7.3 format; save it with -v7") from None
    arrays = [v for v in variables if v[2] in _MATLAB_TYPES and math.prod(v[1]) > 1]
    if len(arrays) != 1:
        names = ", ".join(name for name, *_ in arrays) or "none"
        raise Unusable(f"must hold exactly one numeric array, and holds {names}")
    name, shape, kind = arrays[0]
    return Scan(Grid(tuple(shape)), np.dtype(_MATLAB_TYPES[kind]), partial(_variable, path, name))


def _variable(path: str, name: str) -> Array:
    from scipy.io import loadmat

    value = loadmat(path, variable_names=[name])[name]
    _require_real(value.dtype)
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _text(path: str) -> Scan:
    lines, delimiter = _lines(path)
    shape: Shape = (len(lines), len(lines[0].split(delimiter)))
    shape = (math.prod(shape),) if 1 in shape else shape
    return Scan(Grid(shape), np.dtype(float), partial(_matrix, path))


def _lines(path: str) -> tuple[list[str], str | None]:
    with open(path, "rb") as file:
        require_memory(8 * os.path.getsize(path), f"Reading {path}", "Save it as .npy.")
        content = file.read()
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    lines = [kept for line in text.splitlines() if (kept := line.partition("#")[0].strip())]
    if not lines:
        raise Unusable("is empty")
    if ";" in lines[0]:
        return [line.replace(",", ".") for line in lines], ";"
    return lines, "," if "," in lines[0] else None


def _matrix(path: str) -> Array:
    lines, delimiter = _lines(path)
    try:
        return np.loadtxt(io.StringIO("\n".join(lines)), delimiter=delimiter, ndmin=1)
    except ValueError as error:
        raise Unusable(f"must hold only rows of numbers, without labels ({error})") from None


FORMATS: dict[tuple[str, ...], Callable[[str], Scan]] = {
    (".nii", ".nii.gz", ".nii.bz2"): _nifti,
    (".hdr", ".img", ".hdr.gz", ".img.gz"): _analyze,
    (".mgz", ".mgh"): _freesurfer,
    (".npy",): _numpy,
    (".mat",): _matlab,
    (".txt", ".csv", ".tsv", ".dat", ".1d"): _text,
}
SUFFIXES = tuple(suffix for suffixes in FORMATS for suffix in suffixes)


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def open_scan(entry: Any) -> Scan:
    """The header of a path, an image or an array."""
    if not is_path(entry):
        return from_image(entry) if is_image(entry) else from_array(entry)
    path = os.path.abspath(os.path.expanduser(os.fspath(entry).strip()))
    os.stat(path)
    for suffixes, opener in FORMATS.items():
        if path.lower().endswith(suffixes):
            return opener(path)
    raise Unusable(f"is not of a known format ({', '.join(SUFFIXES)})")


def reason(error: Exception) -> str:
    """What went wrong with a file, as the end of a sentence."""
    if isinstance(error, Unusable):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "does not exist"
    if isinstance(error, EOFError):
        return "is cut short"
    if isinstance(error, zlib.error) or type(error).__name__ == "BadGzipFile":
        return f"is corrupt ({error})"
    return f"cannot be read ({error})"


@contextmanager
def explained(sentence: str) -> Iterator[None]:
    """Turn whatever a format's library raises into an error, with its reason in place of {}."""
    try:
        yield
    except (MemoryError, LimitError):
        raise
    except Exception as error:
        raise ReadFailure(reason(error).join(sentence.rsplit("{}", 1))) from None
