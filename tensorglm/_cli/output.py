"""Files that replace earlier ones all together, or not at all."""

import os
import re
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from tensorglm._cli.signals import handling
from tensorglm._files import replacing
from tensorglm._reporting.rendering import spreadsheet_safe
from tensorglm.errors import InputError

_LONGEST_STEM = 48


@contextmanager
def staging(inputs: Iterable[str | None]) -> Iterator[Callable[[Path], Path]]:
    """Yield a function from a file's name to a temporary one. All are renamed at the end."""
    protected = [Path(path).expanduser() for path in inputs if path]
    with ExitStack() as stack:

        def stage(path: Path) -> Path:
            if path.exists() and any(p.exists() and path.samefile(p) for p in protected):
                raise InputError(f"Writing '{path}' would replace an input. Choose another --out.")
            return stack.enter_context(replacing(path))

        yield stage
        with handling(signal.SIG_IGN):
            stack.close()


@contextmanager
def folder(name: str) -> Iterator[Path]:
    """Make a folder if need be, and take it away again if nothing came of it."""
    path = Path(name).expanduser()
    made = [each for each in (path, *path.parents) if not os.path.lexists(each)]
    try:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            why = "a file has that name" if path.is_file() else error.strerror
            raise InputError(
                f"Cannot make the folder '{path}': {why}. Choose another --out."
            ) from None
        yield path
    except BaseException:
        for each in made:
            with suppress(OSError):
                each.rmdir()
        raise


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """Names that are safe on any system, and distinct even where case is ignored."""
    stems: dict[str, str] = {}
    for name in names:
        stem = base = re.sub(r"[\W_]+", "_", name).strip("_")[:_LONGEST_STEM] or "term"
        number = 1
        while stem.casefold() in map(str.casefold, stems.values()):
            number += 1
            stem = f"{base}_{number}"
        stems[name] = stem
    return stems


def as_csv(frame: pd.DataFrame) -> str:
    def safe(value: Any) -> Any:
        return spreadsheet_safe(value) if isinstance(value, str) else value

    return str(frame.map(safe).rename(columns=safe).to_csv(index=False, lineterminator="\n"))
