"""One fitted tensor term: its maps, their tests, and contrasts."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.hypotheses import shrinkage_doubts, wants_bootstrap
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.io.atlases import looks_like_atlas, opened, values_of
from tensorglm._arrays.io.formats import is_image, is_path
from tensorglm._arrays.io.scan import Unusable
from tensorglm._arrays.lattice import Lattice
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._inference import wald
from tensorglm._inference.association import pattern_of
from tensorglm._inference.classes import Subset, subset_for
from tensorglm._inference.fit import rank_doubt
from tensorglm._inference.outcome import Outcome, interval, two_sided
from tensorglm._inference.resampling import bootstrap_values, require_resampling
from tensorglm._inference.voxels import Voxels
from tensorglm._inference.wald import require_adjustment
from tensorglm._likelihoods import Multinomial
from tensorglm._structures import Point
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InferenceWarning, InputError, InvalidTestError, _warn


class TermAnalysis:
    """Maps lie on the original grid. Those that are kept must not be changed by a caller."""

    def __init__(self, analysis: Analysis, index: int) -> None:
        self.analysis, self.index = analysis, index
        self.record, self.estimate = analysis.record.terms[index], analysis.record.estimate
        self.name, self.geometry = self.record.name, self.record.geometry
        self.structure, self.point = self.estimate.structures[index], self.estimate.points[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return TermAnalysis, (self.analysis, self.index)

    @cached_property
    def coef(self) -> Array:
        return self.geometry.expand(self.estimate.dense(self.index)[None])[0]

    @cached_property
    def bse(self) -> Array:
        if self.estimate.withheld:
            return np.full(self.geometry.shape, np.nan)
        with self.analysis.running():
            return self.voxels.standard_errors()

    @property
    def tvalues(self) -> Array:
        return self.coef / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def pvalues(self) -> Array:
        self._warn_of_doubts()
        return two_sided(self.tvalues, self.estimate.df_denom)

    @cached_property
    def pair(self) -> tuple[int, int] | None:
        """Two modes in which the arrays are symmetric, whether or not the term ties them."""
        if self.geometry.tied or not self.analysis.has_rows:
            return self.geometry.tied
        cohort = self.analysis.sample().fit.solution.problem.terms[self.index].arrays.cohort
        with self.analysis.running():
            return Contractor(Lattice.of(cohort, self.geometry).cohort).symmetric_modes()

    def subset(self, what: str) -> tuple[Subset, int]:
        """What `what` tests the term's places in, and the term's position there."""
        fit = self.analysis.sample(what).fit
        problem, near = fit.solution.problem, fit.solution.iterate.eta
        subset = subset_for(problem, near, fit.assumptions.clusters, self.index)
        return subset, subset.terms.index(self.index)

    @property
    def classes(self) -> tuple[Any, Any] | None:
        """In a multinomial model, the term's class and the baseline."""
        if not isinstance(family := self.analysis.record.family, Multinomial):
            return None
        return family.others[self.index % family.width], family.levels[family.baseline]

    @property
    def comparison(self) -> list[str]:
        """A note on which subjects the `subset` has, unless it has all."""
        if (classes := self.classes) is None:
            return []
        note = "The tests compare the subjects of class {} with those of class {}.".format(*classes)
        several = self.analysis.record.family.width > 1
        return [note + " They are not adjusted for the number of classes." * several]

    @cached_property
    def pattern(self) -> Array:
        iterate = self.analysis.sample("The pattern").fit.solution.iterate
        with self.analysis.running():
            return pattern_of(iterate, self.index, self.geometry)

    @cached_property
    def canonical(self) -> Point:
        penalty = self.record.penalty
        return self.structure.canonical(self.point, bool(penalty.alpha) and not penalty._quadratic)

    @cached_property
    def voxels(self) -> Voxels:
        if self.estimate.withheld:
            raise InvalidTestError(f"There are no Wald tests, because {self.estimate.withheld}.")
        with self.analysis.running():
            return self.analysis.parameters.voxels[self.index]

    def intervals(
        self, alpha: float, method: str, n_resamples: int, seed: int, n_jobs: int | None
    ) -> tuple[Array, Array]:
        if not wants_bootstrap(self.analysis, method, alpha, n_resamples, seed):
            return interval(self.coef, self.bse, self.estimate.df_denom, alpha)
        fit, index = self.analysis.sample("The bootstrap").fit, self.index
        for text in shrinkage_doubts(self.analysis, "bootstrap intervals describe", index):
            _warn(text, InferenceWarning)
        with self.analysis.running(n_jobs):
            values = bootstrap_values(fit, lambda e: e.dense(index), n_resamples, seed)
            bounds = np.quantile(self.geometry.expand(values), [alpha / 2, 1 - alpha / 2], 0)
        lower, upper = np.where(np.isnan(self.bse), np.nan, bounds)
        return lower, upper

    def adjusted_pvalues(self, method: str, n_resamples: int = 999, seed: int = 0) -> Array:
        require_resampling(n_resamples, seed)
        require_adjustment("method", method)
        voxels, adjusted = self.voxels, self.pvalues
        for text in shrinkage_doubts(self.analysis, "its voxels' p-values describe", self.index):
            _warn(text, InferenceWarning)
        tested = ~np.isnan(adjusted)
        if method == "max-z":
            with self.analysis.running():
                null = voxels.largest_z(self.bse, self.estimate.df_denom, n_resamples, seed)
            below = np.searchsorted(np.sort(null), np.abs(self.tvalues[tested]))
            resampled = (n_resamples - below + 1) / (n_resamples + 1)
            adjusted[tested] = np.maximum(resampled, adjusted[tested])
        elif tested.any():
            adjusted[tested] = multipletests(adjusted[tested], method=method)[1]
        return adjusted

    def contrast(self, given: Any) -> Outcome:
        weights = read_weights(given, self.geometry, self.name)
        with self.analysis.running():
            covariance = self.voxels.contrast(weights)
        effect = np.array([np.vdot(weights, self.coef)])
        test = wald.t_test(effect, np.zeros(1), covariance, self.estimate.df_denom)
        shrunk = shrinkage_doubts(self.analysis, "a contrast describes", self.index)
        return replace(test, warnings=(*self.analysis.wald_doubts(), *shrunk))

    def _warn_of_doubts(self) -> None:
        if self.estimate.withheld or (self.structure.linear and not self.record.penalty.alpha):
            return
        test = self.analysis.default_test(self.name)
        if isinstance(test, str) or test.pvalue > 0.05:
            _warn(voxel_doubt(self.name), InferenceWarning)
        elif self.record.supported is False:
            _warn(rank_doubt(self.name), InferenceWarning)


