"""Everything that relies on formulaic: its grammar, transforms, contrasts and rule for rank."""

import functools
import math
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS as _FORMULAIC_TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts
from formulaic.transforms.hashed import hashed
from scipy import special

from tensorglm._arrays.volume import volume
from tensorglm._design.expressions import QUOTED, Expression
from tensorglm._design.splines import ns, s
from tensorglm._types import Array
from tensorglm.errors import FormulaError

MAX_FORMULA_LENGTH = 100_000
MAX_TERMS = 20_000
MAX_INTERACTION = 8

# Factors are known by their positions in a model's list of them.
Term = tuple[int, ...]
# The factors of one group of columns, each with whether it gives up a column to the intercept.
Product = tuple[tuple[int, bool], ...]

# formulaic counts brackets inside quotes too, so a level such as "(0, 5]" has to be disguised.
_HIDE_BRACKETS = {ord(bracket): 0xF8F0 + i for i, bracket in enumerate("()[]{}")}
_SHOW_BRACKETS = {hidden: shown for shown, hidden in _HIDE_BRACKETS.items()}
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)


@dataclass
class Categories:
    """What ``C(...)`` returns: values that are categories whatever their type."""

    data: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = field(default=None, kw_only=True)
    spans_intercept: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        self.levels = None if self.levels is None else list(self.levels)


def _hashed(data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False) -> Any:
    """formulaic's buckets, in which 7 and 7.0 are one value."""
    texts = [int(v) if isinstance(v, float) and v.is_integer() else v for v in data.tolist()]
    buckets = hashed(list(map(str, texts)), levels).__wrapped__
    return Categories(buckets, contrasts, spans_intercept=spans_intercept)


_BORROWED = (
    "I bs cc center contr cr cs exp exp2 lag log log10 log2 np poly scale standardize "
    "Diff Helmert Poly Sum Treatment"
)
TRANSFORMS: dict[str, Any] = {
    **{name: _FORMULAIC_TRANSFORMS[name] for name in _BORROWED.split()},
    "C": Categories,
    "abs": abs,
    # formulaic 1.2 has x ** 10 under this name.
    "exp10": special.exp10,
    "hashed": _hashed,
    "ns": ns,
    "s": s,
    "sqrt": np.sqrt,
    "volume": volume,
}


class Bar(NamedTuple):
    """A term such as ``(1 + time || site/subject)``: its effects, and each of its groupings."""

    text: str
    effects: list[list[Expression]]
    groups: list[list[Expression]]
    independent: bool


class Parsed(NamedTuple):
    """The response's factors, each term's, and the random terms. The intercept has no factors."""

    response: list[Expression]
    terms: list[list[Expression]]
    bars: list[Bar]


@dataclass(frozen=True)
class Piece:
    """A token of a formula: where it stands, and its factor unless it is an operator or number."""

    text: str
    start: int
    stop: int
    factor: Expression | None


@functools.lru_cache(maxsize=256)
def pieces(formula: str) -> tuple[Piece, ...]:
    """Split a formula, without running or expanding any of it."""
    if len(formula) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, and the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Pass so many covariates as a matrix."
        )
    try:
        masked = QUOTED.sub(lambda quoted: quoted[0].translate(_HIDE_BRACKETS), formula)
        return tuple(_piece(token) for token in tokenize(masked))
    except (FormulaicError, RecursionError) as error:
        raise _unreadable(formula, error) from None


def _piece(token: Token) -> Piece:
    text, factor = token.token.translate(_SHOW_BRACKETS), None
    if token.kind is Token.Kind.PYTHON:
        factor = Expression.read(text)
    elif token.kind is Token.Kind.NAME:
        factor = Expression(text, bare=True)
    elif token.kind is Token.Kind.OPERATOR and text == "in":
        text = "%in%"
    return Piece(text, token.source_start or 0, (token.source_end or 0) + 1, factor)


