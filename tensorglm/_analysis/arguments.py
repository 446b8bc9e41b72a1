"""Warnings of a response or an argument that is valid, but seldom means what was intended."""

from collections.abc import Iterator

from tensorglm._analysis.diagnostics import Finding
from tensorglm._design.design import Design
from tensorglm._inference.fit import Fit
from tensorglm.errors import DataWarning, InferenceWarning

# Under these, the logarithm of an exposure multiplies a rate or a hazard.
_RATE_LINKS = ("Log", "CLogLog")


def warnings_of_arguments(design: Design, fit: Fit) -> Iterator[Finding]:
    family, assumptions = fit.solution.problem.likelihood.family, fit.assumptions
    given, name = design.recipe.arguments, design.endog_name
    if "exposure" in given and family.source is not None and family.link_name not in _RATE_LINKS:
        yield (
            f"exposure= adds its logarithm to the linear predictor, which makes {name!r} a rate "
            f"only under a log link, and the link is {family.link_name}. Use a log link, or if "
            "this is meant, pass the logarithm as offset=.",
            DataWarning,
        )
    counted = design.trials is not None or {"var_weights", "freq_weights"} & given.keys()
    if family.proportion and not (counted or assumptions.robust or assumptions.scale is not None):
        shares = design.endog[(design.endog > 0) & (design.endog < 1)]
        if len(shares):
            yield (
                f"The response {name!r} holds proportions, such as {shares[0]:.4g}, but no numbers "
                "of trials, so each row counts as one trial and the standard errors are too large. "
                "Pass the trials as var_weights=, or write `successes + failures ~`. If there are "
                "no trials, fit with scale='X2'.",
                InferenceWarning,
            )
