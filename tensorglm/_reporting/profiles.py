"""A term's factors on the original grid, with their standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tensorglm._analysis.terms import TermAnalysis
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._inference.covariance import Covariance
from tensorglm._inference.outcome import interval, require_level
from tensorglm._reporting.canvas import GREY, LITERAL, label, new_figure
from tensorglm._types import Array
from tensorglm.errors import InputError

# In standard errors: far below any curvature, and far above rounding.
_STEP = 1e-5
# Components of nearly equal strength can turn into each other. Past this standard error of the
# angle, in radians, two of them span the whole quarter turn and a band would mean nothing.
_LOOSEST_TURN = np.pi / 8


def draw_profiles(term: TermAnalysis, alpha: float) -> Any:
    require_level(alpha)
    if term.structure.linear:
        raise InputError(f"{term.name!r} has full ranks, so it has no factors. Use its plot().")
    geometry = term.geometry
    with term.analysis.running():
        values, errors = profiles(term)
    margins = [interval(0.0, sd, term.estimate.df_denom, alpha)[1] for sd in errors]
    banded = np.concatenate([np.isfinite(sd).any(axis=0) for sd in errors])
    remark = f"with pointwise {100 * (1 - alpha):g}% bands"
    if not banded.any():
        remark = (
            f"(no bands: {'no standard errors' if term.estimate.withheld else 'not determined'})"
        )
    elif not banded.all():
        remark += " (dashed: not determined)"
    positions = [_positions(geometry, mode) for mode in range(len(values))]
    return _panels(positions, values, margins, f"{term.name}: factors {remark}")


def profiles(term: TermAnalysis) -> tuple[list[Array], list[Array]]:
    """For each mode, the (p, R) profiles and their standard errors, NaN where there are none."""
    matrices, factors = term.geometry.matrices, term.canonical.factors
    values = [f if m is None else m @ f for m, f in zip(matrices, factors, strict=True)]
    covariance = term.estimate.term_covariance(term.index)
    if covariance is None:
        return values, [np.full(profile.shape, np.nan) for profile in values]
    errors = []
    roots, nulls = _changes(term, covariance.root), _changes(term, covariance.null)
    for matrix, factor, root, null in zip(matrices, factors, roots, nulls, strict=True):
        turns = np.sqrt(np.square(factor.T @ root).sum(axis=0)).max(axis=0)
        loose = (turns > _LOOSEST_TURN) | (np.square(root).sum(axis=(0, 1)) > 1)
        if matrix is not None:
            root, null = matrix @ root, matrix @ null
        errors.append(np.where(loose, np.nan, Covariance(root, null).sd))
    return values, errors


def _changes(term: TermAnalysis, rows: Array) -> list[Array]:
    """For each mode, (m, q, R): the canonical factor's derivative along each row of entries."""
    structure, entries, factors = term.structure, term.point.entries, term.canonical.factors
    changes = [np.zeros((len(rows), *factor.shape)) for factor in factors]
    for number, row in enumerate(rows):
        for step in (_STEP, -_STEP):
            moved = structure.canonical(structure.point(entries + step * row), keep_zeros=False)
            for change, factor, new in zip(changes, factors, moved.factors, strict=True):
                signs = np.where((factor * new).sum(axis=0) < 0, -1.0, 1.0)
                change[number] += new * signs / (2 * step)
    return changes


def _positions(geometry: Geometry, mode: int) -> tuple[str, Array]:
    """Millimetres for a mode that runs along an anatomical axis, and indices otherwise."""
    index, affine = np.arange(geometry.shape[mode]), geometry.affine
    if affine is not None and geometry.oriented and mode < 3:
        sizes = np.abs(affine[:3, mode])
        axis = int(sizes.argmax())
        if sizes.sum() < 1.001 * sizes[axis]:
            name = ("x (mm), left to right", "y (mm), back to front", "z (mm), bottom to top")[axis]
            return name, affine[axis, mode] * index + affine[axis, 3]
    return "index", index


def _panels(
    positions: Sequence[tuple[str, Array]],
    profiles: Sequence[Array],
    margins: Sequence[Array],
    title: str,
) -> Any:
    """One panel a mode. Profiles and margins are (p, R); a NaN margin leaves the band out."""
    columns = min(len(profiles), 3)
    rows = -(-len(profiles) // columns)
    figure = new_figure(10.5 if columns > 1 else 5.2, 3.0 * rows + 0.4)
    for mode, ((unit, x), profile, margin) in enumerate(
        zip(positions, profiles, margins, strict=True)
    ):
        ax = figure.add_subplot(rows, columns, mode + 1)
        ax.axhline(0, color=GREY, linewidth=0.6)
        for number, (y, half) in enumerate(zip(profile.T, margin.T, strict=True)):
            banded = bool(np.isfinite(half).any())
            dashes = "-" if banded or not any(np.isfinite(m).any() for m in margins) else "--"
            marker = "." if len(x) <= 20 else None
            (line,) = ax.plot(x, y, linestyle=dashes, marker=marker, label=str(number))
            if banded:
                ax.fill_between(x, y - half, y + half, color=line.get_color(), alpha=0.2, lw=0)
        label(ax, unit, "" if mode % columns else "loading", f"mode {mode}")
        ax.locator_params("x", nbins=6, integer=True)
        if 1 < profile.shape[1] <= 10:
            ax.legend(title="component", fontsize="small", title_fontsize="small", ncols=3)
    figure.suptitle(title, fontsize="medium", **LITERAL)
    return figure