def factors(formula: str) -> list[Expression]:
    """Every factor that is written in a formula, in order."""
    if not isinstance(formula, str):
        raise FormulaError(
            f'A formula is text, such as "y ~ age + tucker(img, ranks=2)", not a '
            f"{type(formula).__name__}."
        )
    return list(dict.fromkeys(piece.factor for piece in pieces(formula) if piece.factor))


@functools.lru_cache(maxsize=256)
def parse(formula: str, others: tuple[str, ...]) -> Parsed:
    """Expand a formula, with `others` as the columns that a dot stands for."""
    # formulaic sees only stand-ins: it garbles backticks, and runs some calls while parsing.
    dotted = [Expression(name, bare=True) for name in others]
    aliases = {factor: f"v{i}" for i, factor in enumerate({*factors(formula), *dotted})}
    dot = f"({' + '.join(aliases[factor] for factor in dotted) or '1 - 1'})"
    words = [
        aliases[piece.factor] if piece.factor else dot if piece.text == "." else piece.text
        for piece in pieces(formula)
    ]
    bars = _take_bars(formula, words)
    text = " ".join(words)
    sides = _expand(formula, text)
    if not len(getattr(sides, "lhs", ())):
        raise FormulaError(f'The formula {formula!r} has no response. Write it as "y ~ ...".')
    originals = {alias: factor for factor, alias in aliases.items()}

    def restore(side: Any) -> Iterator[list[Expression]]:
        for term in side:
            names = [factor.expr for factor in term.factors if factor.expr != "1"]
            if nested := [bars[name][0] for name in names if name in bars]:
                raise FormulaError(
                    f"The random term {nested[0]} must stand by itself on the right side, joined "
                    "to the others with '+'."
                )
            if not all(name in originals for name in names):
                raise FormulaError(
                    f"The formula {formula!r} multiplies a term by a number. Write arithmetic "
                    "inside I(...), as in I(2 * age)."
                )
            if len(names) > MAX_INTERACTION:
                raise FormulaError(
                    f"The formula has an interaction of {len(names)} variables, and the limit "
                    f"is {MAX_INTERACTION}. Leave out the highest interactions."
                )
            yield [originals[name] for name in names]

    response = list(restore(sides.lhs))
    left = text.partition("~")[0].split()
    if any(len(term) != 1 for term in response) or {"-", "*", "/", "**", "^"} & set(left):
        raise FormulaError(
            f"The left side of {formula!r} must be one response, or successes + failures. "
            "Write arithmetic inside I(...), as in I(after - before)."
        )
    fixed, random = [term for term in sides.rhs if str(term) not in bars], []
    for name in (str(term) for term in sides.rhs if str(term) in bars):
        written, before, bar, after = bars[name]
        effects = list(restore(_expand(formula, before))) if before else []
        groups = list(restore(_expand(formula, f"0 + {after}"))) if after else []
        if not (effects and groups and all(groups)):
            raise FormulaError(
                f"The random term {written} needs effects before the bar and groups after it, as "
                "in (1 | site) or (1 + time || subject)."
            )
        random.append(Bar(written, effects, groups, bar == "||"))
    return Parsed([term[0] for term in response], list(restore(fixed)), random)


def _take_bars(formula: str, words: list[str]) -> dict[str, tuple[str, str, str, str]]:
    """Put a stand-in among `words` for each bracket with a bar, which formulaic does not know.

    Returns each one's text as it was written, and the words before, at and after its bar.
    """
    bars, opened, tokens = {}, [], pieces(formula)
    for end, word in enumerate(words):
        if word == "(":
            opened.append(end)
        elif word == ")" and opened:
            start = opened.pop()
            if found := re.fullmatch(r"([^|~]*)(\|\|?)([^|~]*)", " ".join(words[start + 1 : end])):
                written = formula[tokens[start].start : tokens[end].stop]
                bars[f"r{start}"] = (written, found[1].strip(), found[2], found[3].strip())
                words[start : end + 1] = [f"r{start}", *[""] * (end - start)]
    if any("|" in word for word in words):
        reason = "a random term has brackets round it and one bar, as in (1 | site)"
        raise _unreadable(formula, ValueError(reason))
    return bars


