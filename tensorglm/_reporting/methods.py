"""The model and its tests in words, for a paper's methods section."""

from collections.abc import Iterator
from dataclasses import replace

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.random_effects import random_effects_in_words
from tensorglm._analysis.record import Record, TermRecord
from tensorglm._arrays.bases.transforms import TRANSFORMS
from tensorglm._inference.outcome import SKETCHED, Outcome
from tensorglm._inference.satterthwaite import DegreesOfFreedom
from tensorglm._likelihoods import Multinomial
from tensorglm._reporting.rendering import size_of
from tensorglm._reporting.summary import average_in_words, kind_of_model
from tensorglm._structures import Structure
from tensorglm._version import __version__

_CRITERIA = {
    "aic": "Akaike's information criterion",
    "bic": "the Bayesian information criterion",
    "cv": "cross-validation",
    "loo": "leave-one-out cross-validation",
    "reml": "restricted maximum likelihood",
    "gcv": "generalised cross-validation (approximate leave-one-out)",
}
_EXTRAS = {
    "offset": "an offset",
    "freq_weights": "frequency weights",
    "var_weights": "variance weights",
    "trials": "each row's number of trials",
}
_SCHEMES = {
    "sign flips": "random sign flips of the null model's residuals",
    "sign flips by cluster": "random sign flips, by cluster, of the null model's residuals",
    "draws from the null model": "responses drawn from the null model",
}


def methods(analysis: Analysis) -> str:
    record = analysis.record
    sentences = [*_model(record)]
    for name, own in record.stems.items():
        df, first = sum(record.terms[index].df for index in own), record.terms[own[0]]
        sentences += _term(replace(first, name=name, df=df), record.estimate.structures[own[0]])
    sentences += [*_fitting(record), *_errors(record)]
    sentences += _partial_tests(analysis)
    for name, (index, *_) in record.stems.items():
        term = replace(record.terms[index], name=name)
        sentences.append(_test(term, analysis.default_test(name)))
    return " ".join([*sentences, f"The software was tensorglm {__version__}."])


def _model(record: Record) -> Iterator[str]:
    description = record.description
    event = "" if description.event is None else f" (event: {description.event})"
    yield (
        f"We modelled {description.response}{event} in {record.statistics.nobs:,} observations "
        f"by {kind_of_model(record)}"
        + (", with tensor predictors (Li, Zhou and Li, arXiv:1304.5637)." if record.terms else ".")
    )
    if isinstance(family := record.family, Multinomial):
        yield (
            f"Each of the classes {', '.join(map(str, family.others))} had its own coefficients "
            f"and coefficient arrays, against the baseline {family.levels[family.baseline]}. Score "
            "and partial tests were made for pairs of classes, as logistic regressions in their "
            "subjects (Begg and Gray, 1984), and joint tests added the pairs' chi-squares in "
            "proportion to their subjects."
        )
    if description.formula is not None:
        yield f"The formula was {description.formula}."
    else:
        yield f"The covariates were: {', '.join(description.exog_names) or 'none'}."
    for label, own in record.splines.items():
        df = sum(description.exog_dfs[column] for column in own)
        yield (
            f"The term {label} was a natural cubic spline with a penalty on its second derivative, "
            f"at the strength that {'REML' if description.reml else 'maximum likelihood'} chose "
            f"({df:.1f} effective degrees of freedom)."
        )
    yield from random_effects_in_words(record)
    if description.extras:
        yield f"The model included {' and '.join(_EXTRAS[e] for e in description.extras)}."
    if description.dropped:
        causes = "; ".join(f"{cause}: {count:,}" for cause, count in description.dropped.items())
        total = sum(description.dropped.values())
        yield f"Of {total + record.statistics.nobs:,} rows, we left out {total:,} ({causes})."


def _term(term: TermRecord, structure: Structure) -> Iterator[str]:
    geometry, steps, size = term.geometry, [], size_of(term.geometry.shape, " x ")
    if geometry.mask is not None:
        rule = f" by {geometry.present}" if geometry.present else ""
        steps.append(f"masked to {int(geometry.mask.sum()):,} entries{rule}")
    if geometry.description:
        steps.append(
            f"reduced to {size_of(geometry.working_shape, ' x ')} by {geometry.description}"
        )
    were = f"were {' and '.join(steps)}" if steps else "entered unreduced"
    form = "was an average of several fits" if term.average else structure.in_words
    if term.selection is not None:
        form += (
            f", chosen among {len(term.selection.trials)} candidates by "
            f"{_criterion(term.selection.criterion)}"
        )
    df = f"{term.df:.1f} effective" if term.penalty or term.average else f"{term.df:g}"
    yield (
        f"The arrays of {term.name} ({size}) {were}, and their coefficient "
        f"array {form} ({df} degrees of freedom)."
    )
    yield from average_in_words(term)
    if geometry.transform and not (term.average and term.average.transforms):
        values = "means of the cells" if geometry.cells else "values, before any basis,"
        yield (
            f"The {values} were replaced by {TRANSFORMS[geometry.transform].in_words}, and the "
            "coefficients refer to the transformed values."
        )
    if term.penalty:
        on = term.penalty.on or structure.default_target
        target = {"all": "its core and factors", "core": "its core"}.get(on, "the whole array")
        how = "fixed in advance"
        if (path := term.path) is not None:
            how = f"chosen among {len(path.alphas)} values by {_criterion(path.criterion)}"
            if path.standardised:
                how += f" (for X over {path.divisors.x:.4g} and y over {path.divisors.y:.4g})"
        yield f"The penalty {term.penalty!r} acted on {target}, with alpha {how}."


