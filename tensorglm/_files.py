"""Writing a file so that an interrupted run leaves the earlier one whole."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

from tensorglm.errors import InputError


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it onto `path` if the block succeeds.

    The temporary name ends as `path` does, because writers choose a format by the suffixes.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The place to write must be a path, not {type(path).__name__}.")
    named = Path(path).expanduser()
    temporary = named.parent / f".part-{secrets.token_hex(6)}{''.join(named.suffixes)[-64:]}"
    try:
        _claim(named, temporary)
        yield temporary
        _commit(temporary, named)
    finally:
        with contextlib.suppress(OSError, ValueError):
            temporary.unlink()


def _claim(target: Path, temporary: Path) -> None:
    """Create the temporary file now, so that a bad place is found before the work is done."""
    try:
        if not target.parent.is_dir():
            raise InputError(
                f"Cannot write '{target}': the folder '{target.parent}' does not exist. "
                "Create it first."
            )
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not an ordinary file"
            raise InputError(f"Cannot write '{target}': it is {kind}. Give the name of a file.")
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise _unwritable(target, error) from error


def _commit(temporary: Path, target: Path) -> None:
    try:
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        # Replacing a file that its owner made private must not publish the new one.
        with contextlib.suppress(OSError):
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(temporary, target)
    except OSError as error:
        raise _unwritable(target, error) from error


def _unwritable(target: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write '{target}': {error.strerror or error}. Choose a place where you may write."
    )
