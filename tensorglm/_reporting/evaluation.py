"""An evaluation in words, as a figure and as a page."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.evaluation import Evaluated
from tensorglm._inference.accuracy import RESAMPLES
from tensorglm._inference.calibration import LEAST_ROWS, binned
from tensorglm._inference.outcome import LEVEL
from tensorglm._reporting.accuracy import draw_calibration, shown, wrapped
from tensorglm._reporting.canvas import BLUE, GREY, LITERAL, RED, label, new_figure, off_screen
from tensorglm._reporting.rendering import html_list
from tensorglm._reporting.report import html_answers, html_figure, html_frame, html_page
from tensorglm._version import __version__

_MOST_GROUPS_DRAWN = 30


def heading(found: Evaluated) -> str:
    text = (
        f"Evaluation of a frozen model of {found.record.description.response} on "
        f"{found.nobs:,} new rows"
    )
    if found.groups:
        text += f" in {len(found.groups.labels):,} groups"
    if found.dropped:
        causes = ", ".join(f"{cause}: {count:,}" for cause, count in found.dropped.items())
        text += f", after leaving out {sum(found.dropped.values()):,} ({causes})"
    return f"{text}."


def answers(tests: pd.DataFrame) -> dict[str, str]:
    """A sentence for each question. A refused test answers with its reason."""
    slope, low, high = tests.loc["replicates", ["effect", "conf_low", "conf_high"]]
    size = f"Its slope is {slope:.2f} (95% interval {low:.2f} to {high:.2f})"
    verdicts = {
        "replicates": (
            "Does the effect replicate?",
            "The effect replicates: the image's score adds to the refitted covariates",
            "The effect is not shown to replicate: the image's score may add nothing",
        ),
        "calibrated": (
            "Is it as large as predicted?",
            f"{size}, so the effect is {'weaker' if slope < 1 else 'stronger'} than predicted",
            f"{size}, and may be 1, as predicted",
        ),
        "complete": (
            "Did the model miss something?",
            "The arrays hold more than the score has caught",
            "There is no sign that the arrays hold more than the score",
        ),
    }
    sentences = {}
    for name, (question, rejected, kept) in verdicts.items():
        pvalue, method = tests.loc[name, ["pvalue", "method"]]
        verdict = f"{rejected if pvalue <= LEVEL else kept} (p = {pvalue:.2g})."
        sentences[question] = method if np.isnan(pvalue) else verdict
    return sentences


def _tables(found: Evaluated, scores: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """As text: the scores, and those of the groups that are large enough to have any."""
    cells = {
        name: [shown(name, value), f"{shown(name, low)} to {shown(name, high)}"]
        for name, value, low, high in scores.itertuples()
    }
    yield pd.DataFrame(cells, ["estimate", "95% interval"]).T
    if len(groups := _scored_groups(found)):
        columns = {
            name.removeprefix("calibration_"): [shown(name, value) for value in groups[name]]
            for name in groups.columns.drop(["n", "image_slope_sd"])
        }
        yield pd.DataFrame({"n": groups["n"].map(str), **columns}).rename_axis(None)


def _scored_groups(found: Evaluated) -> pd.DataFrame:
    table = found.by_group
    return pd.DataFrame() if table is None else table[table["n"] >= LEAST_ROWS]


def text(found: Evaluated, scores: pd.DataFrame, tests: pd.DataFrame) -> str:
    remarks = [*found.notes, *(f"Warning: {each}" for each in found.warnings)]
    parts = [wrapped(heading(found))]
    parts += [table.to_string(max_rows=40) for table in _tables(found, scores)]
    parts += [wrapped(each) for each in (*answers(tests).values(), *remarks)]
    return "\n".join(parts)


def methods(found: Evaluated, fingerprint: str | None) -> str:
    record, study = found.record, found.study
    formula = record.description.formula or f"of {record.description.response}"
    sentences = [
        f"We applied the model {formula}, which had been fitted to "
        f"{record.statistics.nobs:,} observations, unchanged, to {found.nobs:,} new "
        "ones." + f" Its SHA-256 fingerprint was {fingerprint}." * bool(fingerprint),
        f"Intervals for its accuracy came from {RESAMPLES:,} bootstrap "
        f"resamples of the {'subjects' if study.assumptions.clusters is None else 'clusters'}, and "
        "its calibration from a regression of the response on the whole linear predictor.",
    ]
    replicates, _, complete = found.tests.values()
    if not isinstance(replicates, str):
        grouped = study.covariates.shape[1] > len(record.description.exog_names)
        kind = "a likelihood-ratio test"
        if study.assumptions.robust:
            count = study.assumptions.n_clusters
            kind = "a score test that is robust to unequal variances"
            kind += f" and to dependence within {count} clusters" * bool(count)
        sentences.append(
            "To test replication, we regressed the response on the image's score (the frozen "
            "coefficient array's inner product with each subject's array) and on the covariates, "
            f"which were fitted afresh{' with an intercept for each group' * grouped}. We tested "
            f"the score's slope against 0 (one-sided) and against 1 (two-sided) by {kind}."
        )
    if not isinstance(complete, str):
        sentences.append(
            "We tested whether the arrays add anything to that regression by a resampled score "
            f"test ({complete.method.removeprefix('score, ')}; {complete.n_resamples} resamples)."
        )
    return " ".join([*sentences, *found.notes, f"The software was tensorglm {__version__}."])


def draw(found: Evaluated, tests: pd.DataFrame) -> Any:
    groups = _scored_groups(found)
    groups = groups if len(groups) <= _MOST_GROUPS_DRAWN else groups[:0]
    figure = new_figure(9.0, max(4.0, 1.5 + 0.22 * len(groups)))
    left, right = figure.subplots(1, 2)
    likelihood, slope = found.study.likelihood, found.calibration["calibration_slope"][0]
    title = "Calibration" + f": slope {slope:.2f}" * bool(np.isfinite(slope))
    name = found.record.description.response
    draw_calibration(left, binned(likelihood, found.predictions), likelihood.family, name, title)

    effect, low, high = tests.loc["replicates", ["effect", "conf_low", "conf_high"]]
    names = [f"{name} (n = {n:,})" for name, n in groups.get("n", {}).items()]
    if names:
        margins = 1.96 * groups["image_slope_sd"]
        right.errorbar(groups["image_slope"], range(len(names)), None, margins, "o", color=BLUE)
    right.errorbar([effect], [len(names)], None, [[effect - low], [high - effect]], "D", color=RED)
    if np.isfinite(effect):
        value, place = f"{effect:.2f} [{low:.2f}, {high:.2f}]", (effect, len(names))
        backing = {"color": "white", "pad": 1}
        right.annotate(
            value, place, (0, -17), textcoords="offset points", ha="center", bbox=backing
        )
    names.append(f"All (n = {found.nobs:,})")
    right.set_yticks(range(len(names)), names, **LITERAL)
    right.set_ylim(len(names) - 0.5 + 0.05 * len(names), -0.6)
    right.axvline(0, color=GREY, linewidth=0.8)
    right.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
    title = "The image beside the covariates" if np.isfinite(effect) else "The image has no slope"
    label(right, "slope of the image's score (1 is as predicted)", "", title)
    return figure


def page(
    found: Evaluated, scores: pd.DataFrame, tests: pd.DataFrame, paragraph: str, title: str | None
) -> str:
    title = escape(title or f"Replication of a model of {found.record.description.response}")
    results = tests[["statistic", "pvalue"]].map("{:.3g}".format).assign(method=tests["method"])
    with off_screen():
        figure = html_figure(
            draw(found, tests),
            "Left: subjects are grouped by their prediction, and a calibrated model follows the "
            "dotted line. Right: the slope of the image's score. Bars are 95% intervals.",
        )
    headings = ["Scores", "Scores by group"]
    sections = [("Tests", results), *zip(headings, _tables(found, scores), strict=False)]
    parts = [
        f"<p>{escape(heading(found))}</p>",
        html_answers({question: [answer] for question, answer in answers(tests).items()}),
        html_list("Warnings", found.warnings),
        f'<div class="figures">{figure}</div>',
        *(f"<h2>{name}</h2>\n{html_frame(table)}" for name, table in sections),
        f"<h2>Methods</h2>\n<p>{escape(paragraph)}</p>",
    ]
    return html_page(title, parts)
