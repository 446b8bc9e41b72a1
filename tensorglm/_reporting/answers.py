"""The three questions that a report opens with."""

from collections.abc import Sequence
from typing import Any

from tensorglm._analysis.analysis import Analysis
from tensorglm._analysis.regions import Regions
from tensorglm._inference.outcome import Outcome
from tensorglm._reporting import accuracy, regions

_MEASURES = {"r": "correlation with the response", "auc": "area under the ROC curve"}


def answers(analysis: Analysis, located: Sequence[Regions], held_out: Any) -> dict[str, list[str]]:
    """Sentences for each question. A model without a tensor term raises none of them."""
    names = [term.name for term in analysis.record.terms]
    if not names:
        return {}
    where = [
        f"{found.term}: " * (len(names) > 1) + sentence
        for found in located
        for sentence in regions.answers(found)
    ]
    return {
        "Does the image help?": [_helps(held_out)],
        "Is that chance?": [_chance(name, analysis.default_test(name)) for name in names],
        "Where is the effect?": where
        or ["Regions were not tested. Give an atlas, by --atlas or by report(regions=...)."],
    }


def _helps(held_out: Any) -> str:
    if held_out is None:
        return "It was not cross-validated. Use --cv, or report(cross_validation=...)."
    intervals, measure = held_out.conf_int(), held_out.scores.columns[1]
    model, covariates, difference = held_out.scores[measure]
    low, high = intervals[measure]
    return (
        f"{accuracy.verdict(intervals)} The predictions' {_MEASURES.get(measure, measure)} is "
        f"{model:.3f} with it and {covariates:.3f} without (a difference of {difference:.3f}, "
        f"95% interval {low:.3f} to {high:.3f})."
    )


def _chance(name: str, test: Outcome | str) -> str:
    if isinstance(test, str):
        return test
    least = ", the smallest that the resampling can give" * (test.pvalue == test.min_pvalue)
    verdict = "Chance is an unlikely explanation" if test.pvalue <= 0.05 else "It could be chance"
    return (
        f"{verdict}: the test of {name} as a whole, beside the rest of the model, gives "
        f"p = {test.pvalue:.3g}{least}."
    )
