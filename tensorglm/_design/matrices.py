"""Covariates that come as a matrix instead of through a formula."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design.rows import OFFSETS, WEIGHTS
from tensorglm._tables.columns import as_column, is_polars, listing
from tensorglm.errors import InputError


def split_exog(exog: Any) -> tuple[list[str] | None, list[Any]]:
    """The names of a matrix's columns, if it has any, and the columns."""
    if exog is None:
        return None, []
    names = None
    if hasattr(exog, "__wrapped__"):
        names, exog = list(exog.model_spec.column_names), exog.__wrapped__
    elif not isinstance(exog, pd.DataFrame) and getattr(exog, "design_info", None):
        names = list(exog.design_info.column_names)
    if isinstance(exog, pd.DataFrame):
        labelled = not exog.columns.equals(pd.RangeIndex(exog.shape[1]))
        return [str(name) for name in exog] if labelled else None, [v for _, v in exog.items()]
    if is_polars(exog) and hasattr(exog, "columns"):
        return list(exog.columns), exog.get_columns()
    if isinstance(exog, pd.Series) or is_polars(exog):
        return [exog.name] if isinstance(exog.name, str) and exog.name else None, [exog]
    if hasattr(exog, "toarray"):
        exog = exog.toarray()
    matrix = exog if isinstance(exog, np.ma.MaskedArray) else np.asarray(exog)
    if matrix.ndim not in (1, 2):
        raise InputError(
            f"exog has shape {matrix.shape}. Give a matrix with one row per subject, and pass "
            "arrays of higher order as tensor terms."
        )
    return names, [matrix] if matrix.ndim == 1 else list(matrix.T)


def default_names(columns: Sequence[Any]) -> list[str]:
    """As in statsmodels: "const" for the first constant column, and x1, x2... for the rest."""
    names = [f"x{i + 1}" for i in range(len(columns))]
    for i, values in enumerate(columns):
        column = as_column(values, names[i])
        present = column.values[~column.missing]
        if len(present) and present[0] != 0 and (present == present[0]).all():
            return [*names[:i], "const", *names[i:-1]]
    return names


def as_named_data(
    data: Any,
    exog_names: list[str],
    term_names: list[str],
    endog_name: str | None,
    *,
    labelled: bool,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """New data for a model made from arrays, as variables by name and arguments by role."""
    if not isinstance(data, Mapping):
        only_array = not exog_names and len(term_names) == 1 and data is not None
        data = {term_names[0] if only_array else "exog": data}
    names, columns = split_exog(data.get("exog"))
    if len(exog_names) > 1 and len(columns) == 1 and np.shape(data["exog"]) == (len(exog_names),):
        row = data["exog"]
        names = [str(name) for name in row.index] if isinstance(row, pd.Series) else None
        columns = [[value] for value in row]
    if labelled and names is not None:
        if absent := [name for name in exog_names if name not in names]:
            raise InputError(
                f"The new exog lacks {listing(absent)}. Give the columns that the model was "
                f"fitted with: {listing(exog_names)}."
            )
        columns = [columns[names.index(name)] for name in exog_names]
    if len(columns) != len(exog_names):
        raise InputError(
            f"The new exog has {len(columns)} columns and the model has {len(exog_names)} "
            f'({listing(exog_names)}). Give the same columns, in a dict under "exog".'
        )
    variables = {name: data[name] for name in term_names if name in data}
    variables.update(zip(exog_names, columns, strict=True))
    if endog_name is not None:
        if "endog" not in data:
            raise InputError('The new data has no response. Give a dict with it under "endog".')
        variables[endog_name] = data["endog"]
    return variables, {role: data.get(role) for role in OFFSETS + WEIGHTS}
