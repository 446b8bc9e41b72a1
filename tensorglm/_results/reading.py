"""Reading a fit: the covariates' effects, and each row's influence."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tensorglm._analysis import effects, hypotheses
from tensorglm._analysis.analysis import Analysis
from tensorglm._inference.influence import RowInfluence, row_influence
from tensorglm._inference.outcome import interval, interval_of, require_level, two_sided
from tensorglm._reporting import covariates
from tensorglm._results.tests import TestTable
from tensorglm.errors import InferenceWarning, InputError, _warn


class MarginalEffects:
    """What `get_margeff` returns. Its tests are Wald's, and so trust the ranks.

    It has the Series ``margeff``, ``margeff_se``, ``tvalues`` and ``pvalues``, with an entry for
    each covariate but the intercept and the columns of a penalised spline. A multinomial model has
    them for each class's probability, the baseline's too.
    """

    def __init__(self, found: effects.Margins) -> None:
        self.margeff = pd.Series(found.effects, found.names)
        self.margeff_se = pd.Series(found.errors, found.names)
        self.tvalues = self.margeff / self.margeff_se
        self.pvalues = pd.Series(two_sided(self.tvalues, None), found.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals, as columns 0 and 1.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.
        """
        return pd.concat(interval(self.margeff, self.margeff_se, None, alpha), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their errors, tests and intervals, under statsmodels' headings.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.
        """
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.concat(columns, axis=1).set_axis(names, axis=1)

    summary = summary_frame

    def __repr__(self) -> str:
        return f"Average marginal effects\n{self.summary_frame().to_string()}"


class Influence:
    """What `get_influence` returns. Everything is labelled by the table's rows.

    Attributes
    ----------
    hat_matrix_diag : Series
        The leverages. Beside random effects, thresholds or a baseline hazard, they are those of
        the coefficients, given those. With several classes, they are means over the classes.
    resid_studentized : Series
        Each residual over its own standard deviation; for several classes, its length.
    cooks_distance : (Series, Series)
        As in statsmodels: the distances, and their tail areas under the F distribution.
    dfbetas : DataFrame
        How far each row moves each covariate's coefficient, in standard errors.
    """

    def __init__(self, found: RowInfluence, index: pd.Index, analysis: Analysis) -> None:
        record, self._found = analysis.record, found
        self.hat_matrix_diag = pd.Series(found.leverages, index, copy=True)
        self.resid_studentized = pd.Series(found.studentized, index, copy=True)
        df = analysis.sample().fit.solution.information.df
        tails = stats.f.sf(found.distances, df, record.statistics.df_resid)
        self.cooks_distance = pd.Series(found.distances, index, copy=True), pd.Series(tails, index)
        changes = found.changes / analysis.parameters.covariate_errors
        self.dfbetas = pd.DataFrame(changes, index, record.description.exog_names)

    def summary_frame(self) -> pd.DataFrame:
        """A row for each subject, under statsmodels' headings."""
        hat, residuals = self.hat_matrix_diag, self.resid_studentized
        columns = {"cooks_d": self.cooks_distance[0], "standard_resid": residuals, "hat_diag": hat}
        columns["dffits_internal"] = residuals * np.sqrt(hat / (1 - hat))
        return self.dfbetas.add_prefix("dfb_").assign(**columns)

    def plot_influence(self, ax: Any = None) -> Any:
        """Draw residuals against leverages, and name the five most influential rows.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure. As in statsmodels, the figure is returned.
        """
        return covariates.influence(self._found, list(self.hat_matrix_diag.index), ax).figure


class ReadingAFit:
    """The methods of `TensorGLMResults` that say what the covariates and the rows do."""

    _analysis: Analysis

    def effects(self, exponentiate: bool = False, alpha: float = 0.05) -> TestTable:
        """The table for a paper: each covariate's estimate, interval and p-value.

        All of a row comes from one test, which `test` names. That is the partial test wherever a
        rank or a penalty could be wrong, so the estimate may differ from that in `params`. A
        penalised spline has a p-value and no single estimate.

        Parameters
        ----------
        exponentiate : bool
            Give ratios of odds, rates or hazards, as the link has them.
        alpha : float
            The level of the intervals is 1 - alpha.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=600, shape=(6, 5), ranks=1, family="binomial").data
        >>> result = tg.glm("y ~ age + sex + tucker(img, ranks=1)", data, "binomial").fit()
        >>> list(result.effects(exponentiate=True))
        ['estimate', 'conf_low', 'conf_high', 'pvalue', 'test']
        """
        require_level(alpha)
        link = self._analysis.record.family.link_name
        if exponentiate and link not in effects.RATIO_LINKS:
            raise InputError(
                f"Under the {link} link, the exponential of a coefficient is no ratio of odds, "
                "rates or hazards. Leave exponentiate out."
            )
        rows: dict[str, list[Any]] = {}
        for name, test in effects.reported_tests(self._analysis).items():
            values = np.full(3, np.nan)
            if isinstance(test, str):
                rows[name] = [*values, np.nan, test]
                continue
            if test.effect is not None:
                values = np.append(test.effect, interval_of(test, alpha))
            with np.errstate(over="ignore"):
                values = np.exp(values) if exponentiate else values
            rows[name] = [*values, float(np.squeeze(test.pvalue)), test.method]
            for text in test.warnings if name in self._analysis.partials.columns else ():
                _warn(f"{name}: {text}", InferenceWarning)
        columns = ["estimate", "conf_low", "conf_high", "pvalue", "test"]
        return TestTable(list(rows.values()), list(rows), columns)

    def get_margeff(self, *, dummy: bool = False) -> MarginalEffects:
        """Average marginal effects: how the mean response changes with each covariate's column.

        As in statsmodels, each column moves by itself, also if it is part of an interaction. The
        images, and any random effects, stay as they are.

        Parameters
        ----------
        dummy : bool
            For a column of zeros and ones, take the change from 0 to 1 in place of the slope.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=600, shape=(6, 5), ranks=1, family="binomial").data
        >>> result = tg.glm("y ~ age + sex + tucker(img, ranks=1)", data, "binomial").fit()
        >>> list(result.get_margeff().margeff.index)
        ['age', 'sex[T.M]']
        """
        with self._analysis.running():
            found = effects.marginal_effects(self._analysis, dummy)
        for text in hypotheses.wald_disputes(self._analysis):
            _warn(text, InferenceWarning)
        return MarginalEffects(found)

    def plot_effect(
        self, name: str, values: Any = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw a variable's curve with its band, or its levels' effects; returns the axes.

        It adds up the terms that have this variable alone, and so leaves out interactions. A
        curve has a mean of zero, and the first level an effect of zero.

        Parameters
        ----------
        name : str
            A column of the data, such as "age" for ``s(age)`` or ``age + I(age**2)``.
        values : array, optional
            Where to draw it. By default, over the range in the fit, which a loaded model lacks.
        alpha : float
            The level of the band, at each value by itself, is 1 - alpha.
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> tg.glm("y ~ s(age) + tucker(img, ranks=1)", data).fit().plot_effect("age").get_xlabel()
        'age'
        """
        require_level(alpha)
        found = effects.curves_of(self._analysis, name, values, alpha)
        return covariates.curves(found, name, alpha, ax)

    def get_influence(self, observed: bool = True) -> Influence:
        """Each row's leverage and Cook's distance, at the fit's ranks and penalties.

        Parameters
        ----------
        observed : bool
            As in statsmodels: under a link that is not canonical, use the observed information.

        Examples
        --------
        >>> import tensorglm as tg
        >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
        >>> data["y"][7] += 20
        >>> found = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit().get_influence()
        >>> int(found.cooks_distance[0].idxmax())
        7
        """
        sample, scale = (
            self._analysis.sample("get_influence"),
            self._analysis.record.statistics.scale,
        )
        with self._analysis.running():
            found = row_influence(sample.fit.solution, scale, observed)
            return Influence(found, sample.design.labels, self._analysis)
