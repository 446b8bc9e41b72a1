"""A study's inputs, and the one mask that says which of their rows are used."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.recognition import Source
from tensorglm._tables.columns import Column, name_rows
from tensorglm._tables.data import Data
from tensorglm._types import Array
from tensorglm.errors import InputError

OFFSETS = ("offset", "exposure")
WEIGHTS = ("freq_weights", "var_weights")


@dataclass(frozen=True)
class Rows:
    """Everything that has one value per subject, and the `positions` of the rows in use.

    `arguments` holds the offsets and weights that were given, by role. `dropped` counts the other
    rows by cause.
    """

    data: Data
    variables: dict[str, Column]
    sources: dict[str, Source]
    arguments: dict[str, Column]
    positions: Array
    missing: str
    dropped: dict[str, int] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        data: Data,
        variables: Mapping[str, Any],
        arrays: Mapping[str, Any],
        arguments: Mapping[str, Any],
        subset: Any = None,
        missing: str = "drop",
    ) -> "Rows":
        """Apply the subset, then drop incomplete rows, then those with no weight."""
        if missing not in ("drop", "raise"):
            raise InputError(f'missing={missing!r} is not known. Use "drop" or "raise".')
        columns = {name: data.column(values, name) for name, values in variables.items()}
        sources = {key: data.source(x, key) for key, x in arrays.items()}
        given = {role: data.argument(v, role) for role, v in arguments.items() if v is not None}
        rows = cls(data, columns, sources, given, np.arange(len(data.index)), missing)
        if subset is not None:
            rows = rows.drop(data.outside(subset), "subset")
        named: list[Any] = [
            *columns.items(),
            *sources.items(),
            *((c.name, c) for c in given.values()),
        ]
        for name, each in named:
            rows = rows.drop_missing(each.missing[rows.positions], f"missing {name}")
        for role in WEIGHTS:
            rows = rows.drop(rows.weights(role) == 0, f"zero {role}")
        return rows

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, name: str) -> Column:
        column = self.variables[name]
        return column if len(self) == len(column.values) else column.take(self.positions)

    @property
    def index(self) -> pd.Index:
        whole = len(self) == len(self.data.index)
        return self.data.index if whole else self.data.index[self.positions]

    def with_lags(self, lags: Iterable[tuple[str, int]]) -> "Rows":
        """Drop the rows whose lagged value is missing, or lies beyond an end of the table."""
        rows = self
        for name, by in lags:
            n, earlier = len(rows.data.index), rows.positions - by
            bad = (earlier < 0) | (earlier >= n) | rows.variables[name].missing[earlier % max(n, 1)]
            rows = rows.drop_missing(bad, f"missing lag({name}, {by})")
        return rows

    def lag(self, data: pd.Series, offset: int = 1) -> Any:
        """A variable's values so many rows earlier in the table, in use or not."""
        return self.variables[str(data.name)].take(self.positions - offset).for_transforms()

    def drop(self, bad: Array, cause: str) -> "Rows":
        """Drop some of the rows that are still in use."""
        if not bad.any():
            return self
        counts = {**self.dropped, cause: self.dropped.get(cause, 0) + int(bad.sum())}
        # Rows that are incomplete are listed before those with no weight, whenever they are found.
        dropped = dict(sorted(counts.items(), key=lambda item: item[0].startswith("zero ")))
        return replace(self, positions=self.positions[~bad], dropped=dropped)

    def drop_missing(self, bad: Array, cause: str) -> "Rows":
        if self.missing == "raise" and bad.any():
            raise InputError(
                f"The data is incomplete: {cause} in {name_rows(bad, self.index)}. Fill in the "
                'values, or use missing="drop" to leave such rows out.'
            )
        return self.drop(bad, cause)

    def _argument(self, role: str, default: float) -> Column:
        if role in self.arguments:
            return self.arguments[role].take(self.positions)
        return Column(role, np.full(len(self), default), np.zeros(len(self), dtype=bool))

    def weights(self, role: str) -> Array:
        rule = f"Weights ({role}) cannot be negative: correct it."
        return self._argument(role, 1).nonnegative(rule)

    def offset(self) -> Array:
        """The offset plus the logarithm of the exposure."""
        offset, exposure = self._argument("offset", 0).numbers(), self._argument("exposure", 1)
        rule = "An exposure must be positive: correct it, or leave such rows out."
        exposure.refuse(exposure.numbers() <= 0, rule)
        return offset + np.log(exposure.numbers())
