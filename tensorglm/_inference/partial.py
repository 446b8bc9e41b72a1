"""The partial test of covariates: do they matter beside arrays of any rank?

The arrays are taken out of the covariate and of the response, each by ridge. That leaves a bias
wherever the arrays' signal cannot be learned. A second estimate is blind to it: its weights cancel
any covariance of covariate and response that is proportional to K. That one corrects too much if
the signal is smoother than the arrays. The truth lies between the two, and the test covers both.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tensorglm._fitting import Covariates
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.nuisance import Nuisance
from tensorglm._inference.outcome import SKETCHED, Outcome, pivot_values, sum_of_tails
from tensorglm._inference.sandwich import cluster_sums, leverage_corrected
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# A covariate is determined by the arrays if its own part has less than this share of its variance,
# and REML's gain in deviance for each observation leaves no doubt of it.
_OWN_SHARE, _CERTAIN_GAIN = 1e-4, 2.0
_CLEAR_GAIN = 10.0


class PartialTests:
    """Of linear hypotheses about the coefficients of `design`, the nuisance's fixed columns."""

    def __init__(self, nuisance: Nuisance, design: Array, clusters: Array | None) -> None:
        self._nuisance, self._clusters = nuisance, clusters
        self._design = nuisance.coordinates_of(design)

    def test(self, matrix: Array, values: Array) -> Outcome:
        """That `matrix @ coefficients = values`, for independent rows."""
        if self._nuisance.exact:
            raise InvalidTestError(
                "There is no partial test: the covariates reproduce the response exactly."
            )
        lengths = np.linalg.norm(self._design, axis=0)
        lengths[lengths == 0] = 1.0
        design, matrix = self._design / lengths, matrix / lengths
        free = np.linalg.svd(matrix)[2][len(matrix) :].T
        others, given = Covariates(design @ free).basis, design @ np.linalg.pinv(matrix)
        tested = given - others @ (others.T @ given)
        tested *= np.linalg.norm(tested, axis=0) > 1e-9 * np.linalg.norm(given, axis=0)
        if not tested.any():
            raise InvalidTestError(
                "There is no partial test: the other covariates determine this one. Drop a "
                "redundant covariate."
            )
        response = self._nuisance.coordinates - others @ (others.T @ self._nuisance.coordinates)
        columns = _Columns.of(self._nuisance, Covariates(tested).basis)
        if columns.determined.all():
            raise InvalidTestError(
                "There is no partial test: the arrays determine this covariate, as they do a plain "
                "volume, so a B of full rank could stand in for it. Keep it to adjust for it, or "
                "test a function of it that is not linear, such as a root."
            )
        nuisance, columns = _best_spectrum(self._nuisance, columns.only(~columns.determined))
        rest = _Columns.of(nuisance, others)
        equations = [_Equations(nuisance, columns, rest, blind) for blind in (True, False)]
        if len(matrix) == 1:
            found = self._one(equations, tested, response, values.item())
        else:
            found = self._several(equations, response - tested @ values)
        # REML's gain is zero half of the time under the null, and chi-square otherwise.
        chance = len(columns.gains) * stats.chi2.sf(columns.gains.max(), 1) / 2
        sketched = SKETCHED * self._nuisance.spectrum.sketched
        count = None if self._clusters is None else int(self._clusters.max()) + 1
        found |= {"method": found["method"] + sketched, "predictable": min(float(chance), 1.0)}
        return Outcome(**found, warnings=tuple(few_clusters(count)))

    def _one(self, equations: list["_Equations"], tested: Array, y: Array, value: float) -> dict:
        pivots = np.zeros((2, 5))
        for pivot, each in zip(pivots, equations, strict=True):
            both = np.column_stack([y, tested])
            parts = np.hstack([each.contributions(column, self._clusters) for column in both.T])
            scores = each.scores(both)[0] * np.sign(each.columns.values[:, 0] @ tested[:, 0])
            pivot[:] = *scores, *(parts.T @ parts)[np.triu_indices(2)]
        if not pivots[0, 1] > 0:
            # The data cannot tell the covariate's own part from the arrays' at all.
            effect, pivots[0] = pivots[1, 0] / pivots[1, 1], (0.0, 0.0, 1.0, 0.0, 0.0)
            sd = np.inf
        else:
            effect = pivots[0, 0] / pivots[0, 1]
            sd = np.sqrt(max(pivots[0, 2:] @ [1, -2 * effect, effect**2], 0.0)) / pivots[0, 1]
        z = pivot_values(pivots, np.array([value]))
        return {
            "statistic": float(z[0, 0]),
            "pvalue": float(sum_of_tails(z)[0]) if np.isfinite(sd) else 1.0,
            "df": 1,
            "method": "partial, z",
            "effect": float(effect),
            "sd": float(sd),
            "pivots": pivots,
        }

    def _several(self, equations: list["_Equations"], y: Array) -> dict:
        scores = [each.scores(y) for each in equations]
        parts = [each.contributions(y, self._clusters) for each in equations]
        df = len(scores[0])
        if self._clusters is not None and df > self._clusters.max():
            raise InvalidTestError(
                f"{self._clusters.max() + 1} clusters are too few for a partial test of {df} "
                "columns at once. Test fewer at a time."
            )
        units = [np.maximum(np.linalg.norm(part, axis=0), 1e-300) for part in parts]
        statistic = np.inf
        for share in np.linspace(0, 1, 11):
            score = share * scores[0] / units[0] + (1 - share) * scores[1] / units[1]
            part = share * parts[0] / units[0] + (1 - share) * parts[1] / units[1]
            statistic = min(
                statistic, score @ np.linalg.pinv(part.T @ part, hermitian=True) @ score
            )
        pvalue = float(stats.chi2.sf(statistic, df))
        return {
            "statistic": float(statistic),
            "pvalue": pvalue,
            "df": df,
            "method": "partial, chi-square",
        }


