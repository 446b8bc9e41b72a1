"""What a reader of a fit must be told: of the estimate, the response and the arguments."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from tensorglm._design.design import Design
from tensorglm._fitting import Solution, times_best
from tensorglm._inference.assumptions import EXACT, few_clusters
from tensorglm._inference.classes import has_classes
from tensorglm._inference.comparison import overdispersion
from tensorglm._inference.estimate import Estimate
from tensorglm._inference.fit import Fit
from tensorglm.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InferenceWarning,
    SeparationWarning,
    TensorGLMWarning,
    TuningWarning,
)

T = TypeVar("T")
Finding = tuple[str, type[TensorGLMWarning]]

# The fewest subjects for each parameter at which 95% voxel intervals still covered 93% in
# benchmarks/calibration.py.
_ENOUGH_SUBJECTS = 5.0
_ENOUGH_FOR_BINARY = 15
_ENOUGH_FOR_RANKS = 10
# Under these, the logarithm of an exposure multiplies a rate or a hazard.
_RATE_LINKS = ("Log", "CLogLog")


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
    for name, selection in _by_stem(solution, solution.selections).items():
        yield (
            f"The ranks of {name!r} were chosen from the data by "
            f"{selection.criterion.upper()}. Intervals do not account for that choice; the "
            "term's test does not depend on it."
        )
    for name, path in _by_stem(solution, solution.paths).items():
        x, y, _ = path.divisors
        units = "X and y over those divisors" if path.standardised else "the data's own units"
        yield (
            f"The penalty of {name!r} was chosen from the data by "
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
    elif any(term.penalised for term in terms):
        yield (
            "Penalised estimates are shrunk towards zero, and their degrees of freedom are "
            "effective ones. Their intervals take the penalty as a prior, and hold only roughly "
            "and on average over the voxels. Voxel p-values and contrasts describe the shrunken "
            "estimate, and are no test of B."
        )
        if solution.selections or solution.paths:
            yield (
                "Voxel intervals cover the voxels that have no effect, but often miss those that "
                "matter: in simulations with a tuned penalty or ranks='cv', 95% intervals held "
                "from none to nearly all of those. To bound an effect, use regions()."
            )
    times = times_best(solution.optima, solution.iterate)
    if 1 < times < len(solution.optima):
        yield f"Starts disagree: {times} of {len(solution.optima)} reached the optimum shown."


def _convergence(solution: Solution) -> Iterator[Finding]:
    if rows := solution.separated:
        what = "rows" if solution.problem.response.family.width == 1 else "chances of a class"
        yield (
            f"Separation: {rows} {what} are predicted perfectly, so some estimates are infinite "
            "and their standard errors mean nothing. Add a penalty such as ridge() to the tensor "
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
    collinear = (
        np.abs(covariates.undetermined.T * covariates.lengths).max(axis=0, initial=0.0) > 1e-7
    )
    if collinear.any():
        remedy = "Drop one of them."
        if any(re.match(r"c[rsc]\(", name) for name in compress(names, collinear)):
            remedy = (
                "The columns of cr(), cs() and cc() add up to the intercept. Give them "
                'constraints="center", or use ns() or s().'
            )
        yield (
            f"The covariates {_listed(names, collinear)} are collinear, so their separate effects "
            f"are not estimable. {remedy}"
        )
    for name, count in solution.information.unidentified.items():
        yield (
            f"{count} of the directions in {name!r} are not identified, as where the arrays "
            "are the same in everyone, symmetric, or collinear with a covariate. They are left "
            "out of the degrees of freedom, and what depends on them has no standard error."
        )
    for name, term in _by_stem(solution, dict(enumerate(solution.problem.terms))).items():
        if not term.structure.symmetry and (modes := term.arrays.symmetric_modes()):
            argument = True if modes == (0, 1) else modes
            yield (
                f"The arrays of {name!r} are symmetric in modes {modes}, so only the sum of B "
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
    likelihood, df = problem.response, fit.solution.information.df
    if not problem.terms or any(term.penalised for term in problem.terms):
        return
    ratio, enough, counted = likelihood.n / max(df, 1), _ENOUGH_SUBJECTS, "subjects"
    if problem.linear and likelihood.family.least_squares and not fit.assumptions.robust:
        return  # least squares is exact
    if likelihood.effective_size < likelihood.n:
        ratio, counted = likelihood.effective_size / max(df, 1), "events"
    classes = likelihood.is_binary or has_classes(problem)
    if not likelihood.free_variance and not fit.options.bias_reduction:
        enough = _ENOUGH_FOR_BINARY if classes else _ENOUGH_FOR_RANKS
    if classes and ratio >= enough:
        # A class's rows are as many as its copies of the parameters, so that the two cancel.
        sizes = np.bincount(likelihood.classes.astype(int), likelihood.freq_weights, 2)
        ratio = sizes.min() / max(df, 1)
        counted = f"subjects in the {'rarer' if len(sizes) == 2 else 'rarest'} class"
        enough = _ENOUGH_SUBJECTS / (1 + 1.5 * fit.options.bias_reduction)
    if ratio < enough:
        yield (
            f"There are {ratio:.1f} {counted} per parameter. With fewer than {enough:g}, intervals "
            "tend to be too narrow. Use a smaller basis, lower ranks or a penalty."
            + _offer_firth(fit.solution)
        )


def _offer_firth(solution: Solution) -> str:
    family = solution.problem.response.family
    suits = family.name == "Poisson" or family.response_kind != "numeric"
    return " Or fit with bias_reduction=True." if suits and not solution.adjusted else ""


def _by_stem(solution: Solution, choices: Mapping[int, T]) -> dict[str, T]:
    """One choice serves all the classes' copies of a term."""
    terms = solution.problem.terms
    return {terms[index].stem or terms[index].name: each for index, each in choices.items()}


def _path_ends(solution: Solution) -> Iterator[str]:
    for name, path in _by_stem(solution, solution.paths).items():
        start = f"The best penalty for {name!r} is at the"
        if path.best == 0:
            yield f"{start} strong end of the path: the data favour leaving the term out."
        elif path.best == len(path.alphas) - 1:
            yield (
                f"{start} weak end of the path: either no penalty is needed, or the fit is close "
                "to interpolating the data. Check it with tune='cv'."
            )


def _listed(names: Sequence[str], chosen: Sequence[bool]) -> str:
    return ", ".join(repr(name) for name, keep in zip(names, chosen, strict=True) if keep)


def warnings_of_arguments(design: Design, fit: Fit) -> Iterator[Finding]:
    family, assumptions = fit.solution.problem.likelihood.family, fit.assumptions
    given, name = design.recipe.arguments, design.endog_name
    if "exposure" in given and family.source is not None and family.link_name not in _RATE_LINKS:
        yield (
            f"exposure= adds its logarithm to the linear predictor, which makes {name!r} a rate "
            f"only under a log link, and the link is {family.link_name}. Use a log link, or if "
            "this is meant, pass the logarithm as offset=.",
            DataWarning,
        )
    counted = design.trials is not None or {"var_weights", "freq_weights"} & given.keys()
    if family.proportion and not (counted or assumptions.robust or assumptions.scale is not None):
        shares = design.endog[(design.endog > 0) & (design.endog < 1)]
        if len(shares):
            yield (
                f"The response {name!r} holds proportions, such as {shares[0]:.4g}, but no numbers "
                "of trials, so each row counts as one trial and the standard errors are too large. "
                "Pass the trials as var_weights=, or write `successes + failures ~`. If there are "
                "no trials, fit with scale='X2'.",
                InferenceWarning,
            )
