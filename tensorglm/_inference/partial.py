"""The partial test of covariates: do they matter beside arrays of any rank?

It is a score test in the nuisance model, linearised without the tested covariate. The p-value
covers the two equations between which the truth lies, and the interval inverts the test.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from tensorglm._fitting import Covariates, Problem
from tensorglm._inference.assumptions import few_clusters
from tensorglm._inference.equations import (
    Adjustment,
    Bridge,
    Columns,
    CovariateRidge,
    Equations,
    Weighting,
)
from tensorglm._inference.nuisance import fit_curved_nuisance
from tensorglm._inference.outcome import LEVEL, SKETCHED, Outcome, profile_interval, two_sided
from tensorglm._inference.thresholds import CLEAR, FLATTER_POWERS
from tensorglm._multilinear import span
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

# Where an effect's p-value is recorded for its interval, in standard errors from the estimate.
_STEPS = np.append(np.linspace(0.25, 5, 20), np.geomspace(6, 1e6, 20))

_DETERMINED = (
    "There is no partial test: the arrays determine this covariate, as they do a plain volume, so "
    "a B of full rank could stand in for it. Keep it to adjust for it."
)
_SEPARATED = (
    "This covariate or the arrays predict some rows perfectly, so the partial test has a p-value, "
    "but no finite effect or interval. A large p-value is then no evidence of no effect."
)
_UNBOUNDED = (
    "The partial test cannot bound this effect, because the arrays could imitate the covariate. "
    "Its estimate is only a rough guide, and a large p-value is no evidence of no effect. A "
    "coarser basis may help. If the covariate was assigned at random, use randomized=True."
)
_NOT_RANDOM = (
    "The arrays clearly predict this covariate, which they could hardly do if it had been "
    "assigned at random after they were recorded. Use the test without randomized=True."
)


@dataclass(frozen=True, eq=False)
class _Scores:
    """A hypothesis at one linearisation, in the spectrum's coordinates.

    Attributes
    ----------
    equations : the first gives the reported estimate, and the last is the more precise.
    gain : the most restricted deviance that the arrays gain for a tested column.
    without_curves : the same hypothesis beside no curves, if the arrays clearly predict what is
        tested. Curves are chosen where a shared signal shows most, and leave its finest detail, for
        which the first equation corrects too little. Without them it corrects too much for a
        compact signal. So the statistic halfway between the two has to reject as well.
    """

    equations: list[Equations]
    response: Array
    tested: Array
    gain: float
    without_curves: "_Scores | None" = None

    @property
    def identified(self) -> bool:
        """Can the first equation tell the one tested column's own part from the arrays' at all?"""
        first, last = (self.equations[k].scores(self.tested).item() for k in (0, -1))
        return first * last > 0

    def estimate(self, position: int) -> float:
        equations = self.equations[position]
        return (equations.scores(self.response) / equations.scores(self.tested)[0]).item()

    def standardised(self, effects: Array) -> Array:
        """(3, effects): by the first equation, halfway to that without curves, and by the last."""
        found = [deviates(effects) for deviates in self._deviates]
        halfway = found[0]
        if self.without_curves is not None and self.without_curves.identified:
            halfway = (found[0] + self.without_curves.standardised(effects)[0]) / 2
        return np.array([found[0], halfway, found[-1]])

    @cached_property
    def _deviates(self) -> list[Callable[[Array], Array]]:
        return [each.standardised(self.response, self.tested[:, 0]) for each in self.equations]


class PartialTests:
    """Of linear hypotheses about the coefficients of a problem's covariates."""

    def __init__(self, problem: Problem, near: Array) -> None:
        self._problem, covariates = problem, problem.covariates
        # What is left of each covariate beside the others.
        own_parts = covariates.basis @ covariates.to_params.T
        self._nuisance, self._places, self._curves = fit_curved_nuisance(
            problem, near, targets=own_parts
        )
        self._ridge = CovariateRidge(self._nuisance, problem.likelihood.freq_weights)
        self._bridge = Bridge(self._ridge, self._nuisance)

    def test(
        self, matrix: Array, values: Array, clusters: Array | None, randomized: bool = False
    ) -> Outcome:
        """That `matrix @ coefficients = values`, for independent rows."""
        if self._nuisance.exact:
            raise InvalidTestError(
                "There is no partial test: the covariates reproduce the response exactly."
            )
        covariates = self._problem.covariates
        design, scaled = covariates.matrix / covariates.lengths, matrix / covariates.lengths
        untested = np.linalg.svd(scaled)[2][len(matrix) :].T
        others = Covariates(design @ untested, covariates.beside_intercept)
        given = design @ np.linalg.pinv(scaled)
        if others.spans(given):
            raise InvalidTestError(
                "There is no partial test: the other covariates determine this one. Drop a "
                "redundant covariate."
            )
        own = _left_of(given - covariates.beside_intercept * given.mean(axis=0), others.basis)
        found = [self._places.curves(column, others.basis) for column in Covariates(own).basis.T]
        own_curves = np.hstack(found)
        curves = self._curves if randomized else np.hstack([self._curves, own_curves])

        ones = np.ones((len(design), 1))
        constant = ones if others.spans(ones) else ones[:, :0]

        def scores_in(bridge: Bridge) -> _Scores:
            free = np.hstack([constant, curves])
            scores = _scores(bridge, given, others, free, clusters, randomized)
            predicted = own_curves.size or scores.gain > CLEAR**2
            if randomized or not (curves.size and predicted):
                return scores
            plain = _scores(bridge, given, others, constant, clusters, randomized)
            return replace(scores, without_curves=plain)

        carriers = self._problem.likelihood.freq_weights * np.square(own).sum(axis=1)
        smaller = None if values.any() else self._nuisance.without(others, carriers)
        null = scores_in(self._bridge if smaller is None else Bridge(self._ridge, smaller))
        if len(matrix) > 1:
            test = _joint_test(null, values, clusters)
        elif _separates(self._problem, self._nuisance.eta, matrix[0]):
            test = _single_test(null, null, values.item())
            effect, everything = np.copysign(np.inf, null.estimate(-1)), np.zeros((2, 0))
            test = replace(
                test, effect=effect, sd=np.inf, profile=everything, warnings=(_SEPARATED,)
            )
        else:
            full = null if smaller is None else scores_in(self._bridge)
            test = _single_test(null, full if full.identified else null, values.item())
        # REML's gain is zero half of the time under the null, and chi-square otherwise.
        chance = 0.0 if own_curves.size else len(matrix) * stats.chi2.sf(null.gain, 1) / 2
        doubts = few_clusters(None if clusters is None else int(clusters.max()) + 1)
        if randomized and null.gain > CLEAR**2:
            doubts.append(_NOT_RANDOM)
        method = test.method + ", randomized" * randomized
        return replace(
            test,
            method=method + SKETCHED * self._nuisance.spectrum.sketched,
            predictable=min(float(chance), 1.0),
            warnings=(*doubts, *test.warnings),
        )


