"""The tensor terms of a model, as the user states them."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tensorglm._arrays import automatic
from tensorglm._arrays.bases.basis import BASES
from tensorglm._arrays.bases.masks import Present, present, read_mask
from tensorglm._arrays.bases.transforms import check_transform
from tensorglm._arrays.cohorts.arrays import portable
from tensorglm._arrays.sources.source import Source
from tensorglm._penalties import PENALTIES, Penalty
from tensorglm.errors import InputError

#: The ranks that ask for a choice from the data.
SEARCHES = ("auto", "cv")


@dataclass(frozen=True, eq=False)
class TensorTerm:
    """An array predictor and the structure of its coefficients.

    Made by `tensor`, `tucker` and `cp`, which describe the attributes.

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> term = tg.tucker(np.zeros((50, 8, 6)), ranks=2)
    >>> isinstance(term, tg.TensorTerm), term.kind
    (True, 'tucker')
    """

    kind: str
    x: Any = field(repr=False)
    ranks: int | tuple[int, ...] | str
    basis: Any = None
    penalty: Penalty | None = None
    mask: Any = field(default=None, repr=False)
    name: str | None = None
    symmetric: tuple[int, int] | None = None
    transform: str | None = None
    ordered: tuple[int, ...] | str = "auto"
    #: The options that were given as "auto", and are None in the other fields until settled.
    _automatic: tuple[str, ...] = field(default=(), repr=False)
    #: A symmetric term's diagonal is used.
    _diagonal: bool = field(default=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"x": portable(self.x)}

    def __post_init__(self) -> None:
        check_transform(self.transform)
        if not isinstance(self.penalty, Penalty | None):
            shown = getattr(self.penalty, "__name__", None) or repr(self.penalty)
            raise InputError(
                f"penalty={shown} is not a penalty. Call one, as in penalty=ridge(1.0), or "
                "penalty=lasso() to have its strength tuned."
            )
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise InputError(f'name={self.name!r} cannot name a term. Give text, as in name="img".')

    @property
    def _reading(self) -> tuple[Any, Any, str | None, tuple[int, int] | None, bool]:
        """The options of `prepare`."""
        diagonal = self._diagonal or self.transform == "tangent"
        return self.basis, self.mask, self.transform, self.symmetric, diagonal

    def _settled(self, source: Source) -> "TensorTerm":
        """With the automatic options that must be known before the arrays are read."""
        if self.kind != "tensor":
            return self
        grid, tied, basis = source.stored_grid, self.symmetric, self.basis
        if not isinstance(self.ordered, str) and max(self.ordered, default=0) >= len(grid.shape):
            raise InputError(
                f"ordered= names mode {max(self.ordered)}, but the arrays in {source.name!r} have "
                f"shape {grid.shape}. Give some of their modes, counted from 0."
            )
        sample, reduced = automatic.first_subjects(source), grid is not source.grid
        fixed = not (self.mask is None or isinstance(self.mask, Present) or reduced)
        mask = read_mask(self.mask, grid, source.name) if fixed else None
        if "symmetric" in self._automatic and basis is None:
            tied = automatic.tied_modes(sample, grid, mask)
        diagonal = bool(tied) and self.transform != "fisher_z"
        diagonal = diagonal and (reduced or automatic.diagonal_matters(sample, tied))
        if "basis" in self._automatic and not reduced and self.transform != "tangent":
            basis = automatic.automatic_cells(grid, mask, sample, tied, self.ordered)
        mask = mask if fixed else self.mask
        return replace(self, basis=basis, mask=mask, symmetric=tied, _diagonal=diagonal)


def tensor(
    x: Any,
    *,
    basis: Any = "auto",
    transform: str | None = "auto",
    mask: Any = "auto",
    ordered: str | Sequence[int] = "auto",
    symmetric: str | bool | Sequence[int] = "auto",
    name: str | None = None,
) -> TensorTerm:
    """An array predictor that makes no single assumption about its coefficients.

    It fits dense, smooth, sparse, local and low-rank maps, and averages them by how well they
    predict held-out subjects. Use it to predict. For parameters with standard errors, use `tucker`.

    Parameters
    ----------
    x : array_like of shape (n, p_0, ..., p_{D-1}), or a column of arrays or paths
        One array per subject, subjects first.
    basis : "auto", None, basis or list
        "auto" averages arrays with more than 65,536 entries in cells: about 8 mm for a head.
    transform : "auto", None or str
        As for `tucker`. "auto" tries "sqrt" and "binary" on values that are never negative and
        often zero, and "tangent" on covariance matrices. It keeps one if that predicts better.
    mask : "auto", None, or as for `tucker`
        "auto" keeps the entries that differ between the subjects. With None, a smooth map
        reaches into the others too.
    ordered : "auto" or sequence of int
        The modes in which neighbours may have like coefficients, such as time. "auto" takes the
        axes of an image, and other modes unless their labels or correlations speak against it.
    symmetric : "auto", bool or pair of int
        As for `tucker`. "auto" looks at the first few arrays. The diagonal is kept if it varies.
    name : str, optional
        The term's key in the results. In a formula it defaults to the variable's name.

    Returns
    -------
    TensorTerm

    Examples
    --------
    >>> import tensorglm as tg
    >>> data = tg.datasets.simulate(n=400, shape=(16, 12), ranks=1).data
    >>> kinds = tg.glm("y ~ age + tensor(img)", data).fit().tensors["img"].candidates
    >>> kinds.set_index("kind")["deviance"].idxmin().startswith("Tucker")
    True
    """
    given = {"basis": basis, "transform": transform, "mask": mask, "symmetric": symmetric}
    chosen = tuple(key for key, value in given.items() if _is_auto(value))
    options: dict[str, Any] = given | dict.fromkeys(chosen)
    options["symmetric"] = _tied_modes(options["symmetric"], x, "full")
    modes = "auto" if _is_auto(ordered) else _ordered_modes(ordered)
    return TensorTerm("tensor", x, "full", name=name, ordered=modes, _automatic=chosen, **options)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _ordered_modes(ordered: Any) -> Any:
    modes = () if ordered is None else ordered
    modes = modes if isinstance(modes, list | tuple | range | np.ndarray) else [modes]
    if not all(map(_is_mode, modes)):
        raise InputError(
            f"ordered={ordered!r} cannot be used. List the modes that have an order, counted from "
            '0, as in ordered=[1]; give [] for none, or "auto".'
        )
    return tuple(sorted(set(map(int, modes))))


def tucker(
    x: Any,
    ranks: int | Sequence[int] | str,
    *,
    basis: Any = None,
    penalty: Penalty | None = None,
    mask: Any = None,
    transform: str | None = None,
    name: str | None = None,
    symmetric: bool | Sequence[int] = False,
) -> TensorTerm:
    """An array predictor whose coefficients have a Tucker decomposition.

    Parameters
    ----------
    x : array_like of shape (n, p_0, ..., p_{D-1}), or a column of arrays or paths
        One array per subject, subjects first.
    ranks : int, sequence of int, "full", "auto" or "cv"
        One rank per mode, or one for all modes, capped at each mode's length. "full" leaves
        the coefficients unrestricted and "auto" selects the ranks by BIC. "cv" chooses among low
        ranks and "full" by held-out prediction, and without a `penalty` uses ``ridge()``.
    basis : basis or list, optional
        Reduces each array before fitting. A list has one entry per mode.
    penalty : Penalty, optional
        Such as ``ridge(1.0)`` or ``lasso()``.
    mask : array_like of bool, of shape (p_0, ..., p_{D-1}), optional
        True at the voxels to use. It may also be an image, a path or ``present(k)``.
    transform : str, optional
        "sqrt", "log1p", "binary" (not zero), "fisher_z", "unit_length" (each subject's array
        over its norm), "standardize" (each entry over its training standard deviation) or, for
        covariance matrices, "tangent" (the matrix logarithm after whitening by the training
        mean). It acts on the means of `cells`, and otherwise on the voxels, before the basis.
        The coefficients refer to the transformed values.
    name : str, optional
        The term's key in the results. In a formula it defaults to the variable's name.
    symmetric : bool or pair of int, optional
        One factor serves the first two modes, or this pair of modes, so that the coefficients
        are symmetric, as a connectome is. The diagonal is left out, except under "tangent".

    Returns
    -------
    TensorTerm

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> tg.tucker(np.zeros((50, 8, 6)), ranks=[2, 2], name="img").ranks
    (2, 2)
    """
    checked: int | tuple[int, ...] | str
    listed = ranks.tolist() if isinstance(ranks, np.ndarray) else ranks
    if isinstance(listed, str) and listed in ("full", *SEARCHES):
        checked = listed
    elif _is_rank(listed):
        checked = int(listed)  # type: ignore[arg-type]
    elif isinstance(listed, list | tuple | range) and listed and all(map(_is_rank, listed)):
        checked = tuple(map(int, listed))
    else:
        raise InputError(
            f"ranks={ranks!r} cannot be used{describe_shape(x)}. Give a positive integer, one "
            'positive integer per mode, "full", "auto" or "cv".'
        )
    return TensorTerm(
        "tucker",
        x,
        checked,
        basis,
        penalty,
        mask,
        name,
        _tied_modes(symmetric, x, checked),
        transform,
    )


def cp(
    x: Any,
    rank: int | str,
    *,
    basis: Any = None,
    penalty: Penalty | None = None,
    mask: Any = None,
    transform: str | None = None,
    name: str | None = None,
    symmetric: bool | Sequence[int] = False,
) -> TensorTerm:
    """An array predictor whose coefficients are a sum of outer products.

    Parameters
    ----------
    x : array_like of shape (n, p_0, ..., p_{D-1}), or a column of arrays or paths
        One array per subject, subjects first.
    rank : int, "auto" or "cv"
        The number of outer products. "auto" selects it by BIC, and "cv" is as in `tucker`.
    basis, penalty, mask, transform, name, symmetric : optional
        As for `tucker`.

    Returns
    -------
    TensorTerm

    Examples
    --------
    >>> import numpy as np
    >>> import tensorglm as tg
    >>> tg.cp(np.zeros((50, 8, 6)), rank=3).ranks
    3
    """
    if not (_is_rank(rank) or (isinstance(rank, str) and rank in SEARCHES)):
        raise InputError(
            f"rank={rank!r} cannot be used{describe_shape(x)}. A CP term has one rank for all "
            'modes: give a positive integer, "auto" or "cv", or use tucker(...) for several.'
        )
    checked = rank if isinstance(rank, str) else int(rank)
    return TensorTerm(
        "cp", x, checked, basis, penalty, mask, name, _tied_modes(symmetric, x, checked), transform
    )


#: The terms that a formula may call. Each takes the array, then any ranks, then options by name.
TERM_FUNCTIONS: dict[str, Callable[..., TensorTerm]] = {
    "tucker": tucker,
    "cp": cp,
    "tensor": tensor,
}
#: What the options of those terms may call.
OPTION_FUNCTIONS = ChainMap[str, Any](PENALTIES, BASES, {"present": present})
#: Names that formulas once left to the caller, whose own therefore come first.
YIELDING = ("cells", "present")


def describe_shape(x: Any) -> str:
    """A remark on the shape of one subject's array, or nothing if that means reading a file."""
    shape = tuple(getattr(x, "shape", ()))[1:]
    if not shape and (isinstance(x, list | tuple) or hasattr(x, "iloc")):
        shape = next((item.shape for item in x if isinstance(item, np.ndarray)), ())
    return f" (each subject's array has shape {shape})" if shape else ""


