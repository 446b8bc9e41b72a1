"""The printed form that association maps and tests of regions share."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from tensorglm._reporting.rendering import TextTable, html_list, html_table

_WIDTH, _MOST_ROWS = 78, 40


@dataclass(frozen=True)
class Findings:
    """Some sentences, a table with the clearest row first, and remarks on it."""

    sentences: Sequence[str]
    table: TextTable
    notes: Sequence[str]
    warnings: Sequence[str]

    def as_text(self) -> str:
        rows, align = self.table.rows, self.table.align
        lines = self.table.lines[: _MOST_ROWS + 1] if rows else []
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = [" ".join(map(_padded, line, widths, align)).rstrip() for line in lines]
        if len(rows) > _MOST_ROWS:
            table.append(f"... and {len(rows) - _MOST_ROWS} more, in .table")
        remarks = [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        parts = [
            [textwrap.fill(text, _WIDTH) for text in self.sentences],
            table,
            [textwrap.fill(f"- {text}", _WIDTH, subsequent_indent="  ") for text in remarks],
        ]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def as_html(self, sentences: bool = True) -> str:
        parts = [f"<p>{html.escape(text)}</p>" for text in self.sentences if sentences]
        parts.append(html_list("Warnings", list(self.warnings)))
        if self.table.rows:
            parts.append(f'<div class="scroll">{html_table(self.table)}</div>')
        return "\n".join([*parts, html_list("Notes", list(self.notes))])


def _padded(text: str, width: int, side: str) -> str:
    return text.rjust(width) if side == "r" else f" {text.ljust(width)}"


def p_is(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


def p_cell(pvalue: float) -> str:
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def direction(effect: float) -> str:
    return "positive" if effect > 0 else "negative"
