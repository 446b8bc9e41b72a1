"""Pooling one effect over several studies."""

import html
import json
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tensorglm._inference.outcome import interval, two_sided
from tensorglm._inference.pooling import Pool, pool
from tensorglm._likelihoods import Multinomial
from tensorglm._limits import MAX_MANIFEST_BYTES
from tensorglm._reporting import pooling
from tensorglm._results.evaluation import FORMAT, VERSION, Evaluation
from tensorglm._results.regions import RegionResults
from tensorglm._results.results import TensorGLMResults
from tensorglm._tables.columns import listing
from tensorglm._types import Array
from tensorglm.errors import InferenceWarning, InputError, _warn

#: The name of the file in the folder that `tensorglm replicate --evaluation` writes.
EVALUATION_FILE = "evaluation.json"
_SLOPE = "slope of the image's score"


class MetaAnalysis:
    """What `meta` returns. Printed, it lists the studies and says what they show together.

    Attributes
    ----------
    effect, sd : float
        The mean effect over studies like these, and its standard error.
    pvalue : float
        Two-sided, for a mean effect of zero.
    df : float
        The degrees of freedom of t: one fewer than the studies, and fewer still if one study has
        over three quarters of the weight.
    tau2 : float
        The variance of the true effects between studies.
    i2 : float
        Its share, from 0 to 1, in the variance of a typical study's estimate.
    heterogeneity_pvalue : float
        Of Cochran's Q, for equal true effects. With few studies it has little power.
    """

    def __init__(self, found: Pool, names: list[Any], quantity: str) -> None:
        self._found, self._names, self._quantity = found, names, quantity
        self.effect, self.sd, self.tau2, self.i2 = found.effect, found.sd, found.tau2, found.i2
        self.df = found.df
        self.pvalue = float(two_sided(found.effect / found.sd, self.df))
        self.heterogeneity_pvalue = float(stats.chi2.sf(found.q, len(names) - 1))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each study: `effect`, `sd`, a 95% `conf_low` and `conf_high`, and `weight`."""
        found = self._found
        columns = [found.effects, found.sds, *interval(found.effects, found.sds, None, 0.05)]
        names = ["effect", "sd", "conf_low", "conf_high", "weight"]
        index = pd.Index(self._names, name="study", tupleize_cols=False)
        return pd.DataFrame(np.column_stack([*columns, found.weights]), index, names)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The two ends of the interval for the mean effect.

        Parameters
        ----------
        alpha : float
            The level of the interval is 1 - alpha.
        """
        return np.array(interval(self.effect, self.sd, self.df, alpha))

    def prediction_interval(self, alpha: float = 0.05) -> Array:
        """The two ends of the interval for the true effect in one more study.

        Parameters
        ----------
        alpha : float
            The level of the interval is 1 - alpha.
        """
        return np.array(interval(self.effect, np.sqrt(self.sd**2 + self.tau2), self.df, alpha))

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest plot; returns the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, a new figure.
        """
        return pooling.forest(self, self._quantity, self._quantity == _SLOPE, ax)

    def methods(self) -> str:
        """A paragraph that states the meta-analysis, for a paper's methods section."""
        return pooling.methods(len(self._names), self.df, self._quantity)

    def __repr__(self) -> str:
        return pooling.text(self, self._quantity)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class _Study(NamedTuple):
    """One estimate, the `quantity` that it is of, and what else the studies should share."""

    effect: float
    sd: float
    quantity: str | None = None
    scale: tuple[Any, ...] | None = None
    fingerprint: str | None = None


def meta(studies: Any, of: Any = None) -> MetaAnalysis:
    """Pool one effect over independent studies, by random-effects meta-analysis.

    The variance between studies is estimated by REML. The interval is Hartung and Knapp's, but
    never shorter than the studies' own errors allow (`test="adhoc"` in R's metafor).

    Parameters
    ----------
    studies : list, or dict by name
        Each is an `Evaluation`, or its JSON text or file, whose effect is the slope of the image's
        score; or a fitted result; or what `regions` returned; or a pair of an estimate and its
        standard error, such as a paper gives.
    of : str or int, optional
        For results, a covariate, whose `partial_test` gives the estimate. For regions, a region's
        name or label.

    Examples
    --------
    >>> import tensorglm as tg
    >>> first = tg.datasets.simulate(n=300, shape=(6, 5), ranks=1)
    >>> result = tg.glm("y ~ age + tucker(img, ranks=1)", first.data).fit()
    >>> sites = [tg.datasets.simulate(n=100, coef=first.coef, seed=k).data for k in (1, 2, 3)]
    >>> low, high = tg.meta([result.evaluate(site) for site in sites]).conf_int()
    >>> bool(0.5 < low < 1 < high)
    True
    """
    if isinstance(studies, list | tuple):
        studies = dict(zip(_default_names(studies), studies, strict=True))
    if not isinstance(studies, Mapping) or len(studies) < 2:
        raise InputError("meta needs a list or a dict of at least two studies.")
    found = {}
    for name, study in studies.items():
        try:
            found[name] = each = _study(study, of)
        except InputError as error:
            raise InputError(f"The study {name!r} cannot be pooled. {error}") from None
        if not (np.isfinite(each.effect) and 0 < each.sd < np.inf):
            raise InputError(
                f"The study {name!r} has an estimate of {each.effect:g} with a standard error of "
                f"{each.sd:g}, so it says nothing about the effect. Leave it out, and say so."
            )
    quantity = _common_quantity(list(found.values()))
    effects, sds = np.array([each[:2] for each in found.values()]).T
    return MetaAnalysis(pool(effects, sds), list(found), quantity)


