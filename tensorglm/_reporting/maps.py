"""A term's maps as pictures and as NIfTI images."""

import os
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from tensorglm._analysis.terms import TermAnalysis
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.formats import is_path, open_scan, reason
from tensorglm._arrays.io.writing import cifti_image, cifti_suffix, labelled, nifti_image
from tensorglm._files import replacing
from tensorglm._reporting.slices import Map, plot_map
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, InvalidTestError

_ALIASES = {"se": "bse", "z": "tvalues", "t": "tvalues", "p": "pvalues"}
_NAMES = ("coef", "bse", "tvalues", "pvalues")


def draw(
    term: TermAnalysis,
    which: str,
    threshold: float | None,
    adjust: str | None,
    background: Any,
    at: Sequence[int] | None = None,
    vmax: float | None = None,
    cmap: Any = None,
) -> Any:
    geometry, name = term.geometry, _map_name(term, which)
    require_threshold(threshold)
    if vmax is not None and not (isinstance(vmax, Real) and 0 < vmax < np.inf):
        raise InputError(f"vmax={vmax!r} must be a positive number: the colour scale's end.")
    voxel = None if at is None else _voxel(at, geometry.shape)
    under = None if background is None else read_background(background, geometry)
    values = np.where(geometry.constant, np.nan, getattr(term, name))
    if name == "pvalues":
        values = -np.log10(np.maximum(values, 1e-300)) * np.sign(term.coef)
    quantity = {
        "coef": "coefficient",
        "bse": "standard error",
        "tvalues": "z statistic" if term.estimate.df_denom is None else "t statistic",
        "pvalues": "signed -log10 p",
    }[name]
    title, kept = f"{term.name}: {quantity}", None
    if threshold is not None:
        _require_errors(term)
        kept = (term.pvalues if adjust is None else term.adjusted_pvalues(adjust)) <= threshold
        title += f" where p \u2264 {threshold:g} ({adjust or 'unadjusted'}; {kept.sum():,} voxels)"
    affine = geometry.affine if geometry.oriented else None
    picture = Map(values, quantity, title, name != "bse", affine, kept, under, geometry.labels)
    return plot_map(picture, voxel, vmax, cmap)


def to_nifti(term: TermAnalysis, which: str, path: str | os.PathLike[str] | None) -> Any:
    geometry, name = term.geometry, _map_name(term, which)
    if geometry.affine is None:
        raise InputError(
            f"The arrays of {term.name!r} came without an affine, so their place in space is not "
            f"known. Fit from image files, or use nibabel.Nifti1Image(term.{name}, affine)."
        )
    if path is not None and not str(path).lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{str(path)!r} must end in .nii or .nii.gz.")
    image = nifti_image(_as_written(term, name), geometry.grid)
    if name == "tvalues":
        df = term.estimate.df_denom
        image.header.set_intent(*(("z score",) if df is None else ("t test", (df,))))
    elif name == "pvalues":
        image.header.set_intent("p value")
    if path is not None:
        with replacing(path) as temporary:
            image.to_file_map(image.filespec_to_file_map(temporary))
    return image


def to_cifti(term: TermAnalysis, which: str, path: str | os.PathLike[str] | None) -> Any:
    grid = term.geometry.grid
    if grid.cifti is None:
        raise InputError(f"The arrays of {term.name!r} were not CIFTI files. Use to_pandas().")
    image = cifti_image(_as_written(term, _map_name(term, which)), grid)
    if path is not None:
        if not str(path).lower().endswith(".nii"):
            raise InputError(f"{str(path)!r} must end in {cifti_suffix(grid)}.")
        with replacing(path) as temporary:
            image.to_file_map(image.filespec_to_file_map(temporary))
    return image


def to_pandas(term: TermAnalysis, which: str) -> Any:
    name = _map_name(term, which)
    return labelled(np.array(getattr(term, name)), term.geometry.grid, name)


def _as_written(term: TermAnalysis, name: str) -> Array:
    # Single precision would round small p-values to zero.
    return np.array(getattr(term, name), np.float64 if name == "pvalues" else np.float32)


def read_background(given: Any, geometry: Geometry) -> Array:
    """An array, image or file on the term's grid."""
    what = f"The background {os.fspath(given)!r}" if is_path(given) else "The background"
    try:
        scan = open_scan(given)
        difference = scan.grid.difference(geometry.grid)
        if difference is None:
            return np.asarray(scan.read(), np.float32).reshape(geometry.shape)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{what} {reason(error)}. Give an image, an array or a path.") from None
    raise InputError(f"{what} {difference}. Resample it to the grid of the subjects' arrays.")


def require_threshold(threshold: Any) -> None:
    if threshold is not None and not (isinstance(threshold, int | float) and 0 < threshold < 1):
        raise InputError(f"threshold={threshold!r} must be a p-value between 0 and 1, like 0.05.")


def _map_name(term: TermAnalysis, which: str) -> str:
    if not isinstance(which, str) or _ALIASES.get(which, which) not in _NAMES:
        raise InputError(
            f"which={which!r} must be 'coef', 'bse' ('se'), 'tvalues' ('z') or 'pvalues' ('p')."
        )
    if which != "coef":
        _require_errors(term)
    return _ALIASES.get(which, which)


def _require_errors(term: TermAnalysis) -> None:
    if why := term.estimate.withheld:
        raise InvalidTestError(
            f"{term.name!r} has no standard errors or p-values, because {why}. Use 'coef', "
            "without a threshold."
        )


def _voxel(at: Any, shape: Shape) -> Shape:
    index = tuple(at) if np.iterable(at) else (at,)
    if len(index) != len(shape) or not all(
        isinstance(i, Integral) and 0 <= int(i) < p for i, p in zip(index, shape, strict=True)
    ):
        raise InputError(f"at={at!r} must be a voxel's indices, from 0, within the shape {shape}.")
    return tuple(map(int, index))
