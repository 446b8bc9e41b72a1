"""Brain images: whatever nibabel reads, with its own idea of shape, units and labels."""

import io
import math
import os
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tensorglm._arrays.io.compressed import check_length, open_stream, read_start
from tensorglm._arrays.io.grid import MILLIMETRES, Grid, trimmed
from tensorglm._arrays.io.labels import Axis
from tensorglm._arrays.io.scan import Scan, Unusable, filled, require_real
from tensorglm._types import Array, Shape

_CIFTI_INTENTS = range(3000, 3100)
_UNITS = {1: "meter", 2: "mm", 3: "micron"}
_MIRRORED = "has a qform and an sform that disagree about left and right"
_ANALYZE = "is in the Analyze format, which does not record left and right"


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


def is_image(value: object) -> bool:
    voxels = hasattr(value, "dataobj") and (hasattr(value, "affine") or hasattr(value, "file_map"))
    return voxels or (hasattr(value, "darrays") and hasattr(value, "file_map"))


def from_image(image: Any) -> Scan:
    """A nibabel image, loaded or not."""
    from nibabel.arrayproxy import ArrayProxy

    if hasattr(image, "darrays"):
        return _gifti(image)
    data = image.dataobj
    shape = tuple(map(int, data.shape))
    if hasattr(data, "minc_file"):
        return _minc(image)
    cifti = hasattr(image, "nifti_header")
    grid = _cifti_grid(image.header, shape) if cifti else _grid(shape, image.affine, image.header)
    if _is_plain_analyze(image):
        grid = replace(grid, space_code=0, doubt=_ANALYZE)
    if type(data) is ArrayProxy and isinstance(data.file_like, str) and data.order == "F":
        path, scaling = os.path.abspath(data.file_like), (float(data.slope), float(data.inter))
        return _raw_scan(RawData(path, shape, data.dtype, data.offset, *scaling), grid)
    # Any other proxy may scale its values as it reads them.
    require_real(stored := data.dtype if hasattr(data, "dtype") else image.get_data_dtype())
    if isinstance(data, np.ndarray):
        return Scan(grid, stored, partial(filled, data))
    return Scan(grid, np.dtype(float), partial(np.asarray, data, float))


def _is_plain_analyze(image: Any) -> bool:
    """Whether its affine is only nibabel's guess, and comes from neither SPM nor the caller."""
    import nibabel as nib

    if not isinstance(image, nib.AnalyzeImage) or isinstance(image, nib.Nifti1Pair):
        return False
    beside = getattr(image.file_map.get("mat"), "filename", None)
    guessed = image.affine is not None and np.allclose(image.affine, image.header.get_best_affine())
    return guessed and not (beside and os.path.exists(beside))


def _minc(image: Any) -> Scan:
    """MINC names its axes, and usually puts time first. Here the three of space come first."""
    names, data = image.dataobj.minc_file._dim_names, image.dataobj
    order = sorted(range(len(names)), key=lambda axis: not names[axis].endswith("space"))
    grid = _grid(tuple(int(data.shape[axis]) for axis in order), image.affine, image.header)
    return Scan(grid, np.dtype(float), partial(_transposed, data, order))


def _transposed(data: Any, order: list[int]) -> Array:
    return np.asarray(data, float).transpose(order)


def by_nibabel(path: str) -> Scan:
    """Nothing stays open or in memory, so some formats are parsed again when they are read."""
    import nibabel as nib

    scan = from_image(nib.load(path))
    return scan if isinstance(scan.read, RawData) else replace(scan, read=partial(_load, path))


def _load(path: str) -> Array:
    import nibabel as nib

    return from_image(nib.load(path)).read()


def nifti(path: str) -> Scan:
    with open_stream(path) as stream:
        block = stream.read(348)
        if (parsed := _nifti_header(block)) is None:
            block += stream.read(540 - 348)
            parsed = _nifti_header(block)
        if parsed is None:
            raise Unusable("is not a NIfTI file")
        data, grid, header = RawData(path, *parsed[0]), *parsed[1:]
        if header["intent_code"] in _CIFTI_INTENTS and len(data.shape) > 4:
            data = replace(data, shape=data.shape[4:])
            grid = _cifti_file(stream.read(data.offset - len(block)), header.endianness, data.shape)
    return _raw_scan(data, grid)


def freesurfer(path: str) -> Scan:
    # nibabel's loader also wants the footer, and decompresses the whole file to reach it.
    from nibabel.freesurfer.mghformat import MGHHeader, header_dtype

    with open_stream(path) as stream:
        header: Any = MGHHeader(stream.read(header_dtype.itemsize))
    shape = tuple(map(int, header.get_data_shape()))
    data = RawData(path, shape, header.get_data_dtype(), header.get_data_offset())
    return _raw_scan(data, _grid(shape, header.get_affine(), header))


def _raw_scan(data: RawData, grid: Grid) -> Scan:
    if min(data.shape, default=0) < 1:
        raise Unusable(f"has shape {data.shape}, which holds no data")
    require_real(data.stored)
    check_length(data.path, data.end)
    return Scan(grid, data.dtype, data)


