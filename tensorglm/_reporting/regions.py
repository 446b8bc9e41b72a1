"""Tests of regions in words and as tables."""

import html
import textwrap
from collections.abc import Iterator
from typing import Any

import pandas as pd

from tensorglm._analysis.regions import Regions
from tensorglm._reporting.rendering import Grid, html_list, html_table

_WIDTH, _MOST_ROWS, _MOST_NAMES = 78, 40, 6
_FALSE_DISCOVERY = "fdr"
_COLUMNS = {
    "label": "label",
    "subjects": "subjects",
    "effect": "effect",
    "se": "se",
    "pvalue": "p",
    "adjusted": "adjusted",
    "marginal_pvalue": "p alone",
}
_KEY = (
    "The effect is the change in the linear predictor when a region's mean goes from 0 to 1, with "
    "all other regions held fixed. 'p alone' ignores the other regions and is not adjusted, so it "
    "is also small for a region that only varies together with one that matters. 'like' is the "
    "label of the region that is hardest to tell from this one."
)


def ranked(found: Regions) -> pd.DataFrame:
    """The regions that were tested, the clearest first."""
    return found.table.dropna(subset="pvalue").sort_values(["adjusted", "pvalue"], kind="stable")


def named(found: Regions) -> pd.DataFrame:
    table = ranked(found)
    return table[table["adjusted"] <= found.alpha]


def answers(found: Regions) -> list[str]:
    """Where the effect is, in a sentence for the regions and one for each group."""
    singles = [
        f"{_called(row.label, row.name)} ({_direction(row.effect)}, adjusted {p_is(row.adjusted)})"
        for row in named(found).itertuples()
    ]
    sentences = ["No single region stands out beside the others."]
    if singles:
        verb = "region matters" if len(singles) == 1 else "regions matter"
        sentences = [f"{len(singles)} {verb} beside all the others: {_listed(singles)}."]
    for group in found.groups.itertuples():
        members = _listed(list(map(_called, group.labels, group.names)))
        sentences.append(
            f"A {_direction(group.direction)} effect lies within these {len(group.labels)} "
            "regions, which vary together too closely to say which (adjusted "
            f"{p_is(group.adjusted)}): {members}."
        )
    if not singles and found.groups.empty:
        sentences = [
            "No region, and no group of regions, stands out beside the others. That does not show "
            "that none matters: see the intervals."
        ]
    return sentences


def heading(found: Regions) -> str:
    rate = (
        "false discovery"
        if found.adjust.lower().startswith(_FALSE_DISCOVERY)
        else "family-wise error"
    )
    groups = f" and {found.n_groups} group{'s'[: found.n_groups != 1]}" * (found.n_groups > 0)
    return (
        f"{len(ranked(found))} of the {len(found.table)} regions of {found.term}{groups} were "
        f"tested, at a {rate} rate of {100 * found.alpha:g}% ({found.adjust})."
    )


def grid(found: Regions, most: int | None = None) -> Grid:
    labels = dict(zip(found.table["name"], found.table["label"], strict=True))
    lines = [
        [
            *(_cell(key, row[key]) for key in _COLUMNS),
            str(labels.get(row["most_like"], "-")),
            row["name"],
        ]
        for _, row in ranked(found)[:most].iterrows()
    ]
    return Grid(None, [*_COLUMNS.values(), "like", "name"], lines, "r" * (len(_COLUMNS) + 1) + "l")


def notes(found: Regions) -> Iterator[str]:
    yield _KEY
    untested = found.table[found.table["reason"] != ""]
    for reason, rows in untested.groupby("reason", sort=False):
        yield f"Not tested ({reason}): {_listed(list(map(_called, rows['label'], rows['name'])))}."
    if (found.table["adjusted"] > found.alpha).any():
        yield "A region that is not named may still matter."
    yield from found.notes


def as_text(found: Regions) -> str:
    lines = grid(found, _MOST_ROWS).lines
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = [" ".join([*map(str.rjust, line[:-1], widths), "", line[-1]]) for line in lines]
    if (more := len(ranked(found)) - _MOST_ROWS) > 0:
        table.append(f"... and {more} more, in .table")
    remarks = [*notes(found), *(f"Warning: {text}" for text in found.warnings)]
    parts = [
        [textwrap.fill(text, _WIDTH) for text in (heading(found), *answers(found))],
        table,
        [textwrap.fill(f"- {text}", _WIDTH, subsequent_indent="  ") for text in remarks],
    ]
    return "\n\n".join("\n".join(part) for part in parts)


def as_html(found: Regions) -> str:
    return "\n".join(
        [
            *(f"<p>{html.escape(text)}</p>" for text in (heading(found), *answers(found))),
            table_as_html(found),
        ]
    )


def table_as_html(found: Regions) -> str:
    return "\n".join(
        [
            html_list("Warnings", list(found.warnings)),
            f'<div class="scroll">{html_table(grid(found))}</div>',
            html_list("Notes", list(notes(found))),
        ]
    )


def method(found: Regions) -> str:
    """For a paper's methods section."""
    return (
        f"To localise the effect of {found.term}, we entered the means of all its regions together "
        "as fixed effects, with the remaining variation between voxels as a random effect whose "
        "variance was estimated by restricted maximum likelihood. Each region was tested with the "
        "larger of its model-based and leverage-corrected sandwich standard errors, on "
        "Satterthwaite's degrees of freedom, as was each group of regions in a hierarchical "
        f"clustering of their means. {heading(found)}"
    )


def p_is(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


def p_cell(pvalue: float) -> str:
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return "-"
    if column in ("label", "subjects"):
        return str(value)
    return f"{value:.3g}" if column in ("effect", "se") else p_cell(value)


def _called(label: int, name: str) -> str:
    return f"region {label}" if name == str(label) else name


def _direction(effect: float) -> str:
    return "positive" if effect > 0 else "negative"


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_NAMES
    return "; ".join(items if more < 2 else [*items[:_MOST_NAMES], f"and {more} more"])
