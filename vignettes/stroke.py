"""The manual's stroke tutorial: does the lesion map help, is that chance, and where is the effect?

The data are from the Stroke Outcome Optimization Project: Absher, Goncher, Newman-Norlund,
Perkins, Yourganov, Vargas et al. (2024), Scientific Data 11:839, whose authors drew the lesions.
Put participants.tsv and the NIfTI folder in $TENSORGLM_SHARED/data/soop.
"""

import os
from pathlib import Path

from support import options

import tensorglm as tg

args = options(__doc__)
study = Path(os.environ.get("TENSORGLM_SHARED", "../shared"), "data", "soop")
maps = study / "NIfTI"
table = tg.read_table(study / "participants.tsv", recode={"age": {"89+": 90}})
table["lesion"] = tg.image_paths(
    table, f"{maps}/bwsr{{participant_id}}_lesion.nii.gz", missing="drop"
)
model = tg.glm(
    "nihss ~ age + np.cbrt(volume(lesion)) + tensor(lesion)",
    table[:200] if args.quick else table,
)
if not args.quick:
    print(model.cross_validate(), end="\n\n")
result = model.fit()
print(result.summary(), end="\n\n")
term = result.tensors["lesion"]
association = term.association(
    atlas=maps / "ArterialAtlas136.nii.gz", names=maps / "ArterialAtlas136.txt"
)
print(association, end="\n\n")
regions = term.regions(maps / "ArterialAtlas136.nii.gz", maps / "ArterialAtlas136.txt")
print(regions)
term.plot("overlap").savefig(args.out / "stroke_overlap.png", dpi=100)
association.plot().savefig(args.out / "stroke_association.png", dpi=100)
regions.plot(max_rows=10).savefig(args.out / "stroke_regions.png", dpi=120)
