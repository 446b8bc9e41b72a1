"""A whole fit repeated in each fold, on arrays that were read once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tensorglm._analysis.evaluation import Groups
from tensorglm._analysis.rows import problem_of
from tensorglm._analysis.validation import Validated
from tensorglm._assembly import Assembly
from tensorglm._design.design import Design
from tensorglm._design.new_levels import categories, opened, values_of
from tensorglm._fitting import (
    Problem,
    Procedure,
    Solution,
    Term,
    make_splits,
    require_count,
    with_shared_spans,
)
from tensorglm._inference.accuracy import HeldOut, Scorer, percentiles
from tensorglm._inference.calibration import at_own_level
from tensorglm._inference.planning import SHARED_TRAINING
from tensorglm._inference.replication import are_large
from tensorglm._inference.stability import stability
from tensorglm._likelihoods import Family, Likelihood
from tensorglm._results.predictions import CrossValidation, LearningCurve
from tensorglm._runtime import current, progress_bar, without_bars
from tensorglm._types import Array
from tensorglm.errors import ConvergenceWarning, DataWarning, InputError, _warn

Split = tuple[Array, Array]
# A held-out site gets its own intercept, which would flatter the scores of fewer rows than this.
_LEAST_SITE = 5
_RANGES = {"deviance": (0.0, np.inf), "r": (-1.0, 1.0), "r2": (-np.inf, 1.0)}


class _Sites(NamedTuple):
    """The positions of some codings, and the groups that their levels make."""

    positions: list[int]
    groups: Groups


class _Predictions(NamedTuple):
    """The fields of `Validated` that the folds give."""

    models: tuple[HeldOut, HeldOut]
    predicted: tuple[Array, Array]
    image_scores: Array


def cross_validated(
    assembly: Assembly, procedure: Procedure, cv: Any, repeats: int, seed: int, groups: Any
) -> CrossValidation:
    """`groups` are as the user gave them. The procedure has joined them with any others."""
    design, whole = assembly.design, assembly.without_terms
    rounds = divided(cv, whole.response, procedure.groups, repeats, seed)
    sites = _left_out_sites(design, rounds)
    scorer = Scorer(whole.response, sites and sites.groups.codes)
    models, predicted, image_scores = held_out(assembly, procedure, rounds, sites)
    groupings = [procedure.groups, *(block.codes for block in whole.random)]
    found = Validated(
        scorer,
        models,
        predicted,
        image_scores,
        scorer.resampled(models, procedure.groups, seed),
        design.exog,
        [codes for codes in groupings if codes is not None],
        (sites and sites.groups) if groups is None else Groups.of(design, groups),
        _mean_training_size(rounds) / len(design.rows),
    )
    labels = design.labels
    grouped = "" if procedure.groups is None else f" in {procedure.groups.max() + 1:,} groups"
    repeated = f", repeated {len(rounds)} times" * (len(rounds) > 1)
    description = (
        f"Held-out prediction of {design.endog_name}: {len(labels):,} rows{grouped}, "
        f"{len(rounds[0])} folds{repeated}."
    )
    if sites:
        description += (
            f" Whole levels of {sites.groups.name} were held out, so each was given its own "
            "intercept, and the scores compare rows within a level."
        )
    observed = pd.Series(design.by_subject[:, -1], labels, name=design.endog_name, copy=True)
    halves = partial(stability, assembly.problem, assembly.geometries, procedure, seed, current())
    return CrossValidation(observed, found, description, halves)


def learning_curve(
    assembly: Assembly, procedure: Procedure, cv: Any, shares: Any, repeats: int, seed: int
) -> LearningCurve:
    """The same rows are held out at every size, and each training set holds the smaller ones."""
    wanted = np.atleast_1d(shares)
    if not (wanted.size and wanted.dtype.kind in "iuf" and ((wanted > 0) & (wanted <= 1)).all()):
        raise InputError(f"shares={shares!r} must list numbers above 0 and at most 1.")
    design, response, groups = assembly.design, assembly.without_terms.response, procedure.groups
    rounds = divided(cv, response, groups, repeats, seed)
    sites = _left_out_sites(design, rounds)
    scorer, rng = Scorer(response, sites and sites.groups.codes), np.random.default_rng([seed, 1])
    # Every site stays in the training rows, with fewer of its subjects.
    width = design.width
    units = None if groups is None or are_large(groups[::width]) else groups
    strata = response.classes if units is not None or groups is None else groups
    ordered = [
        [(_shuffled(a[::width], strata, units, rng) // width, b) for a, b in each]
        for each in rounds
    ]
    table, faults = [], []
    for share in np.unique(wanted):
        part = [
            [(response.rows_of(a[: math.ceil(share * len(a))]), b) for a, b in each]
            for each in ordered
        ]
        size = _mean_training_size(part) / width
        try:
            if size <= assembly.problem.unpenalised_size:
                raise InputError("The model has more unpenalised parameters than that.")
            models = held_out(assembly, procedure, part, sites).models
        except InputError as error:
            faults.append(f"The curve has no point at {size:.0f} training rows. {error}")
            continue
        table.append({"n": round(size), **_point(scorer.resampled(models, groups, seed))})
    if not table:
        raise InputError(faults[-1])
    for fault in faults:
        _warn(fault, DataWarning)
    return LearningCurve(pd.DataFrame(table), scorer.names, design.endog_name)


def _shuffled(rows: Array, strata: Array, units: Array | None, rng: np.random.Generator) -> Array:
    """In an order of which any first part keeps the units together, or else the strata's shares."""
    if units is not None:
        return rows[np.argsort(rng.permutation(units.max() + 1)[units[rows]], kind="stable")]
    rows = rng.permutation(rows)
    members = pd.Series(rows).groupby(strata[rows])
    places = (members.cumcount() + 0.5) / members.transform("size")
    return rows[np.argsort(places.to_numpy(), kind="stable")]


