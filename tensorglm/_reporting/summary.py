"""The summary's content: its tables as rows of text, and what is said below them."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.hypotheses import wald_disputes, wald_test
from tensorglm._analysis.random_effects import notes_on_variances, variance_table
from tensorglm._analysis.record import Record, TermRecord
from tensorglm._analysis.terms import TermAnalysis, voxel_doubt
from tensorglm._arrays.bases.transforms import TRANSFORMS
from tensorglm._inference.outcome import LEVEL, SKETCHED, Outcome, interval
from tensorglm._likelihoods import Multinomial, Ordinal
from tensorglm._reporting.rendering import TensorSummary, TextTable, html_table, size_of
from tensorglm.errors import (
    InferenceWarning,
    InputError,
    InvalidTestError,
    LimitError,
    NoDataError,
    _warn,
)

_NAMES = {
    "ordinal": "a proportional-odds model",
    "multinomial": "multinomial logistic regression",
    "survival": "Cox's proportional-hazards model, with Efron's correction for ties",
}


def summarise(analysis: Analysis, alpha: float, full: bool, tests: bool | None) -> TensorSummary:
    """With `tests` None, those that are already known are shown and no other is run."""
    record = analysis.record
    # As one call, which checks only once that the arrays are unchanged.
    with analysis.running():
        outcomes: dict[str, Outcome | str | None] = dict.fromkeys(record.tested_terms)
        outcomes |= analysis.default_tests() if tests else {}
        partials, advice, disputes = _partial_tests(analysis, tests)
        joint = _joint_tests(analysis, partials)
    if tests is None:
        outcomes = {name: analysis.known_test(name) for name in outcomes}
    coefficients = _coefficients(analysis, alpha, full, partials)
    grids = [_fit_block(record), coefficients, _splines(record, partials)]
    grids += [*_own_parameters(record), _terms(record, outcomes), joint]
    description = record.description
    notes = [] if description.formula is None else [f"Formula: {description.formula}"]
    if description.dropped:
        causes = ", ".join(f"{cause} ({count})" for cause, count in description.dropped.items())
        notes.append(f"{sum(description.dropped.values())} rows were dropped: {causes}.")
    if tests is None and any(test is None for test in outcomes.values()):
        notes.append("The tensor terms are not yet tested. Call summary() to test them.")
    notes += [*notes_on_model(record), *advice]
    warnings = [*description.warnings, *disputes]
    for name, partial in partials.items():
        warnings += [f"{name}: {text}" for text in getattr(partial, "warnings", ())]
    for name, (index, *_) in record.stems.items():
        geometry = record.terms[index].geometry
        if geometry.description:
            notes.append(
                f"{name!r} was reduced from {size_of(geometry.shape)} to "
                f"{size_of(geometry.working_shape)} by {geometry.description}."
            )
        notes += average_in_words(replace(record.terms[index], name=name))
        if isinstance(test := outcomes[name], Outcome):
            notes.append(
                f"Test of {name!r}: {test.method}; {test.n_resamples} resamples, Monte Carlo "
                f"error {test.mc_error:.3f}, smallest possible p-value {test.min_pvalue:.2g}."
            )
    for test in filter(None, outcomes.values()):
        warnings += [test] if isinstance(test, str) else test.warnings
    for term, structure in zip(record.terms, record.estimate.structures, strict=True):
        unshown = isinstance(test := outcomes[term.name], Outcome) and test.pvalue > LEVEL
        if unshown and not (structure.linear or record.estimate.withheld):
            warnings.append(voxel_doubt(term.name))
    remarks = {"Notes": [*notes, *description.notes], "Warnings": list(dict.fromkeys(warnings))}
    return TensorSummary([grid for grid in grids if grid.rows], remarks)


def _partial_tests(
    analysis: Analysis, wanted: bool | None
) -> tuple[dict[str, Outcome | str], list[str], list[str]]:
    """The covariates' partial tests, the notes on them, and the warnings that they lead to."""
    partials, record = analysis.partials, analysis.record
    listed = dict.fromkeys([*record.description.exog_names, *record.description.exog_terms])
    names = [name for name in listed if name in partials.columns]
    if not names:
        return {}, [], []
    known = wanted is None and set(names) <= set(partials.known)
    if not (wanted or known):
        return (
            {},
            ["The Wald p-values trust the ranks. summary() adds partial ones that do not."],
            [],
        )
    try:
        tests = partials.each(names)
    except LimitError as error:
        return {}, [], [f"The covariates have no partial tests. {error}"]
    notes = ["Report a covariate's partial p, with its partial coef; effects() adds intervals."]
    if not record.estimate.withheld:
        notes[0] += " The Wald columns hold only if the ranks are right."
    notes += [f"{name}: {test}" for name, test in tests.items() if isinstance(test, str)]
    if any(not isinstance(test, str) and SKETCHED in test.method for test in tests.values()):
        notes.append(
            "Subjects and voxels are both many, so the partial tests use a seeded sketch of the "
            "arrays, and allow for what it misses."
        )
    disputes = wald_disputes(analysis) if wanted else []
    for text in disputes:
        _warn(text, InferenceWarning)
    return tests, [*notes, *(_only_less_precise(analysis, tests) if wanted else ())], disputes


