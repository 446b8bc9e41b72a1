"""Opening a saved model: from its manifest to a record, checking that the parts agree."""

import math
import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

from tensorglm._analysis.record import (
    Description,
    Profile,
    RandomRecord,
    Record,
    Statistics,
    TermRecord,
)
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.grammar import Product
from tensorglm._design.recipe import Recipe
from tensorglm._design.splines import curves_of
from tensorglm._fitting.choices import Average, Candidate, Divisors, PenaltyPath, Selection, Trial
from tensorglm._inference.estimate import Covariance, Estimate
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.satterthwaite import DegreesOfFreedom
from tensorglm._inference.subspace import StoredErrors, StoredSpan, Subspace
from tensorglm._limits import MAX_PARAMETERS
from tensorglm._penalties import NO_PENALTY, PENALTIES, Penalty
from tensorglm._saving.archive import read_archive
from tensorglm._saving.family import read as read_family
from tensorglm._saving.fields import (
    CANDIDATE,
    DESCRIPTION,
    DIVISORS,
    HISTORY,
    NONE,
    NUMBER,
    PATH,
    RANDOM,
    STATISTICS,
    TERM,
    TEST,
    TRIAL,
    Fields,
)
from tensorglm._saving.geometry import read as read_geometry
from tensorglm._saving.recipe import read as read_recipe
from tensorglm._saving.versions import migrated
from tensorglm._structures import STRUCTURES, Structure
from tensorglm._types import Shape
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


def record_from(manifest: dict[str, Any]) -> Record:
    top = Fields(manifest)
    recipe = read_recipe(top.get("recipe", dict))
    description = _description(top.child("description"), recipe)
    saved_terms = top.children("terms")
    expected = sum(_n_columns(block.products, recipe) for block in recipe.tensors)
    top.require(len(saved_terms) == expected, "terms", f"must be the formula's {expected}")
    geometries = [read_geometry(saved.get("geometry", dict)) for saved in saved_terms]
    structures = [
        _structure(saved.child("structure"), geometry.working_shape)
        for saved, geometry in zip(saved_terms, geometries, strict=True)
    ]
    subspaces = list(map(_subspace, saved_terms, geometries, structures))
    size = len(description.exog_names) + sum(
        structure.size for structure, its in zip(structures, subspaces, strict=True) if not its
    )
    top.require(size <= MAX_PARAMETERS, "terms", f"has over {MAX_PARAMETERS:,} parameters")
    terms = list(map(_term, saved_terms, geometries, structures))
    top.require(len({term.name for term in terms}) == len(terms), "terms", "repeats a name")
    shareable = top.get("shareable", bool)
    try:
        family = read_family(top.child("family"), recipe, shareable)
    except KeyError as error:
        raise ValueError(f"its family or link is not known ({error!s:.60})") from None
    return Record(
        description=description,
        statistics=Statistics(**top.child("statistics").plain(STATISTICS)),
        family=family,
        recipe=recipe,
        estimate=_estimate(
            top.child("estimate"), len(description.exog_names), saved_terms, structures, subspaces
        ),
        terms=terms,
        random=_random(top, recipe),
        tests={
            saved.get("name", str): _test(saved)
            for saved in (*saved_terms, *top.children("joint_tests"))
            if saved.has("test")
        },
        partial_tests=_partial_tests(top, description),
        ranks_suffice=top.get("ranks_suffice", bool, NONE),
        profile=_profile(top, len(description.exog_names), len(terms)),
        shareable=shareable,
    )


def _profile(top: Fields, n_covariates: int, n_terms: int) -> Profile | None:
    if not top.has("profile"):
        return None
    saved = top.child("profile")
    return Profile(saved.array("columns", 4, n_covariates + 1), saved.array("magnitudes", n_terms))


def _n_columns(products: tuple[Product, ...], recipe: Recipe) -> int:
    return recipe.response.width * sum(
        math.prod(len(recipe.codings[factor].suffixes[reduced]) for factor, reduced in product)
        for product in products
    )


