"""Do two studies share one B?

Covariate effects, other terms and the dispersion are free in each study.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from tensorglm._arrays.cohorts.derived import JoinedCohort
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting import (
    Covariates,
    Known,
    Options,
    Problem,
    Solution,
    best_fit,
    better,
    known_values,
    resume,
    unsupported,
    without_noise,
)
from tensorglm._inference.assumptions import EXACT, Assumptions
from tensorglm._inference.comparison import (
    BOOTSTRAP,
    REFIT_TOL,
    overdispersion,
    written_out,
)
from tensorglm._inference.fit import Fit
from tensorglm._inference.outcome import LEVEL, Outcome, chi2_or_f
from tensorglm._inference.resampling import refits, sequential_test
from tensorglm._inference.score import array_dispute, array_test
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError


@dataclass(frozen=True)
class _Comparison:
    """The separate fits, the joint one, and the ratio between them."""

    separate: list[Solution]
    joint: Solution
    scales: list[float]

    @property
    def statistic(self) -> float:
        apart = (
            fit.iterate.deviance / s for fit, s in zip(self.separate, self.scales, strict=True)
        )
        return self.joint.iterate.deviance - sum(apart)

    @property
    def joint_etas(self) -> list[Array]:
        return np.split(self.joint.iterate.eta, [len(self.separate[0].iterate.eta)])


@dataclass(frozen=True)
class _SharedTermFitter:
    """`indices` are the shared term's positions in the two studies."""

    indices: Sequence[int]
    assumptions: Sequence[Assumptions]
    options: Options

    def compare(self, separate: list[Solution]) -> _Comparison:
        for _ in range(3):
            scales = [a.scale_of(fit) for a, fit in zip(self.assumptions, separate, strict=True)]
            result = _Comparison(separate, self._joint_fit(separate, scales), scales)
            separate = [self._restarted(result, study) for study in (0, 1)]
            if separate == result.separate:
                break
        return result

    def _joint_fit(self, separate: list[Solution], scales: list[float]) -> Solution:
        # Each study keeps the variances of its random effects, as it keeps its scale.
        problems = []
        for study, scale in zip((fit.problem for fit in separate), scales, strict=True):
            random = [block.standardised(scale) for block in study.random]
            problems.append(study.with_blocks([study.covariates, *study.terms, *random]))
        problem = _joined(problems, self.indices, scales)
        known = [known_values(fit.iterate) for fit in separate]
        shared = [values.pop(index) for values, index in zip(known, self.indices, strict=True)]
        eta = np.concatenate([fit.iterate.eta for fit in separate])
        best = best_fit(problem, replace(self.options, n_starts=1))
        for value in shared:
            best = better(best, resume(problem, eta, [value, *known[0], *known[1]], self.options))
        return best

    def _restarted(self, comparison: _Comparison, study: int) -> Solution:
        fit = comparison.separate[study]
        shared, *others = known_values(comparison.joint.iterate)
        first = len(comparison.separate[0].problem.terms) - 1
        known: list[Known] = others[first:] if study else others[:first]
        known.insert(self.indices[study], shared)
        return better(fit, resume(fit.problem, comparison.joint_etas[study], known, self.options))


def _joined(problems: list[Problem], indices: Sequence[int], scales: list[float]) -> Problem:
    """Both studies as one, whose first term is the shared one."""
    sizes = [len(problem.likelihood) for problem in problems]
    shared = [problem.terms[i] for problem, i in zip(problems, indices, strict=True)]
    terms = [
        replace(
            shared[0],
            arrays=Contractor(JoinedCohort([term.arrays.cohort for term in shared])),
            multiplier=np.concatenate([term.multiplier for term in shared]),
        )
    ]
    for study, problem in enumerate(problems):
        # The other study's rows borrow the first subject's array, with a multiplier of zero.
        padding = (sizes[0], 0) if study else (0, sizes[1])
        rows = np.pad(np.arange(sizes[study]), padding)
        terms += [
            replace(term.take(rows), multiplier=np.pad(term.multiplier, padding))
            for term in problem.terms
            if term is not shared[study]
        ]
    ours, theirs = (problem.random for problem in problems)
    if [block.name for block in ours] != [block.name for block in theirs]:
        raise InvalidTestError(
            "The two fits have different random effects. Fit the same model to each study."
        )
    random = [one.joined(other) for one, other in zip(ours, theirs, strict=True)]
    likelihood = problems[0].response.joined(problems[1].response, scales)
    matrix = scipy.linalg.block_diag(*(problem.covariates.basis for problem in problems))
    return Problem(likelihood, (Covariates(matrix), *terms, *random))


