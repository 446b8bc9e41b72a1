"""A summary as text, HTML, LaTeX and CSV. In each, users' text stays text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_PLAIN_NUMBER = re.compile(r"-|[-+]?\d*\.?\d+(e[-+]?\d+)?")


class TextTable(NamedTuple):
    """A table of text. `align` has "l" or "r" for each column."""

    title: str | None
    header: list[str] | None
    rows: list[list[str]]
    align: str

    @property
    def lines(self) -> list[list[str]]:
        return self.rows if self.header is None else [self.header, *self.rows]


def size_of(shape: Sequence[int], times: str = "x") -> str:
    return times.join(map(str, shape))


def spreadsheet_safe(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if risky and not _PLAIN_NUMBER.fullmatch(text) else text


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


class TensorSummary(Summary):
    """A statsmodels `Summary`, rendered here because statsmodels does not escape its cells."""

    def __init__(self, grids: Sequence[TextTable], remarks: dict[str, list[str]]) -> None:
        super().__init__()
        self._grids = grids
        self._remarks = {heading: texts for heading, texts in remarks.items() if texts}
        self.tables = [_EscapedTable(grid) for grid in grids]
        self.extra_txt = "\n\n".join(
            "\n".join([f"{heading}:", *(_wrapped(text) for text in texts)])
            for heading, texts in self._remarks.items()
        )

    def as_text(self) -> str:
        width = max(_WIDTH, *(sum(_widths(grid)) + 2 * len(grid.align) - 2 for grid in self._grids))
        lines = [line for grid in self._grids for line in _text(grid, width)]
        return "\n".join([*lines, "=" * width, "", self.extra_txt]).rstrip()

    def as_html(self) -> str:
        return self._joined(html_table, html_list)

    def as_latex(self) -> str:
        """Needs the booktabs package."""

        def remarks(heading: str, texts: list[str]) -> str:
            items = (f"\\item {latex_text(text)}" for text in texts)
            return "\n".join([f"{heading}:", r"\begin{itemize}", *items, r"\end{itemize}"])

        return self._joined(_latex, remarks)

    def as_csv(self) -> str:
        def remarks(heading: str, texts: list[str]) -> str:
            return _csv(TextTable(None, [heading], [[text] for text in texts], "l"))

        return self._joined(_csv, remarks)

    def _joined(
        self, table: Callable[[TextTable], str], remarks: Callable[[str, list[str]], str]
    ) -> str:
        below = (remarks(heading, texts) for heading, texts in self._remarks.items())
        return "\n".join([*map(table, self._grids), *below])


class _EscapedTable(SimpleTable):
    """One entry of `Summary.tables`, escaped like the whole."""

    def __init__(self, grid: TextTable) -> None:
        super().__init__(grid.rows, grid.header, title=grid.title or "")
        self._grid = grid

    def as_html(self, **_: object) -> str:
        return html_table(self._grid)

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        return _latex(self._grid)

    def as_csv(self, **_: object) -> str:
        return _csv(self._grid)


def _wrapped(text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent="- ",
        subsequent_indent="  ",
        break_on_hyphens=False,
        break_long_words=False,
    )


def _widths(grid: TextTable) -> list[int]:
    return [max(map(len, column)) for column in zip(*grid.lines, strict=True)]


def _text(grid: TextTable, width: int) -> list[str]:
    widths = _widths(grid)
    right = [column for column, side in enumerate(grid.align) if side == "r"]
    for extra in range(width - sum(widths) - 2 * (len(widths) - 1)):
        widths[right[extra % len(right)]] += 1
    lines = [
        "  ".join(
            cell.ljust(size) if side == "l" else cell.rjust(size)
            for cell, size, side in zip(row, widths, grid.align, strict=True)
        ).rstrip()
        for row in grid.lines
    ]
    if grid.header is not None:
        lines.insert(1, "-" * width)
    return [*([grid.title.center(width).rstrip()] if grid.title else []), "=" * width, *lines]


def html_list(heading: str, texts: list[str]) -> str:
    items = "".join(f"<li>{html.escape(text)}</li>" for text in texts)
    return f'<div class="{heading.lower()}"><b>{heading}</b><ul>{items}</ul></div>' if texts else ""


def html_table(grid: TextTable) -> str:
    lines = ['<table class="simpletable">']
    if grid.title:
        lines.append(f"<caption>{html.escape(grid.title)}</caption>")
    for row in grid.lines:
        cells = []
        for cell, side in zip(row, grid.align, strict=True):
            tag = "th" if row is grid.header or side == "l" else "td"
            style = "left" if side == "l" else "right"
            cells.append(f'<{tag} style="text-align: {style}">{html.escape(cell)}</{tag}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</table>"])


def _latex(grid: TextTable) -> str:
    rows = [" & ".join(map(latex_text, row)) + r" \\" for row in grid.lines]
    if grid.header is not None:
        rows.insert(1, r"\midrule")
    table = [
        rf"\begin{{tabular}}{{{grid.align}}}",
        r"\toprule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join([r"\begin{center}", *table, r"\end{center}"])


def _csv(grid: TextTable) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(spreadsheet_safe, r) for r in grid.lines)
    return buffer.getvalue()
