"""Faults that show only across subjects: repeated scans, mixed codings and doubtful sides."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from tensorglm._arrays.measures import FINGERPRINT, PEAK, TOTAL, TOUCHED, alike, binary
from tensorglm._arrays.sources.source import Source
from tensorglm._remarks import Remark
from tensorglm._types import Array

# The full measures of the subjects at some positions.
Details = Callable[[Array], Array]

_MOST_CODINGS = 4


def scan_codes(source: Source, measures: Array, details: Details) -> Array:
    """A code for each row, equal for one file, or for values that chance cannot repeat."""
    order = np.argsort(measures[:, FINGERPRINT], kind="stable")
    new = ~alike(measures[order[1:]], measures[order[:-1]], measures)
    if new.all():
        return np.arange(len(order))
    groups = np.empty(len(order), int)
    groups[order] = np.cumsum([0, *new])
    twins = np.flatnonzero(np.bincount(groups)[groups] > 1)
    found = details(twins)
    touched, whole = found[:, TOUCHED], np.isclose(found[:, TOTAL] % 1, [[0], [1]]).any(axis=0)
    # Small arrays of few distinct values do coincide, unless nearly every row has a twin.
    telling = touched >= np.where(binary(found), 200, np.where(whole, 20, 6))
    empty = np.count_nonzero(touched == 0)
    if len(twins) - empty > 0.9 * (len(order) - empty) and touched.mean() >= 4:
        telling |= np.bincount(groups)[groups[twins]] <= 10
    keys: list[object] = list(range(len(order)))
    for row, sure, count in zip(twins, telling, touched, strict=True):
        if count:  # people with no lesion may well share one empty map
            keys[row] = (groups[row], None if sure else source.identity(int(row)))
    return np.asarray(pd.factorize(pd.Series(keys, dtype=object))[0])


def joined_codes(codes: Sequence[Array]) -> Array | None:
    """One code for each set of rows that any of the codes link; None if they link none."""
    linking = [each for each in codes if len(np.unique(each)) < len(each)]
    if not linking:
        return None
    joined, before = np.arange(len(linking[0])), np.arange(0)
    while not np.array_equal(joined, before):
        before = joined
        for each in linking:
            joined = pd.Series(joined).groupby(each).transform("min").to_numpy()
    return np.unique(joined, return_inverse=True)[1]


def side_doubts(source: Source) -> Iterator[str]:
    """A warning for each reason to doubt that left and right are the same way in all the files."""
    doubts = source.doubts()
    for doubt in filter(None, dict.fromkeys(doubts)):
        yield Remark(
            f"For {doubts.count(doubt):,} of the {len(doubts):,} subjects of {source.name!r}",
            f", such as {source.label(doubts.index(doubt))}",
            f", the file {doubt}. Check that every subject has the same side in the same place."
            + " Until the headers are corrected, maps have no orientation."
            * bool(source.grid.doubt),
        )


def binary_levels(count: int, details: Details) -> Array | None:
    """If every array is binary, each one's value other than zero, or NaN for an empty one."""
    # The first few subjects rule out nearly every other cohort, without a pass.
    for rows in (np.arange(min(count, 3)), np.arange(count)):
        if not binary(found := details(rows)).all():
            return None
    if found[:, TOUCHED].max() < 2 and count > 3:
        return None
    peaks = [float(f"{peak:.4g}") for peak in found[:, PEAK]]
    return np.where(found[:, TOUCHED] > 0, peaks, np.nan)


def one_coding(levels: Array | None) -> float | None:
    values = np.empty(0) if levels is None else np.unique(levels[~np.isnan(levels)])
    return float(values[0]) if len(values) == 1 else None


def coding_doubt(source: Source, levels: Array | None, fitted: float | None = None) -> str | None:
    """A warning if some masks are coded unlike the others, or unlike those of the fit."""
    if levels is None:
        return None
    values, counts = np.unique(levels[~np.isnan(levels)], return_counts=True)
    if not 0 < len(values) <= _MOST_CODINGS:
        return None
    usual = values[counts.argmax()] if fitted is None else fitted
    odd = np.flatnonzero(~np.isnan(levels) & (levels != usual))
    if not len(odd):
        return None
    named = ", ".join(f"{levels[row]:g} in {source.label(row)}" for row in odd[:5])
    return Remark(
        f"The arrays of {source.name!r} are binary masks on different codings: {usual:g} in "
        f"{f'{counts.max():,} subjects' if fitted is None else 'the fit'}, but another value in "
        f"{len(odd):,}",
        f" ({named}{', ...' if len(odd) > 5 else ''})",
        ". Each subject is weighted by its value. Save them all as 0 and 1, or use "
        'transform="binary".',
    )