def _expand(formula: str, text: str) -> Any:
    try:
        if _count_terms(_PARSER.get_ast(text)) > MAX_TERMS:
            raise ValueError(f"it expands to more than {MAX_TERMS:,} terms")
        return Formula(text, _parser=_PARSER)
    except (FormulaicError, RecursionError, SyntaxError, TypeError, ValueError) as error:
        raise _unreadable(formula, error) from None


def _count_terms(node: Any) -> float:
    """A bound on the work of expanding a formula, which can be exponential in its length."""
    total, pending = 0.0, [node]
    while pending:
        node = pending.pop()
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        if symbol is None:
            total += 1
        elif symbol in ("**", "^"):
            if not str(node.args[1]).isdigit() or not 0 < int(str(node.args[1])) <= 64:
                raise ValueError("a power of terms must be a small positive integer")
            total += min(_count_terms(node.args[0]), MAX_TERMS + 1) ** int(str(node.args[1]))
        elif symbol == ":":
            total += math.prod(map(_count_terms, node.args))
        elif symbol == "*":
            total += math.prod(_count_terms(side) + 1 for side in node.args) - 1
        else:
            pending.extend(node.args)
    return total


def _unreadable(formula: str, error: Exception) -> FormulaError:
    reason = str(error).partition("\n")[0].rstrip(".")
    if "operator between" in reason:
        reason = "an operator is missing between two terms"
    return FormulaError(
        f'Cannot read the formula {formula[:300]!r}: {reason}. A formula looks like "y ~ age + '
        'tucker(img, ranks=2)", with backticks round names that have spaces or signs in them.'
    )


@functools.lru_cache(maxsize=256)
def full_rank_products(
    terms: tuple[Term, ...], spanning: frozenset[int]
) -> tuple[tuple[Product, ...], ...]:
    """Code each term so that none repeats an earlier one.

    `spanning` holds the factors whose columns sum to a constant. The answer depends on nothing
    else, so formulaic works it out once, on two made-up rows.
    """
    used = {factor for term in terms for factor in term}
    if spanning.isdisjoint(used):
        return tuple((tuple((factor, False) for factor in term),) for term in terms)
    levels = pd.Categorical([0, 1])
    rows = pd.DataFrame({f"v{i}": levels if i in spanning else [0.0, 1.0] for i in used})
    written = [":".join(f"v{i}" for i in term) or "1" for term in terms]
    formula: Any = Formula(written, _ordering="none")
    return tuple(
        tuple(
            tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
            for scoped in term.scoped_terms
        )
        for term in formula.get_model_matrix(rows, output="numpy").model_spec.structure
    )


def contrast_columns(
    contrasts: Any, levels: list[Hashable], *, reduced: bool
) -> tuple[list[str], Array]:
    """The suffixes of a categorical factor's columns, and their values at each level."""
    if contrasts is None or len(levels) == 1:
        first, mark = (1, "T.") if reduced else (0, "")
        return [f"[{mark}{level}]" for level in levels[first:]], np.eye(len(levels))[:, first:]
    if callable(contrasts):
        contrasts = contrasts()
    elif not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    names = [pattern.format(name="", field=field) for field in matrix.columns]
    return names, matrix.to_numpy(dtype=float)


def unwrap(value: Any) -> tuple[Any, list[str] | None, bool]:
    """A transform's values, its columns' names, and whether those columns sum to a constant."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    names = getattr(metadata, "column_names", None)
    if metadata is not None:
        value = value.__wrapped__
    if isinstance(value, dict):
        names = [key for key in value if not str(key).startswith("__")]
        value = np.column_stack([value[key] for key in names])
    spans = bool(getattr(metadata, "spans_intercept", False))
    return value, [str(name) for name in names] if names else None, spans