def _scores(
    bridge: Bridge,
    given: Array,
    others: Covariates,
    free: Array,
    clusters: Array | None,
    randomized: bool,
) -> _Scores:
    """For the `given` columns beside the `others` and the `free` ones, with subjects as rows."""
    ridge, nuisance = bridge.ridge, bridge.nuisance.beside(np.hstack([given, free]))
    # A likelihood with an intercept of its own needs no equation for the constant.
    constant = span(ridge.coordinates_of(np.ones((len(given), int(others.beside_intercept)))))
    whole, unshrunk, plain = (
        _left_of(ridge.coordinates_of(columns), constant) for columns in (given, free, others.basis)
    )
    unshrunk, plain = span(unshrunk), span(plain)
    columns = ridge.fit(span(_left_of(whole, plain)), np.hstack([constant, plain]))
    # Once turned, all but the first few of the other covariates are orthogonal to the free columns.
    turned, count = plain @ np.linalg.svd(plain.T @ unshrunk)[0], unshrunk.shape[1]
    rest = np.hstack([span(_left_of(turned[:, :count], unshrunk)), turned[:, count:]])
    fixed = np.hstack([constant, rest, unshrunk])
    kept = span(_left_of(columns.values[:, ~columns.determined], fixed))
    if not kept.size:
        raise InvalidTestError(_DETERMINED)
    gain, columns = float(columns.gains.max()), ridge.fit(kept, fixed)
    bridge = bridge.between(ridge, nuisance)
    if not randomized:
        bridge, columns = _best_spectrum(bridge, columns, fixed)
    # A score rises with the effect.
    signs = np.where(columns.values.T @ whole[:, 0] < 0, -1.0, 1.0)
    columns = replace(columns, values=columns.values * signs)
    beside = bridge.ridge.fit(rest, np.hstack([constant, unshrunk]))
    weightings: list[Weighting] = ["efficient"] if randomized else ["blind", "ridge"]
    adjustment = Adjustment(bridge, beside, unshrunk)
    equations = [Equations(bridge, columns, adjustment, w, clusters) for w in weightings]
    fixed = span(adjustment.images)
    response, tested = (_left_of(x, fixed) for x in (nuisance.coordinates, bridge.forward(whole)))
    return _Scores(equations, response, tested, gain)


def _left_of(columns: Array, basis: Array) -> Array:
    """What an orthonormal basis does not span. A column that is only rounding becomes zero."""
    left = columns - basis @ (basis.T @ columns)
    return left * (np.linalg.norm(left, axis=0) > 1e-9 * np.linalg.norm(columns, axis=0))


