"""A fit's random effects: their checks, record and tables, and their part in a prediction."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tensorglm._analysis.record import RandomRecord, Record
from tensorglm._design.design import Design, RandomColumn
from tensorglm._fitting import Problem
from tensorglm._fitting.correlated import CorrelatedEffects
from tensorglm._fitting.random_effects import effects_at
from tensorglm._inference.fit import Fit
from tensorglm._inference.groups import treatment
from tensorglm._structures import slices
from tensorglm._types import Array
from tensorglm.errors import InputError, InvalidTestError, NoDataError


def require_estimable_effects(design: Design, problem: Problem) -> None:
    """Each variance must be told from the noise, and from every other."""
    y, family, earlier = design.response, problem.response.family, list[RandomColumn]()
    # An effect for each row can stand only for overdispersion of a count, or for frailty.
    counts = family.fixed_scale and problem.response.free_variance
    single_rows = family.response_kind == "survival" or (counts and not family.estimates_dispersion)
    for each in design.random:
        if not single_rows and np.bincount(each.codes, design.freq_weights).max() <= design.width:
            raise InputError(
                f"Every level of {each.group!r} has one row, so its random effect cannot be "
                "told from the noise. Leave it out, or group by something that rows share."
            )
    for block in problem.random:
        if isinstance(block, CorrelatedEffects):
            block.require_estimable(design.freq_weights, not family.fixed_scale)
    for each in design.random:
        _, firsts, level = np.unique(each.codes, return_index=True, return_inverse=True)
        first = firsts[level]
        # A few pairs of discrete responses may agree by chance.
        telling = len(design.labels) >= 1.5 * len(firsts) or not family.fixed_scale
        intercept = not np.ptp(each.values[:: design.width]) and each.values[0]
        if telling and np.ptp(y) and intercept and (y == y[first]).all():
            raise InputError(
                f"The response never varies within a level of {each.group!r}, so its random "
                "effect would leave no noise. Keep one row for each level, or leave the effect "
                f"out and fit with cov_type='cluster', cov_kwds={{'groups': {each.group!r}}}."
            )
        for other in (e for e in earlier if len(e.levels) == len(each.levels)):
            if np.all((other.codes == other.codes[first]) & (other.values == each.values)):
                raise InputError(
                    f"{other.name!r} and {each.name!r} divide the rows into the same groups, "
                    "so only the sum of their variances could be estimated. Leave one out."
                )
        earlier.append(each)


def left_to_clusters(design: Design, clusters: Array | None) -> Design:
    """A new study without random effects, for which its clusters must then stand in."""
    if design.random and clusters is None:
        raise InvalidTestError(
            "The model has random effects, and a new study has its own groups. Name them as "
            f"clusters: cov_type='cluster', cov_kwds={{'groups': {design.random[0].group!r}}}."
        )
    return replace(design, random=[])


def random_records(design: Design, fit: Fit) -> list[RandomRecord]:
    solution = fit.solution
    problem, scale = solution.problem, fit.assumptions.scale_of(solution)
    rows = [
        (scale * block.root @ block.root.T)[row, : row + 1].tolist()
        for block in problem.random
        for row in range(len(block.root))
    ]
    effects = effects_at(problem.likelihood, solution.iterate.eta)
    parts = slices([len(each.levels) for each in design.random])
    return [
        RandomRecord(e.name, e.group, e.column, len(e.levels), row[-1], row[:-1], effects[part])
        for e, row, part in zip(design.random, rows, parts, strict=True)
    ]


def reports_restricted(problem: Problem) -> bool:
    """Is the log-likelihood that is reported the restricted one, as lme4's is?"""
    return bool(problem.random) and problem.restricted and problem.response.family.least_squares


def covariances_of(records: Sequence[RandomRecord]) -> dict[str, pd.DataFrame]:
    """For each grouping: the covariance of its effects, which is zero between independent ones."""
    tables = {}
    for group in dict.fromkeys(each.group for each in records):
        own = [each for each in records if each.group == group]
        lower = np.zeros((len(own), len(own)))
        for row, each in enumerate(own):
            lower[row, row - len(each.covariances) : row + 1] = [*each.covariances, each.variance]
        names = [each.column for each in own]
        tables[group] = pd.DataFrame(lower + np.tril(lower, -1).T, names, names)
    return tables


