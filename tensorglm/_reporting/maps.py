"""A term's maps as pictures and as NIfTI images."""

import os
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from tensorglm._analysis.terms import TermAnalysis
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.writing import cifti_image, cifti_suffix, labelled, nifti_image
from tensorglm._arrays.symmetry import Tied
from tensorglm._files import replacing
from tensorglm._reporting.brain import read_background, require_cut_coords
from tensorglm._reporting.canvas import headline, new_figure, say
from tensorglm._reporting.connectome import plot_connectome
from tensorglm._reporting.scalp import plot_scalp
from tensorglm._reporting.slices import Map, plot_map
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError, InvalidTestError

_ALIASES = {"se": "bse", "z": "tvalues", "t": "tvalues", "p": "pvalues"}
_QUANTITIES = {
    "coef": "coefficient",
    "bse": "standard error",
    "tvalues": "t statistic",
    "pvalues": "signed -log10 p",
    "adjusted": "signed -log10 adjusted p",
    "overlap": "number of subjects",
    "pattern": "covariance with the image's score",
}
KINDS = ("slices", "topomap", "connectome")
_PVALUES = ("pvalues", "adjusted")


def draw(
    term: TermAnalysis,
    which: str,
    threshold: float | None,
    adjust: str | None,
    background: Any,
    at: Sequence[int] | None = None,
    cut_coords: Any = None,
    vmax: float | None = None,
    cmap: Any = None,
    kind: str | None = None,
    coords: Any = None,
) -> Any:
    if kind is None and isinstance(which, str) and which in KINDS:
        which, kind = "coef", which
    geometry, name = term.geometry, _map_name(term, which)
    require_threshold(threshold)
    if vmax is not None and not (isinstance(vmax, Real) and 0 < vmax < np.inf):
        raise InputError(f"vmax={vmax!r} must be a positive number: the colour scale's end.")
    if at is not None and cut_coords is not None:
        raise InputError("at and cut_coords both say where to cut. Give one of them.")
    voxel = None if at is None else _voxel(at, geometry.shape)
    point = None if cut_coords is None else require_cut_coords(cut_coords, geometry.grid)
    under, values = read_background(background, geometry.grid), _values(term, name, adjust)
    if name != "pattern":
        values = np.where(values == 0 if name == "overlap" else _unknown(term), np.nan, values)
    if name in _PVALUES:
        values = -np.log10(np.maximum(values, 1e-300)) * np.sign(term.coef)
    normal = name == "tvalues" and term.estimate.df_denom is None
    quantity = "z statistic" if normal else _QUANTITIES[name]
    title, kept = f"{term.name}: {quantity}", None
    if threshold is not None:
        _require_errors(term)
        kept = _values(term, "adjusted", adjust) <= threshold
        title += f" where p \u2264 {threshold:g} ({adjust or 'unadjusted'}; {kept.sum():,} voxels)"
    signed = name not in ("bse", "overlap")
    cmap = "YlOrRd" if cmap is None and name == "overlap" else cmap
    picture = Map(values, geometry.grid, quantity, title, signed, kept, under)
    pair = term.pair if kind == "connectome" else None
    return draw_map(picture, kind or "slices", pair, coords, voxel, point, vmax, cmap)


def draw_map(
    picture: Map,
    kind: Any,
    pair: Tied | None,
    coords: Any,
    at: Shape | None = None,
    point: Array | None = None,
    vmax: float | None = None,
    cmap: Any = None,
) -> Any:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"kind={kind!r} must be 'slices', 'topomap' or 'connectome'.")
    if kind == "slices" and coords is not None:
        raise InputError("coords places sensors or nodes. Give kind='topomap' or 'connectome'.")
    if kind != "slices" and not (at is None and point is None):
        raise InputError(f"at and cut_coords say where to cut slices, and a {kind} has none.")
    if picture.kept is not None and not picture.kept.any():
        figure = new_figure(6.4, 1.4)
        headline(figure, picture.title)
        say(
            figure,
            "Nothing passes, so there is no map. That does not show that there is no effect.",
        )
        return figure
    if kind == "topomap":
        return plot_scalp(picture, coords, vmax, cmap)
    if kind == "connectome":
        return plot_connectome(picture, pair, coords, vmax, cmap)
    return plot_map(picture, at, point, vmax, cmap)


def to_nifti(term: TermAnalysis, which: str, path: str | os.PathLike[str] | None) -> Any:
    name, df = _map_name(term, which), term.estimate.df_denom
    intents = {"tvalues": ("z score",) if df is None else ("t test", (df,))}
    intent = ("p value",) if name in _PVALUES else intents.get(name, ("none",))
    return written(_as_written(term, name), term.geometry, term.name, path, intent)


def written(
    values: Array,
    geometry: Geometry,
    name: str,
    path: str | os.PathLike[str] | None,
    intent: tuple[Any, ...] = ("none",),
) -> Any:
    """A NIfTI image on the term's grid, which is also saved if there is a path."""
    if geometry.affine is None:
        raise InputError(
            f"The arrays of {name!r} came without an affine, so their place in space is not "
            "known. Fit from image files, or give the map to nibabel.Nifti1Image with an affine."
        )
    if path is not None and not str(path).lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{str(path)!r} must end in .nii or .nii.gz.")
    image = nifti_image(values, geometry.grid)
    image.header.set_intent(*intent)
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
    return labelled(np.array(_values(term, name)), term.geometry.grid, name)


def _values(term: TermAnalysis, name: str, adjust: str | None = "max-z") -> Array:
    if name == "adjusted":
        return term.pvalues if adjust is None else term.adjusted_pvalues(adjust)
    if name != "overlap":
        return np.asarray(getattr(term, name))
    with term.analysis.running():
        overlap = term.geometry.overlap
    if overlap is None:
        raise InputError(
            f"How many subjects touch each voxel of {term.name!r} is not known, as in a model "
            "saved by release 0.1 or fitted to part of a downsized cohort. Fit it again from the "
            "arrays."
        )
    return overlap


def _unknown(term: TermAnalysis) -> Array:
    """The voxels about which the data say nothing."""
    if term.estimate.withheld or term.record.penalty.alpha or np.isnan(term.bse).all():
        return term.geometry.constant
    return np.asarray(np.isnan(term.bse))


def _as_written(term: TermAnalysis, name: str) -> Array:
    # Single precision would round small p-values to zero.
    return np.array(_values(term, name), np.float64 if name in _PVALUES else np.float32)


def require_threshold(threshold: Any) -> None:
    if threshold is not None and not (isinstance(threshold, int | float) and 0 < threshold < 1):
        raise InputError(f"threshold={threshold!r} must be a p-value between 0 and 1, like 0.05.")


def _map_name(term: TermAnalysis, which: str) -> str:
    if not isinstance(which, str) or _ALIASES.get(which, which) not in _QUANTITIES:
        raise InputError(
            f"which={which!r} must be 'coef', 'bse' ('se'), 'tvalues' ('z'), 'pvalues' ('p'), "
            "'adjusted', 'overlap' or 'pattern'."
        )
    if which not in ("coef", "overlap", "pattern"):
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
