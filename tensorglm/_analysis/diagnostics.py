"""What a reader of a fit must be told, each thing as what it is."""

from collections.abc import Iterator, Sequence

import numpy as np

from tensorglm._fitting import Solution, times_best
from tensorglm._inference.assumptions import EXACT, few_clusters
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.fit import Fit
from tensorglm._inference.likelihood_ratio import overdispersion
from tensorglm.errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    InferenceWarning,
    SeparationWarning,
    TensorGLMWarning,
    TuningWarning,
)

Finding = tuple[str, type[TensorGLMWarning]]

# The fewest subjects for each parameter at which 95% voxel intervals still covered 93% in
# benchmarks/calibration.py.
_ENOUGH_SUBJECTS = 5.0
_ENOUGH_FOR_BINARY = 15
_ENOUGH_FOR_RANKS = 10


def warnings_about(fit: Fit, estimate: Estimate, exog_names: Sequence[str]) -> list[Finding]:
    solution = fit.solution
    doubts = few_clusters(fit.assumptions.n_clusters)
    if not estimate.withheld:
        doubts += [*fit.rank_doubts(), *_small_sample(fit)]
    if fit.assumptions.estimates_scale(solution.problem.likelihood.family) and solution.exact:
        doubts.append(f"Standard errors and p-values mean nothing here: {EXACT}")
    if not (fit.quasi or fit.assumptions.robust):
        doubts += overdispersion(solution)
    return [
        *_convergence(solution),
        *((text, IdentifiabilityWarning) for text in _unidentified(solution, estimate, exog_names)),
        *((text, InferenceWarning) for text in doubts),
        *((text, TuningWarning) for text in _path_ends(solution)),
    ]


def notes_about(solution: Solution, estimate: Estimate) -> Iterator[str]:
    """Facts that bear on reading the fit and are no fault in it."""
    terms = solution.problem.terms
    for index, selection in solution.selections.items():
        yield (
            f"The ranks of {terms[index].name!r} were chosen from the data by "
            f"{selection.criterion.upper()}. Intervals do not account for that choice; the "
            "term's test does not depend on it."
        )
    for index, path in solution.paths.items():
        x, y, _ = path.divisors
        units = "X and y over those divisors" if path.standardised else "the data's own units"
        yield (
            f"The penalty of {terms[index].name!r} was chosen from the data by "
            f"{path.criterion.upper()} (divisors: X {x:.4g}, y {y:.4g}; alpha refers to {units}). "
            "Intervals do not account for that choice; the term's test does not depend on it."
        )
    for term, point in zip(terms, solution.iterate.points, strict=True):
        if term.penalty and not term.structure.dense(point).any():
            yield f"The penalty removed {term.name!r}: its B is 0, and has no standard errors."
    for term in (term for term in terms if term.probes is not None):
        yield (
            f"Subjects and voxels are both too many to solve {term.name!r} exactly, so it was "
            "solved iteratively. Its degrees of freedom come from seeded random probes. Its "
            "voxels' standard errors come from random draws, err by about 5%, and take the "
            "family's variance on trust. Those of other tensor terms may be too small."
        )
    if estimate.withheld:
        yield f"There are no standard errors or Wald p-values, because {estimate.withheld}."
    elif solution.problem.penalised:
        yield (
            "Penalised estimates are shrunk towards zero, and their degrees of freedom are "
            "effective ones. Their intervals take the penalty as a prior, and hold only roughly "
            "and on average over the voxels. Voxel p-values and contrasts describe the shrunken "
            "estimate, and are no test of B."
        )
    if (
        1
        < (times := times_best(solution.optima or (0.0,), solution.iterate))
        < len(solution.optima)
    ):
        yield f"Starts disagree: {times} of {len(solution.optima)} reached the optimum shown."


def _convergence(solution: Solution) -> Iterator[Finding]:
    if rows := solution.separated:
        yield (
            f"Separation: {rows} rows are predicted perfectly, so some estimates are infinite and "
            "their standard errors mean nothing. Add a penalty such as ridge() to the tensor "
            f"term, or remove the covariate that separates them.{_offer_firth(solution)}",
            SeparationWarning,
        )
    elif not solution.converged and not solution.diverging:
        yield (
            f"The fit did not converge in {len(solution.history) - 1} steps. Raise maxiter, lower "
            "the ranks or add a penalty.",
            ConvergenceWarning,
        )
    for name in solution.diverging:
        yield (
            f"The CP components of {name!r} are diverging: they grow and cancel each other, and "
            "the likelihood has no maximum. Standard errors are withheld. Lower the rank, add "
            "ridge(), or use tucker().",
            ConvergenceWarning,
        )
    if len(solution.optima) > 1 and times_best(solution.optima, solution.iterate) == 1:
        yield (
            f"Starts disagree: only one of {len(solution.optima)} reached the optimum shown, so a "
            "better one may exist. Raise n_starts, or lower the ranks.",
            ConvergenceWarning,
        )