@dataclass(frozen=True, eq=False)
class _Columns:
    """Covariates in the spectrum's coordinates, each with its own ridge on the arrays."""

    values: Array
    strengths: Array
    scales: Array
    gains: Array
    determined: Array

    @classmethod
    def of(cls, nuisance: Nuisance, basis: Array) -> "_Columns":
        """From the most like the arrays to the least, so that the covariates' coding is nothing."""
        eigenvalues = nuisance.spectrum.values
        likeness = (basis.T * (eigenvalues / (1 + eigenvalues))) @ basis
        values = basis @ np.linalg.eigh(likeness)[1]
        strengths, scales, gains = nuisance.own_strengths(values)
        certain = gains > _CERTAIN_GAIN * nuisance.counts.sum()
        left = scales * nuisance.counts.sum()
        determined = (left < _OWN_SHARE) & (certain | (left < _OWN_SHARE**2))
        return cls(values, strengths, scales, gains, determined)

    def only(self, kept: Array) -> "_Columns":
        return _Columns(*(values[..., kept] for values in vars(self).values()))


def _best_spectrum(nuisance: Nuisance, columns: _Columns) -> tuple[Nuisance, _Columns]:
    """Ridge expects little of the arrays' fine detail, and leaves in too much of a signal there.

    A flatter spectrum costs precision, and guards only against signal that the covariates share.
    So it must clearly predict them, and fit them and the response better.
    """
    best, least = (nuisance, columns), nuisance.deviance - columns.gains.sum()
    for model in nuisance.flattened:
        own = _Columns.of(model, columns.values)
        deviance = model.deviance - own.gains.sum()
        if deviance < least and own.gains.sum() > _CLEAR_GAIN + len(own.gains):
            best, least = (model, own), deviance
    return best


