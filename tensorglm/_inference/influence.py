"""How far each row moves a fit, to first order.

Leaving a row out is the same as giving it a coefficient of its own. That holds also where rows are
linked by thresholds, risk sets or random effects, and so gives one formula for all models.

With the design J, the weight W, the score s and the penalised information F, row i has the leverage
h = (W J F^-1 J' W)_ii / W_ii and the studentized residual r = s_i / sqrt(scale W_ii (1 - h)).
Cook's distance is r^2 h / (1 - h) over the degrees of freedom.
"""

from typing import NamedTuple

import numpy as np

from tensorglm._fitting import Solution
from tensorglm._likelihoods import Weight
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

_PIECE_VALUES, _STEP = 2**22, 1e-6


class RowInfluence(NamedTuple):
    """For each row. `changes` is (n, q): the covariates' coefficients less those without it."""

    leverages: Array
    studentized: Array
    distances: Array
    changes: Array


def row_influence(solution: Solution, scale: float, observed: bool) -> RowInfluence:
    """With `observed`, independent rows have their observed weights, if all are positive."""
    iterate, problem = solution.iterate, solution.problem
    for term in problem.terms:
        if term.averaging or term.probes is not None:
            how = "an average of fits" if term.averaging else "too large to solve exactly"
            raise InvalidTestError(
                f"{term.name!r} is {how}, so the rows have no leverages. For a guide to them, fit "
                'tucker(..., "full", penalty=ridge()), with a basis if need be.'
            )
    _, score, weight = iterate.working
    root = solution.information.root
    design = iterate.design @ root
    if (width := problem.response.family.width) > 1:
        return _of_subjects(solution, design, width)
    if problem.likelihood.independent:
        weights = used = weight.diagonal
        if observed and not problem.response.family.canonical:
            step = _STEP * (np.abs(iterate.eta) + np.abs(iterate.eta).mean())
            low, high = (problem.likelihood.working(iterate.eta + s).score for s in (-step, step))
            used = seen if ((seen := (low - high) / (2 * step)) > 0).all() else weights
            information = np.eye(root.shape[1]) + design.T @ (design.T * (used - weights)).T
            turn = np.linalg.inv(np.linalg.cholesky(information)).T
            root, design = root @ turn, design @ turn
        pulls = design * used[:, None]
    else:
        weights = used = _exact_blocks(weight, len(score), 1).ravel()
        pulls = weight.times(design)
    with np.errstate(divide="ignore", invalid="ignore"):
        leverages = np.minimum(np.nan_to_num(np.square(pulls).sum(axis=1) / used), 1.0)
        # A row that a coefficient fits by itself has no residual to be judged by.
        left = np.where(leverages < 1 - 1e-10, 1 - leverages, np.nan)
        studentized = np.where(weights > 0, score / np.sqrt(weights * left * scale), 0.0)
        shifts = np.where(used > 0, score / (used * left), 0.0)
    distances = studentized**2 * leverages / left / solution.information.df
    changes = shifts[:, None] * (pulls @ (iterate.covariate_map() @ root).T)
    return RowInfluence(leverages, studentized, distances, changes)


def _of_subjects(solution: Solution, design: Array, width: int) -> RowInfluence:
    """The same formulas, with a small matrix for each subject's several rows."""
    _, score, weight = solution.iterate.working
    pulls = weight.times(design).reshape(-1, width, design.shape[1])
    scores, taken = score.reshape(-1, width, 1), pulls @ pulls.mT
    if solution.problem.random:
        blocks = _exact_blocks(weight, len(score), width)
    else:
        blocks = weight.times(np.tile(np.eye(width), (len(scores), 1))).reshape(taken.shape)
    leverages = np.einsum("njk,nkj->n", np.linalg.pinv(blocks, hermitian=True), taken)
    shifts = np.linalg.pinv(blocks - taken, hermitian=True) @ scores
    moves = (shifts.mT @ pulls)[:, 0]
    changes = moves @ (solution.iterate.covariate_map() @ solution.information.root).T
    lengths = np.sqrt(np.maximum(shifts.mT @ scores, 0.0)).ravel()
    distances = np.square(moves).sum(axis=1) / solution.information.df
    return RowInfluence(leverages / width, lengths, distances, changes)


def _exact_blocks(weight: Weight, n: int, width: int) -> Array:
    """(subjects, width, width): the blocks along the weight's diagonal."""
    step, blocks = width * max(1, _PIECE_VALUES // n // width), []
    for start in range(0, n, step):
        roots = weight.root(np.eye(n, min(step, n - start), -start))
        roots = roots.reshape(len(roots), -1, width)
        blocks.append(np.einsum("rsj,rsk->sjk", roots, roots, optimize=width > 1))
    return np.concatenate(blocks)