def _random(top: Fields, recipe: Recipe) -> list[RandomRecord]:
    groupings = [e.grouping for e in recipe.random for _ in range(_n_columns(e.products, recipe))]
    listed, records = top.children("random"), list[RandomRecord]()
    top.require(len(listed) == len(groupings), "random", f"must be the formula's {len(groupings)}")
    for saved, grouping in zip(listed, groupings, strict=True):
        saved.require(saved.get("group", str) == grouping.name, "group", "is not the formula's")
        saved.require(0 <= saved.get("variance", *NUMBER) < math.inf, "variance", "is not one")
        earlier = sum(each.group == grouping.name for each in records)
        saved.require(len(saved.get("covariances", list)) <= earlier, "covariances", "are too many")
        size = len(grouping.levels)
        effects = saved.array("effects", size, finite=True) if size else None
        records.append(RandomRecord(effects=effects, **saved.plain(RANDOM)))
    return records


def _description(saved: Fields, recipe: Recipe) -> Description:
    formula, names = saved.get("formula", str, NONE), saved.items("exog_names", str)
    # Only the recipe's text has been checked for what it calls.
    saved.require(formula == recipe.formula, "formula", "is not the recipe's formula")
    count = sum(_n_columns(products, recipe) for products in recipe.covariates.values())
    saved.require(len(names) == count, "exog_names", f"must name the formula's {count} columns")
    saved.require(len(saved.get("exog_dfs", list)) == count, "exog_dfs", "must go with the columns")
    exog_terms, history = saved.pairs("exog_terms", list), saved.child("history")
    inside = all(type(i) is int and 0 <= i < count for each in exog_terms.values() for i in each)
    saved.require(inside, "exog_terms", "refers to a column that does not exist")
    curves_of(recipe, exog_terms)  # refuses a spline that does not match its columns
    return Description(
        formula=formula,
        exog_terms=exog_terms,
        dropped=saved.pairs("dropped", int),
        history=history.plain(HISTORY),
        **saved.plain(DESCRIPTION),
    )


def _estimate(
    saved: Fields,
    n_covariates: int,
    terms: list[Fields],
    structures: list[Structure],
    subspaces: list[Subspace | None],
) -> Estimate:
    points = [
        structure.point(term.array("entries", structure.n_entries, finite=True))
        for term, structure in zip(terms, structures, strict=True)
    ]
    size = n_covariates + sum(
        its.size if its else s.n_entries for s, its in zip(structures, subspaces, strict=True)
    )
    withheld, covariance = saved.get("withheld", str, NONE), None
    if not withheld:
        covariance = Covariance(saved.array("root", None, size), saved.array("null", None, size))
    gamma = saved.array("gamma", n_covariates, finite=True)
    df_denom = saved.get("df_denom", *NUMBER, NONE)
    if saved.has("dfs"):
        dfs = saved.array("dfs", n_covariates, finite=True)
        saved.require(df_denom and df_denom > 0 and (dfs > 0).all(), "dfs", "must be positive")
        df_denom = DegreesOfFreedom(dfs, df_denom)
    return Estimate(gamma, structures, points, covariance, df_denom, withheld, subspaces)


def _span(term: Fields, structure: Structure) -> StoredSpan:
    saved, shape = term.child("span"), structure.shape
    term.require(structure.linear, "span", "belongs only to a term of full rank")
    directions, prior = saved.array("directions", None, *shape), saved.get("prior", *NUMBER)
    saved.require(len(directions), "directions", "is empty")
    saved.require(0 <= prior < math.inf, "prior", "is not a variance")
    modes = enumerate(shape) if "matrix0" in saved.values else ()
    matrices = [saved.array(f"matrix{mode}", p, p, finite=True) for mode, p in modes]
    return StoredSpan(directions, prior, matrices, structure)


def _subspace(term: Fields, geometry: Geometry, structure: Structure) -> Subspace | None:
    if not term.has("errors"):
        return _span(term, structure) if term.has("span") else None
    saved = term.child("errors")
    shape = structure.shape if structure.linear else (structure.size,)
    return StoredErrors(saved.array("entries", *shape), saved.array("voxels", *geometry.shape))


