"""From a manifest of the current version to a record, checking that its parts agree."""

import math
from typing import Any

from tensorglm._analysis.record import Description, RandomRecord, Record, Statistics, TermRecord
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.grammar import Product
from tensorglm._design.recipe import Recipe
from tensorglm._fitting.choices import Divisors, Path, Selection, Trial
from tensorglm._inference.estimate import Covariance, Estimate
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.satterthwaite import DegreesOfFreedom
from tensorglm._inference.subspace import StoredErrors, StoredSpan, Subspace
from tensorglm._limits import MAX_PARAMETERS
from tensorglm._penalties import NO_PENALTY, PENALTIES, Penalty
from tensorglm._saving import layout
from tensorglm._saving.family import read as read_family
from tensorglm._saving.fields import Fields
from tensorglm._saving.geometry import read as read_geometry
from tensorglm._saving.layout import NONE, NUMBER
from tensorglm._saving.recipe import read as read_recipe
from tensorglm._structures import STRUCTURES, Structure
from tensorglm._types import Shape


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
    try:
        family = read_family(top.child("family"), recipe)
    except KeyError as error:
        raise ValueError(f"its family or link is not known ({error!s:.60})") from None
    return Record(
        description=description,
        statistics=Statistics(**top.child("statistics").plain(layout.STATISTICS)),
        family=family,
        recipe=recipe,
        estimate=_estimate(
            top.child("estimate"), len(description.exog_names), saved_terms, structures, subspaces
        ),
        terms=terms,
        random=_random(top, recipe),
        tests={saved.get("name", str): _test(saved) for saved in saved_terms if saved.has("test")},
        partial_tests=_partial_tests(top, description),
        ranks_suffice=top.get("ranks_suffice", bool, NONE),
    )


def _n_columns(products: tuple[Product, ...], recipe: Recipe) -> int:
    return sum(
        math.prod(len(recipe.codings[factor].suffixes[reduced]) for factor, reduced in product)
        for product in products
    )


def _random(top: Fields, recipe: Recipe) -> list[RandomRecord]:
    groupings = [e.grouping for e in recipe.random for _ in range(_n_columns(e.products, recipe))]
    listed, records = top.children("random"), []
    top.require(len(listed) == len(groupings), "random", f"must be the formula's {len(groupings)}")
    for saved, grouping in zip(listed, groupings, strict=True):
        saved.require(saved.get("group", str) == grouping.name, "group", "is not the formula's")
        saved.require(0 <= saved.get("variance", *NUMBER) < math.inf, "variance", "is not one")
        size = len(grouping.levels)
        effects = saved.array("effects", size, finite=True) if size else None
        records.append(RandomRecord(effects=effects, **saved.plain(layout.RANDOM)))
    return records


def _description(saved: Fields, recipe: Recipe) -> Description:
    formula, names = saved.get("formula", str, NONE), saved.items("exog_names", str)
    # Only the recipe's text has been checked for what it calls.
    saved.require(formula == recipe.formula, "formula", "is not the recipe's formula")
    count = sum(_n_columns(products, recipe) for products in recipe.covariates.values())
    saved.require(len(names) == count, "exog_names", f"must name the formula's {count} columns")
    exog_terms, history = saved.pairs("exog_terms", list), saved.child("history")
    inside = all(type(i) is int and 0 <= i < count for each in exog_terms.values() for i in each)
    saved.require(inside, "exog_terms", "refers to a column that does not exist")
    return Description(
        formula=formula,
        exog_terms=exog_terms,
        dropped=saved.pairs("dropped", int),
        history=history.plain(layout.HISTORY),
        **saved.plain(layout.DESCRIPTION),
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
    term.require(structure.linear, "errors", "belong only to a term of full rank")
    return StoredErrors(
        saved.array("entries", *structure.shape), saved.array("voxels", *geometry.shape)
    )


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
        **saved.plain(layout.TERM),
    )


def _penalty(saved: Fields) -> Penalty:
    name, options = saved.get("name", str), saved.child("options")
    saved.require(name in PENALTIES, "name", f"is {name!r:.40}, which is not known")
    keywords = {key: options.get(key, *NUMBER, list, NONE) for key in PENALTIES[name]()._options}
    stretch, height = saved.get("stretch", *NUMBER), saved.get("height", *NUMBER)
    saved.require(0 < stretch < math.inf and 0 < height < math.inf, "stretch", "is not positive")
    penalty = PENALTIES[name](saved.get("alpha", *NUMBER), **keywords)
    return penalty._with(on=saved.get("on", str, NONE), _stretch=stretch, _height=height)


def _path(saved: Fields) -> Path:
    alphas = saved.array("alphas", None)
    saved.require(len(alphas), "alphas", "is empty")
    scores, dfs = (saved.array(key, len(alphas)) for key in ("scores", "dfs"))
    divisors = Divisors(**saved.child("divisors").plain(layout.DIVISORS))
    return Path(
        alphas=alphas, scores=scores, dfs=dfs, divisors=divisors, **saved.plain(layout.PATH)
    )


def _selection(saved: Fields, shape: Shape) -> Selection:
    trials = tuple(
        Trial(_structure(trial.child("structure"), shape), **trial.plain(layout.TRIAL))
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
    estimated = saved.has("effect"), saved.has("sd"), pivots is not None
    saved.require(len(set(estimated)) == 1, "pivots", "goes with an effect and its sd")
    return Outcome(
        pivots=pivots,
        null_distribution=saved.array("null_distribution", None) if resampled else None,
        warnings=tuple(saved.items("warnings", str)),
        **saved.plain(layout.TEST),
    )
