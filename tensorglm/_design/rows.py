"""A study's inputs on all of its rows, and the one mask that says which rows are used."""

from dataclasses import dataclass, field, replace

import numpy as np

from tensorglm._arrays.recognition import Source
from tensorglm._tables.columns import Column, name_rows
from tensorglm._tables.data import Data
from tensorglm._types import Array
from tensorglm.errors import InputError

OFFSETS = ("offset", "exposure")
WEIGHTS = ("freq_weights", "var_weights")


@dataclass(frozen=True)
class Kept:
    """The positions of the rows in use, and how many were dropped for each cause."""

    rows: Array
    dropped: dict[str, int]

    def drop(self, bad: Array, cause: str) -> "Kept":
        """Drop some of the rows that are still in use."""
        if not bad.any():
            return self
        count = self.dropped.get(cause, 0) + int(bad.sum())
        return Kept(self.rows[~bad], {**self.dropped, cause: count})


@dataclass(frozen=True)
class Inputs:
    """Everything that has one value per subject.

    `arguments` holds the offsets and weights that were given, by role. `withdrawn` holds rows
    that were found to be incomplete later, each set with its cause.
    """

    data: Data
    variables: dict[str, Column]
    sources: dict[str, Source]
    arguments: dict[str, Column]
    outside: Array | None = None
    missing: str = "drop"
    withdrawn: list[tuple[str, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.missing not in ("drop", "raise"):
            raise InputError(f'missing={self.missing!r} is not known. Use "drop" or "raise".')

    def withdraw(self, rows: Array, cause: str) -> "Inputs":
        bad = np.zeros(len(self.data.index), dtype=bool)
        bad[rows] = True
        return replace(self, withdrawn=[*self.withdrawn, (cause, bad)])

    def keep(self) -> Kept:
        """Apply the subset, then drop incomplete rows, then those with no weight."""
        index = self.data.index
        kept = Kept(np.arange(len(index)), {})
        if self.outside is not None:
            kept = kept.drop(self.outside, "subset")
        causes = [(f"missing {name}", column.missing) for name, column in self.variables.items()]
        causes += [(f"missing {name}", source.missing) for name, source in self.sources.items()]
        causes += [(f"missing {given.name}", given.missing) for given in self.arguments.values()]
        for cause, flags in causes + self.withdrawn:
            bad = flags[kept.rows]
            if self.missing == "raise" and bad.any():
                raise InputError(
                    f"The data is incomplete: {cause} in {name_rows(bad, index[kept.rows])}. Fill "
                    'in the values, or use missing="drop" to leave such rows out.'
                )
            kept = kept.drop(bad, cause)
        for role in WEIGHTS:
            if role in self.arguments:
                kept = kept.drop(self.weights(role, kept.rows) == 0, f"zero {role}")
        return kept

    def variables_at(self, rows: Array) -> dict[str, Column]:
        return {name: column.take(rows) for name, column in self.variables.items()}

    def weights(self, role: str, rows: Array) -> Array:
        if role not in self.arguments:
            return np.ones(len(rows))
        column, index = self.arguments[role].take(rows), self.data.index[rows]
        weights = column.numbers(index)
        column.refuse(weights < 0, index, f"Weights ({role}) cannot be negative: correct it.")
        return weights

    def offset(self, rows: Array) -> Array:
        """The offset plus the logarithm of the exposure."""
        total = np.zeros(len(rows))
        if "offset" in self.arguments:
            total += self.arguments["offset"].take(rows).numbers(self.data.index[rows])
        if "exposure" in self.arguments:
            column, index = self.arguments["exposure"].take(rows), self.data.index[rows]
            exposure = column.numbers(index)
            rule = "An exposure must be positive: correct it, or leave such rows out."
            column.refuse(exposure <= 0, index, rule)
            total += np.log(exposure)
        return total