def voxel_doubt(name: str) -> str:
    return (
        f"The test of {name!r} as a whole does not show an effect. Without a signal, a low-rank "
        "fit's voxel p-values are too small, so do not interpret its maps."
    )


def read_weights(given: Any, geometry: Geometry, name: str) -> Array:
    """On the term's grid. An atlas is no contrast: its labels would be taken for weights."""
    what, scan = opened(given, "array of weights")
    image = is_path(given) or is_image(given)
    if atlas := looks_like_atlas(values_of(scan, what)):
        doubt = (
            f"{what} looks like an atlas: it holds several positive whole numbers, and a contrast "
            "multiplies each voxel by its number. To test the regions, use term.regions(atlas)."
        )
        if image:
            raise InputError(f"{doubt} If they are weights, pass them as a plain array.")
    try:
        if not image and not any(scan.grid.labels) and scan.grid.shape != geometry.shape:
            raise Unusable(f"has shape {scan.grid.shape}")
        weights = values_of(scan.fitted_to(geometry.grid), what).reshape(geometry.shape)
    except Unusable as difference:
        raise InputError(
            f"{what} {difference}; the weights must be numbers on the grid and with the shape of "
            f"{name!r}, {geometry.shape}. Resample them to it."
        ) from None
    if atlas:
        _warn(doubt, DataWarning)
    # Imaging programs write NaN outside a mask.
    weights = np.where(image & np.isnan(weights), 0.0, weights).astype(float)
    if not np.isfinite(weights).all() or not weights[~geometry.constant].any():
        raise InputError(
            "The weights must be finite, and not zero at every voxel that varies between "
            "subjects: elsewhere B is not estimable."
        )
    return weights
