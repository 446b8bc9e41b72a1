"""How often an innocent region is named: by `term.regions`, and by nilearn's `permuted_ols`.

python benchmarks/regions.py                       # every study
python benchmarks/regions.py binary EEG --runs 400 # those whose name has one of these words
"""

import argparse
import gc
import warnings
from collections.abc import Iterator, Sequence

import joblib
import numpy as np
from common import print_table
from nilearn.mass_univariate import permuted_ols
from region_studies import STUDIES, Study

import tensorglm as tg


def one_study(study: Study, seed: int) -> list[bool]:
    gc.freeze()  # statsmodels collects garbage at each adjustment, which would take most of a run
    data, atlas, guilty, settings = study.draw(seed)
    family = settings.pop("family", "gaussian")
    # The tests of regions do not use the fitted B, so the quickest fit will do.
    formula = f"y ~ age + tucker(img, 1, penalty=ridge(1e6){study.options})"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TensorGLMWarning)
        result = tg.glm(formula, data, family).fit(n_starts=1, maxiter=1, n_jobs=1, **settings)
        found = result.tensors["img"].regions(atlas)
    singles = set(found.table.query("adjusted <= 0.05")["label"])
    named = [*({label} for label in singles), *map(set, found.groups["labels"])]

    labels = found.table.dropna(subset="pvalue")["label"].to_numpy()
    means = np.column_stack([data["img"][:, atlas == label].mean(axis=1) for label in labels])
    tested, confounds = data["y"][:, None].astype(float), data["age"][:, None]
    marginal = permuted_ols(tested, means, confounds, n_perm=199, random_state=seed)
    alone = set(labels[marginal["logp_max_t"][0] >= -np.log10(0.05) - 1e-9])
    return [
        any(not each & guilty for each in named),
        bool(singles & guilty),
        any(each & guilty for each in named),
        bool(alone - guilty),
    ]


def rows(studies: Sequence[Study], runs: int | None, jobs: int) -> Iterator[list[object]]:
    with joblib.Parallel(jobs) as parallel:
        for study in studies:
            seeds = range(runs or study.runs)
            outcomes = parallel(joblib.delayed(one_study)(study, seed) for seed in seeds)
            cells = [f"{100 * rate:.1f}" for rate in np.mean(outcomes, axis=0)]
            if study.truth == "none":
                cells[1:3] = "", ""
            yield [study.name, len(seeds), *cells]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--runs", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    asked = parser.parse_args()
    chosen = [study for study in STUDIES if any(word in study.name for word in asked.words)]
    header = ["Study", "Runs", "Innocent named, %", "True region named, %"]
    header += ["True region or its group, %", "Innocent named by `permuted_ols`, %"]
    print_table(header, rows(chosen, asked.runs, asked.jobs))
