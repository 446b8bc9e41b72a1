"""What a test of regions found."""

import os
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.regions import Regions
from tensorglm._reporting import maps, regions
from tensorglm._reporting.regions import draw_regions
from tensorglm._types import Array
from tensorglm.errors import InputError

_MAPS = ("effect", "se", "pvalue", "adjusted", "marginal_pvalue", "label", "named")


class RegionResults:
    """What a term's `regions` returns. Printed, it says what matters beside the rest."""

    def __init__(self, found: Regions) -> None:
        self._found = found

    @property
    def table(self) -> pd.DataFrame:
        """One row for each region, in the order of the labels.

        `label`, `name`
            Of labels that share a name, the lowest.
        `voxels`, `subjects`
            Its voxels in the mask, and the subjects whose original array is not zero at one.
        `effect`, `se`, `df`
            The change in the linear predictor when the region's mean goes from 0 to 1 and the
            other regions stay as they are; its standard error; and their degrees of freedom.
            With `scale="sd"` the mean rises by one standard deviation. With `test="any"`, NaN.
        `pvalue`, `adjusted`
            For no effect, before and after allowing for all the regions and groups.
        `marginal_pvalue`
            For the region as the only one in the model. It is not adjusted.
        `most_like`
            The name of the region whose mean correlates most with this one's.
        `reason`
            Why a region has no test, in which case its numbers are NaN. Otherwise it is empty.
        """
        return self._found.table.copy()

    @property
    def groups(self) -> pd.DataFrame:
        """The smallest sets of correlated regions that hold an effect, none of them named alone.

        The columns are `labels` and `names` (tuples), `adjusted`, and the effect's `direction`,
        1 or -1. One error rate covers these and the `table`. With `test="any"` the direction is 0,
        and the last resort is the whole array, in which label 0 is what lies outside the regions.
        """
        return self._found.groups.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each region's own interval for its `effect`: columns `low` and `high`.

        Parameters
        ----------
        alpha : float
            The level of each interval is 1 - alpha, with no allowance for the number of regions.
        """
        if self._found.whole is not None:
            raise InputError("test='any' estimates no effect, so it has no intervals. Use 'mean'.")
        return self._found.intervals(alpha)

    def plot(self, *, background: Any = None, cut_coords: Any = None, max_rows: int = 32) -> Any:
        """Draw the named regions in their place, and the effects with their intervals.

        Parameters
        ----------
        background : "mni", array, nibabel image, path or False, optional
            As in a term's `plot`.
        cut_coords : (x, y, z), optional
            Three slices through this point, in millimetres, in place of a row of axial slices.
        max_rows : int
            How many regions' effects to draw: the named ones first, then the clearest.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_regions(self._found, background, cut_coords, max_rows)

    def to_array(self, which: str = "effect") -> Array:
        """Each region's value at its voxels in the mask, with the shape of one subject's array.

        Parameters
        ----------
        which : {"effect", "se", "pvalue", "adjusted", "marginal_pvalue", "label", "named"}
            The first five are NaN outside the regions. "named" has the labels of the named regions
            and of the members of named groups. It and "label" are 0 elsewhere.
        """
        found, table = self._found, self._found.table
        if not isinstance(which, str) or which not in _MAPS:
            raise InputError(f"which={which!r} must be one of {', '.join(map(repr, _MAPS))}.")
        if which not in ("label", "named"):
            return found.on_grid(table[which])
        kept = (which == "label") | (found.standing > 0)
        return found.on_grid(table["label"] * kept, 0).astype(np.int32)

    def to_nifti(self, which: str = "effect", path: str | os.PathLike[str] | None = None) -> Any:
        """`to_array` as a NIfTI image on the subjects' grid.

        Parameters
        ----------
        which : str
            As in `to_array`.
        path : str or path, optional
            A .nii or .nii.gz file to write as well, replacing any that is there.
        """
        return maps.written(self.to_array(which), self._found.geometry, self._found.term, path)

    def methods(self) -> str:
        """A paragraph that states these tests, for a paper."""
        return regions.method(self._found)

    def __repr__(self) -> str:
        return regions.findings(self._found).as_text()

    def _repr_html_(self) -> str:
        return regions.findings(self._found).as_html()
