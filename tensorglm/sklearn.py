"""Tensor regression as scikit-learn estimators. Needs the extra ``tensorglm[sklearn]``."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "tensorglm.sklearn needs scikit-learn 1.6 or later. Install it with "
        "pip install 'tensorglm[sklearn]'."
    ) from error

from statsmodels.genmod.families import Binomial

from tensorglm import _estimators as parts
from tensorglm._results.results import TensorGLMResults
from tensorglm._types import Array
from tensorglm.errors import InputError

__all__ = ["TensorGLMClassifier", "TensorGLMRegressor"]


class _Estimator(BaseEstimator):
    def __init__(
        self,
        ranks: Any = parts.DEFAULT_RANKS,
        *,
        structure: str = "tucker",
        family: Any = None,
        basis: Any = None,
        penalty: Any = None,
        alpha: float | None = None,
        mask: Any = None,
        transform: str | None = None,
        shape: tuple[int, ...] | None = None,
        n_covariates: int = 0,
        formula: str | None = None,
        fit_intercept: bool = True,
        fit_options: Mapping[str, Any] | None = None,
        symmetric: Any = False,
    ) -> None:
        self.ranks = ranks
        self.structure = structure
        self.family = family
        self.basis = basis
        self.penalty = penalty
        self.alpha = alpha
        self.mask = mask
        self.transform = transform
        self.shape = shape
        self.n_covariates = n_covariates
        self.formula = formula
        self.fit_intercept = fit_intercept
        self.fit_options = fit_options
        self.symmetric = symmetric

    # scikit-learn takes anything with an attribute of this name for a transformer.
    @property
    def transform(self) -> str | None:
        raise AttributeError("transform is a parameter, not a method. Read it from get_params().")

    @transform.setter
    def transform(self, name: str | None) -> None:
        self.__dict__["transform"] = name

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The estimator's parameters.

        Parameters
        ----------
        deep : bool
            It has no effect, since no parameter has parameters of its own.
        """
        return {name: vars(self).get(name) for name in self._get_param_names()}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "result_" in state:
            # As saving and loading would leave it, also if the formula calls the user's functions.
            state["result_"] = TensorGLMResults(state["result_"]._analysis.detached())
        return state

    def _response(self, y: Any) -> Array:
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)
        return np.asarray(column_or_1d(y, warn=True))

    def _fit(self, X: Any, y: Array, sample_weight: Any, family: Any) -> Self:
        arguments = {"family": family, "missing": "raise", **parts.weights(sample_weight, len(y))}
        options = self.get_params(deep=False)
        if self.formula is None:
            X = self._checked(X, reset=True)
            layout = parts.Layout.of(X, self.shape, self.n_covariates, self.fit_intercept)
            model = parts.model_from_arrays(layout, X, y, options, arguments)
        else:
            layout, model = None, parts.model_from_formula(X, y, options, arguments)
            validate_data(self, X, skip_check_array=True)
        result = model.fit(**(self.fit_options or {}))
        covariates = result.params[model.exog_names]
        maps = {name: np.array(term.coef) for name, term in result.tensors.items()}
        self._layout, self.result_ = layout, result
        self.coef_ = next(iter(maps.values())) if len(maps) == 1 else maps
        self.intercept_: Any = float(covariates.get("Intercept", 0.0))
        self.covariate_coef_ = covariates.drop("Intercept", errors="ignore").to_numpy()
        return self

    def _checked(self, X: Any, *, reset: bool) -> Array:
        # Outside a mask anything may stand; the model checks what is inside.
        finite, fewest = self.mask is None, 2 if reset else 1
        checked: Array = validate_data(
            self, X, reset=reset, allow_nd=True, ensure_all_finite=finite, ensure_min_samples=fewest
        )
        return checked

    def _predicted(self, X: Any, which: str) -> Array:
        check_is_fitted(self, "result_")
        data = X if self._layout is None else self._layout.split(self._checked(X, reset=False))
        values: Array = self.result_.predict(data, which).to_numpy(copy=True)
        if (missing := np.isnan(values).reshape(len(values), -1).any(axis=1)).any():
            raise InputError(
                f"Row {missing.argmax()} of X has a missing value (NaN). Impute or drop "
                "it, or use result_.predict, which gives NaN there."
            )
        return values


