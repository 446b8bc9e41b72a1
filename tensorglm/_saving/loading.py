"""Opening a saved model."""

import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

from tensorglm._analysis.record import Record
from tensorglm._saving.archive import read_archive
from tensorglm._saving.reading import record_from
from tensorglm._saving.versions import migrated
from tensorglm.errors import FormulaError, InputError, LimitError, ModelFileError

# What zipfile, json, numpy and the checks of the fields raise for bytes that make no sense.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


def read_model(path: str | os.PathLike[str]) -> Record:
    """The record in a file of any format, or an error that says what is wrong with the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load needs the path of a file, not a {type(path).__name__}.")
    file, start = Path(path).expanduser(), f"Cannot load '{os.fspath(path)}'."
    if not os.path.isfile(file):
        fault = "is not a file" if os.path.exists(file) else "does not exist"
        raise ModelFileError(f"{start} It {fault}. Give the path of a file that save() wrote.")
    try:
        return record_from(migrated(read_archive(file)))
    except (ModelFileError, LimitError) as error:
        raise type(error)(f"{start} {error}") from None
    except FormulaError as error:
        raise ModelFileError(f"{start} Nothing in it was run. {error}") from None
    except PermissionError as error:
        raise ModelFileError(f"{start} {error.strerror}: ask for the right to read it.") from None
    except _DAMAGE as error:
        raise ModelFileError(
            f"{start} It is truncated or damaged: {error!s:.200}. Copy or save it again."
        ) from error
