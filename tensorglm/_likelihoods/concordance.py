"""How many of the pairs whose order is known a predictor puts in that order, without listing them.

For two classes this share is the area under the ROC curve, and for times it is Harrell's C.
"""

from typing import NamedTuple

import numpy as np

from tensorglm._types import Array

# The sets of weights are taken a few at a time, so that their running sums stay in the cache.
_VALUES_AT_ONCE = 2**16


class KnownOrder(NamedTuple):
    """A row that is `observed` outranks those of its stratum with a lower level. Each is (n,)."""

    levels: Array
    observed: Array
    strata: Array


def concordance(order: KnownOrder, predictor: Array, weights: Array) -> Array:
    """The share for each row of `weights`, (m, n). A tie in the predictor counts as a half.

    Two levels first differ at one binary digit. So the pairs are counted a digit at a time, among
    the rows that agree on all the higher digits, and each digit takes one sort.
    """
    levels, strata, scores = map(_codes, (order.levels, order.strata, predictor))
    right = np.zeros(len(weights))
    for digit in range(int(levels.max()).bit_length()):
        groups, upper = _codes(strata * len(levels) + (levels >> digit + 1)), levels >> digit & 1
        right += _pairs(groups, scores, order.observed & (upper == 1), upper == 0, weights, 0.5)
    return right / _pairs(strata, levels, order.observed, np.ones(len(levels), bool), weights, 0.0)


def _codes(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def _pairs(
    groups: Array, values: Array, upper: Array, lower: Array, weights: Array, tie: float
) -> Array:
    """The weight of the pairs within a group in which an `upper` row's value is above a `lower`'s.

    `groups` and `values` are whole numbers below n. Equal values count as `tie`.
    """
    keys = groups * len(values) + values
    by_key = np.argsort(keys)
    above, below = by_key[upper[by_key]], by_key[lower[by_key]]
    start = np.searchsorted(keys[below], groups[above] * len(values))
    left, right = (np.searchsorted(keys[below], keys[above], side) for side in ("left", "right"))
    totals, step = [], max(1, _VALUES_AT_ONCE // len(values))
    for part in (weights[first : first + step] for first in range(0, len(weights), step)):
        sums = np.zeros((len(part), len(below) + 1))
        np.cumsum(part.take(below, 1), axis=1, out=sums[:, 1:])
        beaten = (1 - tie) * sums.take(left, 1) + tie * sums.take(right, 1) - sums.take(start, 1)
        totals.append(np.einsum("ij,ij->i", beaten, part.take(above, 1)))
    return np.concatenate(totals)
