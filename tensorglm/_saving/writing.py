"""From a record to a manifest. Each field is named here, so that no refactoring can change it."""

from typing import Any

from tensorglm._fitting.selection import Selection
from tensorglm._fitting.tuning import Path
from tensorglm._inference.outcome import TestResult
from tensorglm._likelihoods import family_to_state
from tensorglm._penalties import PENALTIES, Penalty
from tensorglm._results.record import Description, Record, Statistics
from tensorglm._saving.versions import FORMAT, VERSION
from tensorglm._version import __version__
from tensorglm.errors import InputError

#: Each penalty's keyword arguments, which are also its attributes.
PENALTY_OPTIONS = {
    "ridge": (),
    "lasso": (),
    "smooth": ("length", "modes"),
    "elastic_net": ("l1_ratio",),
    "power": ("exponent",),
    "scad": ("a",),
    "mcp": ("gamma",),
}


def manifest_of(record: Record) -> dict[str, Any]:
    """JSON values and arrays. Whatever is keyed by users' text is a list of pairs."""
    # These refuse a model that holds code, so they come before the costly covariance.
    recipe, family = record.recipe.to_state(), family_to_state(record.family)
    terms = [_term(record, index) for index in range(len(record.terms))]
    estimate, spread = record.estimate, record.estimate.spread
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "description": _description(record.description, recipe["formula"]),
        "statistics": _statistics(record.statistics),
        "family": family,
        "recipe": recipe,
        "estimate": {
            "gamma": estimate.gamma,
            "df_denom": estimate.df_denom,
            "withheld": estimate.withheld,
            # A sandwich's root is made from the sum of the scores' squares, not from the scores.
            "root": None if spread is None else spread.root,
            "null": None if spread is None else spread.null,
        },
        "terms": terms,
    }


def _description(description: Description, formula: str | None) -> dict[str, Any]:
    history = description.history
    return {
        "formula": formula,
        "response": description.response,
        "event": description.event,
        "exog_names": description.exog_names,
        "exog_terms": list(description.exog_terms.items()),
        "dropped": list(description.dropped.items()),
        "extras": description.extras,
        "method": description.method,
        "n_starts": description.n_starts,
        "scale_type": description.scale_type,
        "cov_type": description.cov_type,
        "n_clusters": description.n_clusters,
        "history": {key: history[key] for key in ("deviance", "objective", "iteration")},
        "notes": description.notes,
        "warnings": description.warnings,
    }


def _statistics(statistics: Statistics) -> dict[str, Any]:
    return {
        "nobs": statistics.nobs,
        "df_model": statistics.df_model,
        "df_resid": statistics.df_resid,
        "deviance": statistics.deviance,
        "null_deviance": statistics.null_deviance,
        "pearson_chi2": statistics.pearson_chi2,
        "llf": statistics.llf,
        "llnull": statistics.llnull,
        "aic": statistics.aic,
        "bic": statistics.bic,
        "scale": statistics.scale,
        "dispersion": statistics.dispersion,
        "converged": statistics.converged,
        "separated": statistics.separated,
    }


def _term(record: Record, index: int) -> dict[str, Any]:
    term, structure = record.terms[index], record.estimate.structures[index]
    test = record.tests.get(term.name)
    return {
        "name": term.name,
        "geometry": term.geometry.to_state(),
        "structure": {"kind": structure.kind, "ranks": structure.ranks},
        "entries": record.estimate.points[index].entries,
        "anchors": term.anchors,
        "df": term.df,
        "supported": term.supported,
        "penalty": None if term.penalty is None else _penalty(term.penalty),
        "path": None if term.path is None else _path(term.path),
        "selection": None if term.selection is None else _selection(term.selection),
        "test": _test(test) if isinstance(test, TestResult) else test,
    }


def _penalty(penalty: Penalty) -> dict[str, Any]:
    name = penalty._name
    if name not in PENALTY_OPTIONS or type(penalty) is not type(PENALTIES[name]()):
        raise InputError(
            f"A model with the custom penalty {type(penalty).__name__} cannot be saved, because a "
            f"saved model holds no code. These can: {', '.join(PENALTY_OPTIONS)}."
        )
    return {
        "name": name,
        "alpha": penalty.alpha,
        "on": penalty.on,
        "stretch": penalty._stretch,
        "height": penalty._height,
        "options": {option: getattr(penalty, option) for option in PENALTY_OPTIONS[name]},
    }


def _path(path: Path) -> dict[str, Any]:
    return {
        "criterion": path.criterion,
        "alphas": path.alphas.astype(float),
        "scores": path.scores.astype(float),
        "dfs": path.dfs.astype(float),
        "divisors": {
            "x": path.divisors.x,
            "y": path.divisors.y,
            "deviance": path.divisors.deviance,
        },
        "standardised": path.standardised,
    }


def _selection(selection: Selection) -> dict[str, Any]:
    trials = [
        {
            "structure": {"kind": trial.structure.kind, "ranks": trial.structure.ranks},
            "score": trial.score,
            "df": trial.df,
            "deviance": trial.deviance,
            "converged": trial.converged,
        }
        for trial in selection.trials
    ]
    return {"criterion": selection.criterion, "trials": trials}


def _test(test: TestResult) -> dict[str, Any]:
    return {
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "df": test.df,
        "df_denom": test.df_denom,
        "method": test.method,
        "mc_error": test.mc_error,
        "n_resamples": test.n_resamples,
        "n_failed": test.n_failed,
        "min_pvalue": test.min_pvalue,
        "null_distribution": test.null_distribution,
        "warnings": test.warnings,
    }
