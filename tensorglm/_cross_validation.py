"""A whole fit repeated in each fold, on arrays that were read once."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from tensorglm._analysis.rows import likelihood_of
from tensorglm._assembly import Assembly
from tensorglm._design.design import Design
from tensorglm._fitting import (
    Covariates,
    Problem,
    Procedure,
    Solution,
    Term,
    make_splits,
    require_count,
    with_shared_spans,
)
from tensorglm._inference.accuracy import HeldOut
from tensorglm._likelihoods import Family, Likelihood
from tensorglm._runtime import progress_bar, without_bars
from tensorglm._types import Array
from tensorglm.errors import ConvergenceWarning, DataWarning, InputError, _warn

Split = tuple[Array, Array]


def divided(
    cv: Any, likelihood: Likelihood, groups: Array | None, repeats: int, seed: int
) -> list[list[Split]]:
    """The folds of each repeat. A splitter starts a new repeat when it holds a row out again."""
    require_count("repeats", repeats)
    require_count("seed", seed, least=0)
    units = len(likelihood) if groups is None else groups.max() + 1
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
        if seen[test].any():
            rounds.append([])
            seen[:] = False
        seen[test] = True
        rounds[-1].append((train, test))
    return rounds


def held_out(
    assembly: Assembly, procedure: Procedure, rounds: Sequence[Sequence[Split]]
) -> tuple[HeldOut, HeldOut]:
    """The predictions of the model, and of its covariates alone."""
    design, whole = assembly.design, assembly.problem
    if not any(term.relearn for term in whole.terms):
        whole = with_shared_spans(whole)
    values = np.full((2, 3, len(design.rows), len(rounds)), np.nan)
    constant, failed, unseen, total = [True, True], 0, 0, sum(map(len, rounds))
    with progress_bar("Cross-validating", total) as advance, without_bars():
        for repeat, train, test in ((k, *split) for k, each in enumerate(rounds) for split in each):
            train = np.unique(train)
            learned = design.within(train)
            rows, new = design.coded_as(learned, np.unique(test))
            unseen += len(np.unique(test)) - len(rows)
            terms = {term.name: term.relearned(train) for term in whole.terms}
            training = _problem(assembly.family, learned, terms, train)
            null = procedure.within(train).fit(training.with_terms(()))
            # Deviances can be compared only at one dispersion.
            family = null.problem.likelihood.with_dispersion_fixed().family
            testing = _problem(family, new, terms, rows) if len(rows) else None
            fit = procedure.within(train).fit(training)
            failed += not fit.converged
            for which, solution in enumerate((fit, null)) if testing else ():
                assert testing is not None
                part = testing.with_terms(testing.terms[: len(solution.problem.terms)])
                eta, likelihood = solution.iterate.for_held_out(part)
                found = likelihood.mean(eta), likelihood.ranks(eta), likelihood.deviances(eta)
                values[which, :, rows, repeat] = np.transpose(found)
                constant[which] &= _is_constant(solution, eta + likelihood.offset)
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
        HeldOut(v[0], v[1], v[2], bool(c)) for v, c in zip(values, constant, strict=True)
    )
    return model, alone


def _is_constant(solution: Solution, predicted: Array) -> bool:
    """The training rows count too, since a fold may hold out one subject alone."""
    own = solution.iterate.predictor + solution.problem.likelihood.offset
    both = np.append(own, predicted)
    return bool(np.ptp(both) <= 1e-10 * np.abs(both).max())


def _problem(family: Family, design: Design, terms: dict[str, Term], rows: Array) -> Problem:
    ones = np.ones(len(rows))
    taken = (
        replace(terms[t.name].take(rows), multiplier=ones if t.multiplier is None else t.multiplier)
        for t in design.terms
    )
    likelihood = likelihood_of(design, family)
    return Problem(likelihood, Covariates(design.exog), tuple(taken))
