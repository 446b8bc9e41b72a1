"""A finished fit: what every test starts from."""

from dataclasses import dataclass

from tensorglm._fitting import Options, Solution, unsupported
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.nesting import Nesting, not_nested
from tensorglm._likelihoods import MixedLikelihood


@dataclass(frozen=True)
class Fit:
    """A solution, with how it was found and what is assumed about its errors."""

    solution: Solution
    options: Options
    assumptions: Assumptions

    @property
    def quasi(self) -> bool:
        return self.assumptions.is_quasi(self.solution.problem.likelihood.family)

    @property
    def maximises_likelihood(self) -> bool:
        """Is it the maximum of a likelihood, or a quasi-likelihood, whose variance is trusted?"""
        return self._obstacle is None

    @property
    def without_likelihood(self) -> str | None:
        """What keeps this fit from having a likelihood ratio, if anything."""
        return self._obstacle or ("a quasi-likelihood scale" if self.quasi else None)

    @property
    def _obstacle(self) -> str | None:
        if self.solution.problem.penalised:
            return "a penalty"
        if isinstance(self.solution.problem.likelihood, MixedLikelihood):
            return "random effects"
        if self.options.bias_reduction:
            return "bias reduction"
        return f"cov_type={self.assumptions.cov_type!r}" if self.assumptions.robust else None

    def require_penalties_of(self, restricted: "Fit", nesting: Nesting) -> None:
        smaller = restricted.solution.problem.terms
        for term, link in zip(self.solution.problem.terms, nesting.links, strict=True):
            if link and smaller[link[0]].penalty and not term.penalty:
                name = smaller[link[0]].name
                raise not_nested(f"{name!r} is penalised in the restricted model alone")

    def rank_doubts(self) -> list[str]:
        terms = self.solution.problem.terms
        return [rank_doubt(terms[index].name) for index in unsupported(self.solution)]


def rank_doubt(name: str) -> str:
    return (
        f"The data do not support the ranks of {name!r}: its weakest component could be noise. "
        "The scale, the standard errors and the Wald p-values of covariates and voxels may be too "
        "small. Lower the ranks, add a penalty, or test covariates with partial_test."
    )
