"""Is one model a special case of another, and in what way?"""

from dataclasses import dataclass

import numpy as np

from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._fitting import Iterate, Known, Problem, Term, known_values
from tensorglm.errors import InvalidTestError


@dataclass(frozen=True)
class Nesting:
    """How the restricted model sits in the full one.

    Attributes
    ----------
    links : for each full term, None if it is dropped, or (restricted term, c): its B is c times
        that term's.
    covariates : the number of covariate directions that are dropped.
    lowered : some term has a smaller structure.
    merged : several terms share one B.
    variances : the number of the random effects' variances and covariances that are dropped.
    """

    links: tuple[tuple[int, float] | None, ...]
    covariates: int = 0
    lowered: bool = False
    merged: bool = False
    variances: int = 0

    @property
    def dropped(self) -> list[int]:
        return [index for index, link in enumerate(self.links) if link is None]

    def upward(self, restricted: Iterate) -> list[Known]:
        """The restricted fit's values as a start for the full model."""
        charts = restricted.charts
        return [
            None
            if link is None
            else (charts[link[0]].structure, charts[link[0]].point.scaled(link[1]))
            for link in self.links
        ]

    def downward(self, full: Iterate) -> list[Known]:
        """The full fit's values as a start for the restricted model."""
        known: dict[int, Known] = {}
        for link, value in zip(self.links, known_values(full), strict=True):
            if link is not None and value is not None:
                known.setdefault(link[0], (value[0], value[1].scaled(1 / link[1])))
        return [known[index] for index in sorted(known)]


def find_nesting(full: Problem, restricted: Problem) -> Nesting:
    if difference := full.response.difference(restricted.response):
        raise InvalidTestError(
            f"The two fits have different {difference}, so they are not fits to the same rows. "
            "If a variable with missing values is in only one, give both the same `subset`."
        )
    if not full.covariates.spans(restricted.covariates.matrix):
        raise not_nested("the restricted model has a covariate that the full model lacks")
    for block in restricted.random:
        if not any(larger.contains(block) for larger in full.random):
            raise not_nested(f"the full model lacks the random effect {block.name!r}")
    variances = sum(b.n_variances for b in full.random) - sum(
        b.n_variances for b in restricted.random
    )
    links: list[tuple[int, float] | None] = [None] * len(full.terms)
    lowered = merged = False
    for position, term in enumerate(restricted.terms):
        free = [
            i for i, other in enumerate(full.terms) if not links[i] and same_arrays(other, term)
        ]
        partners = _partners(full, free, term)
        for index, coefficient in partners.items():
            larger = full.terms[index].structure
            if not larger.contains(term.structure):
                raise not_nested(
                    f"{term.name!r} is {term.structure.label} in the "
                    f"restricted model, which {larger.label} does not contain"
                )
            links[index] = position, coefficient
            lowered |= larger.size > term.structure.size or not (
                larger.size == np.prod(larger.shape) or term.structure.contains(larger)
            )
        merged |= len(partners) > 1
    covariates = full.covariates.rank - restricted.covariates.rank
    nesting = Nesting(tuple(links), covariates, lowered, merged, variances)
    if not (nesting.dropped or covariates or lowered or merged or variances > 0):
        raise InvalidTestError("The two models are the same, so there is nothing to test.")
    return nesting


def _partners(full: Problem, free: list[int], term: Term) -> dict[int, float]:
    """The full terms whose multipliers add up to the restricted term's; one alone if possible."""
    fitting = sorted(free, key=lambda i: not full.terms[i].structure.contains(term.structure))
    for group in [*([index] for index in fitting), free] if free else []:
        multipliers = np.column_stack([full.terms[index].multiplier for index in group])
        weights = np.linalg.lstsq(multipliers, term.multiplier)[0]
        if np.linalg.norm(multipliers @ weights - term.multiplier) <= 1e-9 * np.linalg.norm(
            term.multiplier
        ):
            used = np.abs(weights) > 1e-9 * np.abs(weights).max()
            return {i: float(w) for i, w, keep in zip(group, weights, used, strict=True) if keep}
    raise not_nested(f"the full model has no term with the arrays, basis and mask of {term.name!r}")


def same_arrays(one: Term, other: Term) -> bool:
    if one.arrays.cohort is other.arrays.cohort:
        return True
    if one.arrays.shape != other.arrays.shape:
        return False
    probe = np.random.default_rng(0).standard_normal(one.arrays.shape)
    ours, theirs = (Contractor(term.arrays.cohort).inner(probe) for term in (one, other))
    return bool(np.abs(ours - theirs).max() <= 1e-9 * np.abs(ours).max())


def not_nested(reason: str) -> InvalidTestError:
    return InvalidTestError(
        f"The models are not nested: {reason}. Call compare_lr_test on the larger fit, or compare "
        "models that are not nested by BIC or cross-validation."
    )
