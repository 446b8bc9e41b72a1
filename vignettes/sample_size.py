"""Section 6.2 of Li, Zhou and Li: the error of the estimate as the sample grows."""

import matplotlib.pyplot as plt
import numpy as np
from support import normal_tucker, options, print_rows, respond, rmse

import tensorglm as tg

args = options(__doc__)
lengths, all_ranks, replications = ((5, 6), (2, 3), 2) if args.quick else ((16, 32), (2, 5, 8), 4)
MULTIPLES = np.array([2, 3, 4, 6])

rng, rows = np.random.default_rng(0), []
figure, panels = plt.subplots(2, len(all_ranks), figsize=(9, 5.5), layout="constrained")
for length, row in zip(lengths, panels, strict=True):
    for rank, panel in zip(all_ranks, row, strict=True):
        # Sizes are multiples of the parameter count, rounded up to hundreds.
        sizes = MULTIPLES * 100 * -(-(rank**3 + 3 * rank * (length - rank)) // 100)
        coef = normal_tucker(length, [rank] * 3, rng)
        errors = np.empty((replications, len(sizes)))
        for replication in errors:
            x = rng.standard_normal((sizes[-1], *coef.shape), dtype=np.float32)
            data, _ = respond(x, coef, rng)
            for column, n in enumerate(sizes):
                model = tg.glm("y ~ z + tucker(x, ranks=rank)", {k: v[:n] for k, v in data.items()})
                replication[column] = rmse(model.fit(n_starts=1, maxiter=60), coef)
        panel.errorbar(
            sizes, errors.mean(axis=0), errors.std(axis=0, ddof=1), marker="o", capsize=3
        )
        panel.set(title=f"{length}³, rank {rank}", xlabel="n", ylabel="RMSE", yscale="log")
        rows.append(
            [
                f"{length}³",
                rank,
                *(f"{e:.3f} (n = {n})" for e, n in zip(errors.mean(0), sizes, strict=True)),
            ]
        )

print_rows(["Array", "Rank", *["Mean RMSE"] * len(MULTIPLES)], rows)
figure.savefig(args.out / "sample_size.png", dpi=100)
