"""The tensor terms of a model, as the user states them."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tensorglm._arrays.bases.basis import BASES
from tensorglm._arrays.bases.presence import present
from tensorglm._arrays.bases.transforms import check_transform
from tensorglm._arrays.cohorts.stores import portable
from tensorglm._penalties import PENALTIES, Penalty
from tensorglm.errors import InputError

#: The ranks that ask for a choice from the data.
SEARCHES = ("auto", "cv")


@dataclass(frozen=True, eq=False)
class TensorTerm:
    """An array predictor and the structure of its coefficients.

    Made by `tucker` and `cp`, which describe the attributes.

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
        over its norm) or "standardize" (each entry over its training standard deviation). It
        acts on the means of `cells`, and otherwise on the voxels, before the basis. The
        coefficients refer to the transformed values.
    name : str, optional
        The term's key in the results. In a formula it defaults to the variable's name.
    symmetric : bool or pair of int, optional
        One factor serves the first two modes, or this pair of modes, so that the coefficients
        are symmetric, as a connectome is. The diagonal is left out.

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


#: The terms that a formula may call. Each takes the array, then its ranks, then options by name.
TERM_FUNCTIONS: dict[str, Callable[..., TensorTerm]] = {"tucker": tucker, "cp": cp}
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
    whole = all(
        isinstance(m, int | np.integer) and not isinstance(m, bool) and m >= 0 for m in modes
    )
    if len(modes) != 2 or not whole or modes[0] == modes[1]:
        raise InputError(
            f"symmetric={symmetric!r} cannot be used{describe_shape(x)}. Give True for the first "
            "two modes, or two different modes counted from 0, as in symmetric=(1, 2)."
        )
    first, second = sorted(map(int, modes))
    shape = x.shape[1:] if isinstance(x, np.ndarray) else ()
    for what, sizes in (("length", shape), ("rank", ranks if isinstance(ranks, tuple) else ())):
        if sizes and (second >= len(sizes) or sizes[first] != sizes[second]):
            raise InputError(
                f"symmetric= gives modes {first} and {second} one factor, so each needs the same "
                f"{what}, but the {what}s are {sizes}. Change them, or name another pair of modes."
            )
    return first, second


def _is_rank(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)
