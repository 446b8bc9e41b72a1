"""One variable of a study, in one form whichever library it came from."""

import decimal
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._types import Array
from tensorglm.errors import InputError

# Up to this many numerals written as text are taken for codes, such as those of sites.
_FEW_CODES = 10
_NUMERAL = re.compile(r"\s*[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*")
_DAY, _MONTH = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])"
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DATES = (
    rf"\d{{4}}([-/.]){_MONTH}\2{_DAY}",
    rf"{_DAY}[-/]{_DAY}[-/](\d\d){{1,2}}",
    # Versions of software, such as 6.0.10, are written with points too.
    rf"{_DAY}\. ?{_DAY}\. ?\d{{4}}|[0-3]\d\.[01]\d\.\d\d",
    r"(19|20)\d\d-(0[1-9]|1[0-2])",
    rf"({_DAY}\.?[ -]?)?{_MONTH_NAME}[ ,-]*({_DAY},? )?(\d\d){{1,2}}",
)
# Titres and other ratios, such as 1:40, are no durations.
_DURATION = r"-?(\d+ days?,? \+?)?(\d+:\d\d:\d\d([.,]\d+)?|(?!1:)\d+:\d\d)"
_DATE = re.compile(rf"({'|'.join(_DATES)})([ T]{_TIME})?|{_DURATION}", re.IGNORECASE)


class StrayTextError(InputError):
    """A column of numbers holds some text: `values`, in the column named `column`."""

    def __init__(self, column: str, values: list[str], where: str) -> None:
        super().__init__(column, values, where)
        self.column, self.values, self.where = column, values, where

    def __str__(self) -> str:
        return (
            f"Column {self.column!r} holds numbers, but also the text {listing(self.values)}, in "
            f"{self.where}. Correct it, or read it as missing with read_table(..., missing="
            f"{self.values[:5]!r}). If the values are categories, write C({quote(self.column)})."
        )


