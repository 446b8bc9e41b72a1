"""The pipeline of section 6.4 of Li, Zhou and Li, on stroke lesions in place of ADHD-200 scans.

The data are from the Stroke Outcome Optimization Project: Absher, Goncher, Newman-Norlund,
Perkins, Yourganov, Vargas et al. (2024), Scientific Data 11:839, whose authors drew the lesions.
Put participants.tsv and the NIfTI folder in $TENSORGLM_SHARED/data/soop.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from support import options, write_table

import tensorglm as tg

args = options(__doc__)
folder = Path(os.environ.get("TENSORGLM_SHARED", "../shared")) / "data" / "soop"
table = tg.read_table(folder / "participants.tsv", missing=["89+"])
pattern = str(folder / "NIfTI" / "bwsr{participant_id}_lesion.nii.gz")
table["lesion"] = tg.image_paths(table, pattern, missing="drop")
table = table.dropna(subset=["nihss", "age", "lesion"])
table["severe"] = table["nihss"] > table["nihss"].median()

# For each size, the paper's Tucker ranks and CP rank.
sizes, wavelets = {(12, 14, 12): ((3, 3, 3), 4), (10, 12, 10): ((2, 2, 3), 4)}, ["haar", "db2"]
if args.quick:
    table, sizes, wavelets = table[:120], {(3, 3, 3): (1, 1)}, ["haar"]
held_out = np.random.default_rng(0).permutation(len(table)) < len(table) // 5


def assess(term: str, img: Any) -> str:
    """Misclassification on the held-out fifth."""
    columns = {name: table[name].to_numpy() for name in ("severe", "age", "sex")} | {"img": img}
    train, test = ({k: v[rows] for k, v in columns.items()} for rows in (~held_out, held_out))
    result = tg.glm(f"severe ~ age + sex + {term}", train, "binomial").fit(tune="cv", n_starts=1)
    wrong = np.mean((result.predict(test) > 0.5) != test["severe"])
    return f"{wrong:.3f}{' *' if result.separated or not result.converged else ''}"


def rows() -> Iterator[list[str]]:
    for name in wavelets:
        for size, (ranks, rank) in sizes.items():
            img = tg.downsize(table["lesion"], tg.wavelet(name, size))
            terms = [
                f"tucker(img, {ranks}, penalty=ridge())",
                f"cp(img, {rank}, penalty=ridge())",
                f"tucker(img, {ranks})",
                f"cp(img, {rank})",
                "tucker(img, 'full', penalty=ridge())",
                "1",
            ]
            yield [name, " x ".join(map(str, size)), *(assess(term, img) for term in terms)]


models = ["Tucker, ridge", "CP, ridge", "Tucker", "CP", "Flat ridge", "Covariates alone"]
write_table("paper-pipeline", ["Basis", "Size", *models], rows(), args.manual)
print(f"\n{held_out.sum()} of {len(table)} patients held out; * separation or no convergence")