class TensorGLMRegressor(RegressorMixin, _Estimator):
    """A generalised linear model on an array and covariates, as a scikit-learn regressor.

    X is one of: arrays of shape (n, p_0, ..., p_{D-1}); a table whose first `n_covariates`
    columns are covariates and whose others are an array of `shape`, flattened in C order; or a
    data frame, with a `formula`.

    Parameters
    ----------
    ranks : int, sequence of int, "full", "auto" or "cv"
        As in `tucker`, or the rank of `cp`.
    structure : {"tucker", "cp", "tensor"}
        "tensor" takes no ranks or penalty, and settles the options that are left out.
    family : str or statsmodels family, optional
        As in `glm`. By default, "gaussian".
    basis, mask, transform, symmetric : optional
        As in `tucker`.
    penalty : str or Penalty, optional
        A name such as "ridge", "smooth" or "lasso", or an object such as ``mcp(gamma=2)``.
    alpha : float, optional
        The penalty's strength, in place of its own. With neither, `fit` tunes it. Without a
        `penalty`, it is that of a ridge.
    shape : tuple of int, optional
        Of one subject's array, for a table. By default the array is a vector.
    n_covariates : int
        How many of a table's first columns are covariates, which are never penalised.
    formula : str, optional
        Such as ``"age + sex + tucker(img, ranks=ranks)"``. Beside X's columns it may use the
        names `ranks`, `basis`, `penalty`, `mask` and `transform`, which are this estimator's
        parameters.
    fit_intercept : bool
    fit_options : dict, optional
        Arguments of `TensorGLM.fit`, such as ``{"n_starts": 1, "tune": "cv"}``.

    Attributes
    ----------
    result_ : TensorGLMResults
        After pickling it holds no subject's row, like a loaded result.
    coef_ : ndarray of one subject's shape
        B. For a formula that has not exactly one tensor term, a dict of them by name.
    intercept_ : float
    covariate_coef_ : ndarray of shape (q,)

    Examples
    --------
    >>> import numpy as np, tensorglm as tg
    >>> from sklearn.model_selection import cross_val_score
    >>> data = tg.datasets.simulate(n=300, shape=(6, 5), ranks=1).data
    >>> X = np.column_stack([data["age"], data["img"].reshape(300, -1)])
    >>> model = tg.sklearn.TensorGLMRegressor(ranks=1, shape=(6, 5), n_covariates=1)
    >>> bool(cross_val_score(model, X, data["y"], cv=3).min() > 0.7)
    True
    >>> model.fit(X, data["y"]).coef_.shape
    (6, 5)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return this estimator.

        Parameters
        ----------
        X : array or data frame
            One of the forms that `TensorGLMRegressor` lists, with a row for each subject.
        y : array of shape (n,)
            The response.
        sample_weight : array of shape (n,), optional
            If all are whole numbers they count as repeated rows, and otherwise as variance weights.
        """
        if self.family == "cox":
            raise InputError(
                "family='cox' needs times and events, and an estimator's y is one column. Use "
                "tg.glm('Surv(time, event) ~ ...', data, 'cox') and its cross_validate."
            )
        if self.family == "multinomial":
            raise InputError("family='multinomial' predicts classes. Use TensorGLMClassifier.")
        if self.family == "ordinal" and isinstance(getattr(y, "dtype", None), pd.CategoricalDtype):
            y = pd.Categorical(y)  # an array would lose the order of its levels
        else:
            y = check_array(self._response(y), ensure_2d=False, dtype=float, input_name="y")
        return self._fit(X, y, sample_weight, "gaussian" if self.family is None else self.family)

    def predict(self, X: Any) -> Array:
        """The mean response, (n,).

        Parameters
        ----------
        X : array or data frame
            New subjects, in the form that `fit` was given.
        """
        return self._predicted(X, "mean")


