"""From a manifest of the current version to a record, checking that its parts agree."""

import math
from typing import Any

from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._design.grammar import Product
from tensorglm._design.recipe import Recipe
from tensorglm._fitting.selection import Selection, Trial
from tensorglm._fitting.tuning import Path
from tensorglm._fitting.units import Divisors
from tensorglm._inference.estimate import Estimate, Spread
from tensorglm._inference.outcome import TestResult
from tensorglm._likelihoods import family_from_state
from tensorglm._limits import MAX_PARAMETERS
from tensorglm._penalties import PENALTIES, Penalty
from tensorglm._results.record import Description, Record, Statistics, TermRecord
from tensorglm._saving.detaching import Computed
from tensorglm._saving.fields import NONE, NUMBER, Fields
from tensorglm._saving.writing import PENALTY_OPTIONS
from tensorglm._structures import STRUCTURES, Anchors, Structure
from tensorglm._types import Shape


def record_from(manifest: dict[str, Any]) -> Record:
    top = Fields(manifest)
    recipe = Recipe.from_state(top.get("recipe", dict))
    description = _description(top.child("description"), recipe)
    saved_terms = top.children("terms")
    expected = sum(_n_columns(block.products, recipe) for block in recipe.tensors)
    top.require(len(saved_terms) == expected, "terms", f"must be the formula's {expected}")
    geometries = [Geometry.from_state(saved.get("geometry", dict)) for saved in saved_terms]
    structures = [
        _structure(saved.child("structure"), geometry.working_shape)
        for saved, geometry in zip(saved_terms, geometries, strict=True)
    ]
    size = len(description.exog_names) + sum(structure.size for structure in structures)
    top.require(size <= MAX_PARAMETERS, "terms", f"has over {MAX_PARAMETERS:,} parameters")
    terms = list(map(_term, saved_terms, geometries, structures))
    top.require(len({term.name for term in terms}) == len(terms), "terms", "repeats a name")
    try:
        family = family_from_state(top.get("family", dict))
    except KeyError as error:
        raise ValueError(f"its family or link is not known ({error!s:.60})") from None
    return Record(
        description=description,
        statistics=_statistics(top.child("statistics")),
        family=family,
        recipe=recipe,
        estimate=_estimate(
            top.child("estimate"), len(description.exog_names), saved_terms, structures
        ),
        terms=terms,
        tests={saved.get("name", str): _test(saved) for saved in saved_terms if saved.has("test")},
    )


def _n_columns(products: tuple[Product, ...], recipe: Recipe) -> int:
    return sum(
        math.prod(len(recipe.codings[factor].suffixes[reduced]) for factor, reduced in product)
        for product in products
    )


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
        response=saved.get("response", str),
        event=saved.get("event", str, NONE),
        exog_names=names,
        exog_terms=exog_terms,
        dropped=saved.pairs("dropped", int),
        extras=saved.items("extras", str),
        method=saved.get("method", str),
        n_starts=saved.get("n_starts", int),
        scale_type=saved.get("scale_type", str, *NUMBER, bool, NONE),
        cov_type=saved.get("cov_type", str),
        n_clusters=saved.get("n_clusters", int, NONE),
        history={
            "deviance": history.items("deviance", *NUMBER),
            "objective": history.items("objective", *NUMBER),
            "iteration": history.get("iteration", int),
        },
        notes=saved.items("notes", str),
        warnings=saved.items("warnings", str),
    )


def _statistics(saved: Fields) -> Statistics:
    return Statistics(
        nobs=saved.get("nobs", int),
        df_model=saved.get("df_model", *NUMBER),
        df_resid=saved.get("df_resid", *NUMBER),
        deviance=saved.get("deviance", *NUMBER),
        null_deviance=saved.get("null_deviance", *NUMBER),
        pearson_chi2=saved.get("pearson_chi2", *NUMBER),
        llf=saved.get("llf", *NUMBER),
        llnull=saved.get("llnull", *NUMBER),
        aic=saved.get("aic", *NUMBER),
        bic=saved.get("bic", *NUMBER),
        scale=saved.get("scale", *NUMBER),
        dispersion=saved.get("dispersion", *NUMBER, NONE),
        converged=saved.get("converged", bool),
        separated=saved.get("separated", bool),
    )


def _estimate(
    saved: Fields, n_covariates: int, terms: list[Fields], structures: list[Structure]
) -> Estimate:
    points = [
        structure.point(term.array("entries", structure.n_entries, finite=True))
        for term, structure in zip(terms, structures, strict=True)
    ]
    size = n_covariates + sum(structure.n_entries for structure in structures)
    withheld, spread = saved.get("withheld", str, NONE), None
    if not withheld:
        spread = Spread(saved.array("root", None, size), saved.array("null", None, size))
    gamma = saved.array("gamma", n_covariates, finite=True)
    df_denom = saved.get("df_denom", *NUMBER, NONE)
    return Estimate(gamma, structures, points, Computed(spread), df_denom, withheld)


