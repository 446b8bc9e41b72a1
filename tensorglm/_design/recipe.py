"""What a fitted model remembers of its formula, so that new data gets the training coding."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._arrays.prepare import conform
from tensorglm._design.classes import by_class
from tensorglm._design.coding import Coding, TensorCoding, as_named_data, product_columns
from tensorglm._design.design import Design, DesignTerm, Grouping, RandomCoding
from tensorglm._design.expressions import Expression
from tensorglm._design.factors import LearnedFactor, Value
from tensorglm._design.grammar import Product
from tensorglm._design.response import Response, ResponseValues
from tensorglm._design.rows import OFFSETS, WEIGHTS, Rows
from tensorglm._design.terms import TensorTerm
from tensorglm._tables.data import Data
from tensorglm.errors import DataWarning, FormulaError, InputError, _warn


@dataclass(frozen=True, eq=False)
class Recipe:
    """Turns data into a `Design` with the training coding.

    It holds no subject's data but the levels of the groups in `random`.

    `arguments` maps each offset or weight that the model has to the column it was named by, or
    to None if it was an array. `exog_labelled` says that an array model's covariates had names.
    """

    formula: str | None
    response: Response
    codings: list[Coding]
    covariates: dict[str, tuple[Product, ...]]
    tensors: list[TensorCoding]
    arguments: dict[str, str | None]
    exog_labelled: bool = False
    random: Sequence[RandomCoding] = ()
    strata: Grouping | None = None

    @property
    def predictors(self) -> list[LearnedFactor]:
        """Everything on the right side that is computed from columns."""
        groupings = [each.grouping for each in self.random] + [self.strata or Grouping("")]
        grouped = [transform for grouping in groupings for transform in grouping.transforms]
        return [coding.transform for coding in self.codings] + grouped

    def build(
        self,
        data: Any,
        *,
        tensors: Mapping[str, Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
        response: bool = False,
        geometries: Mapping[str, Any] | None = None,
        read: bool = True,
        **weights: Any,
    ) -> Design:
        """Code new data, dropping incomplete rows. `tensors` supplements `data`.

        With the terms' `geometries`, a volume shares its reading with them. Without `read`, no
        array is read for a covariate, which gets a stand-in.
        """
        given = {"offset": offset, "exposure": exposure, **weights}
        if tensors is not None and not isinstance(tensors, Mapping):
            raise InputError('tensors must be a dict from names to arrays, such as {"img": X}.')
        if self.formula is None:
            data, more = as_named_data(
                data,
                list(self.covariates),
                [tensor.name for tensor in self.tensors],
                self.response.name if response else None,
                labelled=self.exog_labelled,
            )
            given = {**more, **{role: v for role, v in given.items() if v is not None}}
        table = Data(data, tensors)
        if read and not response:
            self._warn_of_forgotten_groups(table)
        transforms = [*(self.response.transforms if response else ()), *self.predictors]
        names = dict.fromkeys(name for each in transforms for name in each.factor.columns)
        variables = {name: _require(table, name) for name in names}
        arrays = {tensor.key: self._find_array(tensor, table) for tensor in self.tensors}
        arrays |= {name: _require(table, name) for t in transforms for name in t.factor.arrays}
        table.settle(
            [*variables.values(), *(x for x in arrays.values() if isinstance(x, pd.Series))]
        )
        sources = {key: table.source(x, key) for key, x in arrays.items()}
        for name, geometry in (geometries or {}).items():
            for tensor in self.tensors:
                if f":{name}".endswith(f":{tensor.name}"):
                    sources[tensor.key].expect(conform, geometry)
        table.settle([*given.values(), *(() if names else (table[n] for n in table.names)), [0]])
        roles = OFFSETS + (WEIGHTS if response else ())
        arguments = {role: self._find_argument(role, given.get(role), table) for role in roles}
        rows = Rows.read(table, variables, sources, arguments)
        lags = [lag for each in transforms for lag in each.factor.lags]
        return self._apply(rows.with_lags(lags), response=response, read=read)

    def _warn_of_forgotten_groups(self, table: Data) -> None:
        """Whoever gives the groups may expect the predictions that the fit made of them."""
        forgotten = {each.grouping.name for each in self.random if not each.grouping.transforms}
        for name in sorted(forgotten):
            if any(column in table for column in re.findall(r"[\w.]+", name) + name.split(":")):
                _warn(
                    f"This model was saved without its random effects, so {name!r} is not used, "
                    "and every row is predicted as from a new group. To predict for groups that "
                    "the fit saw, save it with random_effects=True.",
                    DataWarning,
                )

    def _find_array(self, tensor: TensorCoding, table: Data) -> Any:
        array = tensor.array
        needed = array.variables if array else ()
        if array is not None and all(name in table for name in needed):
            try:
                return array.run({name: table[name] for name in needed}, {})
            except (IndexError, KeyError, TypeError, ValueError, ArithmeticError) as error:
                raise FormulaError(f"Cannot compute {tensor.key}: {error}") from error
        # A term may be named after the variable that its array is computed from.
        aliases = [tensor.key]
        if array is not None or tensor.name not in Expression.read(tensor.key).names:
            aliases += [tensor.name] if tensor.name not in needed else []
        for alias in aliases:
            if alias in table:
                return table[alias]
        wanted = next((name for name in needed if name not in table), aliases[-1])
        raise InputError(
            f"The new data has no {wanted!r}, which the term {tensor.name!r} needs. Add the new "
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

    def _apply(self, rows: Rows, *, response: bool, read: bool = True) -> Design:
        apply = functools.partial(self._apply, response=response, read=read)
        outcome = ResponseValues(np.full(len(rows), np.nan))
        if response and len(rows):
            outcome = self.response.read([t.apply(rows) for t in self.response.transforms])
        if outcome.trials is not None and not outcome.trials.all():
            return apply(rows.drop(outcome.trials == 0, "zero trials"))
        values = [
            each.transform.apply(rows)
            if read or not each.transform.factor.arrays
            else each.stand_in(len(rows))
            for each in (self.codings if len(rows) else ())
        ]
        return self.assemble(rows, outcome, values, [None] * len(self.tensors), apply)

    def assemble(
        self,
        rows: Rows,
        outcome: ResponseValues,
        values: Sequence[Value],
        specs: Sequence[TensorTerm | None],
        rebuild: Callable[[Rows], Design],
    ) -> Design:
        """Put evaluated factors together; `specs` has one entry for each of `tensors`."""
        n, full_index = len(rows), rows.data.index
        names: list[str] = []
        positions, parts, terms = {}, [np.zeros((n, 0))], []
        for label, products in self.covariates.items():
            new, columns = product_columns(products, self.codings, values, n)
            if new:
                positions[label] = list(range(len(names), len(names) + len(new)))
                names += [name or "Intercept" for name in new]
                parts.append(columns)
        whole = n == len(full_index)
        sources = {key: s if whole else s.take(rows.positions) for key, s in rows.sources.items()}
        for tensor, spec in zip(self.tensors, specs, strict=True):
            prefixes, columns = product_columns(tensor.products, self.codings, values, n)
            for prefix, column in zip(prefixes, columns.T.copy(), strict=True):
                name = f"{prefix}:{tensor.name}" if prefix else tensor.name
                terms.append(
                    DesignTerm(name, spec, sources[tensor.key], column if prefix else None)
                )
        random = []
        for each in self.random:
            slopes = product_columns(each.products, self.codings, values, n)
            random += each.effects(*slopes, each.grouping.codes(rows))
        kind, levels = self.response.kind, self.response.levels
        design = Design(
            **outcome._asdict(),
            levels=levels if kind in ("ordinal", "multinomial") else None,
            strata=self.strata.codes(rows) if self.strata else None,
            random=random,
            endog_name=self.response.name,
            event=str(levels[1]) if levels and kind == "binomial" else None,
            exog=np.hstack(parts),
            exog_names=names,
            exog_terms=positions,
            terms=terms,
            offset=rows.offset(),
            freq_weights=rows.weights("freq_weights"),
            var_weights=rows.weights("var_weights"),
            index=rows.index,
            rows=rows.positions,
            n_total=len(full_index),
            full_index=full_index,
            dropped=rows.dropped,
            formula=self.formula,
            recipe=self,
            _rows=rows,
            _rebuild=rebuild,
        )
        return by_class(design) if kind == "multinomial" else design


def _require(table: Data, name: str) -> Any:
    if name not in table:
        raise InputError(
            f"The new data has no column {name!r}, which the model needs for every row. "
            f"{table.suggest(name)}"
        )
    return table[name]