class TensorGLMClassifier(ClassifierMixin, _Estimator):
    """Logistic regression on an array and covariates, as a scikit-learn classifier.

    It takes X in the same forms as `TensorGLMRegressor`, and has its attributes too. With more than
    two classes the model is multinomial, and the coefficients have a first axis for the classes.

    Parameters
    ----------
    family : str or statsmodels family, optional
        For two classes, statsmodels' Binomial gives another link.
    ranks, structure, basis, mask, transform, symmetric, penalty, alpha
        The tensor term, as in `TensorGLMRegressor`.
    shape, n_covariates, formula, fit_intercept, fit_options
        How X is read and the model is fitted, as in `TensorGLMRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The coefficients describe the odds against the first.

    Examples
    --------
    >>> import tensorglm as tg
    >>> data = tg.datasets.simulate(n=400, shape=(6, 5), ranks=1, family="binomial").data
    >>> model = tg.sklearn.TensorGLMClassifier(ranks=1).fit(data["img"], data["y"])
    >>> model.predict_proba(data["img"][:3]).shape
    (3, 2)
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family in (None, "multinomial")
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return this estimator.

        Parameters
        ----------
        X : array or data frame
            One of the forms that `TensorGLMRegressor` lists, with a row for each subject.
        y : array of shape (n,)
            The classes' labels.
        sample_weight : array of shape (n,), optional
            If all are whole numbers they count as repeated rows, and otherwise as variance weights.
        """
        if self.family not in (None, "binomial", "multinomial") and not isinstance(
            self.family, Binomial
        ):
            raise InputError(
                f"family={self.family!r} cannot classify. Leave it out, or give statsmodels' "
                "Binomial with a link."
            )
        y = self._response(y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) > 2 and self.family not in (None, "multinomial"):
            raise InputError(
                f"Only binary classification is supported by family={self.family!r}, and y has "
                f"{len(classes)} classes. Leave family out."
            )
        weights = next(iter(parts.weights(sample_weight, len(y)).values()), 1)
        if len(np.unique(codes[np.broadcast_to(weights, len(y)) > 0])) < 2:
            raise InputError("y has only one class among the rows in use, and two are needed.")
        self.classes_ = classes
        if len(classes) == 2:
            family = self.family if isinstance(self.family, Binomial) else "binomial"
            return self._fit(X, codes.astype(float), sample_weight, family)
        self._fit(X, codes, sample_weight, "multinomial")
        self._arrange_by_class()
        return self

    def _arrange_by_class(self) -> None:
        """With a first axis for the classes. The baseline has zeros."""
        record, count = self.result_._record, len(self.classes_)
        present = (record.recipe.response.levels or [])[1:]

        def with_zeros(values: Any) -> Array:
            whole = np.zeros((count, *np.shape(values)[1:]))
            whole[present] = values
            return whole

        terms = [np.array(term.coef) for term in self.result_.tensors.values()]
        maps = {name: with_zeros([terms[i] for i in own]) for name, own in record.stems.items()}
        self.coef_ = next(iter(maps.values())) if len(maps) == 1 else maps
        gamma = with_zeros(record.estimate.gamma.reshape(len(present), -1))
        intercept = record.description.exog_terms.get("Intercept", [])[:1]
        self.intercept_ = gamma[:, intercept].sum(axis=1)
        self.covariate_coef_ = np.delete(gamma, intercept, axis=1)

    def decision_function(self, X: Any) -> Array:
        """The linear predictor (n,), measured from where both classes are equally likely.

        For more classes it is (n, classes): the logarithms of their probabilities.

        Parameters
        ----------
        X : array or data frame
            New subjects, in the form that `fit` was given.
        """
        check_is_fitted(self, "result_")
        if len(self.classes_) > 2:
            return np.log(np.maximum(self.predict_proba(X), np.finfo(float).tiny))
        return self._predicted(X, "linear") - float(self.result_.family.link(0.5))

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_`, (n, classes).

        Parameters
        ----------
        X : array or data frame
            New subjects, in the form that `fit` was given.
        """
        found = self._predicted(X, "mean")
        if found.ndim == 1:
            return np.column_stack([1 - found, found])
        # A class whose rows all had a weight of zero was not in the fit.
        chances = np.zeros((len(found), len(self.classes_)))
        chances[:, self.result_._record.recipe.response.levels] = found
        return chances

    def predict(self, X: Any) -> Array:
        """The likeliest class, (n,).

        Parameters
        ----------
        X : array or data frame
            New subjects, in the form that `fit` was given.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])