def _structure(saved: Fields, shape: Shape) -> Structure:
    kind, ranks = saved.get("kind", str), tuple(saved.items("ranks", int))
    saved.require(kind in STRUCTURES, "kind", f"is {kind!r:.40}, which is not known")
    within = len(ranks) == len(shape) and all(
        1 <= rank <= (MAX_PARAMETERS if kind == "cp" else length)
        for rank, length in zip(ranks, shape, strict=True)
    )
    suits = {
        "full": ranks == shape,
        "cp": len(set(ranks)) == 1 and len(shape) > 1,
        "cp matrix": len(set(ranks)) == 1 and len(shape) == 2,
    }
    saved.require(within and suits.get(kind, True), "ranks", f"do not suit the shape {shape}")
    structure: Structure = STRUCTURES[kind](shape, ranks)
    return structure


def _term(saved: Fields, geometry: Geometry, structure: Structure) -> TermRecord:
    return TermRecord(
        name=saved.get("name", str),
        geometry=geometry,
        anchors=_anchors(saved, structure),
        df=saved.get("df", *NUMBER),
        penalty=_penalty(saved.child("penalty")) if saved.has("penalty") else None,
        supported=saved.get("supported", bool, NONE),
        path=_path(saved.child("path")) if saved.has("path") else None,
        selection=(
            _selection(saved.child("selection"), structure.shape)
            if saved.has("selection")
            else None
        ),
    )


def _anchors(saved: Fields, structure: Structure) -> Anchors:
    anchors = tuple(map(tuple, saved.items("anchors", list)))
    n_modes = {"full": 0, "cp": len(structure.shape) - 1}.get(structure.kind, len(structure.shape))
    valid = len(anchors) == n_modes and all(
        len(rows) == rank
        and all(type(row) is int and 0 <= row < length for row in rows)
        and (structure.kind == "cp" or len(set(rows)) == rank)
        for rows, length, rank in zip(anchors, structure.shape, structure.ranks, strict=False)
    )
    saved.require(valid, "anchors", "are not rows of the term's factors")
    return anchors


def _penalty(saved: Fields) -> Penalty:
    name, options = saved.get("name", str), saved.child("options")
    saved.require(name in PENALTY_OPTIONS, "name", f"is {name!r:.40}, which is not known")
    keywords = {key: options.get(key, *NUMBER, list, NONE) for key in PENALTY_OPTIONS[name]}
    stretch, height = saved.get("stretch", *NUMBER), saved.get("height", *NUMBER)
    saved.require(0 < stretch < math.inf and 0 < height < math.inf, "stretch", "is not positive")
    penalty = PENALTIES[name](saved.get("alpha", *NUMBER), **keywords)
    return penalty._with(on=saved.get("on", str, NONE), _stretch=stretch, _height=height)


def _path(saved: Fields) -> Path:
    alphas, divisors = saved.array("alphas", None), saved.child("divisors")
    saved.require(len(alphas), "alphas", "is empty")
    return Path(
        criterion=saved.get("criterion", str),
        alphas=alphas,
        scores=saved.array("scores", len(alphas)),
        dfs=saved.array("dfs", len(alphas)),
        divisors=Divisors(*(divisors.get(key, *NUMBER) for key in ("x", "y", "deviance"))),
        standardised=saved.get("standardised", bool),
    )


def _selection(saved: Fields, shape: Shape) -> Selection:
    trials = tuple(
        Trial(
            structure=_structure(trial.child("structure"), shape),
            score=trial.get("score", *NUMBER),
            df=trial.get("df", *NUMBER),
            deviance=trial.get("deviance", *NUMBER),
            converged=trial.get("converged", bool),
        )
        for trial in saved.children("trials")
    )
    saved.require(trials, "trials", "is empty")
    return Selection(criterion=saved.get("criterion", str), trials=trials)


def _test(term: Fields) -> TestResult | str:
    if isinstance(reason := term.get("test", dict, str), str):
        return reason
    saved = term.child("test")
    resampled = saved.has("null_distribution")
    return TestResult(
        statistic=saved.get("statistic", *NUMBER),
        pvalue=saved.get("pvalue", *NUMBER),
        df=saved.get("df", *NUMBER),
        df_denom=saved.get("df_denom", *NUMBER, NONE),
        method=saved.get("method", str),
        mc_error=saved.get("mc_error", *NUMBER, NONE),
        n_resamples=saved.get("n_resamples", int, NONE),
        n_failed=saved.get("n_failed", int, NONE),
        min_pvalue=saved.get("min_pvalue", *NUMBER, NONE),
        null_distribution=saved.array("null_distribution", None) if resampled else None,
        warnings=tuple(saved.items("warnings", str)),
    )