def correlations_of(records: Sequence[RandomRecord], position: int) -> list[float]:
    """Of one effect, with each of those that its `covariances` refer to."""
    own = records[position]
    earlier = records[position - len(own.covariances) : position]
    return [
        covariance / (np.sqrt(own.variance * other.variance) or np.nan)
        for covariance, other in zip(own.covariances, earlier, strict=True)
    ]


def notes_on_groups(fit: Fit, records: Sequence[RandomRecord]) -> Iterator[str]:
    for each in (each for each in records if not each.variance):
        yield (
            f"The variance of {each.name!r} was estimated as zero: its groups differ no more than "
            "chance would make them. The fit is valid, and equals the one without it."
        )
    for position, each in enumerate(records):
        if any(abs(value) > 1 - 1e-4 for value in correlations_of(records, position)):
            yield (
                f"A correlation of {each.name!r} was estimated as 1 or -1, which is common where "
                "groups are few or a variance is small. The fit is valid, but do not interpret "
                "that correlation."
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


def variance_table(record: Record, number: Callable[..., str]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of the summary's table. `number` writes a value to so many decimals."""
    correlated, rows = any(each.covariances for each in record.random), []
    for position, each in enumerate(record.random):
        spread = number(each.variance), number(np.sqrt(each.variance))
        rows.append([each.name, str(each.n_levels), *spread])
        if correlated:
            rows[-1].append(
                " ".join(number(r, 3) for r in correlations_of(record.random, position))
            )
    header = ["Random effect", "levels", "variance", "std dev"]
    return [*header, "corr with above"] if correlated else header, rows


def tables_to_write(record: Record, with_effects: bool) -> dict[str, pd.DataFrame]:
    """The variances, and perhaps the effects, with one value in each row."""
    if not record.random:
        return {}
    variances = [(each.name, each.variance) for each in record.random]
    tables = {"variance_components": pd.DataFrame(variances, columns=["component", "variance"])}
    if with_effects:
        rows = [
            (group, column, level, effect)
            for group, frame in tables_of(record).items()
            for column in frame
            for level, effect in frame[column].items()
        ]
        header = ["group", "column", "level", "effect"]
        tables["random_effects"] = pd.DataFrame(rows, columns=header)
    return tables


def random_part(record: Record, design: Design) -> Array:
    """What each row's groups add to its predictor. An unseen level adds nothing."""
    return sum((part for _, part in random_parts(record, design)), np.zeros(len(design.rows)))


def random_parts(record: Record, design: Design) -> Iterator[tuple[str, Array]]:
    """The same for each effect by itself, under its name in a formula."""
    for fitted, new in zip(record.random, design.random, strict=True):
        if fitted.effects is not None:
            name = f"({'1' if new.name == new.group else new.column} | {new.group})"
            yield name, new.values * np.append(fitted.effects, 0.0)[new.codes]


def random_effects_in_words(record: Record) -> Iterator[str]:
    if not record.random:
        return
    parts = []
    for position, each in enumerate(record.random):
        effect = "an intercept" if each.name == each.group else f"a slope on {each.column}"
        if each.column.startswith("Intercept["):
            effect = f"an intercept of class {each.column.removeprefix('Intercept[')[:-1]}"
        parts.append(
            f"{effect} for each of {each.n_levels:,} levels of {each.group}, with variance "
            f"{each.variance:.3g}"
        )
        if correlations := correlations_of(record.random, position):
            values = " and ".join(f"{value:.2f}" for value in correlations)
            parts[-1] += f" and a correlation of {values} with what precedes it"
    independent = "" if any(each.covariances for each in record.random) else "independent "
    restricted = "restricted " if record.description.reml else ""
    laplace = "" if record.family.least_squares else " with Laplace's approximation"
    yield (
        f"The model had {independent}normal random effects ({'; '.join(parts)}), whose variances "
        f"were estimated by {restricted}maximum likelihood{laplace}."
    )


def notes_on_variances(record: Record) -> Iterator[str]:
    if record.random and record.family.least_squares and record.description.reml:
        yield "The log-likelihood is the restricted one (REML). AIC and BIC use the ordinary one."
    if any(each.effects is None for each in record.random):
        yield "The estimated random effects were not saved, so every group is predicted at zero."
