"""The grid that a column's arrays share, and one error for all those that depart from it."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence

from tensorglm._arrays.io.grid import Grid, commonest
from tensorglm._arrays.io.scan import Scan, Unusable
from tensorglm._arrays.sources.source import Source
from tensorglm.errors import InputError

# A subject's header, or why it has none, as the end of a sentence.
Header = Scan | str

_MOST_NAMED = 5


def shared_grid(scans: Sequence[Scan], name: str) -> Grid:
    """A first row or column of numbers is labels if it has the same numbers in every file."""
    for reading in scans[0].readings if len(scans) > 1 else ():
        fitted = [fitted_to(scan, reading.grid, labelled=True) for scan in scans]
        if any(isinstance(each, str) for each in fitted):
            continue
        if reading.evident:
            return commonest([_reading_like(scan, reading.grid).grid for scan in scans])
        if len(set(scans[0].grid.shape)) > 1 and _varied(reading.grid):
            raise InputError(
                f"Every file of {name!r} begins with the same row or column of numbers, "
                "which could be labels or data. If they are labels, write them as names (such as "
                "n1), or leave them out; if they are data, save the arrays as .npy files."
            )
    return commonest([scan.grid for scan in scans])


def _varied(grid: Grid) -> bool:
    return any(len(axis.labels or ()) > 2 for axis in grid.labels if axis)


def _reading_like(scan: Scan, grid: Grid) -> Scan:
    """The reading whose labels are those of `grid`, in any order."""
    wanted = [axis and set(axis.labels or ()) for axis in grid.labels]
    for reading in (scan, *scan.readings):
        if [axis and set(axis.labels or ()) for axis in reading.grid.labels] == wanted:
            return reading
    raise Unusable("has other labels")


def fitted_to(header: Header, grid: Grid, *, labelled: bool = False) -> Header:
    if isinstance(header, str):
        return header
    try:
        return (_reading_like(header, grid) if labelled else header).fitted_to(grid)
    except Unusable as difference:
        return str(difference)


def on_one_grid(headers: Sequence[Header], grid: Grid) -> list[Header]:
    """Each array in the grid's order. Where that order varies, one with no labels has no place."""
    fitted = [fitted_to(header, grid) for header in headers]
    if any(grid.axes) and any(isinstance(b, Scan) and b.grid.matched(grid)[0] for b in fitted):
        unplaced = "has no labels, although the labels of others come in different orders"
        return [unplaced if isinstance(b, Scan) and not any(b.grid.labels) else b for b in fitted]
    return fitted


def refuse(source: Source, problems: Sequence[str | None], rule: str) -> None:
    """Name the entries that cannot be used. A cause that many share is given once."""
    causes = defaultdict(list)
    for position, problem in enumerate(problems):
        if problem:
            causes[re.sub(r"\(.*\)|[-+.e\d]*\d|'.*'", "", problem)].append(position)
    lines = []
    for positions in causes.values():
        if len(positions) <= _MOST_NAMED:
            lines += [f"  {source.label(i)} {problems[i]}" for i in positions]
            continue
        others = ", ".join(map(source.label, positions[1:3]))
        lines.append(
            f"  {source.label(positions[0])} {problems[positions[0]]}; likewise "
            f"{len(positions) - 1:,} more, such as {others}"
        )
    if not lines:
        return
    hint = ""
    if "does not exist" in problems:
        hint = f" Relative paths start from {os.getcwd()}."
    elif any("labels along" in cause for cause in causes):
        hint = " Arrays with labels are matched by them; plain arrays are matched by position."
    raise InputError(
        f"{sum(map(len, causes.values())):,} of the {len(source):,} entries of {source.name!r} "
        "cannot be used:\n" + "\n".join(lines) + f"\nEvery subject's array must be readable{rule}. "
        f"Replace these, or set them to None to leave those subjects out.{hint}"
    ) from None