def _point(measures: dict[str, Array]) -> dict[str, float]:
    """The resamples hold the fits fixed, so their interval is widened for the fits' own noise."""
    point: dict[str, float] = {}
    for name, (model, alone) in measures.items():
        low, high = model[0] + SHARED_TRAINING * (percentiles(model[1:], 0.05) - model[0])
        least, most = _RANGES.get(name, (0.0, 1.0))
        point |= {name: model[0], f"{name}_low": max(low, least), f"{name}_high": min(high, most)}
        point[f"covariates_{name}"] = alone[0]
    return point


def _mean_training_size(rounds: Sequence[Sequence[Split]]) -> float:
    return float(np.mean([len(train) for each in rounds for train, _ in each]))


def _left_out_sites(design: Design, rounds: Sequence[Sequence[Split]]) -> _Sites | None:
    """The categories of which the folds hold out whole levels that are large enough to score."""
    positions, columns = [], {}
    for position in categories(design.recipe):
        values = values_of(design, position).values.repeat(design.width)
        codes = pd.factorize(values)[0]
        unseen = [~np.isin(codes[test], codes[train]) for each in rounds for train, test in each]
        large = len(design.labels) >= _LEAST_SITE * (codes.max() + 1)
        if large and np.concatenate(unseen).mean() > 0.5:
            positions.append(position)
            columns[design.recipe.codings[position].transform.factor.columns[0]] = values
    if not positions:
        return None
    codes, labels = pd.MultiIndex.from_arrays(list(columns.values())).factorize(sort=True)
    names = [each if len(each) > 1 else each[0] for each in labels]
    return _Sites(positions, Groups(":".join(columns), codes, names))


def divided(
    cv: Any, likelihood: Likelihood, groups: Array | None, repeats: int, seed: int
) -> list[list[Split]]:
    """The folds of each repeat. A splitter starts a new repeat when it holds a row out again."""
    require_count("repeats", repeats)
    require_count("seed", seed, least=0)
    units = len(likelihood) // likelihood.family.width if groups is None else groups.max() + 1
    if isinstance(cv, Integral | float | str):
        require_count("cv", cv, least=2)
        if int(cv) > units:
            kind = "rows" if groups is None else "groups"
            raise InputError(f"cv={cv} asks for more folds than there are {kind}, {units}.")
    elif repeats != 1:
        raise InputError(
            "repeats goes with a number of folds. Use a splitter such as RepeatedKFold."
        )
    rounds: list[list[Split]] = []
    seen = np.ones(len(likelihood), bool)
    for train, test in make_splits(cv, likelihood, groups, seed, repeats):
        if groups is not None and np.isin(groups[test], groups[train]).any():
            raise InputError(
                "These folds part rows of one group, cluster or scan, which would flatter the "
                "model. Give cv a number of folds, or a splitter such as GroupKFold."
            )
        if len(np.unique(train)) < len(train):
            raise InputError(
                f"These folds list row {np.bincount(train).argmax()} more than once for training, "
                "as a bootstrap does, and tuning within the fold would then test on its copies. "
                "List each row once, and use freq_weights for rows that count several times."
            )
        if seen[test].any():
            rounds.append([])
            seen[:] = False
        seen[test] = True
        rounds[-1].append((train, test))
    return rounds


