"""The model: it chains the steps from a formula to a result."""

import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from tensorglm._analysis.analysis import Analysis, Sample
from tensorglm._analysis.recording import record_of
from tensorglm._analysis.rows import cluster_argument, with_groups
from tensorglm._arrays.screening import joined_codes
from tensorglm._assembly import Assembly
from tensorglm._cross_validation import cross_validated, learning_curve
from tensorglm._design.building import design_from_arrays, design_from_formula
from tensorglm._design.design import Design
from tensorglm._design.rows import OFFSETS, WEIGHTS
from tensorglm._design.terms import SEARCHES, TERM_FUNCTIONS, TensorTerm
from tensorglm._fitting import Options, Procedure, Solution, require_criterion, require_firth
from tensorglm._inference.assumptions import Assumptions
from tensorglm._inference.fit import Fit
from tensorglm._likelihoods import Family, resolve_family
from tensorglm._results.comparisons import RankSelection
from tensorglm._results.predictions import CrossValidation, LearningCurve
from tensorglm._results.results import TensorGLMResults
from tensorglm._runtime import Settings, running
from tensorglm._types import Array
from tensorglm.errors import DataWarning, InputError, _warn


class TensorGLM:
    """A generalised linear model with low-rank tensor terms, from arrays.

    Parameters
    ----------
    endog : array of shape (n,), or (n, 2) for successes and failures
    exog : array or data frame of shape (n, q), or None
        The covariates. As in statsmodels, it brings its own intercept.
    tensors : list of terms made by `tensor`, `tucker` or `cp`
    family, event, reference, offset, exposure, freq_weights, var_weights, missing
        As in `glm`.

    Examples
    --------
    >>> import numpy as np, tensorglm as tg
    >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=2).data
    >>> term = tg.tucker(data["img"], ranks=2, name="img")
    >>> tg.TensorGLM(data["y"], np.ones((200, 1)), tensors=[term]).fit().tensors["img"].df
    18
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        tensors: TensorTerm | Sequence[TensorTerm] | None = None,
        family: Any = "gaussian",
        *,
        event: Any = None,
        reference: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        family = resolve_family(family)
        given = dict(
            zip(OFFSETS + WEIGHTS, (offset, exposure, freq_weights, var_weights), strict=True)
        )
        level = _named_level(family, event, reference)
        design = design_from_arrays(
            endog, exog, tensors, kind=family.response_kind, event=level, missing=missing, **given
        )
        self._start(design, family)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        *,
        event: Any = None,
        reference: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        trusted: bool = True,
    ) -> "TensorGLM":
        """Build a model from a formula and a table. ``tg.glm`` is this function.

        Parameters
        ----------
        formula : str
            A formulaic formula, which may hold `tensor`, `tucker` and `cp` terms, and random
            effects such as ``(1 | site)``.
        data : pandas or polars data frame, or dict
            Names that it lacks are looked up in the caller's scope.
        family : str or statsmodels family
            "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian" or
            "negative_binomial" (whose dispersion is estimated), with statsmodels' default link.
            "ordinal" is proportional odds, "multinomial" is for classes without an order, and
            "cox" takes the response ``Surv(time, event)``.
        event : optional
            The level of a two-level response that counts as 1; by default the last, or "Yes".
        reference : optional
            The class that a multinomial model compares the others with; by default the first.
        offset, exposure, freq_weights, var_weights : column name or array of shape (n,)
        subset : booleans, a boolean column's name, or row labels
        missing : {"drop", "raise"}
            A row with any missing value is dropped from everything, or is an error.
        trusted : bool
            A formula is Python. With False it may use only columns and the known transforms,
            and cannot see the caller's scope.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=900, shape=(6, 5, 4), ranks=1, family="binomial").data
        >>> result = tg.glm("y ~ age + sex + tucker(img, ranks=1)", data, family="binomial").fit()
        >>> list(result.params.index[:4])
        ['Intercept', 'age', 'sex[T.M]', 'img.core[0,0,0]']
        """
        caller, family = sys._getframe(1), resolve_family(family)
        design = design_from_formula(
            formula,
            data,
            kind=family.response_kind,
            context=ChainMap(dict(caller.f_locals), caller.f_globals),
            event=_named_level(family, event, reference),
            subset=subset,
            missing=missing,
            trusted=trusted,
            **dict(
                zip(OFFSETS + WEIGHTS, (offset, exposure, freq_weights, var_weights), strict=True)
            ),
        )
        model = cls.__new__(cls)
        model._start(design, family)
        return model

    def _start(self, design: Design, family: Family) -> None:
        with running():
            self._family, self._assembly = family, Assembly(design, family)

    @property
    def endog(self) -> pd.Series:
        """The response on the rows in use, as numbers. Levels and classes count from 0."""
        design = self._assembly.design
        return pd.Series(design.by_subject[:, -1], design.labels, name=design.endog_name, copy=True)

    @property
    def exog(self) -> pd.DataFrame:
        """The covariates' columns on the rows in use. Each class has a copy of them."""
        design = self._assembly.design
        return pd.DataFrame(design.by_subject[:, :-1], design.labels, design.exog_names, copy=True)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._assembly.design.endog_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the covariates' columns."""
        return list(self._assembly.design.exog_names)

    def fit(
        self,
        *,
        method: str = "scoring",
        start: Any = None,
        n_starts: int | str = "auto",
        tol: float = 1e-8,
        maxiter: int | None = None,
        seed: int = 0,
        scale: Any = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        tune: Any = None,
        groups: Any = None,
        bias_reduction: bool = False,
        reml: bool = True,
        anchors: Any = "pivot",
        progress: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> TensorGLMResults:
        """Fit the model. The same call gives the same answer.

        Parameters
        ----------
        method : {"scoring", "block"}
            Fisher scoring in all parameters at once, or the paper's block relaxation.
        start : result, array, list or dict of arrays, optional
            Where to begin, at fixed ranks and penalties. By default, the truncated score array.
        n_starts : "auto" or int
            "auto" adds up to four random starts if the first fit looks doubtful.
        tol : float
            Stop when a step would lower the objective by less than this share of it.
        maxiter : int, optional
            By default 300 for scoring and 3,000 for block relaxation.
        seed : int
            For further starts and for the folds of "cv".
        scale : None, "X2", "dev" or float
            As in statsmodels. "X2" gives quasi-Poisson and quasi-binomial.
        cov_type : {"nonrobust", "HC0", "HC1", "HC3", "cluster"}
            "HC3" is the sandwich to prefer under unequal variances.
        cov_kwds : dict, optional
            ``{"groups": "site"}`` for "cluster": a column's name or an array. The sandwich is CR2
            with Satterthwaite's degrees of freedom; ``"correction": "CR1"`` gives the plain one.
        tune : {"cv", "loo", "gcv", "reml", "bic"}, splitter or list of (train, test), optional
            How a penalty without `alpha` is tuned. The default is 5-fold cross-validation. For a
            quadratic penalty it is "reml" (restricted likelihood) beside random effects or splines;
            and without groups, "loo" (leave-one-out) for many voxels at full rank, or "gcv" given a
            continuous response and five subjects for each low-rank parameter.
        groups : column name or array, optional
            Rows that cross-validation keeps together. By default, the clusters. Rows that share a
            scan stay together in any case.
        bias_reduction : bool
            Firth's correction, for binomial, Poisson, ordinal and Cox fits. It keeps estimates
            finite under separation, and removes most of their inflation in small samples.
        reml : bool
            False estimates the variances of random effects and splines by maximum likelihood, in
            place of restricted maximum likelihood. Likelihood-ratio tests refit so by themselves.
        anchors : "pivot", "first", one list of rows for each mode, or a dict of these by term
            The rows of each factor that `params` fixes. Maps and tests do not depend on them.
        progress : "auto" or bool
            "auto" shows bars for long work, in a terminal or notebook.
        n_jobs : int, optional
            Threads for the passes over X, by default every core. If given, bootstrap refits
            also use this many processes.
        """
        given = dict(locals())
        run = self._run({name: given[name] for name in _FIT_DEFAULTS})
        with running(run.settings):
            known = run.assembly.starting_values(
                start._record if isinstance(start, TensorGLMResults) else start
            )
            return run.result(run.procedure().fit(run.assembly.problem, known))

    def select_ranks(
        self,
        candidates: Sequence[Any] | None = None,
        *,
        criterion: Any = "bic",
        term: str | None = None,
        **fit_options: Any,
    ) -> RankSelection:
        """Choose one term's ranks, holding the other terms' as they are.

        Parameters
        ----------
        candidates : list of ranks, optional
            By default, a walk from rank 1 that moves to a better neighbour while there is one.
        criterion : {"bic", "aic", "cv"} or splitter
        term : str, optional
            It may be left out if there is only one.
        **fit_options
            As in `fit`, without `start`.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=500, shape=(6, 5, 4), ranks=(3, 2, 2)).data
        >>> tg.glm("y ~ age + sex + tucker(img, ranks=1)", data).select_ranks().ranks
        (3, 2, 2)
        """
        require_criterion("criterion", criterion, ("bic", "aic", "cv"))
        names = [layout.term.stem or layout.term.name for layout in self._assembly.layouts]
        if term not in names and (term is not None or len(set(names)) != 1):
            listed = list(dict.fromkeys(names))
            raise InputError(f"term={term!r} must name one of the tensor terms, {listed}.")
        if any(layout.averaged for layout in self._assembly.layouts):
            raise InputError(
                "select_ranks cannot be used with a tensor() term, which has no ranks to choose. "
                'Beside one, give a tucker or cp term ranks="auto" or "cv".'
            )
        run, index = self._run(fit_options, "select_ranks"), names.index(term or names[0])
        layout, structures = run.assembly.layouts[index], None
        if candidates is not None:
            make = TERM_FUNCTIONS[layout.spec.kind]
            checked = (
                make(None, ranks).ranks for ranks in (candidates if np.iterable(candidates) else ())
            )
            structures = list(
                dict.fromkeys(layout.structure(r)[0] for r in checked if r not in SEARCHES)
            )
            if not structures:
                raise InputError("candidates must list ranks, such as [1, 2, (3, 2, 2)].")
            run.assembly.require_feasible([(layout, max(structures, key=lambda s: s.size))])
        with running(run.settings):
            solution = run.procedure().select(
                run.assembly.problem, index, criterion, structures, layout.structure(1)[0]
            )
            best = run.result(solution)
        selection = solution.selections[index]
        return RankSelection(selection.table(), selection.trials[0].structure.argument, best)

    def cross_validate(
        self,
        cv: Any = 5,
        *,
        groups: Any = None,
        repeats: int = 1,
        seed: int = 0,
        **fit_options: Any,
    ) -> CrossValidation:
        """Does the image help? Predict held-out rows with the tensor terms, and without them.

        Every choice is made again from each fold's training rows: the formula's transforms, a
        learned basis or mask, the penalties and the ranks. Files are read once for all folds.

        Parameters
        ----------
        cv : int, splitter or list of (train, test)
            The number of shuffled folds, which balance a binary response. A scikit-learn splitter
            or a list gives positions among the rows in use, and may not repeat a training row.
            A splitter's target is the response, or a Cox model's events.
        groups : column name or array, optional
            Rows that stay together, as do clusters and rows that share a scan. The result scores
            each group too. If they are a covariate's levels, as in ``C(site)``, each held-out
            level gets its own intercept, and the scores compare rows within it.
        repeats : int
            How many times the rows are shuffled into folds.
        seed : int
            For the folds.
        **fit_options
            As in `fit`, without `start`.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> scores = tg.glm("y ~ age + tucker(img, ranks=1)", data).cross_validate().scores
        >>> bool(scores.loc["model", "r"] > 0.8 > scores.loc["covariates", "r"])
        True
        """
        run = self._run({**fit_options, "groups": groups}, "cross_validate")
        with running(run.settings):
            procedure = run.procedure(run.assumptions.clusters)
            return cross_validated(run.assembly, procedure, cv, repeats, seed, groups)

    def learning_curve(
        self,
        cv: Any = 5,
        *,
        shares: Sequence[float] = (0.125, 0.25, 0.5, 0.75, 1.0),
        groups: Any = None,
        repeats: int = 1,
        seed: int = 0,
        **fit_options: Any,
    ) -> LearningCurve:
        """Would more subjects help? Cross-validate with a growing part of the training rows.

        Parameters
        ----------
        cv, groups, repeats, seed, **fit_options
            As in `cross_validate`.
        shares : sequence of float
            The parts of each fold's training rows to fit to, above 0 and at most 1.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> tg.glm("y ~ tucker(img, ranks=1)", data).learning_curve().table["n"].tolist()
        [20, 40, 80, 120, 160]
        """
        run = self._run({**fit_options, "groups": groups}, "learning_curve")
        with running(run.settings):
            procedure = run.procedure(run.assumptions.clusters)
            return learning_curve(run.assembly, procedure, cv, shares, repeats, seed)

    def _run(self, fit_options: Mapping[str, Any], caller: str = "fit") -> "_Run":
        """Check every argument before any array is read."""
        if unknown := set(fit_options) - set(_FIT_DEFAULTS):
            raise InputError(f"{caller} takes fit's options but start, not {sorted(unknown)}.")
        asked = SimpleNamespace(**{**_FIT_DEFAULTS, **fit_options})
        options = Options(asked.method, asked.n_starts, asked.tol, asked.maxiter, asked.seed)
        options = replace(options, bias_reduction=asked.bias_reduction, reml=asked.reml)
        if self._assembly.outdated:
            self._assembly = Assembly(self._assembly.design, self._family)
        settings, assembly = Settings(asked.n_jobs, asked.progress), self._assembly
        design, clusters = with_groups(assembly.design, cluster_argument(asked.cov_kwds), "cluster")
        if design is not assembly.design:
            assembly = Assembly(design, self._family)
        folds: Array | None = clusters
        if asked.groups is not None:
            complete, folds = with_groups(design, asked.groups, "group")
            if complete is not design:
                raise InputError("groups has missing values. Leave those rows out with `subset`.")
        assumptions = Assumptions.checked(asked.scale, asked.cov_type, clusters, asked.cov_kwds)
        assumptions.require_suits(assembly.without_terms)
        if options.bias_reduction:
            require_firth(assembly.without_terms.response)
        tune = list(asked.tune) if isinstance(asked.tune, Iterator) else asked.tune
        procedure = Procedure(options, tune, folds, assumptions.is_quasi(self._family))
        assembly.check_anchors(asked.anchors)
        return _Run(self, assembly, procedure, assumptions, asked.anchors, settings)


def _named_level(family: Family, event: Any, reference: Any) -> Any:
    """The one of the two that suits the family."""
    classes = family.response_kind == "multinomial"
    if classes and event is not None:
        raise InputError(f"A multinomial response has no event. Use reference={event!r}.")
    if reference is not None and not classes:
        raise InputError(f'reference={reference!r} is for family="multinomial". Leave it out.')
    return reference if classes else event


@dataclass(frozen=True)
class _Run:
    model: TensorGLM
    assembly: Assembly
    _procedure: Procedure
    assumptions: Assumptions
    anchors: Any
    settings: Settings

    def procedure(self, *groups: Array | None) -> Procedure:
        """It reads the arrays, to keep rows that share a scan together, and any of these groups."""
        scans, own = self.assembly.scans, self._procedure.groups
        if not (more := [codes for codes in (scans, *groups) if codes is not None]):
            return self._procedure
        return replace(self._procedure, groups=joined_codes(more if own is None else [own, *more]))

    def result(self, solution: Solution) -> TensorGLMResults:
        assembly, fit = self.assembly, Fit(solution, self._procedure.options, self.assumptions)
        design, stated = assembly.design, assembly.stated_penalties
        notes = assembly.notes
        if self.assumptions.clusters is None and (doubt := assembly.shared_scan_doubt()):
            _warn(doubt, DataWarning)
            notes.append(doubt)
        record = record_of(design, fit, assembly.geometries, self.anchors, stated, notes)
        footprints = [prepared.footprints for prepared in assembly.prepared]
        pairs = zip(design.terms, assembly.prepared, strict=True)
        extents = {term.source.name: each.extents for term, each in pairs if each.extents}
        sample = Sample(self.model, design, fit, self.settings, footprints, extents)
        return TensorGLMResults(Analysis(record, sample))


glm = TensorGLM.from_formula
_FIT_DEFAULTS = {k: v for k, v in (TensorGLM.fit.__kwdefaults__ or {}).items() if k != "start"}
