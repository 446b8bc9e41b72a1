"""Delimited text as rows of cells, for tables, lookup files and matrices alike."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import Any, NamedTuple

from tensorglm.errors import DataWarning, InputError, _warn

PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"
#: The separator that stands for any run of spaces and tabs.
SPACES = r"\s+"
# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What other scripts, and UTF-8 with a damaged byte, look like when read as cp1252.
_NOT_WESTERN = re.compile("\ufffd|[^\x00-\x7f]{4}|\xc3[\xa0-\xbf]")


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(content: bytes, path: str, encoding: str | None, *, quiet: bool = False) -> str:
    """Text that is not Unicode is read as cp1252, with checks and a warning unless `quiet`."""
    return _decode(content, path, encoding, quiet).lstrip("\ufeff").rstrip("\x1a\0")


def _decode(content: bytes, path: str, encoding: str | None, quiet: bool) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    known = marked or encoding
    start = content[:400]
    if known is None and start.count(0) > len(start) / 4:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if known is None and 0 in content.rstrip(b"\0"):
        raise InputError(
            f"{path} holds binary data in no format that is known; it may be encrypted or "
            "damaged. Save it as CSV or xlsx."
        )
    try:
        return content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f'encoding={encoding!r} is not known. Try "cp1252" or "utf-8".') from None
    except UnicodeDecodeError as error:
        position = error.start
    line = content.count(b"\n", 0, position) + 1
    fault = f"{path} is not {known or 'UTF-8'} text (line {line})"
    remedy = 'Name its encoding, as in encoding="cp1250", or save it as UTF-8.'
    text = content.decode("cp1252", errors="replace")
    if quiet and known is None:
        return text
    if known is not None or _NOT_WESTERN.search(text):
        raise InputError(f"{fault}. {remedy}")
    _warn(
        f"{fault}, so it was read as Western European Windows text, giving "
        f"{text[max(0, position - 15) : position + 15]!r}. Is that wrong? {remedy}",
        DataWarning,
    )
    return text


def _reader(text: str, sep: str, *, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def declared_separator(text: str) -> tuple[str, str | None]:
    """The text after a first line such as ``sep=;``, which Excel obeys, and that separator."""
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text)
    return (text[declared.end() :], declared[1]) if declared else (text, None)


def find_separator(text: str, marks: str = "\t;|,") -> str | None:
    """The mark that splits the most lines into the same number of cells, or None if none splits.

    On a tie the earlier mark wins. The comma comes late because it is also a decimal mark.
    """

    def agreement(sep: str) -> int:
        try:
            rows = itertools.islice(filter(any, _reader(text[:1_000_000], sep)), 200)
            widths = Counter(map(len, rows))
        except csv.Error:
            return 0
        split = widths.total() - widths.pop(1, 0)
        return max(widths.values(), default=0) + split if split > 1 or len(text) < 1000 else 0

    best = max(marks, key=agreement)
    return best if agreement(best) else None


def split_rows(text: str, path: str, sep: str) -> list[Row]:
    """The rows that are not blank, with their cells stripped of spaces."""
    if sep == SPACES:
        text, sep = re.sub(r"(?m) +(?=\r|$)", "", text.replace("\t", " ")), " "
    if len(sep) != 1:
        raise InputError(f'sep={sep!r} must be one character, such as ";" or "\\t".')
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    text = re.sub(f'" +(?={re.escape(sep)}|\r|\n|$)', '"', text) if sep != " " else text
    reader, rows, line = _reader(text, sep, strict=True), [], 1
    try:
        for cells in reader:
            if any(cells := [cell.strip(PADDING) for cell in cells]):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {path} has a quotation mark that is not closed where its cell ends "
            f"({error}). Close it, or remove it."
        ) from None
    return rows