def _tied_modes(symmetric: Any, x: Any, ranks: Any) -> tuple[int, int] | None:
    """The pair of modes, in order. The shape of arrays in files is checked when they are opened."""
    if symmetric is None or isinstance(symmetric, bool | np.bool_):
        if not symmetric:
            return None
        symmetric = (0, 1)
    modes = list(symmetric) if isinstance(symmetric, list | tuple | range | np.ndarray) else []
    if len(modes) != 2 or not all(map(_is_mode, modes)) or modes[0] == modes[1]:
        raise InputError(
            f"symmetric={symmetric!r} cannot be used{describe_shape(x)}. Give True for the first "
            "two modes, or two different modes counted from 0, as in symmetric=(1, 2)."
        )
    first, second = sorted(map(int, modes))
    shape = x.shape[1:] if isinstance(x, np.ndarray) else ()
    if len(shape) == 1:
        raise InputError(
            f"symmetric= needs matrices, but each subject has a vector, of shape {shape}. If it "
            "is one triangle of a connectome, unfold it with nilearn.connectome.vec_to_sym_matrix, "
            "giving that diagonal= if the diagonal was left out."
        )
    for what, sizes in (("length", shape), ("rank", ranks if isinstance(ranks, tuple) else ())):
        if sizes and (second >= len(sizes) or sizes[first] != sizes[second]):
            raise InputError(
                f"symmetric= gives modes {first} and {second} one factor, so each needs the same "
                f"{what}, but the {what}s are {sizes}. Change them, or name another pair of modes."
            )
    return first, second


def _is_mode(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value >= 0)


def _is_rank(value: Any) -> bool:
    return _is_mode(value) and bool(value > 0)
