"""The library's messages, with the command's flags in place of Python's arguments."""

import ast
import re
import shlex
import sys

_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
_OPTION = re.compile(
    rf"(?<= )(sheet|encoding|sep|decimal|header|text|event|tune|scale|seed|threshold|maxiter)="
    rf"({_QUOTED}|-?\d+(?:\.\d+)?|(?=[ .,]))|"
    rf"^(sheet|encoding|sep|header|event|scale|seed|threshold|maxiter)=({_QUOTED}|\S+)"
)
_PHRASES = {
    "to it under that name, as a column or an entry of a dict": "with --image NAME=PATTERN",
    "Correct it, or read it as missing with": (
        "Give it a number with --recode COLUMN OLD NEW, or read it as missing with"
    ),
    "as var_weights=": "with --var-weights",
    "as offset=": "with --offset",
    "bias_reduction=True": "--bias-reduction",
    "save with shareable=True": "fit with --shareable",
    "name their clusters with groups": "name their clusters with --cluster",
    "unless groups or cov_kwds say": "unless --groups or --cluster say",
    "Raise maxiter": "Raise --maxiter",
    "Raise n_starts": "Raise --starts",
    "Convert it with pandas.to_numeric, or read the file with read_table.": (
        "Check --text and --decimal."
    ),
}


def tell(kind: str, text: str) -> None:
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    text = re.sub(r"read_table\(\.\.\., missing=(\[.*?\])\)(?=\.)", _missing, text)
    text = re.sub(r"pass groups=('[^']*')", r"pass --groups \1", text)
    text = re.sub(r"missing=(\{.*\})(?=\.)", _missing, text)
    print(f"{kind}: {_OPTION.sub(_flag, text)}", file=sys.stderr)


def _missing(match: re.Match[str]) -> str:
    try:
        values = ast.literal_eval(match[1])
    except (SyntaxError, ValueError):
        return "--missing VALUE"
    if isinstance(values, list):
        words = [shlex.quote(str(value)) for value in values]
        return " ".join(f"--missing{'=' if w.startswith('-') else ' '}{w}" for w in words)
    pairs = [(column, str(value)) for column, found in values.items() for value in found]
    return " ".join(shlex.join(["--missing-in", *pair]) for pair in pairs)


def _flag(match: re.Match[str]) -> str:
    return f"--{match[1] or match[3]} {match[2] or match[4] or ''}".rstrip()
