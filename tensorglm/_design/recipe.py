"""What a fitted model remembers of its formula, so that new data gets the training coding."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design import matrices
from tensorglm._design.coding import Coding, product_columns, product_names
from tensorglm._design.design import Design, DesignTerm
from tensorglm._design.expressions import Expression
from tensorglm._design.factors import Factor, Value
from tensorglm._design.grammar import Product
from tensorglm._design.response import Response
from tensorglm._design.rows import OFFSETS, WEIGHTS, Inputs, Kept
from tensorglm._design.terms import TensorTerm
from tensorglm._tables.data import Data
from tensorglm._types import Array
from tensorglm.errors import DataWarning, FormulaError, InputError, _warn


@dataclass(frozen=True)
class TensorBlock:
    """A tensor term, which has one coefficient array per column of `products`.

    `array` says how its array is computed from new data; if None it must be given under `name`.
    `key` tells arrays apart, so that terms on the same array share one source.
    """

    name: str
    key: str
    array: Factor | None
    products: tuple[Product, ...]


@dataclass(frozen=True, eq=False)
class Recipe:
    """Turns data into a `Design` with the training coding. It holds no subject's data.

    `arguments` maps each offset or weight that the model has to the column it was named by, or
    to None if it was an array. `exog_labelled` says that an array model's covariates had names.
    """

    formula: str | None
    response: Response
    codings: dict[Expression, Coding]
    covariates: dict[str, tuple[Product, ...]]
    tensors: list[TensorBlock]
    arguments: dict[str, str | None]
    exog_labelled: bool = False

    def build(
        self,
        data: Any,
        *,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
        response: bool = False,
        **weights: Any,
    ) -> Design:
        """Code new data, dropping incomplete rows. `tensors` supplements `data`."""
        given = {"offset": offset, "exposure": exposure, **weights}
        if tensors is not None and not isinstance(tensors, Mapping):
            raise InputError('tensors must be a dict from names to arrays, such as {"img": X}.')
        if self.formula is None:
            data, more = matrices.as_named_data(
                data,
                list(self.covariates),
                [block.name for block in self.tensors],
                self.response.name if response else None,
                labelled=self.exog_labelled,
            )
            given = {**more, **{role: v for role, v in given.items() if v is not None}}
        table = Data(data, tensors)
        transforms = [*(self.response.transforms if response else ())]
        transforms += [coding.transform for coding in self.codings.values()]
        names = dict.fromkeys(name for each in transforms for name in each.factor.variables)
        raw = {name: _require(table, name) for name in names}
        arrays = {block.key: self._find_array(block, table) for block in self.tensors}
        table.settle([*raw.values(), *(x for x in arrays.values() if isinstance(x, pd.Series))])
        sources = {key: table.source(x, key) for key, x in arrays.items()}
        table.settle([*given.values(), *(() if names else (table[n] for n in table.names)), [0]])
        variables = {name: table.column(values, name) for name, values in raw.items()}
        arguments = {
            role: table.argument(value, role)
            for role in OFFSETS + (WEIGHTS if response else ())
            if (value := self._find_argument(role, given.get(role), table)) is not None
        }
        return self._apply(Inputs(table, variables, sources, arguments), response=response)

    def _find_array(self, block: TensorBlock, table: Data) -> Any:
        array = block.array
        needed = array.variables if array else ()
        if array is not None and all(name in table for name in needed):
            try:
                return array.run({name: table[name] for name in needed}, {})
            except (IndexError, KeyError, TypeError, ValueError, ArithmeticError) as error:
                raise FormulaError(f"Cannot compute {block.key}: {error}") from error
        # A term may be named after the variable that its array is computed from.
        aliases = [block.key]
        if array is not None or block.name not in Expression.read(block.key).names:
            aliases += [block.name] if block.name not in needed else []
        for alias in aliases:
            if alias in table:
                return table[alias]
        wanted = next((name for name in needed if name not in table), aliases[-1])
        raise InputError(
            f"The new data has no {wanted!r}, which the term {block.name!r} needs. Add the new "
            f"subjects' arrays to it under that name, as a column or an entry of a dict."
        )

    def _find_argument(self, role: str, given: Any, table: Data) -> Any:
        if given is not None or role not in self.arguments:
            return given
        if (name := self.arguments[role]) is not None:
            _require(table, name)
            return name
        if role in OFFSETS:
            raise InputError(
                f"The model was fitted with an {role} given as an array, so the new rows need "
                f"theirs. Pass {role}=, or fit with {role} as the name of a column."
            )
        _warn(
            f"The model was fitted with {role} given as an array, so the new rows are not "
            f"weighted. Pass {role}=, or fit with {role} as the name of a column.",
            DataWarning,
        )
        return None

    def _apply(self, inputs: Inputs, *, response: bool) -> Design:
        kept = inputs.keep()
        endog, trials = np.full(len(kept.rows), np.nan), None
        if response and len(kept.rows):
            variables, index = inputs.variables_at(kept.rows), inputs.data.index[kept.rows]
            sides = [transform.apply(variables, index) for transform in self.response.transforms]
            endog, trials = self.response.read(sides, index)
            if trials is not None:
                kept = kept.drop(trials == 0, "zero trials")
                endog, trials = endog[trials > 0], trials[trials > 0]
        variables, index = inputs.variables_at(kept.rows), inputs.data.index[kept.rows]
        values = {
            factor: coding.transform.apply(variables, index)
            for factor, coding in self.codings.items()
            if len(index)
        }
        rebuild = functools.partial(self._apply, response=response)
        return self.assemble(inputs, kept, endog, trials, values, None, rebuild)

    def assemble(
        self,
        inputs: Inputs,
        kept: Kept,
        endog: Array,
        trials: Array | None,
        values: Mapping[Expression, Value],
        specs: Sequence[TensorTerm] | None,
        rebuild: Any,
    ) -> Design:
        """Put evaluated factors together; `specs` has one entry per tensor block."""
        rows, full_index = kept.rows, inputs.data.index
        whole = len(rows) == len(full_index)
        index = full_index if whole else full_index[rows]
        names: list[str] = []
        positions, blocks = {}, [np.zeros((len(rows), 0))]
        for label, products in self.covariates.items():
            new = [name or "Intercept" for name in product_names(products, self.codings)]
            if new:
                positions[label] = list(range(len(names), len(names) + len(new)))
                names += new
                blocks.append(product_columns(products, self.codings, values, index))
        sources = {key: s if whole else s.take(rows) for key, s in inputs.sources.items()}
        terms = []
        for i, block in enumerate(self.tensors):
            multipliers = product_columns(block.products, self.codings, values, index).T
            for j, prefix in enumerate(product_names(block.products, self.codings)):
                terms.append(
                    DesignTerm(
                        f"{prefix}:{block.name}" if prefix else block.name,
                        specs[i] if specs else None,
                        sources[block.key],
                        multipliers[j].copy() if prefix else None,
                    )
                )
        return Design(
            endog=endog,
            trials=trials,
            endog_name=self.response.name,
            event=self.response.event,
            exog=np.hstack(blocks),
            exog_names=names,
            exog_terms=positions,
            terms=terms,
            offset=inputs.offset(rows),
            freq_weights=inputs.weights("freq_weights", rows),
            var_weights=inputs.weights("var_weights", rows),
            index=index,
            rows=rows,
            n_total=len(full_index),
            full_index=full_index,
            dropped=kept.dropped,
            formula=self.formula,
            recipe=self,
            _inputs=inputs,
            _rebuild=rebuild,
        )

    def to_state(self) -> dict[str, Any]:
        """The recipe as JSON values and arrays. Refuses what `from_state` would refuse."""
        from tensorglm._saving import recipe as state

        return state.write(self)

    @classmethod
    def from_state(cls, saved: Mapping[str, Any]) -> "Recipe":
        """Rebuild a recipe from a state that is not trusted. Nothing in it is run."""
        from tensorglm._saving import recipe as state

        return state.read(saved)


def _require(table: Data, name: str) -> Any:
    if name not in table:
        raise InputError(
            f"The new data has no column {name!r}, which the model needs for every row. "
            f"{table.suggest(name)}"
        )
    return table[name]
