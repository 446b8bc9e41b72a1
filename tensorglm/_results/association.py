"""What an association map found."""

import os
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.association import Association
from tensorglm._arrays.io.writing import labelled
from tensorglm._reporting import association, maps
from tensorglm._types import Array
from tensorglm.errors import InputError

_MAPS = ("statistic", "adjusted", "significant", "clusters")


class AssociationResults:
    """What a term's `association` returns. Printed, it says what goes with the outcome."""

    def __init__(self, found: Association) -> None:
        self._found = found

    @property
    def statistic(self) -> Array:
        """Each entry's t statistic beside the covariates. It is NaN where there is no test."""
        return self._found.statistic.copy()

    @property
    def adjusted(self) -> Array:
        """Each entry's family-wise p-value. With `method="cluster"`, that of its cluster, or 1."""
        return self._found.adjusted.copy()

    @property
    def table(self) -> pd.DataFrame:
        """One row for each cluster of neighbouring entries that pass, the clearest first.

        `x`, `y`, `z`, or a column for each mode
            The cluster's peak, in millimetres or by its labels.
        `size`
            The number of its entries. An edge of a connectome counts once.
        `statistic`, `adjusted`
            The statistic at the peak, and the smallest family-wise p-value in the cluster.
        `extent`
            How far it reaches, in words.
        `region`
            If an atlas was given, the name of the region that holds the peak.
        """
        return self._found.table.copy()

    @property
    def entries(self) -> pd.DataFrame:
        """The voxels or edges that pass, the clearest first, each with its row of `table`."""
        return self._found.entries()

    def to_array(self, which: str = "statistic") -> Array:
        """A map with the shape of one subject's array.

        Parameters
        ----------
        which : {"statistic", "adjusted", "significant", "clusters"}
            "significant" is the statistic where it passes, and "clusters" the row of `table`.
            Both are 0 elsewhere.
        """
        found = self._found
        if not isinstance(which, str) or which not in _MAPS:
            raise InputError(f"which={which!r} must be one of {', '.join(map(repr, _MAPS))}.")
        if which == "significant":
            return np.where(found.clusters > 0, found.statistic, 0.0)
        return np.array(getattr(found, which))

    def to_pandas(self, which: str = "statistic") -> pd.DataFrame | pd.Series:
        """`to_array` with its labels: a frame for a matrix, and otherwise a series.

        Parameters
        ----------
        which : str
            As in `to_array`.
        """
        return labelled(self.to_array(which), self._found.geometry.grid, which)

    def to_nifti(self, which: str = "statistic", path: str | os.PathLike[str] | None = None) -> Any:
        """`to_array` as a NIfTI image on the subjects' grid.

        Parameters
        ----------
        which : str
            As in `to_array`.
        path : str or path, optional
            A .nii or .nii.gz file to write as well, replacing any that is there.
        """
        found, values = self._found, self.to_array(which)
        intents = {"adjusted": ("p value",), "clusters": ("label",)}
        intent = intents.get(which, ("t test", (found.df,)))
        return maps.written(values, found.geometry, found.term, path, intent)

    def plot(
        self,
        kind: str | None = None,
        *,
        coords: Any = None,
        background: Any = None,
        cut_coords: Any = None,
    ) -> Any:
        """Draw the statistic, and mark where it passes.

        Parameters
        ----------
        kind : {"slices", "topomap", "connectome"}, optional
            By default, scalp maps for sensors with positions, a connectome for symmetric
            matrices, and otherwise slices or a heat map.
        coords, background, cut_coords : optional
            As in a term's `plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return association.draw(self._found, kind, coords, background, cut_coords)

    def methods(self) -> str:
        """A paragraph that states these tests, for a paper."""
        return association.method(self._found)

    def __repr__(self) -> str:
        return association.findings(self._found).as_text()

    def _repr_html_(self) -> str:
        return association.findings(self._found).as_html()
