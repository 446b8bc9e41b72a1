"""Saved models. `archive` is the container, `writing` and `reading` are the manifest's fields.

`loading.load` makes a result, so it stands above the results' classes and is not imported here.
"""

import os

from tensorglm._files import replacing
from tensorglm._results.record import Record
from tensorglm._runtime import running
from tensorglm._saving.archive import write_archive
from tensorglm._saving.writing import manifest_of

__all__ = ["save"]


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write `record` to exactly `path`. A failure leaves any earlier file whole."""
    with replacing(path) as temporary, running():
        write_archive(manifest_of(record), temporary)
