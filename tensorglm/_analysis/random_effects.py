"""A fit's random effects: their record, their tables, and their part in a prediction."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from tensorglm._analysis.record import RandomRecord, Record
from tensorglm._design.design import Design
from tensorglm._inference.fit import Fit
from tensorglm._inference.groups import treatment
from tensorglm._likelihoods import MixedLikelihood
from tensorglm._types import Array
from tensorglm.errors import NoDataError


def random_records(design: Design, fit: Fit) -> list[RandomRecord]:
    solution = fit.solution
    if not isinstance(likelihood := solution.problem.likelihood, MixedLikelihood):
        return []
    scale, effects = fit.assumptions.scale_of(solution), likelihood.effects(solution.iterate.eta)
    return [
        RandomRecord(each.name, each.group, each.column, block.size, scale * block.sd**2, own)
        for each, block, own in zip(design.random, likelihood.blocks, effects, strict=True)
    ]


def notes_on_groups(fit: Fit, records: Sequence[RandomRecord]) -> Iterator[str]:
    for each in (each for each in records if not each.variance):
        yield (
            f"The variance of {each.name!r} was estimated as zero: its groups differ no more than "
            "chance would make them. The fit is valid, and equals the one without it."
        )
    problem = fit.solution.problem
    for index, term in enumerate(problem.terms):
        for group, fixed in treatment(problem, index).items():
            yield (
                f"{term.name!r} varies within {group}, so its tests take those groups as fixed, "
                "and hold if a group shifts both arrays and response. Its estimate and its Wald "
                "tests also use differences between groups."
                if fixed
                else f"{term.name!r} hardly varies within {group}, so its tests take those groups "
                "as random, and cannot tell its effect from anything else that sets them apart."
            )


def tables_of(record: Record) -> dict[str, pd.DataFrame]:
    """For each grouping: a row for each level, and a column for each of its effects."""
    if any(each.effects is None for each in record.random):
        raise NoDataError(
            "The estimated random effects may describe people, so this model was saved without "
            "them. To keep them, use save(path, random_effects=True)."
        )
    tables = {}
    for grouping in (coding.grouping for coding in record.recipe.random):
        columns = {e.column: e.effects for e in record.random if e.group == grouping.name}
        index = pd.Index(list(grouping.levels), name=grouping.name, tupleize_cols=False)
        tables[grouping.name] = pd.DataFrame(columns, index, copy=True)
    return tables


def random_part(record: Record, design: Design) -> Array:
    """What each row's groups add to its predictor. An unseen level adds nothing."""
    total = np.zeros(len(design.rows))
    for fitted, new in zip(record.random, design.random, strict=True):
        if fitted.effects is not None:
            total += new.values * np.append(fitted.effects, 0.0)[new.codes]
    return total