def partial_homogeneity_test(
    studies: Sequence[Fit], indices: Sequence[int], n_resamples: int, seed: int
) -> Outcome:
    """The partial test of the arrays times the study, beside a shared B of any rank."""
    fits = [study.solution for study in studies]
    scales = [study.assumptions.scale_of(study.solution) for study in studies]
    for study, scale in zip(studies, scales, strict=True):
        family = study.solution.problem.likelihood.family
        if study.assumptions.estimates_scale(family) and (study.solution.exact or not scale > 0):
            raise InvalidTestError(f"There is no test of homogeneity: in one study {EXACT}")
    null = _joined([fit.problem for fit in fits], indices, scales)
    sizes, shared = [len(fit.problem.likelihood) for fit in fits], null.terms[0]
    terms = [fit.problem.terms[index] for fit, index in zip(fits, indices, strict=True)]
    tested = replace(
        shared,
        multiplier=shared.multiplier * np.repeat([0.0, 1.0], sizes),
        selected=any(term.selected for term in terms) or terms[0].structure != terms[1].structure,
    )
    clusters = None
    if any(study.assumptions.clusters is not None for study in studies):
        ours, theirs = (
            np.arange(size) if study.assumptions.clusters is None else study.assumptions.clusters
            for study, size in zip(studies, sizes, strict=True)
        )
        clusters = np.concatenate([ours, theirs + ours.max() + 1])
    near = np.concatenate([fit.iterate.eta for fit in fits])
    test = array_test(null, [tested], near, clusters, studies[0].options, n_resamples, seed)
    return replace(test, df=fits[0].information.term_dfs[indices[0]])


def homogeneity_test(
    studies: Sequence[Fit], indices: Sequence[int], n_resamples: int, seed: int
) -> Outcome:
    for study in studies:
        if not study.maximises_likelihood:
            raise InvalidTestError(
                f"method='lr' is a likelihood ratio, which a fit with "
                f"{study.without_likelihood} does not have. Use method='score'."
            )
        study.assumptions.require_residuals(study.solution)
    procedure = _SharedTermFitter(
        indices, [study.assumptions for study in studies], studies[0].options
    )
    result = procedure.compare([study.solution for study in studies])
    df = sum(fit.information.df for fit in result.separate) - result.joint.information.df
    if df <= 0:
        raise InvalidTestError("The studies determine no part of B in common.")
    pairs = zip(studies, result.separate, strict=True)
    doubts = [text for study, fit in pairs if not study.quasi for text in overdispersion(fit)]
    if not any(unsupported(fit) or fit.diverging for fit in result.separate):
        test = chi2_or_f(result.statistic, df, _df_denom(procedure, result), "likelihood ratio")
    elif any(study.quasi for study in studies):
        raise InvalidTestError(
            "A study does not support the ranks, so the test needs a parametric bootstrap, which "
            "a quasi-likelihood cannot give. Lower the ranks, or use a family with a dispersion."
        )
    else:
        test = _bootstrap(procedure, result, df, n_resamples, seed)
    joint = result.joint.problem
    if test.pvalue <= LEVEL and (joint.n_variances or not joint.ordinary):
        partial = partial_homogeneity_test(studies, indices, n_resamples, seed)
        doubts += [array_dispute("method='score'")] * (partial.pvalue > LEVEL)
    return replace(test, warnings=(*doubts, *test.warnings))


def _df_denom(procedure: _SharedTermFitter, result: _Comparison) -> float | None:
    """Satterthwaite's: the noisier study's scale matters more."""
    shares = np.array(result.scales) / [fit.problem.likelihood.n for fit in result.separate]
    dfs = [a.df_denom(fit) for a, fit in zip(procedure.assumptions, result.separate, strict=True)]
    total = sum(
        (share / shares.sum()) ** 2 / df for share, df in zip(shares, dfs, strict=True) if df
    )
    return float(1 / total) if total else None


def _bootstrap(
    procedure: _SharedTermFitter, result: _Comparison, df: float, n_resamples: int, seed: int
) -> Outcome:
    rough = replace(procedure, options=procedure.options.rough(REFIT_TOL))
    worlds, truth = [], replace(result, joint=without_noise(result.joint, procedure.options))
    for fit, eta, scale in zip(result.separate, truth.joint_etas, result.scales, strict=True):
        problem, rows = written_out(fit.problem)
        worlds.append((problem, eta[rows], scale))

    def resample(rng: np.random.Generator) -> tuple[float, bool]:
        drawn = [p.with_response(p.drawn(eta, s, rng)) for p, eta, s in worlds]
        again = rough.compare([best_fit(problem, rough.options) for problem in drawn])
        return again.statistic, all(fit.converged for fit in (*again.separate, again.joint))

    resamples = refits(resample, result.joint.problem, n_resamples, seed)
    return sequential_test(result.statistic, resamples, n_resamples, df, BOOTSTRAP)
