"""One tensor term of a result: its maps, decomposition and contrasts."""

import copy
import os
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import pandas as pd

from tensorglm._analysis.association import find_association
from tensorglm._analysis.regions import find_regions
from tensorglm._analysis.terms import TermAnalysis
from tensorglm._arrays.io.writing import indexes
from tensorglm._penalties import Penalty
from tensorglm._reporting import figures, maps
from tensorglm._reporting.figures import draw_profiles
from tensorglm._reporting.summary import term_as_html
from tensorglm._results.association import AssociationResults
from tensorglm._results.regions import RegionResults
from tensorglm._results.tests import TestResult, announced
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, _warn


def _part(path: str, doc: str) -> Any:
    """A copy, so that nothing a user does to it can change the result."""
    return property(lambda self: copy.copy(attrgetter(path)(self._analysis)), doc=doc)


class TermResults:
    """A fitted tensor term, found in ``result.tensors[name]``.

    Maps have the shape of one subject's original array, whatever the basis, and are computed on
    first use. All but `coef` are NaN at voxels that are masked, the same in everyone, or not
    determined by the data.
    """

    def __init__(self, analysis: TermAnalysis) -> None:
        self._analysis, self._term = analysis, analysis.record

    def __repr__(self) -> str:
        return f"<TermResults {self.name!r}: {self._analysis.structure.label}, shape {self.shape}>"

    def _repr_html_(self) -> str:
        return term_as_html(self._analysis)

    name = _part("name", "The term's key.")
    shape = _part("geometry.shape", "The shape of the maps.")
    ranks = _part("structure.ranks", "The rank in each mode; for CP, its one rank repeated.")
    df = _part("record.df", "The identified parameters; under a penalty, the effective number.")
    supported = _part(
        "record.supported",
        "Whether the weakest component stands clear of noise. None under a penalty.",
    )
    anchors = _part("record.anchors", "The rows of each factor that `params` holds fixed.")
    core = _part(
        "canonical.core", "The core in the basis's coordinates; for CP, the weights, largest first."
    )
    coef = _part("coef", "The estimate of B, always finite. Its inner product with X predicts.")
    pattern = _part(
        "pattern",
        "Haufe's forward map: each entry's covariance with the image's score, given the "
        "covariates. It shows the signal, where `coef` also has weights that only cancel noise.",
    )
    bse = _part("bse", "Each voxel's standard error.")
    tvalues = _part("tvalues", "`coef` over `bse`.")
    pvalues = _part(
        "pvalues", "Each voxel's own two-sided p-value. It warns where there may be no signal."
    )

    @property
    def labels(self) -> list[pd.Index]:
        """For each mode of the maps, the labels that the arrays had, or else the positions."""
        return indexes(self._term.geometry.grid)

    @property
    def penalty(self) -> Penalty | None:
        """The penalty as used. Given to a new term, it repeats this fit without tuning."""
        return self._term.penalty or None

    @property
    def alpha(self) -> float | None:
        """The penalty's strength, or None without one.

        It is in the data's own units, except for a tuned elastic net, SCAD or MCP, whose shape
        depends on the units: theirs refers to X and y over the `divisors`.
        """
        return self._term.penalty.alpha

    @property
    def divisors(self) -> dict[str, float] | None:
        """For a tuned penalty, the root mean square of X and the standard deviation of y.

        For classes and counts, the second is 1.
        """
        path = self._term.path
        return None if path is None else {"x": path.divisors.x, "y": path.divisors.y}

    @property
    def path(self) -> pd.DataFrame | None:
        """For a tuned penalty, each `alpha` that was tried, its `df` and its criterion.

        A column "loo" is repeated under the name that release 0.1.0 gave the default criterion:
        "gcv" for a continuous response, and otherwise "cv".
        """
        path = self._term.path
        if path is None:
            return None
        columns = {"alpha": path.alphas, "df": path.dfs, path.criterion: path.scores}
        if path.criterion == "loo":
            columns["cv" if self._analysis.analysis.record.family.fixed_scale else "gcv"] = (
                path.scores
            )
        return pd.DataFrame(columns)

    @property
    def rank_table(self) -> pd.DataFrame | None:
        """For ranks chosen from the data, every candidate that was tried, best first."""
        return self._term.selection and self._term.selection.table()

    @property
    def candidates(self) -> pd.DataFrame | None:
        """For a `tensor` term, each `kind` of B with its `weight` and mean held-out `deviance`."""
        return self._term.average and self._term.average.table()

    @property
    def factors(self) -> list[Array]:
        """One (p_d, R_d) matrix for each mode: orthonormal for Tucker, unit columns for CP.

        A sparse penalty on all blocks keeps its zeros, and its columns only have unit length.
        """
        return [factor.copy() for factor in self._analysis.canonical.factors]

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        n_resamples: int = 999,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> tuple[Array, Array]:
        """The lower and the upper map of each voxel's interval.

        Under a penalty the intervals are centred on the shrunken estimate. After ``ranks="cv"`` or
        a tuned penalty, they nearly always cover the voxels that have no effect, but often miss
        those that matter. The manual's page on voxel intervals has the measurements. To bound an
        effect, use `regions`.

        Parameters
        ----------
        alpha : float
            The nominal level is 1 - alpha.
        method : {"wald", "bootstrap"}
            The bootstrap refits to subjects, or clusters, drawn with replacement. It keeps the
            ranks and the penalty, and takes percentiles.
        n_resamples, seed : int
            The bootstrap's number of refits, and its seed.
        n_jobs : int, optional
            Processes for the refits.
        """
        return self._analysis.intervals(alpha, method, n_resamples, seed, n_jobs)

    def adjusted_pvalues(
        self, method: str = "max-z", *, n_resamples: int = 999, seed: int = 0
    ) -> Array:
        """P-values that allow for testing every voxel.

        Parameters
        ----------
        method : str
            "max-z" controls the family-wise error using the estimates' correlation. Any method of
            statsmodels' `multipletests` also works.
        n_resamples, seed : int
            The number of normal draws for "max-z", and their seed.
        """
        return self._analysis.adjusted_pvalues(method, n_resamples, seed)

    def contrast(self, weights: Any) -> TestResult:
        """Estimate and test <weights, B>, such as a region's total or left minus right.

        The result has `effect`, `sd` and `conf_int()`. It trusts the fitted ranks, so to ask which
        regions of an atlas matter, use `regions`.

        Parameters
        ----------
        weights : array, nibabel image or path
            An array with the shape of `coef`, or an image on the same grid.
        """
        return announced(self._analysis.contrast(weights))

    def association(
        self,
        method: str = "voxel",
        *,
        adjacency: Any = None,
        atlas: Any = None,
        names: Any = None,
        threshold: float = 0.001,
        alpha: float = 0.05,
        n_resamples: int = 999,
        seed: int = 0,
    ) -> AssociationResults:
        """What goes with the outcome? Test each entry beside the covariates alone.

        This is the usual map of the field, with family-wise p-values that allow for noise which
        differs between subjects. It does not depend on the term's ranks or penalty. An entry that
        only varies together with a cause is associated too; `regions` tells the two apart.

        Parameters
        ----------
        method : {"voxel", "cluster", "tfce"}
            What is compared with its largest value in each resample: an entry's statistic, the
            mass of its cluster, or its threshold-free cluster enhancement.
        adjacency : matrix or dict, optional
            Not zero for neighbours, along one mode or among all entries. A dict goes from modes,
            by name or number, to such matrices, or to None for a mode without neighbours. By
            default, neighbours are adjacent positions, adjacent sensors, or edges that share a
            node. A mode that is labelled by words has none.
        atlas, names : optional
            As in `regions`. The table then names the region of each peak.
        threshold : float
            For "cluster", the uncorrected two-sided p-value below which entries form clusters.
        alpha : float
            The family-wise level at which entries are listed and drawn.
        n_resamples, seed : int
            The number of resamples, and their seed.

        Examples
        --------
        >>> import numpy as np, tensorglm as tg
        >>> data = tg.datasets.simulate(n=300, coef=np.pad(np.ones((2, 2)), 3)).data
        >>> term = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit().tensors["img"]
        >>> term.association().table["extent"].tolist()
        ['mode 0: 3 to 4, mode 1: 3 to 4']
        """
        found = find_association(
            self._analysis, method, adjacency, atlas, names, threshold, alpha, n_resamples, seed
        )
        for text in found.warnings:
            _warn(text, InferenceWarning)
        return AssociationResults(found)

    def regions(
        self,
        atlas: Any,
        names: Any = None,
        *,
        test: str = "mean",
        scale: str | None = None,
        min_subjects: int = 10,
        adjust: str = "holm",
        alpha: float = 0.05,
    ) -> RegionResults:
        """What matters beside the rest? Test each region of an atlas beside all the others.

        The tests start again from the subjects' arrays, after the term's mask, transform and
        basis. They do not depend on its ranks or penalty. Groups of regions that vary together
        are tested too, under the same error rate.

        Parameters
        ----------
        atlas : array, nibabel image, path, dict or int
            Whole numbers with the shape of `coef`, and 0 for no region. An image on another grid
            is resampled. A number draws that many parcels from the arrays alone. A dict goes from
            modes, by name or number, to a label for each position, or None for no region. Several
            modes are crossed, and a connectome's nodes give blocks within and between networks.
        names : dict, list, data frame or path, optional
            The labels' names, or a lookup file: a table, FSL's XML, or a list of FreeSurfer,
            Workbench or MRtrix. Labels that share a name are merged, with a warning.
        test : {"mean", "any"}
            Whether the region's mean matters, which gives an effect with its interval, or any
            pattern within it. The second goes down a tree from the whole array, and so names some
            smallest set whenever the term's own test rejects.
        scale : {None, "sd"}
            With "sd", effects are for one standard deviation of the region's mean, not one unit.
        min_subjects : int
            A region is tested if at least this many subjects are not zero somewhere in it.
        adjust : str
            For the test of means: "max-z", or a method of statsmodels' `multipletests`.
        alpha : float
            The level at which regions and groups are named.

        Examples
        --------
        >>> import numpy as np, tensorglm as tg
        >>> atlas = np.kron([[1, 2], [3, 4]], np.ones((3, 3), int))
        >>> data = tg.datasets.simulate(n=200, coef=0.3 * (atlas == 2)).data
        >>> term = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit().tensors["img"]
        >>> table = term.regions(atlas, ["NW", "NE", "SW", "SE"]).table
        >>> table.query("adjusted < 0.05")["name"].tolist()
        ['NE']
        """
        found = find_regions(self._analysis, atlas, names, test, scale, min_subjects, adjust, alpha)
        for text in found.warnings:
            _warn(text, InferenceWarning)
        return RegionResults(found)

    def plot(
        self,
        which: str = "coef",
        *,
        kind: str | None = None,
        coords: Any = None,
        threshold: float | None = None,
        adjust: str | None = "max-z",
        background: Any = None,
        at: Sequence[int] | None = None,
        cut_coords: Sequence[float] | None = None,
        vmax: float | None = None,
        cmap: Any = None,
    ) -> Any:
        """Draw a map as a line, a heat map, slices through its peak, scalp maps or a connectome.

        Images with an affine are drawn in millimetres, with the subject's left on the left. Each
        mode after the third gets a line. Voxels about which the data say nothing have no colour.

        Parameters
        ----------
        which : {"coef", "bse", "tvalues", "pvalues", "adjusted", "overlap", "pattern"}
            Also "se", "z" and "p". P-values are drawn as -log10 p with the estimate's sign.
            "overlap" is the number of subjects in whom a voxel is not zero. A `kind` given
            here draws `coef` in that way.
        kind : {"slices", "topomap", "connectome"}, optional
            "topomap" has MNE draw scalp maps and time courses. "connectome" draws a symmetric
            matrix with its largest edges, and with `coords` also nilearn's glass brain.
        coords : optional
            For "connectome", each node's x, y and z in MNI millimetres. For "topomap", one of
            MNE's montages or its name, if the arrays have channel names but no positions.
        threshold : float, optional
            Colour only the voxels whose adjusted p-value is at most this.
        adjust : str or None
            A method of `adjusted_pvalues`, or None for each voxel's own p-value.
        background : "mni", array, nibabel image, path or False, optional
            Drawn in grey under the slices. An image may lie on another grid. The default is the
            MNI template if the header says MNI, or says "aligned" and the grid covers its brain.
        at : tuple of int, optional
            The indices of the voxel to cut through, in place of the peak.
        cut_coords : (x, y, z), optional
            The same in millimetres.
        vmax : float, optional
            Colours run from -vmax to vmax; for standard errors and overlap, from 0.
        cmap : str or matplotlib colormap, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> term = tg.glm("y ~ tucker(img, ranks=1)", data).fit().tensors["img"]
        >>> term.plot(vmax=2).axes[0].images[0].get_clim()
        (-2.0, 2.0)
        """
        term = self._analysis
        return maps.draw(
            term, which, threshold, adjust, background, at, cut_coords, vmax, cmap, kind, coords
        )

    def plot_factors(self, alpha: float = 0.05) -> Any:
        """Draw each mode's `factors` along its labels or its grid; returns the matplotlib figure.

        The bands are pointwise, by the delta method. There are none where standard errors
        are withheld, or for a component that the data do not tell apart from another.

        Parameters
        ----------
        alpha : float
            The level of the bands is 1 - alpha.
        """
        return draw_profiles(self._analysis, alpha)

    def plot_path(self, ax: Any = None) -> Any:
        """Draw a tuned penalty's criterion against `alpha`; returns the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        """
        return figures.tuning_path(self._term, ax)

    def plot_ranks(self, ax: Any = None) -> Any:
        """Draw the `rank_table`; returns the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        """
        return figures.term_ranks(self._term, ax)

    def to_nifti(self, which: str = "coef", path: str | os.PathLike[str] | None = None) -> Any:
        """A map as a NIfTI image of floats, with the input's affine and space code.

        Parameters
        ----------
        which : {"coef", "bse", "tvalues", "pvalues", "adjusted", "overlap", "pattern"}
            Also "se", "z" and "p". "adjusted" has the p-values of `adjusted_pvalues`, and
            "overlap" the number of subjects in whom a voxel is not zero.
        path : str or path, optional
            A .nii or .nii.gz file to write as well, replacing any that is there.

        Returns
        -------
        nibabel.Nifti1Image
        """
        return maps.to_nifti(self._analysis, which, path)

    def to_pandas(self, which: str = "coef") -> pd.DataFrame | pd.Series:
        """A map with its `labels`: a frame for a matrix, and otherwise a series.

        Parameters
        ----------
        which : str
            As in `to_nifti`.

        Examples
        --------
        >>> import pandas as pd, tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(2, 3), ranks=1).data
        >>> data["img"] = [pd.DataFrame(x, ["Fz", "Cz"], [0, 50, 100]) for x in data["img"]]
        >>> term = tg.glm("y ~ tucker(img, ranks=1)", data).fit().tensors["img"]
        >>> bool(term.to_pandas().loc["Cz", 50] == term.coef[1, 1])
        True
        """
        return maps.to_pandas(self._analysis, which)

    def to_cifti(self, which: str = "coef", path: str | os.PathLike[str] | None = None) -> Any:
        """A map as a CIFTI image with the input's axes, for a term fitted to CIFTI files.

        Parameters
        ----------
        which : str
            As in `to_nifti`.
        path : str or path, optional
            A file to write as well, replacing any that is there. It should end as the input's did.
        """
        return maps.to_cifti(self._analysis, which, path)
