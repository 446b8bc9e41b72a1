"""From a record to a manifest."""

import os
from typing import Any

from tensorglm._analysis.record import Description, Record
from tensorglm._files import replacing
from tensorglm._fitting.choices import Average, PenaltyPath, Selection
from tensorglm._inference.outcome import Outcome
from tensorglm._inference.satterthwaite import DegreesOfFreedom
from tensorglm._inference.subspace import StoredErrors, StoredSpan, Subspace
from tensorglm._likelihoods import Multinomial
from tensorglm._penalties import PENALTIES, Penalty
from tensorglm._runtime import running
from tensorglm._saving import family, geometry, recipe
from tensorglm._saving.archive import write_archive
from tensorglm._saving.fields import (
    DESCRIPTION,
    DIVISORS,
    HISTORY,
    PATH,
    RANDOM,
    STATISTICS,
    TERM,
    TEST,
    TRIAL,
    Layout,
)
from tensorglm._saving.paths import without_paths
from tensorglm._saving.versions import FORMAT, VERSION
from tensorglm._version import __version__
from tensorglm.errors import InputError


def save(record: Record, path: str | os.PathLike[str], effects: bool = False) -> None:
    """Write `record` to exactly `path`. A failure leaves any earlier file whole."""
    with replacing(path) as temporary, running():
        write_archive(without_paths(manifest_of(record, effects), record.recipe), temporary)


def manifest_of(record: Record, effects: bool = False) -> dict[str, Any]:
    """JSON values and arrays. Whatever is keyed by users' text is a list of pairs."""
    # These refuse a model that holds code, so they come before the costly covariance.
    its_recipe = recipe.write(record.recipe, groups=effects)
    its_family = family.write(record.family)
    terms = [_term(record, index) for index in range(len(record.terms))]
    estimate, covariance = record.estimate, record.estimate.covariance
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "description": _description(record.description, its_recipe["formula"]),
        "statistics": _plain(record.statistics, STATISTICS),
        "family": its_family,
        "recipe": its_recipe,
        "estimate": {
            "gamma": estimate.gamma,
            "df_denom": estimate.df_denom,
            "dfs": estimate.dfs.covariates if isinstance(estimate.dfs, DegreesOfFreedom) else None,
            "withheld": estimate.withheld,
            # A sandwich's root is made from the sum of the scores' squares, not from the scores.
            "root": None if covariance is None else covariance.root,
            "null": None if covariance is None else covariance.null,
        },
        "terms": terms,
        "random": [
            _plain(each, RANDOM) | {"effects": each.effects if effects else None}
            for each in record.random
        ],
        "partial_tests": [{"name": n, "test": _test(t)} for n, t in record.partial_tests.items()],
        "joint_tests": [
            {"name": name, "test": _test(record.tests[name])}
            for name in record.stems
            if name in record.tests and isinstance(record.family, Multinomial)
        ],
        "ranks_suffice": record.ranks_suffice,
        "profile": record.profile and vars(record.profile),
        "shareable": record.shareable,
    }


def _plain(value: Any, fields: Layout) -> dict[str, Any]:
    return {key: getattr(value, key) for key in fields}


def _description(description: Description, formula: str | None) -> dict[str, Any]:
    return _plain(description, DESCRIPTION) | {
        "formula": formula,
        "exog_terms": list(description.exog_terms.items()),
        "dropped": list(description.dropped.items()),
        "history": {key: description.history[key] for key in HISTORY},
    }


def _term(record: Record, index: int) -> dict[str, Any]:
    term = record.terms[index]
    return _plain(term, TERM) | {
        "geometry": geometry.write(term.geometry),
        "structure": record.estimate.structures[index].saved(),
        "entries": record.estimate.points[index].entries,
        "errors": _errors(record.estimate.subspaces[index]),
        "span": _span(record.estimate.subspaces[index]),
        "anchors": term.anchors,
        "penalty": _penalty(term.penalty),
        "path": term.path and _path(term.path),
        "selection": term.selection and _selection(term.selection),
        "average": term.average and vars(term.average) | {"candidates": _candidates(term.average)},
        "test": _test(record.tests.get(term.name)),
    }


def _candidates(average: Average) -> list[dict[str, Any]]:
    return [candidate._asdict() for candidate in average.candidates]


def _errors(subspace: Subspace | None) -> dict[str, Any] | None:
    if not isinstance(subspace, StoredErrors):
        return None
    return {"entries": subspace.of_entries, "voxels": subspace.of_voxels}


def _span(subspace: Subspace | None) -> dict[str, Any] | None:
    if not isinstance(subspace, StoredSpan):
        return None
    matrices = {f"matrix{mode}": matrix for mode, matrix in enumerate(subspace.matrices)}
    return {"directions": subspace.directions, "prior": subspace.prior, **matrices}


def _penalty(penalty: Penalty) -> dict[str, Any] | None:
    if penalty.alpha is None:
        return None
    if penalty._name not in PENALTIES or type(penalty) is not type(PENALTIES[penalty._name]()):
        raise InputError(
            f"A model with the custom penalty {type(penalty).__name__} cannot be saved, because a "
            f"saved model holds no code. These can: {', '.join(PENALTIES)}."
        )
    return {
        "name": penalty._name,
        "alpha": penalty.alpha,
        "on": penalty.on,
        "stretch": penalty._stretch,
        "height": penalty._height,
        "options": penalty._options,
    }


def _path(path: PenaltyPath) -> dict[str, Any]:
    arrays = {key: getattr(path, key).astype(float) for key in ("alphas", "scores", "dfs")}
    return _plain(path, PATH) | arrays | {"divisors": _plain(path.divisors, DIVISORS)}


def _selection(selection: Selection) -> dict[str, Any]:
    trials = [_plain(t, TRIAL) | {"structure": t.structure.saved()} for t in selection.trials]
    return {"criterion": selection.criterion, "trials": trials}


def _test(test: Outcome | str | None) -> dict[str, Any] | str | None:
    if not isinstance(test, Outcome):
        return test
    return _plain(test, TEST) | {
        "null_distribution": test.null_distribution,
        "pivots": test.pivots,
        "profile": test.profile,
        "warnings": test.warnings,
    }
