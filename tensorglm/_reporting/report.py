"""A result as one HTML page that needs no other file, and no script."""

import base64
import os
import warnings
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.regions import Regions
from tensorglm._analysis.terms import TermAnalysis
from tensorglm._files import replacing
from tensorglm._reporting import accuracy, figures, maps, regions
from tensorglm._reporting.answers import answers
from tensorglm._reporting.canvas import as_png, off_screen
from tensorglm._reporting.maps import require_threshold
from tensorglm._reporting.methods import methods
from tensorglm._reporting.profiles import draw_profiles
from tensorglm._reporting.region_plots import draw_regions
from tensorglm._reporting.rendering import Grid, html_list, html_table
from tensorglm._reporting.summary import summarise
from tensorglm.errors import InferenceWarning, InputError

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


def write_report(
    analysis: Analysis,
    path: str | os.PathLike[str],
    title: str | None,
    threshold: float | None,
    adjust: str | None,
    background: Any,
    located: Sequence[Regions],
    held_out: Any,
) -> None:
    """`held_out` is what `cross_validate` returned, or None."""
    require_threshold(threshold)
    backgrounds, names = background, [term.name for term in analysis.record.terms]
    if not isinstance(background, dict):
        backgrounds = dict.fromkeys(names, background)
    elif unknown := set(background) - set(names):
        raise InputError(f"background names {unknown}; the terms are {names}.")
    if unknown := {found.term for found in located} - set(names):
        raise InputError(f"regions belongs to {unknown}; this result's terms are {names}.")
    description = analysis.record.description
    title = escape(title or f"Tensor regression of {description.response}")
    with replacing(path) as temporary, off_screen(), warnings.catch_warnings():
        # The page itself opens with these doubts.
        warnings.simplefilter("ignore", InferenceWarning)
        summary = summarise(analysis, 0.05, full=False, tests=True)
        parts = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            f"<p><code>{escape(description.formula)}</code></p>" if description.formula else "",
            _opening(answers(analysis, located, held_out)),
            html_list("Warnings", summary._remarks.get("Warnings", [])),
            *(_held_out(held_out) if held_out is not None else ()),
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
        paragraphs = [methods(analysis), *map(regions.method, located)]
        parts += ["<h2>Methods</h2>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]
        parts.append("</body>\n</html>\n")
        temporary.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _opening(questions: dict[str, list[str]]) -> str:
    items = (
        f"<dt>{question}</dt>" + "".join(f"<dd>{escape(text)}</dd>" for text in texts)
        for question, texts in questions.items()
    )
    return "\n".join(['<dl class="answers">', *items, "</dl>"]) if questions else ""


def _held_out(held_out: Any) -> Iterator[str]:
    table = accuracy.rows(held_out.scores, held_out.conf_int())
    lines = table.reset_index().to_numpy().tolist()
    yield f"<h2>Cross-validation</h2>\n<p>{escape(held_out._description)}</p>"
    yield html_table(Grid(None, ["", *table], lines, "l" + "r" * len(table.columns)))
    yield _figure(held_out.plot(), "Each subject's prediction by a fit that did not see them.")


def _regions(found: Regions, background: Any) -> str:
    caption = (
        f"{regions.heading(found)} Lines are the regions' borders, and numbers their labels. An "
        "interval that reaches the edge of the plot goes on beyond it."
    )
    drawn = _figure(draw_regions(found, background, None, _REGION_ROWS), caption)
    table = f'<div class="regions">{regions.table_as_html(found)}</div>'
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
        yield _figure(drawn, "The number of subjects in whom each voxel is not zero.")
    yield _figure(
        maps.draw(term, "coef", None, None, background),
        f"The estimated coefficients. They predict, and do not show which places matter.{where}",
    )
    if not term.estimate.withheld:
        shown = "with no threshold" if threshold is None else "where p passes the threshold"
        if term.record.penalty.alpha:
            shown += ". Under a penalty this describes the estimate, and is no test"
        yield _figure(
            maps.draw(term, "tvalues", threshold, adjust, background),
            f"Each coefficient over its standard error, {shown}.",
        )
    if not term.structure.linear:
        yield _figure(
            draw_profiles(term, 0.05), "The factors along each mode of the original grid."
        )


def _choices_and_test(term: TermAnalysis) -> Iterator[str]:
    if term.record.path is not None:
        yield _figure(figures.tuning_path(term.record), "The penalty strengths that were tried.")
    if term.record.selection is not None:
        yield _figure(figures.term_ranks(term.record), "The ranks that were tried, best first.")
    test = term.analysis.default_test(term.name)
    if not isinstance(test, str) and test.null_distribution is not None:
        yield _figure(
            figures.null_distribution(test),
            "The test of the whole term, against its values under no effect.",
        )


def _diagnostics(analysis: Analysis) -> Iterator[str]:
    if analysis.has_rows:
        caption = "Residuals. Those of binary responses and small counts are not normal."
        yield _figure(figures.residuals(analysis), caption)
    yield _figure(figures.convergence(analysis.record), "The objective along the best start.")
    if not analysis.has_rows:
        yield "<p>There are no residuals here, because a saved model holds no subject's row.</p>"


def _section(heading: str, drawn: list[str]) -> str:
    return "\n".join([f"<h2>{escape(heading)}</h2>", '<div class="figures">', *drawn, "</div>"])


def _figure(drawn: Any, caption: str) -> str:
    data, text = base64.b64encode(as_png(drawn)).decode(), escape(caption)
    wide = ' class="wide"' if drawn.figure.get_figwidth() > _WIDE_INCHES else ""
    return (
        f'<figure{wide}><img alt="{text}" src="data:image/png;base64,{data}">'
        f"<figcaption>{text}</figcaption></figure>"
    )