@dataclass(frozen=True)
class Column:
    """Booleans, int64, float64 or objects, of shape (n,) or (n, k), and the rows that lack them.

    `order` holds declared categories, and `fields` the names of a matrix's columns. `index` labels
    the rows in messages.
    """

    name: str
    values: Array
    missing: Array
    order: list[Any] | None = None
    fields: list[str] | None = None
    index: Any = None
    #: The declared categories run from low to high.
    ordered: bool = False
    #: The column before rows were left out: text in one of those still made all of it text.
    whole: "Column | None" = None

    @property
    def is_categorical(self) -> bool:
        return self.order is not None or self.values.dtype == object

    @property
    def kind(self) -> list[Any] | str:
        """The declared categories, or else "text" or "numbers"."""
        return self.order or ("text" if self.is_categorical else "numbers")

    def recast(self, kind: list[Any] | str) -> "Column":
        """New values as the `kind` that the fit saw, so that comparisons mean the same."""
        if not isinstance(kind, str):
            codes = self.known_codes(kind, "The model was fitted with the levels {}: recode it.")
            return replace(self, values=np.array(kind, dtype=object)[codes], order=kind)
        column = self if self.order is None else as_column(self.values, self.name, self.index)
        if kind == "numbers" and column.is_categorical:
            column.numbers()
        elif kind == "text" and not column.is_categorical:
            rule = "It held text when the model was fitted: give the same levels, as text."
            column.refuse(~column.missing, rule)
        return column

    def take(self, rows: Array) -> "Column":
        values, missing, index = self.values[rows], self.missing[rows], self.index[rows]
        return replace(self, values=values, missing=missing, index=index, whole=self.whole or self)

    def for_transforms(self) -> Any:
        """A copy, in the form that code in a formula expects."""
        if self.values.ndim > 1:
            return self.values.copy()
        if self.order is not None:
            return pd.Series(pd.Categorical(self.values, self.order, ordered=True), name=self.name)
        return pd.Series(self.values, name=self.name, copy=True)

    def levels(self) -> list[Any]:
        """The values that occur, in their declared order or else sorted."""
        seen = set(self.values.tolist())
        if self.order is not None:
            return [level for level in self.order if level in seen]
        return sorted(seen, key=lambda level: (isinstance(level, str), level))

    def codes(self, levels: Sequence[Any]) -> Array:
        """Each row's position in `levels`, or -1."""
        position = {level: i for i, level in enumerate(levels)}
        return np.array([position.get(value, -1) for value in self.values.tolist()], dtype=int)

    def known_codes(self, levels: Sequence[Any], rule: str) -> Array:
        """Each row's position in `levels`. Any other value breaks `rule`, which lists them."""
        codes = self.codes(levels)
        self.refuse(codes < 0, rule.format(listing(levels)))
        return codes

    def numbers(self) -> Array:
        """The values as finite floats."""
        self.refuse_text("It must hold numbers, not text: convert or recode it.")
        values = self.values.astype(float)
        self.refuse(~np.isfinite(values), "Values must be finite: correct it, or make it missing.")
        return values

    def nonnegative(self, rule: str) -> Array:
        values = self.numbers()
        self.refuse(values < 0, rule)
        return values

    def refuse(self, bad: Array, rule: str) -> None:
        """Raise an error that names the first bad value and its row, if there is one."""
        if bad.any():
            value = plain(self.values[tuple(np.argwhere(bad)[0])])
            raise InputError(f"{self.name!r} is {value!r} in {name_rows(bad, self.index)}. {rule}")

    def refuse_text(self, rule: str) -> None:
        if self.values.dtype == object:
            self.refuse_stray_text()
            self.refuse(np.array([isinstance(value, str) for value in self.values]), rule)

    def refuse_stray_text(self) -> None:
        """Refuse text that is mostly numbers or dates, which would become many categories."""
        if self.values.dtype != object or self.values.ndim > 1:
            return
        levels = self.levels()
        dates = [level for level in levels if isinstance(level, str) and _DATE.fullmatch(level)]
        if self.order is None and 2 * len(dates) > len(levels):
            raise _dates_error(self.name, f", such as {dates[0]!r}", f"write C({quote(self.name)})")
        stray = _not_numerals(levels)
        n_numerals = len(levels) - len(stray)
        many = n_numerals > max(_FEW_CODES, len(stray))
        if not n_numerals or (self.order is not None and not (many and stray)):
            return
        bad = self.codes(stray) >= 0
        if stray and (many or bad.mean() <= 0.5):
            raise StrayTextError(self.name, stray, name_rows(bad, self.index))
        if not stray and (many or any(re.search(r"[.,]\d*[1-9]", str(v)) for v in levels)):
            if self.whole and (stray := _not_numerals(self.whole.values[~self.whole.missing])):
                raise StrayTextError(self.name, stray, "rows that are left out for other reasons")
            raise InputError(
                f"Column {self.name!r} holds numbers stored as text, such as {listing(levels, 3)}. "
                "Convert it with pandas.to_numeric, or read the file with read_table. If the "
                f"values are categories, write C({quote(self.name)})."
            )


def _not_numerals(values: Any) -> list[str]:
    return [v for v in dict.fromkeys(values) if isinstance(v, str) and not _NUMERAL.fullmatch(v)]


