"""One site finds an effect and saves its model. Two others try to replicate it."""

import tempfile
from pathlib import Path

from support import options, write_table

import tensorglm as tg

args = options(__doc__)
FORMULA = "y ~ age + sex + tucker(img, ranks=(2,2,2))"
shape = (5, 5, 5) if args.quick else (12, 12, 12)

# The first site fits, tests and saves. The file holds no subject's data.
original = tg.datasets.simulate(600, shape, seed=0)
first = tg.glm(FORMULA, original.data).fit()
print(f"First site: p = {first.term_test('img').pvalue}")
with tempfile.TemporaryDirectory() as folder:
    first.save(Path(folder) / "first.tgm")
    published = tg.load(Path(folder) / "first.tgm")

sites = {
    "the same effect": tg.datasets.simulate(400, coef=original.coef, seed=1).data,
    "an effect elsewhere": tg.datasets.simulate(400, shape, seed=2).data,
}
rows = []
for name, data in sites.items():
    # Each new site needs only the saved model for the pattern and the subspace...
    table = published.replication_test(data)
    slope, low, high = table.loc["pattern", ["effect", "conf_low", "conf_high"]]
    # ...but asking whether one B serves both takes both sites' rows.
    shared = first.homogeneity_test(tg.glm(FORMULA, data).fit())
    pvalues = (f"{p:.2g}" for p in (*table["pvalue"], shared.pvalue))
    rows.append([name, f"{slope:.2f} ({low:.2f} to {high:.2f})", *pvalues])

tests = ["Pattern p", "Subspace p", "One B for both, p"]
header = ["The new site has", "Slope (95% interval)", *tests]
write_table("paper-replication", header, rows, args.manual)