def _structure(saved: Fields, shape: Shape) -> Structure:
    kind, ranks = saved.get("kind", str), tuple(saved.items("ranks", int))
    saved.require(kind in STRUCTURES, "kind", f"is {kind!r:.40}, which is not known")
    own: dict[str, Any] = (
        {"tied": tuple(saved.items("tied", int))} if "tied" in saved.values else {}
    )
    own |= {"diagonal": saved.get("diagonal", bool)} if "diagonal" in saved.values else {}
    structure = STRUCTURES[kind](shape, ranks, **own)
    saved.require(structure.is_valid(), "ranks", f"do not suit the shape {shape}")
    return structure


def _term(saved: Fields, geometry: Geometry, structure: Structure) -> TermRecord:
    anchors = tuple(map(tuple, saved.items("anchors", list)))
    saved.require(structure.accepts(anchors), "anchors", "are not rows of the term's factors")
    selection = (
        _selection(saved.child("selection"), structure.shape) if saved.has("selection") else None
    )
    return TermRecord(
        geometry=geometry,
        anchors=anchors,
        penalty=_penalty(saved.child("penalty")) if saved.has("penalty") else NO_PENALTY,
        path=_path(saved.child("path")) if saved.has("path") else None,
        selection=selection,
        average=_average(saved.child("average")) if saved.has("average") else None,
        **saved.plain(TERM),
    )


def _average(saved: Fields) -> Average:
    return Average(
        tuple(Candidate(**each.plain(CANDIDATE)) for each in saved.children("candidates")),
        tuple(saved.items("ordered", int)),
        tuple(saved.items("transforms", str)),
        saved.get("n_varying", int),
    )


def _penalty(saved: Fields) -> Penalty:
    name, options = saved.get("name", str), saved.child("options")
    saved.require(name in PENALTIES, "name", f"is {name!r:.40}, which is not known")
    keywords = {key: options.get(key, *NUMBER, list, NONE) for key in PENALTIES[name]()._options}
    stretch, height = saved.get("stretch", *NUMBER), saved.get("height", *NUMBER)
    saved.require(0 < stretch < math.inf and 0 < height < math.inf, "stretch", "is not positive")
    penalty = PENALTIES[name](saved.get("alpha", *NUMBER), **keywords)
    return penalty._with(on=saved.get("on", str, NONE), _stretch=stretch, _height=height)


def _path(saved: Fields) -> PenaltyPath:
    alphas = saved.array("alphas", None)
    saved.require(len(alphas), "alphas", "is empty")
    scores, dfs = (saved.array(key, len(alphas)) for key in ("scores", "dfs"))
    divisors = Divisors(**saved.child("divisors").plain(DIVISORS))
    return PenaltyPath(
        alphas=alphas, scores=scores, dfs=dfs, divisors=divisors, **saved.plain(PATH)
    )


def _selection(saved: Fields, shape: Shape) -> Selection:
    trials = tuple(
        Trial(_structure(trial.child("structure"), shape), **trial.plain(TRIAL))
        for trial in saved.children("trials")
    )
    saved.require(trials, "trials", "is empty")
    return Selection(criterion=saved.get("criterion", str), trials=trials)


def _partial_tests(top: Fields, description: Description) -> dict[str, Outcome | str]:
    tests = {saved.get("name", str): _test(saved) for saved in top.children("partial_tests")}
    known = {*description.exog_names, *description.exog_terms}
    top.require(set(tests) <= known, "partial_tests", "names a covariate that does not exist")
    return tests


def _test(term: Fields) -> Outcome | str:
    if isinstance(reason := term.get("test", dict, str), str):
        return reason
    saved = term.child("test")
    resampled = saved.has("null_distribution")
    pivots = saved.array("pivots", 2, 5, finite=True) if saved.has("pivots") else None
    profile = saved.array("profile", 2, None, finite=True) if saved.has("profile") else None
    estimated = saved.has("effect"), saved.has("sd"), pivots is not None or profile is not None
    saved.require(len(set(estimated)) == 1, "profile", "goes with an effect and its sd")
    return Outcome(
        pivots=pivots,
        profile=profile,
        null_distribution=saved.array("null_distribution", None) if resampled else None,
        warnings=tuple(saved.items("warnings", str)),
        **saved.plain(TEST),
    )
