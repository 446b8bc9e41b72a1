"""The summary's content: its tables as rows of text, and what is said below them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.hypotheses import wald_disputes
from tensorglm._analysis.record import Record
from tensorglm._analysis.terms import TermAnalysis, voxel_doubt
from tensorglm._inference.outcome import LEVEL, SKETCHED, Outcome, interval
from tensorglm._reporting.models import notes_on_model, thresholds
from tensorglm._reporting.rendering import Grid, TensorSummary, html_table, size_of
from tensorglm.errors import InferenceWarning, LimitError, NoDataError, _warn


def summarise(analysis: Analysis, alpha: float, full: bool, tests: bool | None) -> TensorSummary:
    """With `tests` None, those that are already known are shown and no other is run."""
    record = analysis.record
    # As one call, which checks only once that the arrays are unchanged.
    with analysis.running():
        outcomes = {t.name: analysis.default_test(t.name) if tests else None for t in record.terms}
        partials, advice, disputes = _partial_tests(analysis, tests)
    if tests is None:
        outcomes = {name: analysis.known_test(name) for name in outcomes}
    coefficients = _coefficients(analysis, alpha, full, partials)
    grids = [_fit_block(record), coefficients, *_own_parameters(record), _terms(record, outcomes)]
    description = record.description
    notes = [] if description.formula is None else [f"Formula: {description.formula}"]
    if description.dropped:
        causes = ", ".join(f"{cause} ({count})" for cause, count in description.dropped.items())
        notes.append(f"{sum(description.dropped.values())} rows were dropped: {causes}.")
    if tests is None and any(test is None for test in outcomes.values()):
        notes.append("The tensor terms are not yet tested. Call summary() to test them.")
    notes += [*notes_on_model(record), *advice]
    warnings = [*description.warnings, *disputes]
    for term, structure in zip(record.terms, record.estimate.structures, strict=True):
        geometry, test = term.geometry, outcomes[term.name]
        if geometry.description:
            notes.append(
                f"{term.name!r} was reduced from {size_of(geometry.shape)} to "
                f"{size_of(geometry.working_shape)} by {geometry.description}."
            )
        if isinstance(test, str):
            warnings.append(test)
        elif test is not None:
            notes.append(
                f"Test of {term.name!r}: {test.method}; {test.n_resamples} resamples, Monte Carlo "
                f"error {test.mc_error:.3f}, smallest possible p-value {test.min_pvalue:.2g}."
            )
            warnings += test.warnings
            if test.pvalue > 0.05 and not (structure.linear or record.estimate.withheld):
                warnings.append(voxel_doubt(term.name))
    remarks = {"Notes": [*notes, *description.notes], "Warnings": list(dict.fromkeys(warnings))}
    return TensorSummary([grid for grid in grids if grid.rows], remarks)


def _partial_tests(
    analysis: Analysis, wanted: bool | None
) -> tuple[dict[str, Outcome | str], list[str], list[str]]:
    """The covariates' partial tests, the notes on them, and the warnings that they lead to."""
    partials, record = analysis.partials, analysis.record
    names = [name for name in record.description.exog_names if name in partials.columns]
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
        tests = {name: partials.named(name) for name in names}
    except LimitError as error:
        return {}, [], [f"The covariates have no partial tests. {error}"]
    notes = ["Report a covariate's partial p. The Wald columns hold only if the ranks are right."]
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
        ["ranks", term.structure.label],
        ["df", f"{term.record.df:.4g}"],
        ["penalty", repr(term.record.penalty)],
    ]
    return html_table(Grid(f"Tensor term {term.name}", None, rows, "lr"))


def _fit_block(record: Record) -> Grid:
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
    return Grid("Tensor GLM Regression Results", None, rows, "lrlr")


def _coefficients(
    analysis: Analysis, alpha: float, full: bool, partials: dict[str, Outcome | str]
) -> Grid:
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
    for row in rows if partials else ():
        row.append(_pvalue_of(partials.get(row[0])))
    header += ["partial p"] * bool(partials)
    return Grid(None, header, rows, "l" + "r" * (len(header) - 1))


def _own_parameters(record: Record) -> list[Grid]:
    rows = [
        [each.name, str(each.n_levels), _number(each.variance), _number(np.sqrt(each.variance))]
        for each in record.random
    ]
    grids = [Grid(None, ["Random effect", "levels", "variance", "std dev"], rows, "lrrr")]
    if record.family.response_kind == "ordinal":
        rows = [[name, *map(_number, row)] for name, *row in thresholds(record).itertuples()]
        grids.insert(0, Grid(None, ["Threshold", "coef", "std err"], rows, "lrr"))
    return grids


def _terms(record: Record, outcomes: dict[str, Outcome | str | None]) -> Grid:
    rows = []
    for term, structure in zip(record.terms, record.estimate.structures, strict=True):
        test, strength = outcomes[term.name], term.penalty._brief
        pvalue = _pvalue_of(test)
        supported = {True: "yes", False: "no", None: "-"}[term.supported]
        shape = size_of(structure.shape)
        rows.append([term.name, shape, structure.label, _df(term.df), strength, supported, pvalue])
    header = ["Tensor term", "shape", "ranks", "df", "penalty", "supported", "p-value"]
    return Grid(None, header, rows, "lrrrrrr")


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