class _Equations:
    """One estimating equation for each covariate: its weighted product with the residual is zero.

    They are solved together, since adjusting for the others first would bring their bias in.
    """

    def __init__(self, nuisance: Nuisance, columns: _Columns, others: _Columns, blind: bool):
        self._nuisance, self.columns, self._others = nuisance, columns, others.values
        own, theirs = self._weights(columns, blind), self._weights(others, blind)
        if blind:
            # An equation with no hold on its own coefficient would pass its noise to the rest.
            variances = others.scales * (1 + np.outer(nuisance.spectrum.values, others.strengths))
            noise = np.sqrt(2 * nuisance.spectrum.counts @ (theirs * variances) ** 2)
            weak = others.determined | ((theirs * others.values**2).sum(axis=0) <= noise)
            theirs[:, weak] = self._weights(others.only(weak), False)
        sizes = np.linalg.norm(theirs * others.values, axis=0)
        instruments = theirs * others.values / sizes
        self._solver = np.linalg.solve(instruments.T @ others.values, instruments.T)
        shares = (own * columns.values).T @ others.values
        self._instruments = own * columns.values - self._solver.T @ shares.T
        mixing = np.linalg.solve(others.values.T @ instruments, shares.T) / sizes[:, None]
        self._blind, self._every = blind, np.hstack([columns.values, others.values])
        self._all_weights = np.hstack([own, theirs])
        self._mixing = np.vstack([np.eye(own.shape[1]), -mixing])
        self._precisions = np.hstack([self._precision(each) for each in (columns, others)])

    def scores(self, y: Array) -> Array:
        return self._instruments.T @ y

    def contributions(self, y: Array, clusters: Array | None) -> Array:
        """Rows that are linear in `y`, and whose cross-product is the covariance of `scores`."""
        nuisance, spectrum = self._nuisance, self._nuisance.spectrum
        errors, roots = y - self._others @ (self._solver @ y), np.sqrt(nuisance.shrinkage)
        basis = spectrum.rows(np.linalg.qr(self._others * roots[:, None])[0])
        # A large cluster pulls the others' fit to itself, which only the jackknife's power undoes.
        power, residuals = 0.5 if clusters is None else 1.0, spectrum.rows(errors * roots)[:, None]
        residuals = leverage_corrected(residuals, basis, clusters, nuisance.counts, power)
        rows = spectrum.rows(self._instruments / roots[:, None]) * residuals
        if clusters is None:
            rows /= np.sqrt(nuisance.counts)[:, None]
        else:
            rows = cluster_sums(rows, clusters)
        # Signal that a covariate shares with the response cancels only on average.
        values = spectrum.values[:, None]
        weighted = self._precisions * values
        total = np.maximum(spectrum.counts @ (weighted * values), 1e-300)
        shared = self._blind * (errors @ (weighted * self._every)) / total
        spread = (self._all_weights * values * shared) @ self._mixing
        return np.vstack([rows, spread * np.sqrt(spectrum.square_counts)[:, None]])

    def _precision(self, columns: _Columns) -> Array:
        """One over the variance of each coordinate's product of covariate and response."""
        own = 1 + np.outer(self._nuisance.spectrum.values, columns.strengths)
        return self._nuisance.shrinkage[:, None] / own

    def _weights(self, columns: _Columns, blind: bool) -> Array:
        """(coordinates, columns). They lean away from the directions where the arrays are large."""
        spectrum, precisions = self._nuisance.spectrum, self._precision(columns)
        weights = precisions**1.5
        for weight, precision in zip(weights.T, precisions.T, strict=True) if blind else ():
            shapes = spectrum.parts * np.sqrt(precision)
            shapes /= np.maximum(shapes.max(axis=1, keepdims=True), 1e-300)
            traces = shapes / np.sqrt(precision) * (spectrum.counts * weight)
            weight *= 1 - np.linalg.lstsq(traces @ shapes.T, traces.sum(axis=1))[0] @ shapes
        return weights