def _only_less_precise(analysis: Analysis, tests: dict[str, Outcome | str]) -> Iterator[str]:
    names, pvalues = analysis.record.description.exog_names, analysis.parameters.covariate_pvalues()
    rejected = [name for name, pvalue in zip(names, pvalues, strict=True) if pvalue <= LEVEL]
    for name in rejected:
        unconfirmed = isinstance(test := tests.get(name), Outcome) and test.pvalue > LEVEL
        with contextlib.suppress(LimitError, NoDataError):
            if unconfirmed and not analysis.partials.disputes(name):
                yield (
                    f"Only the Wald test finds {name!r}, and it is the more precise. Nothing "
                    "suggests that the ranks miss a signal or that the arrays predict this "
                    "covariate, so you may report it as resting on the ranks."
                )


def term_as_html(term: TermAnalysis) -> str:
    rows = [
        ["shape", str(term.geometry.shape)],
        ["basis", term.geometry.description or "none"],
        ["ranks", "average" if term.record.average else term.structure.label],
        ["df", f"{term.record.df:.4g}"],
        ["penalty", repr(term.record.penalty)],
    ]
    return html_table(TextTable(f"Tensor term {term.name}", None, rows, "lr"))


def _fit_block(record: Record) -> TextTable:
    description, fit = record.description, record.statistics
    clusters = "" if description.n_clusters is None else f" ({description.n_clusters})"
    quasi = (
        "Quasi-" if record.family.fixed_scale and description.scale_type not in (None, 1) else ""
    )
    left = [
        ("Dep. Variable:", description.response),
        *([("Event:", description.event)] if description.event is not None else []),
        ("Model Family:", quasi + record.family.name),
        ("Link Function:", record.family.link_name),
        ("Method:", description.method + ", Firth" * description.bias_reduction),
        ("No. Iterations:", str(description.history["iteration"])),
        ("Converged:", "separation" if fit.separated else "yes" if fit.converged else "no"),
        ("Covariance Type:", description.cov_type + clusters),
        ("Scale:", _number(fit.scale)),
        *([("Dispersion:", _number(fit.dispersion))] if fit.dispersion is not None else []),
    ]
    if isinstance(family := record.family, Multinomial):
        left.insert(1, ("Baseline:", str(family.levels[family.baseline])))
    right = [
        ("No. Observations:", str(fit.nobs)),
        ("Df Residuals:", _df(fit.df_resid)),
        ("Df Model:", _df(fit.df_model)),
        ("Log-Likelihood:", _number(fit.llf, 2)),
        ("Deviance:", _number(fit.deviance, 2)),
        ("Null Deviance:", _number(fit.null_deviance, 2)),
        ("AIC:", _number(fit.aic, 2)),
        ("BIC:", _number(fit.bic, 2)),
    ]
    right += [("", "")] * (len(left) - len(right))
    rows = [[*one, *other] for one, other in zip(left, right, strict=True)]
    return TextTable("Tensor GLM Regression Results", None, rows, "lrlr")


