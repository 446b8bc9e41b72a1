"""The power of a replication, planned from held-out predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.outcome import LEVEL
from tensorglm._inference.replication import Replication, allowing_for, usual_cov_type
from tensorglm._likelihoods import Likelihood
from tensorglm._types import Array
from tensorglm.errors import InvalidTestError

#: Each subject helps to predict the others, so the noise of a pair of subjects counts twice. That
#: widens the spread of a cross-validated statistic by up to this factor.
SHARED_TRAINING = np.sqrt(2.0)
_CRITICAL, _MARGIN = -special.ndtri(LEVEL), -special.ndtri(LEVEL / 2) * SHARED_TRAINING


@dataclass(frozen=True)
class Plan:
    """The deviate of `replicates` in a study of n rows is about normal.

    Attributes
    ----------
    effects : (3,), its mean over the root of n - `spent`: the estimate and a 95% interval.
    spent : the number of covariates that the new study will fit.
    unit : for a robust score, the mean number of rows in a cluster. It is 0 for a likelihood ratio.
    """

    effects: Array
    spent: int
    unit: float

    @property
    def spreads(self) -> Array:
        """The deviate's standard deviation at each effect.

        A robust score is divided by its own terms' length, which rises and falls with it. For
        normal scores and errors, that divides its variance by about 1 + 7 effect^2, with the
        effect taken for one cluster.
        """
        return 1 / np.sqrt(1 + 7 * self.unit * self.effects**2)

    def power(self, n: float) -> Array:
        return special.ndtr((self.effects * np.sqrt(n - self.spent) - _CRITICAL) / self.spreads)

    def sizes(self, power: float) -> Array:
        """For each of the effects. They are infinite where one is not positive."""
        mean = _CRITICAL + special.ndtri(power) * self.spreads
        with np.errstate(divide="ignore"):
            needed = (mean / np.maximum(self.effects, 0.0)) ** 2
        return self.spent + np.maximum(np.ceil(needed), 2)


def plan_from(
    likelihood: Likelihood,
    covariates: Array,
    groupings: Sequence[Array],
    scores: Array,
    trained: float,
) -> Plan:
    """From held-out image `scores`, (rows, repeats), by fits to the share `trained` of the rows.

    The fit to all rows is better than those. Its squared effect is at most 1 / `trained` times
    theirs, as when a fit has only begun to learn. The estimate lies halfway on the log scale, and
    the interval allows for both extremes.
    """
    deviates, sizes = [], []
    for column in scores.T:
        rows = np.flatnonzero(~np.isnan(column))
        response = likelihood.take(rows)
        own = [np.unique(codes[rows], return_inverse=True)[1] for codes in groupings]
        matrix, clusters = allowing_for(own, covariates[rows], response)
        assumptions = Assumptions.checked(None, usual_cov_type(response, clusters), clusters)
        study = Replication(response, matrix, assumptions)
        try:
            deviates.append(study.signed_root(column[rows])[0])
        except InvalidTestError:  # every fold left the image out
            deviates.append(0.0)
        sizes.append(response.n - study.null.solution.problem.covariates.rank)
    deviate = np.mean(deviates)
    # An effect in the wrong direction is noise, and a new study would not repeat it.
    ends = np.array([max(deviate, 0.0), deviate - _MARGIN, max(deviate + _MARGIN, 0.0)])
    gains = trained ** np.array([-0.25, 0.0, -0.5])
    unit = assumptions.robust * response.n / (assumptions.n_clusters or response.n)
    return Plan(ends * gains / np.sqrt(np.mean(sizes)), covariates.shape[1], unit)