def as_column(values: Any, name: str, index: pd.Index | None = None) -> Column:
    """Read a pandas or polars column, an array or a list. The result shares no memory with it."""
    if isinstance(values, pd.DataFrame) or (is_polars(values) and hasattr(values, "columns")):
        columns = values.to_dict() if is_polars(values) else dict(values.items())
        parts = [as_column(part, str(key)) for key, part in columns.items()]
        if not parts or any(part.is_categorical for part in parts):
            raise InputError(
                f"{name!r} is a table that does not hold only numbers. Name its columns."
            )
        values = np.column_stack([part.values for part in parts]).astype(float)
        missing = np.any([part.missing for part in parts], axis=0)
        return Column(name, values, missing, fields=[part.name for part in parts], index=index)
    if is_polars(values):
        if type(values.dtype).__name__ == "Enum":
            levels = values.dtype.categories.to_list()
            values = pd.Categorical(values.to_list(), levels, ordered=True)
        elif values.dtype.is_float() or (values.dtype.is_integer() and not values.null_count()):
            values = values.to_numpy()
        else:
            values = values.to_list()
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        order = [plain(level) for level in dtype.categories]
        codes = pd.Categorical(values).codes
        values = np.array([*order, None], dtype=object)[codes]
        return Column(name, values, codes < 0, order, index=index, ordered=bool(dtype.ordered))
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    # Through objects, because numpy would turn ["a", nan] into the text "nan".
    native = isinstance(dtype, np.dtype) and not isinstance(values, list)
    array = np.asarray(values) if native else np.array(values, dtype=object)
    if array.ndim not in (1, 2):
        raise _not_a_column(name, f"has shape {array.shape}")
    if array.dtype.kind in "OUST":
        return Column(name, *_from_objects(array.astype(object), name), index=index)
    if array.dtype.kind in "mM":
        raise _dates_error(name)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name!r} has the type {array.dtype}. Convert it to real numbers.")
    array = array.astype({"b": bool, "f": float}.get(array.dtype.kind, np.int64))
    return Column(name, array, _any_in_row(np.isnan(array)), index=index)


def _from_objects(array: Array, name: str) -> tuple[Array, Array]:
    absent = pd.isna(array)
    present = array[~absent]
    types = set(map(type, present))
    if any(hasattr(kind, "__len__") and not issubclass(kind, str | bytes) for kind in types):
        raise _not_a_column(name, "holds arrays")
    dtype: Any = object
    if all(issubclass(kind, bool | np.bool_) for kind in types):
        dtype = bool
    elif all(issubclass(kind, numbers.Integral) for kind in types):
        dtype = np.int64 if max(map(abs, present)) < 2**63 else float
    elif all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in types):
        dtype = float
    elif any(hasattr(kind, "isoformat") or hasattr(kind, "total_seconds") for kind in types):
        raise _dates_error(name)
    elif types != {str}:
        present = np.array([plain(value) for value in present], dtype=object)
    values = np.zeros(array.shape, dtype=dtype)
    values[~absent] = present
    if dtype is object:
        absent |= values == ""
    return values, _any_in_row(absent)


def _dates_error(
    name: str, example: str = "", otherwise: str = 'use .astype("category")'
) -> InputError:
    return InputError(
        f"{name!r} holds dates or times{example}, and a model needs numbers. Use the days since a "
        f"start, as in (pandas.to_datetime(table[{name!r}]) - start).dt.days, or for durations "
        f"pandas.to_timedelta(table[{name!r}]).dt.total_seconds(). To make each one a category, "
        f"{otherwise}."
    )


def _not_a_column(name: str, fault: str) -> InputError:
    return InputError(
        f"{name!r} {fault}, where one value per subject is needed. An array enters a model as "
        f"a tensor term, such as tucker({quote(name)}, ranks=2)."
    )


def _any_in_row(flags: Array) -> Array:
    return flags if flags.ndim == 1 else np.asarray(flags.any(axis=1))


def is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def plain(value: Any) -> Any:
    """A level as a Python number or text, which is how it is compared and saved."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if type(value) in (bool, int, float, str) else str(value)


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() else f"`{name}`"


def listing(values: Sequence[Any], limit: int = 8) -> str:
    shown = ", ".join(repr(value) for value in values[:limit])
    return shown + (f" and {len(values) - limit:,} more" if len(values) > limit else "")


def name_rows(bad: Array, index: pd.Index) -> str:
    """Words for the first flagged row, and for how many others there are."""
    rows = np.flatnonzero(_any_in_row(bad))
    others = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
    return f"row {plain(index[rows[0]])!r}{others}"
