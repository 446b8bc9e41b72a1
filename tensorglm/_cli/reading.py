"""From a table and image patterns to a model's data, naming every fault in one run."""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tensorglm._tables.columns import StrayTextError, listing
from tensorglm._tables.reading import FIELD, MissingFilesError, image_paths, read_table
from tensorglm.errors import InputError, TensorGLMError

T = TypeVar("T")


def prepare(args: Namespace, build: Callable[[dict[str, Any]], T]) -> tuple[Any, dict[str, Any], T]:
    """The table, the data that the images complete, and what `build` makes of the data.

    Stray text is set aside in turn, to find all of it.
    """
    declared: dict[str, list[str]] = {}
    for column, value in args.missing_in:
        declared.setdefault(column, []).append(value)
    faults: list[str] = []
    table, data = _read(args, declared, faults)
    while True:
        try:
            built = build(data)
            if not faults:
                return table, data, built
        except StrayTextError as error:
            faults.append(str(error))
            known = declared.setdefault(error.column, [])
            if error.column in table and not set(error.values) <= set(known):
                known += error.values
                table, data = _read(args, declared, [])
                continue
        except TensorGLMError as error:
            if not faults:
                raise
            # With no file left, whatever failed next is only a consequence.
            if not any(np.all(pd.isna(data[name])) for name, _ in args.image):
                faults.append(str(error))
        heading = [f"{len(faults)} things need a decision."] if len(faults) > 1 else []
        raise InputError("\n- ".join([*heading, *faults]))


def identifiers(args: Namespace, table: pd.DataFrame) -> list[str]:
    """The columns that the image patterns name."""
    return [name for _, pattern in args.image for name in FIELD.findall(pattern) if name in table]


def _absent_files(name: str, absent: list[str], found: int) -> str:
    remedy = "Pass --drop-missing-files to leave those rows out."
    if not found:
        remedy = "Check the pattern and the working directory."
    return (
        f"{len(absent):,} of the {len(absent) + found:,} files of {name!r} do not exist: "
        f"{listing(absent, 3)}. {remedy}"
    )


def _read(args: Namespace, declared: dict[str, list[str]], faults: list[str]) -> tuple[Any, Any]:
    table = _table(args, declared)
    # Messages name rows by their labels, and nobody at a terminal counts from 0.
    table.index = pd.RangeIndex(1, len(table) + 1)
    for name in identifiers(args, table)[:1]:
        if table[name].is_unique and table[name].notna().all():
            table.index = pd.Index(table[name].to_numpy())
    images: dict[str, Any] = {}
    for name, pattern in args.image:
        names = FIELD.findall(pattern)
        if name in images or (name in table and name not in names):
            other = "another --image" if name in images else f"a column of {args.table}"
            raise InputError(f"--image {name}=...: {other} has that name. Choose another.")
        if not names and os.path.isfile(os.path.expanduser(pattern)):
            images[name] = os.path.expanduser(pattern)
            continue
        try:
            images[name] = image_paths(table, pattern)
        except MissingFilesError as error:
            images[name] = image_paths(table, pattern, missing="drop")
            if not args.drop_missing_files or images[name].isna().all():
                faults.append(_absent_files(name, error.paths, images[name].nunique()))
    return table, {**dict(table.items()), **images}


def _table(args: Namespace, declared: dict[str, list[str]]) -> pd.DataFrame:
    settings = ("sheet", "encoding", "sep", "decimal", "header", "text")
    options = {name: getattr(args, name) for name in settings}
    options["recode"] = {}
    for column, old, new in args.recode:
        if options["recode"].setdefault(column, {}).setdefault(old, new) != new:
            raise InputError(f"--recode gives {old!r} in {column!r} two new values. Keep one.")
    if not (declared and args.missing):
        return read_table(args.table, missing=declared or args.missing, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only the names are wanted from this reading
        names = [*read_table(args.table, missing=args.missing, **options), *declared]
    missing = {name: [*args.missing, *declared.get(name, [])] for name in names}
    return read_table(args.table, missing=missing, **options)
