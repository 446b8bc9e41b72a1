"""Maps as files, in the units, orientation and labels that the subjects' files had."""

from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.io.grid import MILLIMETRES, Grid
from tensorglm._arrays.io.scan import explained
from tensorglm._types import Array

_LONGEST_NIFTI1 = 32767
_KINDS = {"BrainModelAxis": "d", "ParcelsAxis": "p", "ScalarAxis": "s", "SeriesAxis": "t"}
_CIFTI_TYPES = {
    "dd": ("dconn", "ConnDense"),
    "td": ("dtseries", "ConnDenseSeries"),
    "pp": ("pconn", "ConnParcels"),
    "tp": ("ptseries", "ConnParcelSries"),
    "sd": ("dscalar", "ConnDenseScalar"),
    "sp": ("pscalar", "ConnParcelScalr"),
    "dp": ("pdconn", "ConnParcelDense"),
    "pd": ("dpconn", "ConnDenseParcel"),
}


def nifti_image(values: Array, grid: Grid) -> Any:
    """An image on a grid that has an affine."""
    import nibabel as nib

    kind = nib.Nifti1Image if max(values.shape) <= _LONGEST_NIFTI1 else nib.Nifti2Image
    affine = np.array(grid.affine)
    affine[:3] /= MILLIMETRES[grid.unit]
    image: Any = kind(values, affine)
    code = "aligned" if grid.space_code is None else grid.space_code
    image.set_qform(affine, code)
    image.set_sform(affine, code)
    if not np.allclose(image.get_qform(), affine, atol=1e-3):
        image.set_qform(None, 0)  # it cannot hold a shear, and must not contradict the sform
    image.header.set_xyzt_units(grid.unit or "mm")
    return image


def cifti_image(values: Array, grid: Grid) -> Any:
    """An image on a grid that came from CIFTI files."""
    from nibabel.cifti2 import Cifti2Image

    header, _, intent = _cifti_header(grid)
    image: Any = Cifti2Image(values, header)
    image.nifti_header.set_intent(intent)
    return image


def cifti_suffix(grid: Grid) -> str:
    return f".{_cifti_header(grid)[1]}.nii"


def _cifti_header(grid: Grid) -> tuple[Any, str, str]:
    from nibabel.cifti2.parse_cifti2 import Cifti2Parser

    parser: Any = Cifti2Parser()
    with explained("The model's description of its CIFTI axes {}. Save the model again."):
        parser.parse(string=str(grid.cifti).encode())
        axes = [parser.header.get_axis(mode) for mode in range(len(grid.shape))]
    kinds = "".join(_KINDS[type(axis).__name__] for axis in axes)
    return parser.header, *_CIFTI_TYPES.get(kinds, ("unknown", "ConnUnknown"))


def indexes(grid: Grid) -> list[pd.Index]:
    """Each mode's labels, or its positions if it has none."""
    return [
        pd.Index(axis and axis.labels or range(length), name=axis and axis.name)
        for axis, length in zip(grid.axes, grid.shape, strict=True)
    ]


def labelled(values: Array, grid: Grid, name: str) -> pd.Series | pd.DataFrame:
    """A matrix as a frame, and any other map as a series with one level of labels for each mode."""
    modes = indexes(grid)
    if len(modes) == 2:
        return pd.DataFrame(values, *modes)
    index = modes[0] if len(modes) == 1 else pd.MultiIndex.from_product(modes)
    return pd.Series(values.ravel(), index, name=name)