def _grid(shape: Shape, affine: Array | None, header: Any) -> Grid:
    shape, code, unit, doubt = trimmed(shape, keep=3), None, None, None
    if affine is None:
        return Grid(shape)
    if "sform_code" in getattr(header, "keys", tuple)():
        code = int(header["sform_code"]) or int(header["qform_code"])
        unit = _UNITS.get(int(header["xyzt_units"]) % 8)
        if not code and not np.allclose(affine, header.get_base_affine(), atol=1e-4):
            code = None  # an image in memory whose affine has not reached its header
        if _is_mirrored(header):
            code, doubt = 0, _MIRRORED
    affine = np.array(affine, float)
    affine[:3] *= MILLIMETRES[unit]
    return Grid(shape, affine, code, unit, doubt=doubt)


def _is_mirrored(header: Any) -> bool:
    """Some programs go by the sform and others by the qform, so neither can be believed."""
    if not (header["sform_code"] and header["qform_code"]):
        return False
    try:
        one, other = header.get_sform()[:3, :3], header.get_qform()[:3, :3]
    except Exception:  # a qform that cannot be read contradicts nothing
        return False
    reversed_x = one[0] @ other[0] < -0.7 * np.linalg.norm(one[0]) * np.linalg.norm(other[0])
    return bool(reversed_x or np.linalg.det(one) * np.linalg.det(other) < 0)


@lru_cache(maxsize=16)
def _nifti_header(block: bytes) -> tuple[tuple[Any, ...], Grid, Any] | None:
    # The files of a cohort mostly have one header, and parsing it costs more than reading it.
    import nibabel as nib

    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(block):
            header: Any = kind(block[: kind.sizeof_hdr])
            slope, intercept = header.get_slope_inter()
            shape = tuple(map(int, header.get_data_shape()))
            layout = (
                shape,
                header.get_data_dtype(),
                header.get_data_offset() or kind.single_vox_offset,
                1.0 if slope is None else float(slope),
                0.0 if intercept is None else float(intercept),
            )
            return layout, _grid(shape, header.get_best_affine(), header), header
    return None


@lru_cache(maxsize=4)
def _cifti_file(extensions: bytes, endianness: str, shape: Shape) -> Grid:
    from nibabel.cifti2 import Cifti2Extension
    from nibabel.nifti1 import Nifti1Extensions
    from nibabel.volumeutils import native_code

    stream = io.BytesIO(extensions[4:])
    found = Nifti1Extensions.from_fileobj(stream, len(extensions) - 4, endianness != native_code)
    for extension in found:
        if isinstance(extension, Cifti2Extension):
            return _cifti_grid(extension.get_content(), shape)
    raise Unusable("is marked as CIFTI, and does not describe its axes")


def _cifti_grid(header: Any, shape: Shape) -> Grid:
    from nibabel import cifti2

    axes = [header.get_axis(mode) for mode in range(len(shape))]
    labels = [_cifti_labels(axis) for axis in axes]
    # The names and metadata of maps often tell whose scan it is, and a model keeps none of that.
    for mode, axis in enumerate(axes):
        if isinstance(axis, cifti2.ScalarAxis | cifti2.LabelAxis):
            axes[mode] = cifti2.ScalarAxis([f"map {i + 1}" for i in range(len(axis))])
    xml = _shared(cifti2.Cifti2Header.from_axes(axes).to_xml().decode())
    return Grid(shape, labels=_shared(tuple(labels)), cifti=xml)


def _cifti_labels(axis: Any) -> Axis | None:
    if hasattr(axis, "time"):
        return Axis.of(None, axis.time)
    if not hasattr(axis, "surface_mask"):
        return Axis.of(None, axis.name, weak=not hasattr(axis, "vertices"))
    places = zip(axis.name.tolist(), axis.vertex.tolist(), axis.voxel.tolist(), strict=True)
    return Axis(
        None,
        tuple(
            f"{name.removeprefix('CIFTI_STRUCTURE_')} {vertex if vertex >= 0 else tuple(voxel)}"
            for name, vertex, voxel in places
        ),
    )


@lru_cache(maxsize=16)
def _shared(value: Any) -> Any:
    """The first of several equal values, so that a cohort holds its 90,000 labels once."""
    return value


def _gifti(image: Any) -> Scan:
    """One data array as it is; several, such as a time series, side by side on a last mode.

    A mesh beside them is left out, and the structure that the file names becomes the first mode's.
    """
    points, faces, nodes = map(image.get_arrays_from_intent, ("pointset", "triangle", "node index"))
    held = [each for each in image.darrays if each not in (*points, *faces, *nodes)]
    arrays = [np.asarray(each.data) for each in held or ([] if faces else points)]
    if len({array.shape for array in arrays}) != 1:
        raise Unusable("is a mesh, or has no data arrays of one shape; give the values on the mesh")
    values = arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=-1)
    require_real(values.dtype)
    named = (each.meta.get("AnatomicalStructurePrimary") for each in (image, *image.darrays))
    structure = " and ".join(dict.fromkeys(filter(None, named)))
    vertices = Axis.of(structure, nodes[0].data if nodes else None)
    grid = Grid(values.shape, labels=(_shared(vertices),) if vertices else ())
    return Scan(grid, values.dtype, partial(np.asarray, values))