def held_out(
    assembly: Assembly,
    procedure: Procedure,
    rounds: Sequence[Sequence[Split]],
    sites: _Sites | None,
) -> _Predictions:
    design, whole = assembly.design, assembly.problem
    if not any(term.relearn for term in whole.terms):
        whole = with_shared_spans(whole)
    values = np.full((2, 5, len(design.rows), len(rounds)), np.nan)
    image_scores = np.full((len(design.rows), len(rounds)), np.nan)
    constant, failed, unseen, total = [True, True], 0, 0, sum(map(len, rounds))
    with progress_bar("Cross-validating", total) as advance, without_bars():
        for repeat, train, test in ((k, *split) for k, each in enumerate(rounds) for split in each):
            train = np.unique(train)
            _require_classes(design, train)
            learned = design.within(train)
            recipe = opened(learned.recipe, sites.positions if sites else ())
            rows, new = design.coded_as(replace(learned, recipe=recipe), np.unique(test))
            unseen += (len(np.unique(test)) - len(rows)) // design.width
            terms = {term.name: term for term in _relearned(whole, train).terms}
            training = _problem(assembly.family, learned, terms, train)
            null = procedure.within(train).fit(training.with_terms(()))
            # Deviances can be compared only at one dispersion.
            family = null.problem.with_dispersion_fixed().response.family
            testing = _problem(family, new, terms, rows) if len(rows) else None
            fit = procedure.within(train).fit(training)
            failed += not fit.converged
            for which, solution in enumerate((fit, null)) if testing else ():
                assert testing is not None
                part = testing.with_terms(testing.terms[: len(solution.problem.terms)])
                eta, likelihood = solution.iterate.for_held_out(part)
                means, deviances = likelihood.mean(eta), likelihood.deviances(eta)
                linear = eta - _origin(solution)
                found = np.array([means, likelihood.ranks(eta), deviances, linear, means])
                if sites:
                    codes = sites.groups.codes[rows]
                    for own in (np.flatnonzero(codes == code) for code in np.unique(codes)):
                        found[0, own], found[2, own] = at_own_level(
                            part.response.take(own), eta[own]
                        )
                values[which, :, rows, repeat] = found.T
                constant[which] &= _is_constant(solution, eta + likelihood.offset, bool(sites))
            added = values[0, 3, rows, repeat] - values[1, 3, rows, repeat]
            image_scores[rows, repeat] = added / _spread_added(fit, null)
            advance()
    if unseen:
        if np.isnan(values[0, 0]).all():
            raise InputError(
                "No held-out row can be predicted: each has a level of a covariate that its "
                "training rows lack. Leave the grouping variable out of the formula."
            )
        _warn(
            f"{unseen:,} held-out rows have a value that the model cannot code from its training "
            "rows, such as a rare level. They are not predicted, and are left out of the scores.",
            DataWarning,
        )
    if failed:
        _warn(f"The fit did not converge in {failed} of the {total} folds.", ConvergenceWarning)
    model, alone = (
        HeldOut(v[0], v[1], v[2], v[3], bool(c)) for v, c in zip(values, constant, strict=True)
    )
    return _Predictions((model, alone), (values[0, 4], values[1, 4]), image_scores)


def _require_classes(design: Design, train: Array) -> None:
    """A class that the fit never saw has a probability of zero, and so no finite deviance."""
    if design.recipe.response.kind == "multinomial":
        for code in np.setdiff1d(design.response, design.response[train]):
            raise InputError(
                f"The training rows of one fold have no subject of the class "
                f"{(design.levels or [])[int(code)]!r}. Merge it with another, or use other folds."
            )


def _relearned(problem: Problem, train: Array) -> Problem:
    """With whatever is learned from the arrays learned from these rows alone."""
    for index in problem.leaders(lambda term: term.relearn):
        arrays = problem.terms[index].relearned(train).arrays
        problem = problem.changed_alike(index, arrays=arrays, span=None)
    return problem


def _spread_added(fit: Solution, null: Solution) -> float:
    """Of what the terms add to the training rows' predictor; infinite if that is nothing."""
    spread = float(np.std(fit.iterate.eta - null.iterate.eta))
    return spread if spread > 1e-9 * np.abs(null.iterate.eta).max() else np.inf


def _origin(solution: Solution) -> float:
    """Without an intercept, each fold's predictor is known only up to a constant."""
    absorbed = solution.problem.response.family.absorbs_intercept
    return float(np.mean(solution.iterate.predictor)) if absorbed else 0.0


def _is_constant(solution: Solution, predicted: Array, within_sites: bool) -> bool:
    """The training rows count too, since a fold may hold out one subject alone."""
    own = solution.iterate.predictor + solution.problem.likelihood.offset
    both = predicted if within_sites else np.append(own, predicted)
    spreads = np.ptp(both.reshape(-1, solution.problem.response.family.width), axis=0)
    return bool(spreads.max() <= 1e-10 * np.abs(both).max())


def _problem(family: Family, design: Design, terms: dict[str, Term], rows: Array) -> Problem:
    ones = np.ones(len(rows))
    taken = (
        replace(terms[t.name].take(rows), multiplier=ones if t.multiplier is None else t.multiplier)
        for t in design.terms
    )
    return problem_of(design, family).with_terms(list(taken))
