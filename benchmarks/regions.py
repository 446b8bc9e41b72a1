"""How often an innocent region is named: by `term.regions`, and by nilearn's `permuted_ols`.

python benchmarks/regions.py                       # every study
python benchmarks/regions.py binary EEG --runs 400 # those whose name has one of these words
python benchmarks/regions.py --test any            # for any pattern, in place of the mean
"""

import argparse
import gc
import warnings
from collections.abc import Iterator, Sequence
from unittest import mock

import joblib
import numpy as np
from common import print_table, write_table
from nilearn.mass_univariate import permuted_ols
from region_studies import STUDIES, Study

import tensorglm as tg

# Each run of that test takes several times as long.
RUNS_OF_ANY = 60


def one_study(study: Study, test: str, seed: int) -> list[bool]:
    gc.freeze()  # statsmodels collects garbage at each adjustment, which would take most of a run
    data, atlas, guilty, settings = study.draw(seed)
    family = settings.pop("family", "gaussian")
    # The tests of regions do not use the fitted B, so the quickest fit will do.
    formula = f"y ~ age + tucker(img, 1, penalty=ridge(1e6){study.options})"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        result = tg.glm(formula, data, family).fit(n_starts=1, maxiter=1, n_jobs=1, **settings)
        if test == "any":
            # The tree's root is the term test, whose 999 resamples would take most of a run.
            with mock.patch("tensorglm._analysis.analysis.DEFAULT_RESAMPLING", (99, 0)):
                if result._analysis.default_test("img").pvalue > 0.05:
                    return [False] * 4
        found = result.tensors["img"].regions(atlas, test=test)
    singles = set(found.table.query("adjusted <= 0.05")["label"])
    named = [*({label} for label in singles), *map(set, found.groups["labels"])]
    outcome = [
        any(not each & guilty for each in named),
        bool(singles & guilty),
        any(each & guilty for each in named),
    ]
    if test == "any":
        # The whole array is always a true finding where there is an effect, so it does not count.
        parts = [each for each in named if len(each) <= found.table["pvalue"].count() / 2]
        return [*outcome[:2], any(each & guilty for each in parts), outcome[2]]

    labels = found.table.dropna(subset="pvalue")["label"].to_numpy()
    means = np.column_stack([data["img"][:, atlas == label].mean(axis=1) for label in labels])
    tested, confounds = data["y"][:, None].astype(float), data["age"][:, None]
    marginal = permuted_ols(tested, means, confounds, n_perm=199, random_state=seed)
    alone = set(labels[marginal["logp_max_t"][0] >= -np.log10(0.05) - 1e-9])
    return [*outcome, bool(alone - guilty)]


def rows(studies: Sequence[Study], asked: argparse.Namespace) -> Iterator[list[object]]:
    with joblib.Parallel(asked.jobs) as parallel:
        for study in studies:
            runs = asked.runs or (RUNS_OF_ANY if asked.test == "any" else study.runs)
            seeds = range(asked.first, asked.first + runs)
            outcomes = parallel(joblib.delayed(one_study)(study, asked.test, k) for k in seeds)
            cells = [f"{100 * rate:.1f}" for rate in np.mean(outcomes, axis=0)]
            if study.truth == "none":
                cells[1:] = "", "", "" if asked.test == "any" else cells[3]
            yield [study.name, len(seeds), *cells]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--test", choices=["mean", "any"], default="mean")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    asked = parser.parse_args()
    chosen = [study for study in STUDIES if any(word in study.name for word in asked.words)]
    header = ["Study", "Runs", "Innocent named, %", "True region named, %"]
    found = rows(chosen, asked)
    if asked.test == "any":
        header += ["A true set of at most half the regions, %", "Any true set, %"]
    else:
        header += ["True region or its group, %", "Innocent named by `permuted_ols`, %"]
    if len(chosen) < len(STUDIES) or (asked.runs or RUNS_OF_ANY) < RUNS_OF_ANY:
        print_table(header, found)
    elif asked.test == "any":
        write_table("region-errors-any", header, found)
    else:
        write_table("region-errors", header, found)
