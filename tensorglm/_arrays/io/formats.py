"""File formats. Each is a function from a path to a `Scan`, listed in `FORMATS`."""

import io
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.io import images, matlab, recordings, text
from tensorglm._arrays.io.compressed import (
    COMPRESSIONS,
    check_length,
    is_compressed,
    open_stream,
    read_all,
)
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.images import is_image
from tensorglm._arrays.io.scan import Scan, Unusable, from_array, reason, require_real
from tensorglm._types import Array

__all__ = ["FORMATS", "is_array_file", "is_image", "is_path", "open_scan", "reason"]


def _numpy(path: str) -> Scan:
    npy = np.lib.format
    with open_stream(path) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        require_real(dtype)
        check_length(path, file.tell() + math.prod(shape) * dtype.itemsize)
    return Scan(Grid(shape), dtype, partial(_read_numpy, path))


def _read_numpy(path: str) -> Array:
    source = io.BytesIO(read_all(path)) if is_compressed(path) else path
    return np.asarray(np.load(source, allow_pickle=False))


#: Each suffix may be followed by that of a compression.
FORMATS: dict[tuple[str, ...], Callable[[str], Scan]] = {
    (".nii",): images.nifti,
    (".mgz", ".mgh"): images.freesurfer,
    (".hdr", ".img", ".gii", ".mnc", ".head", ".brik", ".par", ".rec"): images.by_nibabel,
    (".npy",): _numpy,
    (".mat",): matlab.open_matlab,
    (".fif",): recordings.open_fif,
    (".txt", ".csv", ".tsv", ".dat", ".1d"): text.open_text,
}


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def is_array_file(path: Any) -> bool:
    """Whether a path has the name of a file that holds an array."""
    return _opener(matlab.split_variable(os.fspath(path).strip())[0]) is not None


def open_scan(entry: Any) -> Scan:
    """The header of a path, an image, a recording or an array."""
    if recordings.is_recording(entry):
        return recordings.from_recording(entry)
    if not is_path(entry):
        return images.from_image(entry) if is_image(entry) else from_array(entry)
    path, variable = matlab.split_variable(os.fspath(entry).strip())
    path = os.path.abspath(os.path.expanduser(path))
    os.stat(path)
    if variable is not None:
        return matlab.open_matlab(path, variable)
    if (opener := _opener(path)) is None:
        known = ", ".join(suffix for suffixes in FORMATS for suffix in suffixes)
        raise Unusable(f"is not of a known format ({known})")
    return opener(path)


def _opener(path: str) -> Callable[[str], Scan] | None:
    stem, last = os.path.splitext(path.lower())
    name = stem if last in COMPRESSIONS else stem + last
    return next((opener for suffixes, opener in FORMATS.items() if name.endswith(suffixes)), None)
