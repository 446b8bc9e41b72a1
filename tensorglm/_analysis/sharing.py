"""What in a saved model could give back a subject, and the record without it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from math import prod

import numpy as np

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.record import Record
from tensorglm._arrays.bases.geometry import Coverage, Geometry
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.subspace import StoredErrors
from tensorglm._likelihoods import Cox, Family, Multinomial, Ordinal
from tensorglm._multilinear import project
from tensorglm._tables.columns import listing
from tensorglm._types import Array

#: A shareable file says nothing about the spread of a voxel that fewer subjects touch.
FEWEST = 10
# The splines that take their outer knots from the data as they are.
_EXACT_KNOTS = {"bs", "cr", "cs", "cc"}


def shareable(analysis: Analysis) -> Record:
    """Without the covariance of any voxels, what is known of rare voxels, and event times."""
    if analysis.record.shareable:
        return analysis.record
    record = analysis.with_answers()
    terms = [replace(t, geometry=_without_rare_voxels(t.geometry)) for t in record.terms]
    return replace(
        record,
        terms=terms,
        estimate=_with_errors_alone(analysis, [term.geometry for term in terms]),
        family=_without_rows(record.family),
        shareable=True,
    )


def _without_rows(family: Family) -> Family:
    if isinstance(family, Ordinal):
        return replace(family, covariance=None)
    return family.coarsened() if isinstance(family, Cox) else family


def _without_rare_voxels(geometry: Geometry) -> Geometry:
    """They become the same as the voxels that nobody touches. The earliest files lack counts.

    On a finer grid than the fit's, the steps between counts would trace each subject's outline.
    So a block of the basis's size has its least count, and is rare unless some voxel in it is not.
    """
    if (overlap := geometry.overlap) is None:
        return replace(geometry, coverage=Coverage(np.zeros(geometry.shape, bool)))
    sides = [-(-p // q) for p, q in zip(geometry.shape, geometry.working_shape, strict=True)]
    sides = [c if c > 1 else s for c, s in zip(geometry.cells or sides, sides, strict=True)]
    known = _by_block(np.maximum, (overlap >= FEWEST) & ~geometry.constant, sides)
    least = _by_block(np.minimum, overlap, sides)
    return replace(geometry, coverage=Coverage(~known, least * (least >= FEWEST)))


def _by_block(reduction: np.ufunc, values: Array, sides: list[int]) -> Array:
    """Each voxel gets its block's value."""
    for mode, side in enumerate(sides):
        places = np.arange(values.shape[mode])
        values = reduction.reduceat(values, places[::side], mode).take(places // side, mode)
    return values


def _with_errors_alone(analysis: Analysis, geometries: list[Geometry]) -> Estimate:
    estimate = analysis.record.estimate
    if estimate.withheld:
        return estimate.replaced(None, estimate.withheld)
    errors = []
    with analysis.running():
        for index, geometry in enumerate(geometries):
            own = analysis.parameters.stored_errors(index)
            shown = (
                np.zeros(geometry.shape, bool) if geometry.overlap is None else geometry.overlap > 0
            )
            entries = own.of_entries
            if estimate.structures[index].linear:
                entries = np.where(_entries_on(shown, geometry), entries, np.nan)
            errors.append(StoredErrors(entries, np.where(shown, own.of_voxels, np.nan)))
        return estimate.with_errors(errors)


def _entries_on(voxels: Array, geometry: Geometry) -> Array:
    """The coordinates of the basis that involve any of these voxels."""
    involved = [None if m is None else 1.0 * (m != 0) for m in geometry.matrices]
    return project(1.0 * voxels, involved) > 0


def disclosures(record: Record) -> Iterator[str]:
    """A warning for each way in which the file of this record gives subjects away."""
    yield from _kept_for_prediction(record) if record.shareable else _covariances(record)


def small_classes(analysis: Analysis) -> Iterator[str]:
    """A class's map is made of its subjects' arrays less the others'. Only the rows tell sizes."""
    family = analysis.record.family
    if isinstance(family, Multinomial) and analysis.record.terms and analysis.has_rows:
        sizes = np.bincount(analysis.sample().design.by_subject[:, -1].astype(int))
        if small := list(compress(family.levels, sizes < FEWEST)):
            yield (
                f"The class {listing(small)} has fewer than {FEWEST} subjects, so the saved maps "
                "may resemble their arrays. For a file that may leave your site, merge it with "
                "another class or leave it out."
            )


def _covariances(record: Record) -> Iterator[str]:
    """The covariance of all voxels is made of the subjects' arrays, and hides them only in a crowd.

    A sandwich weights a few subjects far above the rest, and a rare voxel has no crowd.
    """
    estimate, robust = record.estimate, record.description.cov_type != "nonrobust"
    for index, term in enumerate(() if estimate.withheld else record.terms):
        structure, overlap = estimate.structures[index], term.geometry.overlap
        if not structure.linear or isinstance(estimate.subspaces[index], StoredErrors):
            continue
        rare = overlap is not None and ((overlap > 0) & (overlap < FEWEST)).any()
        if robust or rare or record.statistics.nobs < FEWEST * structure.size:
            yield (
                f"The saved model holds the covariance of the voxels of {term.name!r}, from which "
                "subjects' arrays can be recovered. Guard it as you guard the data. For a file "
                "that may leave your site, save with shareable=True."
            )


def _kept_for_prediction(record: Record) -> Iterator[str]:
    for transform in record.recipe.predictors:
        expression = transform.factor.expression
        bounded = "lower_bound" in expression.text and "upper_bound" in expression.text
        if _EXACT_KNOTS & set(expression.functions) and not bounded:
            yield (
                f"The outer knots of {expression.text} are the smallest and the largest value of "
                "any subject, and the file has to keep them. Fit with s() or ns(), which round "
                "them, or give lower_bound and upper_bound."
            )
    for term in record.terms:
        geometry = term.geometry
        # A mode's components are learned from every subject's rows along that mode.
        pairs = zip(geometry.shape, geometry.working_shape, strict=True)
        few = any(
            kept < length and record.statistics.nobs * prod(geometry.shape) < FEWEST * kept * length
            for length, kept in pairs
        )
        if few and "pca" in geometry.description:
            yield (
                f"The pca basis of {term.name!r} has so many components that it nearly spans the "
                "subjects' arrays, and the file has to keep it. Fit with fewer components, or "
                "with a basis that is not learned."
            )
