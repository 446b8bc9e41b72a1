"""The errors and warnings that tensorglm raises."""

import os
import sys
import warnings

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "FormulaError",
    "IdentifiabilityWarning",
    "InferenceWarning",
    "InputError",
    "InvalidTestError",
    "LimitError",
    "ModelFileError",
    "NoDataError",
    "RankWarning",
    "SeparationWarning",
    "TensorGLMError",
    "TensorGLMWarning",
    "TuningWarning",
]


class TensorGLMError(Exception):
    """Base of every error that tensorglm raises."""


class InputError(TensorGLMError, ValueError):
    """A value, table or file cannot be used."""


class FormulaError(InputError):
    """A formula cannot be read, or may not be run."""


class LimitError(InputError):
    """The work is past a stated limit or the available memory."""


class ModelFileError(InputError):
    """A saved model is damaged, too new or unsafe."""


class InvalidTestError(InputError):
    """The test that was asked for has no valid form."""


class NoDataError(TensorGLMError):
    """A loaded result was asked for something that needs the original rows."""


class TensorGLMWarning(UserWarning):
    """Base of every warning that tensorglm gives."""


class DataWarning(TensorGLMWarning):
    """Something in the data deserves a look."""


class RankWarning(TensorGLMWarning):
    """Ranks that no array can have were reduced."""


class ConvergenceWarning(TensorGLMWarning):
    """The fit stopped short of an optimum, or there is no single one."""


class SeparationWarning(ConvergenceWarning):
    """Some responses are predicted perfectly, so an estimate is infinite."""


class IdentifiabilityWarning(TensorGLMWarning):
    """The data cannot determine some parameters."""


class InferenceWarning(TensorGLMWarning):
    """A p-value or an interval may not keep its nominal level."""


class TuningWarning(TensorGLMWarning):
    """The best penalty strength lies at an end of the path."""


def _warn(message: str, category: type[TensorGLMWarning]) -> None:
    """Give a warning that points at the first line outside this package."""
    frame, level = sys._getframe(), 1
    package = os.path.dirname(__file__) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
