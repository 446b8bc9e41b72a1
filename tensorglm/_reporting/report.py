"""A result as one HTML page that needs no other file, and no script."""

import base64
import os
import warnings
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.association import Association, find_association
from tensorglm._analysis.regions import Regions
from tensorglm._analysis.terms import TermAnalysis
from tensorglm._files import replacing
from tensorglm._inference.outcome import Outcome
from tensorglm._reporting import accuracy, association, covariates, figures, maps, regions
from tensorglm._reporting.canvas import as_png, off_screen
from tensorglm._reporting.figures import draw_profiles
from tensorglm._reporting.maps import require_threshold
from tensorglm._reporting.methods import methods
from tensorglm._reporting.regions import draw_regions
from tensorglm._reporting.rendering import TextTable, html_list, html_table
from tensorglm._reporting.summary import summarise
from tensorglm.errors import InferenceWarning, InputError, TensorGLMError

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; margin-bottom: 0.3rem }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; margin: 0.8rem 0;
  border-top: 2px solid #444; border-bottom: 1px solid #444; font-variant-numeric: tabular-nums }
caption { display: none }
th, td { padding: 0.15rem 0.7rem }
th { font-weight: 600 }
tr:nth-child(even) { background: #f5f5f5 }
.warnings { background: #fff5e0; border-left: 4px solid #d98c00; padding: 0.6rem 1rem }
.warnings ul { margin: 0.2rem 0 }
.answers { background: #f1f6fb; border-left: 4px solid #2166ac; padding: 0.2rem 1rem 0.8rem }
.answers dt { font-weight: 600; margin-top: 0.6rem }
.answers dd { margin: 0.1rem 0 0 }
.notes { font-size: 0.92rem }
.regions th:last-child { font-weight: 400 }
.regions tr:first-child th { font-weight: 600; white-space: nowrap }
.figures { display: flex; flex-wrap: wrap; gap: 1.2rem 2% }
figure { margin: 0; flex: 0 1 49%; min-width: 18rem; break-inside: avoid }
figure.wide { flex-basis: 100% }
img { width: 100% }
figcaption { color: #555; font-size: 0.87rem }
"""
_WIDE_INCHES, _REGION_ROWS = 6.5, 16
_CROSS_VALIDATED = (
    "We cross-validated the model against its covariates alone, repeating any choice of ranks or "
    "penalty within each training set."
)
_MEASURES = {"r": "correlation with the response", "auc": "area under the ROC curve"}


def write_report(
    analysis: Analysis,
    path: str | os.PathLike[str],
    title: str | None,
    threshold: float | None,
    adjust: str | None,
    background: Any,
    located: Sequence[Regions],
    held_out: Any,
    associated: Sequence[Association] | None = None,
) -> None:
    """`held_out` is what `cross_validate` returned, or None.

    Unless some association maps are given, or an empty list, each term gets its default one.
    """
    require_threshold(threshold)
    backgrounds, names = background, [term.name for term in analysis.record.terms]
    if not isinstance(background, dict):
        backgrounds = dict.fromkeys(names, background)
    elif unknown := set(background) - set(names):
        raise InputError(f"background names {unknown}; the terms are {names}.")
    for argument, given in (("regions", located), ("association", associated or ())):
        if unknown := {found.term for found in given} - set(names):
            raise InputError(f"{argument} belongs to {unknown}; this result's terms are {names}.")
    description = analysis.record.description
    title = escape(title or f"Tensor regression of {description.response}")
    with replacing(path) as temporary, off_screen(), warnings.catch_warnings():
        # The page itself opens with these doubts.
        warnings.simplefilter("ignore", InferenceWarning)
        summary = summarise(analysis, 0.05, full=False, tests=True)
        refusals = ["No association map was asked for."]
        if associated is None:
            associated, refusals = _default_maps(analysis)
        parts = [
            f"<p><code>{escape(description.formula)}</code></p>" if description.formula else "",
            html_answers(answers(analysis, located, associated, refusals, held_out)),
            html_list("Warnings", summary._remarks.get("Warnings", [])),
            *(_held_out(held_out) if held_out is not None else ()),
            *(_association(found, backgrounds.get(found.term)) for found in associated),
            *(_regions(found, backgrounds.get(found.term)) for found in located),
            "<h2>Summary</h2>",
            *(f'<div class="scroll">{html_table(grid)}</div>' for grid in summary._grids),
            html_list("Notes", summary._remarks.get("Notes", [])),
        ]
        for index, name in enumerate(names):
            term = TermAnalysis(analysis, index)
            drawn = [
                *_maps(term, threshold, adjust, backgrounds.get(name)),
                *_choices_and_test(term),
            ]
            parts.append(_section(f"Term {name}", drawn))
        parts.append(_section("Diagnostics", list(_diagnostics(analysis))))
        paragraphs = [methods(analysis)]
        if held_out is not None:
            paragraphs[0] += f" {_CROSS_VALIDATED} {held_out._description}"
        paragraphs += map(association.method, associated)
        paragraphs += map(regions.method, located)
        parts += ["<h2>Methods</h2>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]
        temporary.write_text(html_page(title, parts), encoding="utf-8", errors="replace")


def html_page(title: str, parts: Sequence[str]) -> str:
    """A page that needs no other file. The title and the parts are HTML already."""
    head = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>"
    )
    return "\n".join([head, *parts, "</body>\n</html>\n"])


def html_frame(table: Any) -> str:
    lines = [[str(name), *cells] for name, *cells in table.itertuples()]
    grid = TextTable(None, ["", *table], lines, "l" + "r" * len(table.columns))
    return f'<div class="scroll">{html_table(grid)}</div>'


def html_answers(questions: dict[str, list[str]]) -> str:
    items = (
        f"<dt>{question}</dt>" + "".join(f"<dd>{escape(text)}</dd>" for text in texts)
        for question, texts in questions.items()
    )
    return "\n".join(['<dl class="answers">', *items, "</dl>"]) if questions else ""


def _held_out(held_out: Any) -> Iterator[str]:
    yield f"<h2>Cross-validation</h2>\n<p>{escape(held_out._description)}</p>"
    yield html_frame(accuracy.rows(held_out.scores, held_out.conf_int()))
    yield html_figure(held_out.plot(), "Each subject's prediction by a fit that did not see them.")


def _default_maps(analysis: Analysis) -> tuple[list[Association], list[str]]:
    """Those that can be made, and why any other cannot."""
    found, refusals = [], []
    for index, term in enumerate(analysis.record.terms):
        try:
            found.append(find_association(TermAnalysis(analysis, index)))
        except TensorGLMError as error:
            refusals.append(f"{term.name} has no association map. {error}")
    return found, refusals


def _association(found: Association, background: Any) -> str:
    caption = f"What goes with the outcome, given the covariates. {association.heading(found)}"
    drawn = html_figure(association.draw(found, None, None, background, None), caption)
    table = association.findings(found).as_html(False)
    return f"{_section(f'Association of {found.term} with the outcome', [drawn])}\n{table}"


def _regions(found: Regions, background: Any) -> str:
    caption = (
        f"What matters beside the rest. {regions.heading(found)} On a map, lines are the regions' "
        "borders, and numbers their labels."
    )
    caption += " An interval that reaches the edge goes on beyond it." * (found.whole is None)
    drawn = html_figure(draw_regions(found, background, None, _REGION_ROWS), caption)
    table = f'<div class="regions">{regions.findings(found).as_html(False)}</div>'
    return f"{_section(f'Regions of {found.term}', [drawn])}\n{table}"


def _maps(
    term: TermAnalysis, threshold: float | None, adjust: str | None, background: Any
) -> Iterator[str]:
    geometry, where = term.geometry, ""
    if sum(length > 1 for length in geometry.shape) > 2:
        where += " Slices pass through the marked voxel, the largest in size."
    if geometry.oriented:
        where += " The subject's left is on the left."
    if geometry.constant.any():
        where += " Voxels about which the data say nothing have no colour."
    overlap = geometry.overlap
    # Where every subject has a value at every voxel in use, there is nothing to show.
    if overlap is not None and np.any((overlap > 0) & (overlap < overlap.max() / 2)):
        drawn = maps.draw(term, "overlap", None, None, background)
        yield html_figure(drawn, "The number of subjects in whom each voxel is not zero.")
    yield html_figure(
        maps.draw(term, "coef", None, None, background),
        f"The estimated coefficients. They predict, and do not show which places matter.{where}",
    )
    if not term.estimate.withheld:
        shown = "with no threshold" if threshold is None else "where p passes the threshold"
        if term.record.penalty.alpha:
            shown += ". Under a penalty this describes the estimate, and is no test"
        yield html_figure(
            maps.draw(term, "tvalues", threshold, adjust, background),
            f"Each coefficient over its standard error, {shown}.",
        )
    if not term.structure.linear:
        yield html_figure(
            draw_profiles(term, 0.05), "The factors along each mode of the original grid."
        )


def _choices_and_test(term: TermAnalysis) -> Iterator[str]:
    if term.record.path is not None:
        yield html_figure(
            figures.tuning_path(term.record), "The penalty strengths that were tried."
        )
    if term.record.selection is not None:
        yield html_figure(
            figures.term_ranks(term.record), "The ranks that were tried. The chosen one is red."
        )
    test = term.analysis.default_test(term.name)
    if not isinstance(test, str) and test.null_distribution is not None:
        yield html_figure(
            figures.null_distribution(test),
            "The test of the whole term, against its values under no effect.",
        )


def _diagnostics(analysis: Analysis) -> Iterator[str]:
    if analysis.has_rows:
        caption = "Residuals. Those of binary responses and small counts are not normal."
        yield html_figure(figures.residuals(analysis), caption)
        for name, extents in analysis.sample().extents.items():
            caption = "Each subject's array. One that is far from the others may be faulty."
            yield html_figure(covariates.extents(extents, name), caption)
    yield html_figure(figures.convergence(analysis.record), "The objective along the best start.")
    if not analysis.has_rows:
        yield "<p>There are no residuals here, because a saved model holds no subject's row.</p>"


def _section(heading: str, drawn: list[str]) -> str:
    return "\n".join([f"<h2>{escape(heading)}</h2>", '<div class="figures">', *drawn, "</div>"])


def html_figure(drawn: Any, caption: str) -> str:
    data, text = base64.b64encode(as_png(drawn)).decode(), escape(caption)
    wide = ' class="wide"' if drawn.figure.get_figwidth() > _WIDE_INCHES else ""
    return (
        f'<figure{wide}><img alt="{text}" src="data:image/png;base64,{data}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def answers(
    analysis: Analysis,
    located: Sequence[Regions],
    associated: Sequence[Association],
    refusals: list[str],
    held_out: Any,
) -> dict[str, list[str]]:
    """Sentences for each question. A model without a tensor term raises none of them."""
    names = [term.name for term in analysis.record.terms]
    if not names:
        return {}

    def said(findings: Sequence[Any], sentences: Any) -> list[str]:
        return [f"{f.term}: " * (len(names) > 1) + text for f in findings for text in sentences(f)]

    untested = ["Regions were not tested. Give an atlas, by --atlas or by report(regions=...)."]
    return {
        "Does the image help?": [_helps(held_out)],
        "Is that chance?": [_chance(*each) for each in analysis.default_tests().items()],
        "Where is the effect?": [association.TWO_ANSWERS],
        "What goes with the outcome?": said(associated, association.answers) or refusals,
        "What matters beside the rest?": said(located, regions.answers) or untested,
    }


def _helps(held_out: Any) -> str:
    if held_out is None:
        return "It was not cross-validated. Use --cv, or report(cross_validation=...)."
    intervals, measure = held_out.conf_int(), held_out.scores.columns[1]
    model, covariates, difference = held_out.scores[measure]
    low, high = intervals[measure]
    return (
        f"{accuracy.verdict(intervals)} The predictions' {_MEASURES.get(measure, measure)} is "
        f"{model:.3f} with it and {covariates:.3f} without (a difference of {difference:.3f}, "
        f"95% interval {low:.3f} to {high:.3f})."
    )


def _chance(name: str, test: Outcome | str) -> str:
    if isinstance(test, str):
        return test
    least = ", the smallest that the resampling can give" * (test.pvalue == test.min_pvalue)
    verdict = "Chance is an unlikely explanation" if test.pvalue <= 0.05 else "It could be chance"
    return (
        f"{verdict}: the test of {name} as a whole, beside the rest of the model, gives "
        f"p = {test.pvalue:.3g}{least}."
    )
