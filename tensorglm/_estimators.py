"""From the estimators' parameters and X to a model. Nothing here needs scikit-learn."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._design.terms import TERM_FUNCTIONS
from tensorglm._model import TensorGLM, glm
from tensorglm._penalties import PENALTIES, Penalty
from tensorglm._types import Array, Shape
from tensorglm.errors import InputError

DEFAULT_RANKS = 2


@dataclass(frozen=True)
class Layout:
    """Where the covariates and the array lie in X."""

    shape: Shape
    n_covariates: int
    intercept: bool

    @classmethod
    def of(cls, X: Array, shape: Any, n_covariates: Any, intercept: bool) -> "Layout":
        if not isinstance(n_covariates, Integral) or not 0 <= int(n_covariates) < X.shape[1]:
            raise InputError(
                f"n_covariates={n_covariates!r} must be a whole number from 0 that leaves some of "
                f"X's {X.shape[1]} feature(s) for the array."
            )
        if shape is None:
            shape = (X.shape[1] - n_covariates, *X.shape[2:])
        lengths = np.atleast_1d(shape)
        if lengths.ndim > 1 or lengths.dtype.kind not in "iu" or (lengths < 1).any():
            raise InputError(f"shape={shape!r} must be positive whole numbers, such as (8, 8, 6).")
        return cls(tuple(lengths.tolist()), int(n_covariates), intercept)

    def split(self, X: Array) -> dict[str, Any]:
        """X as the data of a model built from arrays."""
        q, size = self.n_covariates, math.prod(self.shape)
        if X.ndim > 2 and q:
            raise InputError(
                f"X has shape {X.shape}, which has no place for n_covariates={q}. Give a table: "
                "np.column_stack([covariates, arrays.reshape(len(arrays), -1)]), and shape=."
            )
        if X.shape[1:] != (self.shape if X.ndim > 2 else (q + size,)):
            raise InputError(
                f"X has shape {X.shape}, but {q} covariate(s) and arrays of shape {self.shape} "
                f"make {q + size} columns. Check shape= and n_covariates=."
            )
        exog = pd.DataFrame({f"x{i}": X[:, i] for i in range(q)}, index=pd.RangeIndex(len(X)))
        if self.intercept:
            exog.insert(0, "Intercept", 1.0)
        arrays = X[:, q:].reshape(len(X), *self.shape)
        return {"exog": exog if exog.shape[1] else None, "X": arrays}


def model_from_arrays(
    layout: Layout, X: Array, y: Array, options: Mapping[str, Any], arguments: Mapping[str, Any]
) -> TensorGLM:
    if options["structure"] not in TERM_FUNCTIONS:
        raise InputError(
            f"structure={options['structure']!r} must be 'tucker' or 'cp', or else 'tensor'."
        )
    _require_length(len(X), y)
    data, make = layout.split(X), TERM_FUNCTIONS[options["structure"]]
    given = {key: options[key] for key in ("basis", "mask", "transform", "symmetric")}
    penalty = _penalty(options["penalty"], options["alpha"])
    if options["structure"] != "tensor":
        term = make(data["X"], options["ranks"], penalty=penalty, name="X", **given)
    elif penalty is None and np.array_equal(options["ranks"], DEFAULT_RANKS):
        stated = {
            key: value for key, value in given.items() if value is not None and value is not False
        }
        term = make(data["X"], name="X", **stated)
    else:
        raise InputError(
            "structure='tensor' chooses its own ranks and penalties. Leave out ranks, penalty and "
            "alpha."
        )
    return TensorGLM(y, data["exog"], [term], **arguments)


def model_from_formula(
    X: Any, y: Array, options: Mapping[str, Any], arguments: Mapping[str, Any]
) -> TensorGLM:
    if not (isinstance(options["formula"], str) and hasattr(X, "columns")):
        raise InputError(
            f"formula={options['formula']!r} must be text, and X a data frame with its columns; "
            f"X is a {type(X).__name__}."
        )
    _require_length(len(X), y)
    sides = re.match(r"([^~`(]*)~", options["formula"])
    left, right = (
        (sides[1], options["formula"][sides.end() :]) if sides else ("", options["formula"])
    )
    name = left.strip() or "y"
    if not name.isidentifier() or "~" in re.sub("`[^`]*`", "", right):
        raise InputError(
            f"The response is fit's y, so formula={options['formula']!r} may have only a plain "
            "name before '~'. Leave that side out."
        )
    while not left.strip() and name in X.columns:
        name += "_"
    values = {key: options[key] for key in ("ranks", "basis", "mask", "transform")}
    values["penalty"] = _penalty(options["penalty"], options["alpha"])
    _require_used(options, values, right)
    if isinstance(X, pd.DataFrame):
        data: Any = X.copy(deep=False)
    else:
        data = {column: X[column] for column in X.columns}
    data[name] = y
    formula = f"{name} ~ {right.strip()}{'' if options['fit_intercept'] else ' - 1'}"
    return _in_scope(formula, data, arguments, **values)


def _in_scope(
    _formula: str,
    _data: Any,
    _arguments: Any,
    ranks: Any,
    basis: Any,
    penalty: Any,
    mask: Any,
    transform: Any,
) -> TensorGLM:
    """A formula sees its caller's variables, which here are the estimator's parameters."""
    return glm(_formula, _data, **_arguments)


def _require_used(options: Mapping[str, Any], values: Mapping[str, Any], formula: str) -> None:
    """A search over a parameter that the formula ignores would compare equal models."""
    for key, value in values.items():
        default = np.array_equal(value, DEFAULT_RANKS) if key == "ranks" else value is None
        if not default and not re.search(rf"\b{key}\b(?!\s*=)", formula):
            raise InputError(
                f"The formula does not use the estimator's {key}. Write {key}={key} in its "
                f"tensor term, or leave {key} out of the estimator."
            )
    defaults = {"structure": "tucker", "shape": None, "n_covariates": 0, "symmetric": False}
    for key, unset in defaults.items():
        if not np.array_equal(options[key], unset):  # type: ignore[arg-type]
            raise InputError(f"{key}={options[key]!r} has no effect with a formula. Leave it out.")


def _require_length(n_rows: int, y: Array) -> None:
    if n_rows != len(y):
        raise InputError(f"X has {n_rows} rows and y has {len(y)}. Put the subjects on axis 0.")


def _penalty(penalty: Any, alpha: float | None) -> Penalty | None:
    if isinstance(penalty, str) and penalty in PENALTIES:
        return PENALTIES[penalty](alpha)
    if isinstance(penalty, Penalty):
        return penalty if alpha is None else replace(penalty, alpha=alpha)
    if penalty is not None:
        raise InputError(
            f"penalty={penalty!r} must be None, one of {', '.join(PENALTIES)}, or an object such "
            "as tg.ridge()."
        )
    return None if alpha is None else PENALTIES["ridge"](alpha)


def weights(sample_weight: Any, n_rows: int) -> dict[str, Array]:
    """The model's argument for them. Either way the deviance is divided by the weights' sum."""
    if sample_weight is None:
        return {}
    values = np.array(sample_weight, dtype=float)
    values = np.full(n_rows, values) if values.ndim == 0 else values
    if values.shape != (n_rows,):
        raise InputError(f"sample_weight has shape {values.shape}. Give one for each of {n_rows}.")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"sample_weight is {values[bad][0]} in row {bad.argmax()}. Weights must be finite "
            "and at least 0."
        )
    if not values.any():
        raise InputError("Every sample_weight is zero. At least one weight must be above zero.")
    if (values == np.round(values)).all():
        return {"freq_weights": values}
    return {"var_weights": values / values[values > 0].mean()}
