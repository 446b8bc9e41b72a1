"""The manual's replication tutorial: plan, share, evaluate at three sites, and pool.

The data are those of stroke.py. Put participants.tsv and the NIfTI folder in
$TENSORGLM_SHARED/data/soop.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from support import options

import tensorglm as tg

args = options(__doc__)
study = Path(os.environ.get("TENSORGLM_SHARED", "../shared"), "data", "soop")
table = tg.read_table(study / "participants.tsv", recode={"age": {"89+": 90}})
pattern = f"{study}/NIfTI/bwsr{{participant_id}}_lesion.nii.gz"
table["lesion"] = tg.image_paths(table, pattern, missing="drop")
table = table.dropna(subset=["nihss", "age", "lesion"]).sample(frac=1, random_state=0)
table = table[:200] if args.quick else table
shares = np.arange(len(table)) / len(table)
table["part"] = np.array(["first", "north", "east", "west"])[np.digitize(shares, [0.5, 0.7, 0.85])]
parts = dict(list(table.groupby("part")))

model = tg.glm("nihss ~ age + np.cbrt(volume(lesion)) + tensor(lesion)", parts.pop("first"))
scores = model.cross_validate()
print(scores.sample_size(power=0.9), scores.power(150), sep="\n", end="\n\n")
with tempfile.TemporaryDirectory() as folder:
    model.fit().save(Path(folder, "model.tgm"), shareable=True)
    frozen = tg.load(Path(folder, "model.tgm"))
found = {name: frozen.evaluate(part) for name, part in parts.items()}
pooled = tg.meta(found)
print(found["north"], pooled, sep="\n\n")
found["north"].plot().savefig(args.out / "replication_site.png", dpi=100)
pooled.plot().figure.savefig(args.out / "replication_forest.png", dpi=100)
