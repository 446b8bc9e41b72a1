"""From a table and image patterns to a study's data, naming every fault in one run."""

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tensorglm._cli.messages import missing_flags
from tensorglm._tables.columns import listing, quote
from tensorglm._tables.reading import MissingFilesError, StrayTextError, image_paths, read_table
from tensorglm.errors import InputError, TensorGLMError

T = TypeVar("T")


@dataclass(frozen=True)
class Study:
    """The table, the data for a model, and the columns that the image patterns name."""

    table: pd.DataFrame
    data: dict[str, Any]
    identifiers: list[str]


def prepare(args: Namespace, build: Callable[[Study], T]) -> tuple[Study, T]:
    """Read the study and `build` on it. Stray text is set aside in turn, to find all of it."""
    declared: dict[str, list[str]] = {}
    for column, value in args.missing_in:
        declared.setdefault(column, []).append(value)
    faults: list[str] = []
    study = _read(args, declared, faults)
    while True:
        try:
            built = build(study)
        except StrayTextError as error:
            known = declared.setdefault(error.column, [])
            if error.column not in study.table or set(error.values) <= set(known):
                faults.append(str(error))
                break
            faults.append(_stray_text(error))
            known += error.values
            study = _read(args, declared, [])
            continue
        except TensorGLMError as error:
            if not faults:
                raise
            # With no file left, whatever failed next is only a consequence.
            if not any(np.all(pd.isna(study.data[name])) for name, _ in args.image):
                faults.append(str(error))
        if faults:
            break
        return study, built
    if len(faults) == 1:
        raise InputError(faults[0])
    raise InputError("\n- ".join([f"{len(faults)} things need a decision.", *faults]))


def _stray_text(error: StrayTextError) -> str:
    return (
        f"Column {error.column!r} holds numbers, but also the text {listing(error.values)}. "
        f"Correct it, or pass {missing_flags(error.values[:8])} to read it as missing and leave "
        f"those rows out. If the values are categories, write C({quote(error.column)})."
    )


def _absent_files(name: str, absent: list[str], found: int) -> str:
    remedy = "Pass --drop-missing-files to leave those rows out."
    if not found:
        remedy = "Check the pattern and the working directory."
    return (
        f"{len(absent):,} of the {len(absent) + found:,} files of {name!r} do not exist: "
        f"{listing(absent, 3)}. {remedy}"
    )


def _read(args: Namespace, declared: dict[str, list[str]], faults: list[str]) -> Study:
    table = _table(args, declared)
    fields = [re.findall(r"\{([^{}]+)\}", pattern) for _, pattern in args.image]
    identifiers = list(dict.fromkeys(name for names in fields for name in names if name in table))
    # Messages name rows by their labels, and nobody at a terminal counts from 0.
    table.index = pd.RangeIndex(1, len(table) + 1)
    if identifiers and table[identifiers[0]].is_unique and table[identifiers[0]].notna().all():
        table.index = pd.Index(table[identifiers[0]].to_numpy())
    images: dict[str, Any] = {}
    for (name, pattern), names in zip(args.image, fields, strict=True):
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
    return Study(table, {**dict(table.items()), **images}, identifiers)


def _table(args: Namespace, declared: dict[str, list[str]]) -> pd.DataFrame:
    options = {
        name: getattr(args, name)
        for name in ("sheet", "encoding", "sep", "decimal", "header", "text")
    }
    if not (declared and args.missing):
        return read_table(args.table, missing=declared or args.missing, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only the names are wanted from this reading
        names = [*read_table(args.table, missing=args.missing, **options), *declared]
    missing = {name: [*args.missing, *declared.get(name, [])] for name in names}
    return read_table(args.table, missing=missing, **options)
