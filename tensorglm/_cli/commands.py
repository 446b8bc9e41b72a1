"""What the commands do, from the table and image patterns onwards."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

import tensorglm as tg
from tensorglm._analysis.random_effects import tables_to_write
from tensorglm._arrays.io.writing import cifti_suffix
from tensorglm._cli.arguments import LINKS
from tensorglm._cli.messages import tell
from tensorglm._cli.output import as_csv, file_stems, folder, staging
from tensorglm._cli.questions import PATTERNS, Questions
from tensorglm._cli.replication import meta as meta
from tensorglm._cli.replication import write_evaluation
from tensorglm._design.new_levels import categories, opened
from tensorglm._likelihoods import FAMILY_NAMES, Multinomial, Ordinal
from tensorglm._reporting.brain import read_background
from tensorglm._reporting.maps import require_threshold
from tensorglm._runtime import Settings, running
from tensorglm._tables.columns import StrayTextError, listing
from tensorglm._tables.reading import FIELD, MissingFilesError, image_paths, read_table
from tensorglm.errors import InputError, TensorGLMError

_FILES = ("summary.txt", "coefficients.csv", "terms.csv", "report.html", "model.tgm")
_OWN_TABLES = ("thresholds.csv", "variance_components.csv", "random_effects.csv")
_MAPS = {"coef": "coef", "se": "bse", "z": "tvalues", "p": "pvalues"}
_LEAST_DIGITS = 8
T = TypeVar("T")


def fit(args: Namespace) -> None:
    family = _family(args.family, args.link)
    require_threshold(args.threshold)
    background, questions = _background(args.background), Questions(args)
    roles = ("event", "reference", "offset", "exposure", "freq_weights", "var_weights", "subset")
    options = {role: getattr(args, role) for role in roles}
    with folder(args.out) as out, staging(_inputs(args)) as stage:
        files = {name: stage(out / name) for name in _FILES}
        _progress(args, f"Reading {args.table}")
        settings = _fit_options(args)
        # A formula with volume() reads the arrays as soon as it is stated.
        with running(Settings(settings["n_jobs"], settings["progress"])):
            *_, model = prepare(
                args, lambda d: tg.glm(args.formula, d, family, trusted=False, **options)
            )
            questions.check(model)
        _progress(args, f"Reading the arrays and fitting {len(model.endog):,} rows")
        result = model.fit(**settings)
        _count_dropped(result.dropped)
        backgrounds = _backgrounds(result, background)
        _progress(args, "Testing the terms")
        summary = result.summary().as_text()
        questions.answer(result, settings, partial(_progress, args))
        summary = "\n\n".join([summary, *questions.texts()])
        if args.shareable:
            summary += f"\n\nFingerprint of the model: {result.fingerprint}"
        text = "\n\n".join([summary, result.methods(), *questions.methods()])
        files["summary.txt"].write_text(f"{text}\n", encoding="utf-8")
        files["coefficients.csv"].write_text(as_csv(_coefficients(result)), encoding="utf-8")
        result.save(
            files["model.tgm"], shareable=args.shareable, random_effects=args.save_random_effects
        )
        _progress(args, "Writing the maps")
        stems = file_stems(result.tensors)
        maps = _write_maps(result, stems, lambda name: stage(out / name))
        for name, frame in _own_tables(result, args.save_random_effects).items():
            stage(out / name).write_text(as_csv(frame), encoding="utf-8")
            maps.append(name)
        maps += questions.write(stems, lambda name: stage(out / name))
        files["terms.csv"].write_text(as_csv(_terms(result, stems)), encoding="utf-8")
        _progress(args, "Drawing the report")
        drawing = {"threshold": args.threshold, "adjust": args.adjust, "background": backgrounds}
        result.report(files["report.html"], **drawing, **questions.for_report())
    patterns = [
        f"[!.]*_{which}{suffix}"
        for which in _MAPS
        for suffix in (".nii.gz", ".npy", ".csv", ".*.nii")
    ] + [*PATTERNS, *_OWN_TABLES]
    if stale := sorted({p.name for pattern in patterns for p in out.glob(pattern)} - set(maps)):
        tell("warning", f"{out} also holds files that are not from this fit: {listing(stale)}.")
    print(summary)
    _progress(args, f"Wrote to {out}: {', '.join([*_FILES, *maps])}")
    if questions.faults:
        raise tg.InputError(" ".join([*questions.faults, f"Everything else is in {out}."]))


def predict(args: Namespace) -> None:
    result = tg.load(args.model)
    with staging(_inputs(args)) as stage:
        target = stage(Path(args.out).expanduser()) if args.out else None
        table, data = _new_data(args, result, response=False)
        if unknown := [name for name in args.keep if name not in table]:
            raise tg.InputError(
                f"--keep {unknown[0]}: {args.table} has no such column. It has "
                f"{listing(list(table), 20)}."
            )
        frame = _predictions(result, data, args.linear)
        labels = table[list(dict.fromkeys([*identifiers(args, table), *args.keep]))]
        if labels.columns.empty:
            labels = pd.DataFrame({"row": range(1, len(frame) + 1)})
        text = as_csv(pd.concat([f.reset_index(drop=True) for f in (labels, frame)], axis=1))
        if target is None:
            sys.stdout.write(text)
        else:
            target.write_text(text, encoding="utf-8")
    done = frame.iloc[:, 0].notna().sum()
    _progress(args, f"Predicted {done:,} of {len(frame):,} rows")


def replicate(args: Namespace) -> None:
    result = tg.load(args.model)
    if not result.tensors:
        raise tg.InputError(f"{args.model} has no tensor term, so there is nothing to replicate.")
    if args.groups and not args.evaluation:
        raise tg.InputError("--groups divides the scores of an evaluation. Give --evaluation too.")
    if args.fingerprint is not None:
        _require_fingerprint(result, args.fingerprint, args.model)
    with ExitStack() as stack:
        out = stack.enter_context(folder(args.evaluation)) if args.evaluation else None
        stage = stack.enter_context(staging(_inputs(args)))
        target = stage(Path(args.out).expanduser()) if args.out else None
        _, data = _new_data(args, result, response=True)
        texts = []
        if target is not None or args.term or out is None:
            tables = {
                name: result.replication_test(data, term=name, **_covariance(args)).table
                for name in ([args.term] if args.term else result._record.stems)
            }
            table = pd.concat(tables, names=["term", "test"]).reset_index()
            texts.append(str(tg.TestTable(table.set_index(["term", "test"]))))
            if target is not None:
                target.write_text(as_csv(table), encoding="utf-8")
        if out is not None:
            covariance = _covariance(args) if args.cluster or args.robust else {}
            found = result.evaluate(data, args.groups, **covariance)
            write_evaluation(found, lambda name: stage(out / name))
            texts.append(str(found))
    print("\n\n".join(texts))


def _require_fingerprint(result: tg.TensorGLMResults, given: str, path: str) -> None:
    if len(given) < _LEAST_DIGITS:
        raise tg.InputError(f"--fingerprint needs at least the first {_LEAST_DIGITS} characters.")
    if not result.fingerprint.startswith(given.lower()):
        raise tg.InputError(
            f"{path} has the fingerprint {result.fingerprint}, so it is not the model that was "
            "registered. Ask for that one."
        )


def _new_data(args: Namespace, result: tg.TensorGLMResults, response: bool) -> tuple[Any, Any]:
    """Coding the rows reads no array, so that faults are found before the slow part."""
    recipe = result._record.recipe
    if recipe.formula is None:
        raise tg.InputError(
            f"{args.model} was fitted from arrays, so it names no columns of a table. Open it in "
            "Python with tensorglm.load, or fit it again from a formula."
        )
    if getattr(args, "evaluation", None):  # it decides for itself which levels may be new
        recipe = opened(recipe, categories(recipe))
    _progress(args, f"Reading {args.table}")
    table, data, design = prepare(
        args, lambda data: recipe.build(data, response=response, read=False)
    )
    _count_dropped(design.dropped)
    _progress(args, f"Reading the arrays of {len(design.labels):,} rows")
    return table, data


def _progress(args: Namespace, text: str) -> None:
    if not args.quiet:
        print(text, file=sys.stderr, flush=True)


def _count_dropped(dropped: Mapping[str, int]) -> None:
    if dropped:
        causes = ", ".join(f"{cause} ({count:,})" for cause, count in dropped.items())
        print(f"Left out {sum(dropped.values()):,} rows: {causes}", file=sys.stderr)


def _inputs(args: Namespace) -> list[str | None]:
    named = [
        getattr(args, name, None)
        for name in ("table", "model", "background", "atlas", "atlas_names")
    ]
    return [*named, *(pattern for _, pattern in args.image)]


def _family(name: str, link: str | None) -> Any:
    if link is None or (name, link) == ("negative_binomial", "log"):
        return name
    if name not in FAMILY_NAMES:
        raise tg.InputError(f"--family {name} has a link of its own. Leave --link out.")
    kind = FAMILY_NAMES[name]
    # A statsmodels negative binomial would fix the dispersion that this family estimates.
    allowed = [key for key, each in LINKS.items() if getattr(links, each) in kind.links]
    allowed = ["log"] if name == "negative_binomial" else allowed
    if link not in allowed:
        raise tg.InputError(f"--link {link} does not suit {name}. Use {' or '.join(allowed)}.")
    return kind(getattr(links, LINKS[link])())


def _covariance(args: Namespace) -> dict[str, Any]:
    if args.cluster:
        return {"cov_type": "cluster", "cov_kwds": {"groups": args.cluster}}
    return {"cov_type": args.robust or "nonrobust"}


def _fit_options(args: Namespace) -> dict[str, Any]:
    return {
        "n_starts": "auto" if args.starts is None else args.starts,
        "maxiter": args.maxiter,
        "seed": args.seed,
        "scale": args.scale,
        "tune": args.tune,
        "bias_reduction": args.bias_reduction,
        "progress": False if args.quiet else "auto",
        "n_jobs": args.jobs,
        **_covariance(args),
    }


def _background(given: str | None) -> Any:
    if not given or Path(given).expanduser().is_file() or given.lower() == "mni":
        return given or None
    if given.lower() == "none":
        return False
    raise tg.InputError(f"--background {given} does not exist. Check the path.")


def _backgrounds(result: tg.TensorGLMResults, given: Any) -> dict[str, Any]:
    """A background that does not fit is no reason to lose a finished fit."""
    found: dict[str, Any] = {}
    for name, term in result.tensors.items():
        try:
            found[name] = read_background(given, term._term.geometry.grid) or False
        except tg.InputError as error:
            found[name] = False
            tell("warning", f"{name!r} is drawn without a background. {error}")
    return found


def _coefficients(result: tg.TensorGLMResults) -> pd.DataFrame:
    columns = [result.params, result.bse, result.tvalues, result.pvalues, result.conf_int()]
    names = ["coef", "se", "t" if result.use_t else "z", "p", "ci_lower", "ci_upper"]
    frame = pd.concat(columns, axis=1).set_axis(names, axis=1)
    partial = result.partial_tests().table[["effect", "pvalue", "conf_low", "conf_high"]]
    names = ["partial_coef", "partial_p", "partial_ci_lower", "partial_ci_upper"]
    frame = frame.join(partial.set_axis(names, axis=1))
    return frame.iloc[: len(result.model.exog_names)].reset_index(names="covariate")


def _own_tables(result: tg.TensorGLMResults, with_effects: bool) -> dict[str, pd.DataFrame]:
    """Of thresholds and random effects, for the models that have them."""
    record, tables = result._record, {}
    if record.family.response_kind == "ordinal":
        columns = {"coef": result.thresholds, "se": result.thresholds_bse}
        tables["thresholds.csv"] = pd.DataFrame(columns).reset_index(names="threshold")
    for name, table in tables_to_write(record, with_effects).items():
        tables[f"{name}.csv"] = table
    return tables


def _predictions(result: tg.TensorGLMResults, data: Any, linear: bool) -> pd.DataFrame:
    if isinstance(family := result._record.family, Multinomial):
        if linear:
            return result.predict(data, "linear").add_prefix("linear_")
        chances = result.predict(data)
        labels = np.array(family.levels, object)[chances.to_numpy().argmax(axis=1)]
        likeliest = pd.Series(labels, chances.index, name="class").mask(chances.isna().any(axis=1))
        return pd.concat([likeliest, chances.add_prefix("p_")], axis=1)
    which = "linear" if linear else "mean"
    try:
        frame = result.get_prediction(data, which).summary_frame()
    except tg.NoDataError as error:
        tell("warning", f"The predictions have no intervals. {error}")
        frame = result.predict(data, which).to_frame(which)
    if isinstance(result._record.family, Ordinal) and not linear:
        return pd.concat([frame, result.predict(data, "prob").add_prefix("p_")], axis=1)
    return frame.rename(columns=lambda name: name.replace("mean", which))


def _terms(result: tg.TensorGLMResults, stems: Mapping[str, str]) -> pd.DataFrame:
    rows = []
    for name, own in result._record.tested_terms.items():
        try:
            pvalue = result.term_test(name).pvalue
        except tg.InvalidTestError as error:
            warnings.warn(str(error), tg.InferenceWarning, stacklevel=1)
            pvalue = np.nan
        terms = [result.tensors[result._record.terms[index].name] for index in own]
        ranks, df = "x".join(map(str, terms[0].ranks)), sum(term.df for term in terms)
        rows.append([name, stems.get(name, ""), ranks, df, terms[0].alpha, pvalue])
    return pd.DataFrame(rows, columns=["term", "maps", "ranks", "df", "alpha", "p"])


def _write_maps(
    result: tg.TensorGLMResults, stems: Mapping[str, str], stage: Callable[[str], Path]
) -> list[str]:
    names = []
    for name, term in result.tensors.items():
        grid = term._term.geometry.grid
        for which in ["coef"] if result._record.estimate.withheld else _MAPS:
            writers: dict[str, Callable[[str, Path], Any]] = {".nii.gz": term.to_nifti}
            if grid.affine is None:
                writers = {".npy": partial(_write_array, term)}
            if grid.cifti is not None:
                writers[cifti_suffix(grid)] = term.to_cifti
            if any(axis and axis.labels for axis in grid.axes):
                writers[".csv"] = partial(_write_labelled, term)
            for suffix, write in writers.items():
                names.append(f"{stems[name]}_{which}{suffix}")
                write(which, stage(names[-1]))
    return names


def _write_array(term: tg.TermResults, which: str, path: Path) -> None:
    np.save(path, getattr(term, _MAPS[which]))


def _write_labelled(term: tg.TermResults, which: str, path: Path) -> None:
    values = term.to_pandas(which)
    names = [name or f"mode {mode}" for mode, name in enumerate(values.index.names)]
    names = [""] if values.ndim == 2 else names
    frame = values.rename_axis(index=names).reset_index(allow_duplicates=True)
    path.write_text(as_csv(frame), encoding="utf-8")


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