def _default_names(studies: Any) -> list[str]:
    """Those of the files or their folders, where these tell the studies apart."""
    if all(_is_path(each) for each in studies):
        paths = [Path(each).absolute() for each in studies]
        names = [p.parent.name if p.name == EVALUATION_FILE else p.name for p in paths]
        if len(set(names)) == len(names):
            return [name.removesuffix(".json") for name in names]
    return [f"study {number}" for number in range(1, len(studies) + 1)]


def _is_path(study: Any) -> bool:
    return isinstance(study, os.PathLike) or (isinstance(study, str) and study[:1] != "{")


def _study(study: Any, of: Any) -> _Study:
    if isinstance(study, TensorGLMResults):
        return _of_covariate(study, of)
    if isinstance(study, RegionResults):
        return _of_region(study, of)
    if isinstance(study, Evaluation | str | os.PathLike):
        if of is not None:
            raise InputError("An evaluation gives the slope of the image's score. Leave `of` out.")
        return _of_evaluation(study)
    pair = isinstance(study, list | tuple | np.ndarray) and np.shape(study) == (2,)
    if pair and all(isinstance(value, Real) for value in study):
        return _Study(float(study[0]), float(study[1]))
    raise InputError(
        f"It is a {type(study).__name__}. Give an evaluation or its file, a result, regions, or a "
        "pair of an estimate and its standard error."
    )


def _of_covariate(result: TensorGLMResults, of: Any) -> _Study:
    record = result._record
    if of not in (names := record.description.exog_names):
        raise InputError(f"of={of!r} must name one of its covariates: {listing(names, 12)}.")
    test = result.partial_test(of)
    scale = record.family.name, record.family.link_name, record.description.event
    quantity = f"effect of {of}"
    if isinstance(family := record.family, Multinomial):
        quantity += f" against class {family.levels[family.baseline]}"
    return _Study(float(test.effect), float(test.sd), quantity, scale)


def _of_region(regions: RegionResults, of: Any) -> _Study:
    table = regions.table
    rows = table[table["name" if isinstance(of, str) else "label"] == of]
    if len(rows) != 1:
        names = listing(table["name"].tolist(), 6)
        raise InputError(f"of={of!r} must be the label or the name of one of its regions: {names}.")
    row = rows.iloc[0]
    if row["reason"]:
        raise InputError(f"The region {of!r} has no estimate: {row['reason']}")
    quantity = f"effect of region {row['name']}"
    if classes := regions._found.classes:
        quantity += " on class {} against class {}".format(*classes)
    return _Study(float(row["effect"]), float(row["se"]), quantity)


def _of_evaluation(study: Any) -> _Study:
    try:
        if _is_path(study):
            path = Path(study).expanduser()
            path = path / EVALUATION_FILE if path.is_dir() else path
            with path.open("rb") as file:
                study = file.read(MAX_MANIFEST_BYTES)
        fields = study._fields() if isinstance(study, Evaluation) else json.loads(study)
        if fields["format"] != FORMAT:
            raise ValueError(fields["format"])
        if fields["version"] > VERSION:
            raise InputError("Its file is in a newer format. Upgrade tensorglm.")
        row = fields["tests"]["replicates"]
        if row["effect"] is None:
            raise InputError(str(row["method"]))
        scale = *map(str, fields["family"]), None
        fingerprint = fields["fingerprint"] and str(fields["fingerprint"])
        return _Study(float(row["effect"]), float(row["sd"] or np.nan), _SLOPE, scale, fingerprint)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read '{error.filename}': {error.strerror}.") from None
    except (LookupError, TypeError, ValueError, RecursionError):
        raise InputError(
            "It is not an evaluation, or it is damaged. Give what to_json or "
            "`tensorglm replicate --evaluation` wrote."
        ) from None


def _common_quantity(studies: list[_Study]) -> str:
    """Refuse estimates of different things, and warn of those that may be."""
    quantities, scales, models = (
        list(dict.fromkeys(filter(None, column))) for column in list(zip(*studies, strict=True))[2:]
    )
    if len(quantities) > 1:
        raise InputError(f"The studies estimate different things: {listing(quantities)}.")
    if len(scales) > 1:
        kinds = [", ".join(filter(None, each)) for each in scales]
        raise InputError(
            f"The studies have different families, links or events ({'; '.join(kinds)}), so their "
            "effects are not on one scale. Fit the same model to each."
        )
    if len(models) > 1:
        _warn(
            f"These are evaluations of {len(models)} different models, as their fingerprints show. "
            "The pooled slope is no replication of any one of them.",
            InferenceWarning,
        )
    computed = [each[:2] for each in studies if each.quantity]
    if len(set(computed)) < len(computed):
        _warn(
            "Two of the studies have the very same estimate and standard error. A study that is "
            "given twice makes the interval too short.",
            InferenceWarning,
        )
    return str(quantities[0]) if quantities else "effect"