def _unidentified(solution: Solution, estimate: Estimate, names: Sequence[str]) -> Iterator[str]:
    covariates = solution.problem.covariates
    collinear = np.abs(covariates.null.T * covariates.lengths).max(axis=0, initial=0.0) > 1e-7
    if collinear.any():
        yield (
            f"The covariates {_listed(names, collinear)} are collinear, so their separate effects "
            "are not estimable. Drop one of them."
        )
    for name, count in solution.information.unidentified.items():
        yield (
            f"{count} of the directions in {name!r} are not identified, as where the arrays "
            "are the same in everyone, symmetric, or collinear with a covariate. They are left "
            "out of the degrees of freedom, and what depends on them has no standard error."
        )
    for term in solution.problem.terms:
        if not term.structure.symmetry and (modes := term.arrays.symmetric_modes()):
            argument = True if modes == (0, 1) else modes
            yield (
                f"The arrays of {term.name!r} are symmetric in modes {modes}, so only the sum of B "
                "and its transpose is identified, and single entries off the diagonal are "
                f"arbitrary. Give the term symmetric={argument}."
            )
    if estimate.covariance is None:
        return
    determined = ~estimate.covariance.estimable[: len(names)] & ~collinear
    if determined.any() and solution.information.unidentified:
        yield (
            f"The arrays determine the covariates {_listed(names, determined)}, so their "
            "effects are not estimable apart from B."
        )
    elif determined.any() and solution.problem.likelihood.family.response_kind == "survival":
        yield (
            f"The covariates {_listed(names, determined)} do not vary among the subjects who are "
            "at risk together, as within a stratum, so their estimates are arbitrary. Drop them."
        )


def _small_sample(fit: Fit) -> Iterator[str]:
    problem = fit.solution.problem
    likelihood, df = problem.likelihood, fit.solution.information.df
    if not problem.terms or problem.penalised:
        return
    ratio, enough, counted = likelihood.n / max(df, 1), _ENOUGH_SUBJECTS, "subjects"
    if problem.linear and likelihood.family.least_squares and not fit.assumptions.robust:
        return  # least squares is exact
    plain = getattr(likelihood, "plain", likelihood)
    if likelihood.effective_size < likelihood.n:
        ratio, counted = likelihood.effective_size / max(df, 1), "events"
    if not likelihood.free_variance and not fit.options.bias_reduction:
        enough = _ENOUGH_FOR_BINARY if plain.is_binary else _ENOUGH_FOR_RANKS
    if plain.is_binary and ratio >= enough:
        events = float(likelihood.freq_weights @ likelihood.y)
        ratio, counted = (
            min(events, likelihood.n - events) / max(df, 1),
            "subjects in the rarer class",
        )
        enough = _ENOUGH_SUBJECTS / (1 + 1.5 * fit.options.bias_reduction)
    if ratio < enough:
        yield (
            f"There are {ratio:.1f} {counted} per parameter. With fewer than {enough:g}, intervals "
            "tend to be too narrow. Use a smaller basis, lower ranks or a penalty."
            + _offer_firth(fit.solution)
        )


def _offer_firth(solution: Solution) -> str:
    likelihood = solution.problem.likelihood
    suits = likelihood.independent and likelihood.family.name in ("Binomial", "Poisson")
    return " Or fit with bias_reduction=True." if suits and not solution.adjusted else ""


def _path_ends(solution: Solution) -> Iterator[str]:
    for index, path in solution.paths.items():
        start = f"The best penalty for {solution.problem.terms[index].name!r} is at the"
        if path.best == 0:
            yield f"{start} strong end of the path: the data favour leaving the term out."
        elif path.best == len(path.alphas) - 1:
            yield (
                f"{start} weak end of the path: either no penalty is needed, or the fit is close "
                "to interpolating the data. Check it with tune='cv'."
            )


def _listed(names: Sequence[str], chosen: Sequence[bool]) -> str:
    return ", ".join(repr(name) for name, keep in zip(names, chosen, strict=True) if keep)