def _fitting(record: Record) -> Iterator[str]:
    description, fit = record.description, record.statistics
    penalised = record.splines or any(term.penalty for term in record.terms)
    aim = "minimised deviance / 2n plus the penalty" if penalised else "maximised the likelihood"
    if any(term.average for term in record.terms):
        aim = f"held the averaged maps fixed, and {aim}"
    aim += ", with Firth's bias reduction," * description.bias_reduction
    method = "Fisher scoring" if description.method == "scoring" else "block relaxation"
    starts = f", taking the best of {description.n_starts} starts" * (description.n_starts > 1)
    outcome = "converged" if fit.converged else "did not converge"
    if fit.separated:
        outcome = "showed separation, so some estimates are infinite"
    yield f"We {aim} by {method}{starts}; the fit {outcome}."
    if fit.dispersion is not None:
        yield f"The negative binomial dispersion was estimated as {fit.dispersion:.4g}."
    given = description.scale_type
    if isinstance(given, str) or (given is None and not record.family.fixed_scale):
        source = "the deviance" if given == "dev" else "Pearson's chi-square"
        yield f"The scale was estimated from {source} as {fit.scale:.4g}."
    elif given is not None:
        yield f"The scale was fixed at {fit.scale:.4g}."


def _errors(record: Record) -> Iterator[str]:
    description, estimate = record.description, record.estimate
    if estimate.withheld:
        yield f"No standard errors are given, because {estimate.withheld.partition('. ')[0]}."
        return
    source = f"the {description.cov_type} sandwich covariance"
    if description.cov_type == "cluster":
        correction = "CR2" if isinstance(estimate.dfs, DegreesOfFreedom) else "CR1"
        source = f"the {correction} sandwich covariance over {description.n_clusters} clusters"
    elif description.cov_type == "nonrobust":
        kind = "observed" if record.family.absorbs_intercept else "expected"
        source = f"the {kind} information"
        if record.splines or any(term.penalty.alpha for term in record.terms):
            source = f"the penalised {kind} information (a Bayesian covariance)"
    reference = "the normal distribution"
    if isinstance(estimate.dfs, DegreesOfFreedom) and description.cov_type == "nonrobust":
        reference = "Student's t with Satterthwaite's degrees of freedom"
    elif isinstance(estimate.dfs, DegreesOfFreedom):
        reference = (
            "Student's t with Satterthwaite's degrees of freedom, under an exchangeable working "
            "covariance (Imbens and Kolesár)"
        )
    elif estimate.df_denom is not None:
        reference = f"Student's t with {round(estimate.df_denom, 1):g} degrees of freedom"
    voxels = ", carried to single voxels by the delta method" if record.terms else ""
    yield f"Standard errors came from {source}{voxels}; two-sided Wald tests used {reference}."
    if any(term.selection or term.path for term in record.terms):
        yield "They do not account for the choice of ranks or penalties from the data."


def _partial_tests(analysis: Analysis) -> Iterator[str]:
    tests = [analysis.partials.named(name) for name in analysis.partials.columns]
    if methods := [test.method for test in tests if not isinstance(test, str)]:
        arrays = "a random sketch of the voxels" if SKETCHED in methods[0] else "all voxels"
        yield (
            "We tested the covariates by partial tests, which do not assume the fitted ranks: the "
            f"arrays were a nuisance, fitted by ridge on {arrays} at the strength that REML chose, "
            "with free curves in the places that clearly mattered, and the tests allowed for "
            "signal that it could not learn and for unequal variances."
        )


def _test(term: TermRecord, test: Outcome | str) -> str:
    if isinstance(test, str):
        return test
    kind, _, scheme = test.method.removesuffix(SKETCHED).partition("score, ")
    scheme, comma, pools = scheme.partition(", ")
    beside = "beside ridge on all voxels of the other arrays " if kind else ""
    ranks = "rank 2 in each mode" if term.selection or term.average else "the term's ranks"
    if term.average and term.average.transforms and not kind:
        ranks += ", and summed over the transforms that were tried"
    return (
        f"We tested whether {term.name} has any effect {beside}by a score test (the squared norm "
        f"of the score array, truncated to {ranks}; where voxels differ in spread, also with each "
        f"at unit spread), referred to {test.n_resamples} "
        f"{_SCHEMES.get(scheme, scheme)}{comma}{pools}, with Besag and Clifford's sequential "
        f"stopping: p = {test.pvalue:.3g} (Monte Carlo error {test.mc_error:.3f})."
    )


def _criterion(name: str) -> str:
    return _CRITERIA.get(name, name)
