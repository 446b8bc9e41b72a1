"""MATLAB files: their one numeric array, or the one named as in "sub-01.mat:conn"."""

import io
import math
import re
from functools import partial
from typing import Any

import numpy as np

from tensorglm._arrays.io.compressed import is_compressed, read_all
from tensorglm._arrays.io.grid import Grid
from tensorglm._arrays.io.scan import Scan, Unusable, require_real
from tensorglm._types import Array, Shape

_TYPES = {"double": "f8", "single": "f4", "logical": "u1", "sparse": "f8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_NAMED = re.compile(r"(.+\.mat(?:\.\w+)?):([A-Za-z][\w.]*)", re.IGNORECASE)

# Each variable's shape and MATLAB class.
Listing = dict[str, tuple[Shape, str]]


def split_variable(path: str) -> tuple[str, str | None]:
    """The file's path, and the variable that follows it, if any."""
    match = _NAMED.fullmatch(path)
    return (match[1], match[2]) if match else (path, None)


def open_matlab(path: str, variable: str | None = None) -> Scan:
    from scipy.io.matlab import matfile_version

    hdf5 = matfile_version(_file(path))[0] == 2
    listing = _list_hdf5(path) if hdf5 else _list(path)
    read = _read_hdf5 if hdf5 else _read
    if variable is None:
        arrays = [
            name
            for name, (shape, kind) in listing.items()
            if kind in _TYPES and math.prod(shape) > 1
        ]
        if len(arrays) != 1:
            structs = (f"{name}.field" for name, (_, kind) in listing.items() if kind == "struct")
            example = [*arrays, *structs, "name"][0]
            raise Unusable(
                f"must hold exactly one numeric array, and holds {', '.join(arrays) or 'none'}. "
                f"Name the variable after the path, as in 'file.mat:{example}'"
            )
        variable = arrays[0]
    shape, kind = listing.get(variable.partition(".")[0], ((), "absent"))
    if kind == "struct" and "." in variable:
        values = read(path, variable)
        return Scan(Grid(values.shape), values.dtype, partial(read, path, variable))
    if kind not in _TYPES or "." in variable:
        held = ", ".join(f"{name} ({kind})" for name, (_, kind) in listing.items())
        raise Unusable(f"has no numeric array {variable!r}; it holds {held or 'nothing'}")
    return Scan(Grid(shape), np.dtype(_TYPES[kind]), partial(read, path, variable))


def _file(path: str) -> Any:
    return io.BytesIO(read_all(path)) if is_compressed(path) else path


def _list(path: str) -> Listing:
    from scipy.io import loadmat, whosmat

    try:
        found = whosmat(_file(path))
    except TypeError:  # it cannot list MATLAB's objects, such as strings and tables
        loaded = loadmat(_file(path), mat_dtype=True)
        found = [(name, np.shape(value), _class(value)) for name, value in loaded.items()]
    # Function handles and objects keep their workings in a nameless array of bytes.
    return {name: (tuple(shape), kind) for name, shape, kind in found if name[:1].isalpha()}


def _class(value: Any) -> str:
    dtype = getattr(value, "dtype", np.dtype(object))
    if dtype.names and type(value) is np.ndarray:
        return "struct"
    return next(
        (kind for kind, code in _TYPES.items() if dtype == code),
        "logical" if dtype.kind == "b" else "object",
    )


def _read(path: str, variable: str) -> Array:
    from scipy.io import loadmat

    name, *fields = variable.split(".")
    value = loadmat(_file(path), variable_names=[name])[name]
    for field in fields:
        if field not in (value.dtype.names or ()) or value.size != 1:
            raise Unusable(f"has no single numeric array {variable!r}")
        value = value[field].item()
    require_real(value.dtype)
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _hdf5(path: str) -> Any:
    try:
        import h5py
    except ImportError:
        raise Unusable("is in MATLAB's -v7.3 format; install h5py, or save it with -v7") from None
    return h5py.File(_file(path), "r")


def _list_hdf5(path: str) -> Listing:
    with _hdf5(path) as file:
        return {name: _describe(item) for name, item in file.items() if name[0].isalpha()}


def _describe(item: Any) -> tuple[Shape, str]:
    kind = item.attrs.get("MATLAB_class", "object")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in item.attrs:
        return (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), "sparse"
    return (0, 0) if "MATLAB_empty" in item.attrs else getattr(item, "shape", ())[::-1], kind


def _read_hdf5(path: str, variable: str) -> Array:
    from scipy.sparse import csc_array

    with _hdf5(path) as file:
        item = file.get(variable.replace(".", "/"))
        shape, kind = ((), "absent") if item is None else _describe(item)
        if kind not in _TYPES:
            raise Unusable(f"has no numeric array {variable!r}")
        if kind == "sparse":
            parts: Any = tuple(item[key][()] if key in item else [] for key in ("data", "ir", "jc"))
            values = csc_array(parts, shape).toarray()
        else:
            values = item[()].T  # MATLAB lists the axes in reverse
    require_real(values.dtype)
    return np.asarray(values)
