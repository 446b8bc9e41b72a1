"""Tests for a multinomial response, made of those for a binary one.

Among the subjects of any two classes, the multinomial model is a logistic regression, whose
coefficients are the difference of the two classes' (Begg and Gray, 1984). So a class is tested
against the baseline by the binary test in those subjects, and a joint test joins all the pairs.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

from tensorglm._fitting import Covariates, Problem, Term
from tensorglm._inference.outcome import Outcome
from tensorglm._likelihoods import resolve_family
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

#: Any other class goes by the position of its row among a subject's rows.
BASELINE = -1
# A column belongs to a class if that class's rows have at least this share of its length.
_BELONGS = 1e-4


class Subset(NamedTuple):
    """What a test works on, with a valid predictor `near` and any `clusters`.

    The rest are positions in the whole problem: of its subjects, covariates and terms.
    """

    problem: Problem
    near: Array
    clusters: Array | None
    subjects: Array
    columns: Array
    terms: list[int]


def has_classes(problem: Problem) -> bool:
    return problem.response.family.response_kind == "multinomial"


def class_of(term: Term, problem: Problem) -> int:
    return int(np.argmax(term.multiplier != 0)) % problem.response.family.width


def subset_for(problem: Problem, near: Array, clusters: Array | None, index: int) -> Subset:
    """Everything, or for one class's term the subjects of that class and of the baseline."""
    if has_classes(problem):
        return pair_of(problem, near, clusters, class_of(problem.terms[index], problem), BASELINE)
    return whole_of(problem, near, clusters)


def whole_of(problem: Problem, near: Array, clusters: Array | None) -> Subset:
    n, q = problem.covariates.matrix.shape
    return Subset(problem, near, clusters, np.arange(n), np.arange(q), [*range(len(problem.terms))])


def pair_of(problem: Problem, near: Array, clusters: Array | None, one: int, other: int) -> Subset:
    """The logistic regression of class `one`, which is not the baseline, against the `other`."""
    response, matrix = problem.response, problem.covariates.matrix
    width, members = response.family.width, _members(problem)
    subjects = np.flatnonzero(members[:, one] | members[:, other])
    rows = subjects * width + one

    def difference(values: Array) -> Array:
        return values[rows] if other == BASELINE else values[rows] - values[rows - one + other]

    least, differences = _BELONGS * problem.covariates.lengths, difference(matrix)
    own = np.linalg.norm(matrix[one::width], axis=0) > least
    # The other class's columns are mostly copies of this one's, but an image's score is not.
    basis = Covariates(differences[:, own]).basis
    new = np.linalg.norm(differences - basis @ (basis.T @ differences), axis=0) > least
    columns = np.flatnonzero(own | new)
    terms = [i for i, term in enumerate(problem.terms) if class_of(term, problem) == one]
    weights = (
        each[rows] for each in (response.freq_weights, response.var_weights, response.trials)
    )
    binary = resolve_family("binomial").likelihood(
        response.y[rows], difference(response.offset), *weights
    )
    blocks = (
        Covariates(differences[:, columns]),
        *(replace(problem.terms[i].take(rows), stem=None, span=None) for i in terms),
        *(block.restricted_to(rows) for block in problem.random),
    )
    if clusters is not None:
        clusters = np.unique(clusters[rows], return_inverse=True)[1]
    return Subset(Problem(binary, blocks), difference(near), clusters, subjects, columns, terms)


def over_pairs(
    problem: Problem, classes: Sequence[int], test: Callable[[int, int], Outcome], df: int = 1
) -> Outcome:
    """That these classes are all alike, from the `test` that two are, which has `df` constraints.

    The sum of squares between K groups is the sum over their pairs of each pair's own, times the
    pair's share of the subjects. The same sum of the pairs' chi-squares has df (K - 1) degrees of
    freedom, and does not depend on which class is the baseline.
    """
    pairs = [(one, other) for other, one in combinations(sorted(classes), 2)]
    if len(pairs) == 1:
        return test(*pairs[0])
    sizes = problem.response.freq_weights[:: problem.response.family.width] @ _members(problem)
    tests, shares, refusals = list[Outcome](), [], []
    for one, other in pairs:
        try:
            tests.append(test(one, other))
            shares.append((sizes[one] + sizes[other]) / sizes[list(classes)].sum())
        except InvalidTestError as error:
            refusals.append(error)
    if not tests:
        raise refusals[0]
    squares = stats.chi2.isf([max(each.pvalue, 1e-300) for each in tests], df)
    statistic, reference = float(squares @ shares), stats.chi2(df * (len(classes) - 1))
    # That a pair's estimate has no bounds is no doubt about its p-value.
    doubts = [text for each in tests if each.sd != np.inf for text in each.warnings]
    if refusals:
        doubts.append(
            f"{len(refusals)} of the {len(pairs)} pairs of classes could not be compared, and "
            f"count as showing no difference. {refusals[0]}"
        )
    joint = Outcome(
        statistic,
        float(reference.sf(statistic)),
        df * (len(classes) - 1),
        f"{tests[0].method}, joined over {len(pairs)} pairs of classes",
        warnings=tuple(dict.fromkeys(doubts)),
    )
    if tests[0].predictable is not None:
        least = min(each.predictable or 0.0 for each in tests)
        return replace(joint, predictable=min(least * len(tests), 1.0))
    least = min(each.min_pvalue or 0.0 for each in tests)
    errors = np.array([each.mc_error for each in tests]) / stats.chi2.pdf(squares, df)
    return replace(
        joint,
        pvalue=max(joint.pvalue, least),
        min_pvalue=least,
        mc_error=float(reference.pdf(statistic) * (errors @ shares)) if statistic else 0.0,
        n_resamples=max(each.n_resamples or 0 for each in tests),
        n_failed=0,
    )


def classes_tested(terms: Sequence[Term], problem: Problem) -> list[int]:
    """Those that are alike if these terms are zero. A new study may lack some of them."""
    present, classes = _members(problem).sum(axis=0), {class_of(term, problem) for term in terms}
    if len(found := [k for k in (BASELINE, *classes) if present[k]]) < 2:
        raise InvalidTestError(
            f"There is no test of {terms[0].name!r}: the study lacks one of the classes that it "
            "compares."
        )
    return found


def classes_in(matrix: Array, values: Array, width: int) -> tuple[list[int], Array]:
    """The classes that a hypothesis says are alike, and the constraints on one class's columns."""
    blocks = matrix.reshape(len(matrix), width, -1)
    blocks = np.concatenate([blocks, -blocks.sum(axis=1, keepdims=True)], axis=1)
    classes = [k for k in range(BASELINE, width) if np.abs(blocks[:, k]).max() > 1e-12]
    if len(classes) == 2:
        return classes, blocks[:, classes[1]]
    _, sizes, rows = np.linalg.svd(blocks.reshape(-1, blocks.shape[2]), full_matrices=False)
    constraints = rows[sizes > 1e-10 * sizes[0]]
    if values.any() or len(matrix) != len(constraints) * (len(classes) - 1):
        raise InvalidTestError("A partial test can only ask whether some classes are alike.")
    return classes, constraints


def _members(problem: Problem) -> Array:
    """(subjects, classes), with the baseline last."""
    others = problem.response.y.reshape(-1, problem.response.family.width) > 0.5
    return np.column_stack([others, ~others.any(axis=1)])