def _coefficients(
    analysis: Analysis, alpha: float, full: bool, partials: dict[str, Outcome | str]
) -> TextTable:
    estimate, parameters = analysis.record.estimate, analysis.parameters
    letter = "z" if estimate.dfs is None else "t"
    if full:
        names, coef, sd = list(parameters.names), parameters.values, parameters.errors
    else:
        names, coef, sd = (
            analysis.record.description.exog_names,
            estimate.gamma,
            parameters.covariate_errors,
        )
    with np.errstate(all="ignore"):
        pvalues = parameters.pvalues() if full else parameters.covariate_pvalues()
        columns = [
            coef,
            sd,
            coef / sd,
            pvalues,
            *interval(coef, sd, parameters.dfs(len(coef)), alpha),
        ]
    rows = []
    for name, (coef, sd, z, p, low, high) in zip(names, np.column_stack(columns), strict=True):
        missing = np.isnan(sd) and not estimate.withheld
        error = "not estimable" if missing else _number(sd)
        rows.append([name, _number(coef), error, _number(z, 3), _p(p), _number(low), _number(high)])
    header = [
        "",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    if not full:
        curved = {column for own in analysis.record.splines.values() for column in own}
        rows = [row for position, row in enumerate(rows) if position not in curved]
    for row in rows if partials else ():
        effect = getattr(test := partials.get(row[0]), "effect", None)
        row += [_number(np.nan if effect is None else effect), _pvalue_of(test)]
    header += ["partial coef", "partial p"] * bool(partials)
    return TextTable(None, header, rows, "l" + "r" * (len(header) - 1))


def _splines(record: Record, partials: dict[str, Outcome | str]) -> TextTable:
    dfs = np.array(record.description.exog_dfs)
    rows = [
        [label, str(len(own)), f"{dfs[own].sum():.2f}", _pvalue_of(partials.get(label))]
        for label, own in record.splines.items()
    ]
    return TextTable(None, ["Spline", "columns", "effective df", "partial p"], rows, "lrrr")


def _joint_tests(analysis: Analysis, partials: dict[str, Outcome | str]) -> TextTable:
    """Of each term of several columns, such as a factor: do they matter at all?"""
    record, rows = analysis.record, []
    for label, own in record.description.exog_terms.items():
        intercepts = record.family.width > 1 and label in ("Intercept", "const")
        if len(own) < 2 or label in record.splines or intercepts:
            continue
        test = partials.get(label)
        if not analysis.partials.columns:
            with contextlib.suppress(InvalidTestError):
                test = wald_test(analysis, np.eye(len(record.estimate.gamma))[own], None)
        rows.append([label, str(len(own)), _pvalue_of(test)])
    header = ["Joint test", "columns", "partial p" if analysis.partials.columns else "Wald p"]
    return TextTable(None, header, rows, "lrr")


def _own_parameters(record: Record) -> list[TextTable]:
    header, rows = variance_table(record, _number)
    grids = [TextTable(None, header, rows, "l" + "r" * (len(header) - 1))]
    if record.family.response_kind == "ordinal":
        rows = [[name, *map(_number, row)] for name, *row in thresholds(record).itertuples()]
        grids.insert(0, TextTable(None, ["Threshold", "coef", "std err"], rows, "lrr"))
    return grids


def _terms(record: Record, outcomes: dict[str, Outcome | str | None]) -> TextTable:
    rows = []
    for term, structure in zip(record.terms, record.estimate.structures, strict=True):
        test, strength = outcomes[term.name], term.penalty._brief
        pvalue = _pvalue_of(test)
        supported = {True: "yes", False: "no", None: "-"}[term.supported]
        shape = size_of(structure.shape)
        label = "average" if term.average else structure.label
        rows.append([term.name, shape, label, _df(term.df), strength, supported, pvalue])
    for name, own in record.stems.items():
        if len(own) > 1:
            df = _df(sum(record.terms[index].df for index in own))
            rows.append([f"{name}, all classes", "", "", df, "", "", _pvalue_of(outcomes[name])])
    header = ["Tensor term", "shape", "ranks", "df", "penalty", "supported", "p-value"]
    return TextTable(None, header, rows, "lrrrrrr")


def _number(value: Any, decimals: int = 4) -> str:
    if np.isnan(value):
        return "-"
    plain = value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e7 or decimals == 3
    return f"{value:.{decimals}f}" if plain and abs(value) < 1e7 else f"{value:.3e}"


def _pvalue_of(test: Outcome | str | None) -> str:
    return "-" if test is None else "none" if isinstance(test, str) else _p(test.pvalue)


def _p(value: float) -> str:
    return "-" if np.isnan(value) else "<0.001" if value < 0.0005 else f"{value:.3f}"


def _df(value: float) -> str:
    return f"{value:.0f}" if value == round(value) else f"{value:.2f}"


def thresholds(record: Record) -> pd.DataFrame:
    if not isinstance(family := record.family, Ordinal):
        raise InputError(f"Only family='ordinal' has thresholds, and this model is {family.name}.")
    columns = {
        "coef": family.thresholds,
        "std err": np.nan if family.errors is None else family.errors,
    }
    # A level that nobody has lies between two equal thresholds, of which one is shown.
    edges = np.r_[-np.inf, family.thresholds, np.inf]
    present = np.flatnonzero(edges[1:] > edges[:-1]).tolist()
    names = [f"{family.levels[a]}/{family.levels[b]}" for a, b in pairwise(present)]
    return pd.DataFrame(columns).iloc[present[:-1]].set_axis(names)


def kind_of_model(record: Record) -> str:
    family, strata = record.family, record.recipe.strata
    if family.response_kind in _NAMES:
        return _NAMES[family.response_kind] + (f", stratified by {strata.name}" if strata else "")
    quasi = family.fixed_scale and record.description.scale_type not in (None, 1)
    return (
        f"a generalised linear model with the {'quasi-' * quasi}{family.name} family and the "
        f"{family.link_name} link"
    )


def average_in_words(term: TermRecord) -> Iterator[str]:
    """What a `tensor` term settled, apart from its cells."""
    if (average := term.average) is None:
        return
    geometry, ranked = term.geometry, sorted(average.candidates, key=lambda each: -each.weight)
    weights = ", ".join(f"{each.kind} {each.weight:.0%}" for each in ranked if each.weight >= 0.005)
    yield (
        f"The map of {term.name!r} is an average of {len(ranked)} kinds of penalised fit, weighted "
        f"by how well they predicted held-out rows ({weights})."
    )
    modes = " and ".join(", ".join(map(str, average.ordered)).rsplit(", ", 1))
    order = f"mode{'s' * (len(average.ordered) > 1)} {modes}" if modes else "no mode"
    tied = f", and the arrays are symmetric in modes {geometry.tied}" if geometry.tied else ""
    yield (
        f"Of the {math.prod(geometry.working_shape):,} {'cells' if geometry.cells else 'entries'} "
        f"of {term.name!r}, {average.n_varying:,} differ between the subjects. An order was "
        f"assumed along {order}{tied}."
    )
    tried = " and ".join(map(repr, average.transforms))
    if tried and geometry.transform:
        yield (
            f"Cross-validation compared no transform of {term.name!r} with {tried}, and chose "
            f"{geometry.transform!r}: the values were replaced by "
            f"{TRANSFORMS[geometry.transform].in_words}, and the coefficients refer to those. No "
            "test depends on that choice, and regions and associations use the values as they were."
        )
    elif tried:
        yield f"In cross-validation, the values of {term.name!r} did as well as under {tried}."


def notes_on_model(record: Record) -> Iterator[str]:
    kind = record.family.response_kind
    if kind == "ordinal":
        yield "A positive coefficient raises the odds of the higher levels, by exp(coef) times."
    if kind == "multinomial":
        yield (
            "A positive coefficient raises the odds of its class against the baseline, by "
            "exp(coef) times. Whether a term matters at all is asked by its joint test."
        )
    if kind == "survival":
        yield "A positive coefficient raises the hazard, by exp(coef) times."
    yield from notes_on_variances(record)