def _best_spectrum(bridge: Bridge, columns: Columns, fixed: Array) -> tuple[Bridge, Columns]:
    """Ridge expects little of the arrays' fine detail, and leaves in too much of a signal there.

    A flatter spectrum costs precision, and guards only against signal that the covariates share.
    So it must clearly predict them, and fit them and the response better.
    """
    best, least = (bridge, columns), bridge.nuisance.deviance - columns.gains.sum()
    for power in FLATTER_POWERS:
        ridge = bridge.ridge.flattened(power)
        own = ridge.fit(columns.values, fixed)
        if own.gains.sum() > CLEAR**2 + len(own.gains):
            nuisance = bridge.nuisance.flattened(power)
            if (deviance := nuisance.deviance - own.gains.sum()) < least:
                best, least = (bridge.between(ridge, nuisance), own), deviance
    return best


def _pvalues(z: Array) -> Array:
    """From the equations' deviates, one a row: of whatever between them is nearest to zero."""
    return np.asarray(two_sided(np.clip(0.0, z.min(axis=0), z.max(axis=0)), None))


def _single_test(null: _Scores, full: _Scores, value: float) -> Outcome:
    """The p-value is that of the `null` linearisation, and the estimate that of the `full` one."""
    at_null = null.standardised(np.array([value]))
    test = Outcome(float(at_null[0, 0]), float(_pvalues(at_null)[0]), 1, "partial, z")
    unbounded = replace(
        test, effect=full.estimate(-1), sd=np.inf, profile=np.zeros((2, 0)), warnings=(_UNBOUNDED,)
    )
    if not null.identified:
        return replace(unbounded, statistic=0.0, pvalue=1.0)
    effect = full.estimate(0)
    nudge = 1e-6 * np.linalg.norm(full.response) / np.linalg.norm(full.tested)
    change = abs(full.standardised(np.array([effect - nudge]))[0, 0])
    if not change:
        return unbounded
    sd = float(nudge / change)
    effects = np.unique([value, effect, *(effect - sd * _STEPS), *(effect + sd * _STEPS)])
    # From the estimate to the tested value, one linearisation gradually takes over from the other.
    shares = np.clip((effects - effect) / ((value - effect) or 1.0), 0, 1)
    z = full.standardised(effects) + shares * (at_null - full.standardised(np.array([value])))
    profile = np.array([effects, _pvalues(z)])
    if np.isinf(profile_interval(profile, LEVEL)).any():
        return replace(unbounded, profile=profile)
    return replace(test, effect=effect, sd=sd, profile=profile)


def _joint_test(null: _Scores, values: Array, clusters: Array | None) -> Outcome:
    """The smallest chi-square over mixtures of the equations, and over their variances."""
    y = null.response - null.tested @ values
    ends = [null.equations[0], null.equations[-1]]
    scores, roots = [e.scores(y) for e in ends], [e.covariance_roots(y) for e in ends]
    df = len(scores[0])
    if clusters is not None and df > clusters.max():
        raise InvalidTestError(
            f"{clusters.max() + 1} clusters are too few for a partial test of {df} columns at "
            "once. Test fewer at a time."
        )
    statistic = np.inf
    for first, last in zip(*roots, strict=True):
        units = [np.maximum(np.linalg.norm(root, axis=0), 1e-300) for root in (first, last)]
        for share in np.linspace(0, 1, 11):
            score = share * scores[0] / units[0] + (1 - share) * scores[1] / units[1]
            root = share * first / units[0] + (1 - share) * last / units[1]
            statistic = min(
                statistic, score @ np.linalg.pinv(root.T @ root, hermitian=True) @ score
            )
    if null.without_curves is not None:
        plain = _joint_test(null.without_curves, values, clusters).statistic
        statistic = min(statistic, ((np.sqrt(max(statistic, 0)) + np.sqrt(max(plain, 0))) / 2) ** 2)
    return Outcome(float(statistic), float(stats.chi2.sf(statistic, df)), df, "partial, chi-square")


def _separates(problem: Problem, eta: Array, contrast: Array) -> bool:
    """Does this combination of the covariates rest on rows that are predicted perfectly?"""
    likelihood, covariates = problem.likelihood, problem.covariates
    perfect = likelihood.perfectly_fitted(eta)
    if not perfect.any() or perfect.all():
        return bool(perfect.any())
    rest = Covariates(covariates.matrix[~perfect], likelihood.family.absorbs_intercept)
    null, contrast = rest.null * rest.lengths[:, None], contrast / rest.lengths
    return bool(np.linalg.norm(contrast @ null) > 1e-7 * np.linalg.norm(contrast))
