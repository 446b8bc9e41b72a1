"""What a fit's subjects were like, and how a new study's subjects differ from them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from tensorglm._analysis.record import Profile, Record
from tensorglm._arrays.cohorts.cohort import Cohort
from tensorglm._design.design import Design
from tensorglm._design.splines import rounded_range
from tensorglm._types import Array

# The arrays' typical size comes from at most so many subjects.
_SAMPLED = 200
# Cohorts seldom differ by this factor in spread, or by so many standard deviations in mean.
# Other units nearly always do.
_FAR = 3.0
# Rows outside the old range are worth a warning from this share on, if chance cannot explain them.
_OUTSIDE, _CHANCE = 0.05, 0.001


def profile_of(design: Design, cohorts: Sequence[Cohort]) -> Profile:
    columns = [
        [values.mean(), values.std(), *rounded_range(values.min(), values.max())]
        for values in design.by_subject.T
    ]
    return Profile(np.array(columns).T, np.array([_magnitude(each) for each in cohorts]))


def _magnitude(cohort: Cohort) -> float:
    rows = np.unique(np.linspace(0, len(cohort) - 1, _SAMPLED).astype(int))
    sizes = cohort.take(rows).map(_root_mean_squares)
    # Two digits are enough, and they belong to no one subject.
    return float(f"{np.median(sizes[sizes > 0]):.2g}") if sizes.any() else 0.0


def _root_mean_squares(block: Array) -> Array:
    """Of each subject's values other than zero, so that a lesion's size does not count."""
    flat = block.reshape(len(block), -1)
    squares = np.einsum("ij,ij->i", flat, flat, dtype=float)
    return np.sqrt(squares / np.maximum(np.count_nonzero(flat, axis=1), 1))


def differences(record: Record, old: Profile, design: Design, new: Profile) -> Iterator[str]:
    """A sentence for each sign that the new study was measured or coded in another way."""
    for name, (index, *_) in record.stems.items():
        before, now = old.magnitudes[index], new.magnitudes[index]
        if before > 0 and not 1 / _FAR < now / before < _FAR:
            yield (
                f"The values of {name!r} are typically {now:g} in size, and were {before:g} "
                "in the fit. Check their units and preprocessing: the slopes and the calibration "
                "depend on them."
            )
    nobs = record.statistics.nobs
    for label, columns in record.description.exog_terms.items():
        factors = {factor for product in record.recipe.covariates[label] for factor, _ in product}
        if all(record.recipe.codings[factor].levels is not None for factor in factors):
            continue  # levels have no units, and new sites stand between the old ones
        # A spline's first column is a straight line, and its bends say no more.
        columns = [c for c in columns if np.ptp(old.columns[2:, c]) > 0]
        for column in columns[:1] if label in record.splines else columns:
            name = repr(label if label in record.splines else design.exog_names[column])
            if fault := _difference(design.by_subject[:, column], old.columns[:, column], nobs):
                yield f"The covariate {name} {fault}"
                break
    measured = record.family.response_kind == "numeric" and not design.offset.any()
    if measured and (fault := _other_units(design.endog, old.columns[:, -1])):
        yield f"The response {design.endog_name!r} {fault}"


def _difference(values: Array, old: Array, nobs: int) -> str | None:
    low, high = old[2:]
    beyond = np.maximum(low - values, values - high) / (high - low)
    count = int(np.sum(beyond > 1e-9))
    if not count and np.isin(values, (-1, 0, 1)).all():
        return None  # a category, whose levels may be as common as they like
    if fault := _other_units(values, old):
        return fault
    # Among like subjects, the number outside the range of the earlier ones is beta-binomial.
    chance = stats.betabinom.sf(count - 1, len(values), 2, max(nobs - 1, 1))
    if (count >= _OUTSIDE * len(values) and chance < _CHANCE) or beyond.max() > 1:
        return (
            f"lies outside its range in the fit, about {low:g} to {high:g}, in {count:,} of the "
            f"{len(values):,} rows. Check its coding. The model extrapolates for those rows."
        )
    return None


def _other_units(values: Array, old: Array) -> str | None:
    mean, sd = old[:2]
    shifted = abs(values.mean() - mean) > _FAR * sd
    # A narrower spread about the same mean is a selected cohort, and no change of units.
    shrunk = values.std() < sd / _FAR and abs(values.mean()) <= max(abs(mean), sd) / _FAR
    if not (shifted or (shrunk and np.ptp(values) > 0) or values.std() > _FAR * sd):
        return None
    return (
        f"has a mean of {values.mean():.3g} and a standard deviation of {values.std():.3g}, "
        f"against {mean:.3g} and {sd:.3g} in the fit. Check its units and coding."
    )
