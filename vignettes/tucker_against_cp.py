"""Section 6.3 and Table 2 of Li, Zhou and Li: Tucker against CP when the ranks are unequal."""

from collections.abc import Iterator

import numpy as np
from support import normal_tucker, options, respond, rmse, write_table

import tensorglm as tg

# The paper's mean RMSE for Tucker and for CP.
PAPER = {
    16: {(5, 3, 3): (0.202, 0.287), (8, 4, 4): (0.379, 1.030), (10, 5, 5): (0.728, 2.858)},
    32: {(5, 3, 3): (0.288, 0.392), (8, 4, 4): (0.570, 1.927), (10, 5, 5): (1.236, 16.238)},
}
N = 2000

args = options(__doc__)
cells, replications = ({16: [(5, 3, 3)]}, 2) if args.quick else (PAPER, 20)


def rows(length: int, rng: np.random.Generator) -> Iterator[list[object]]:
    errors: dict[tuple[int, ...], list[list[float]]] = {ranks: [] for ranks in cells[length]}
    dfs = {}
    for _ in range(replications):
        x = rng.standard_normal((N, length, length, length))
        for ranks in cells[length]:
            coef = normal_tucker(length, ranks, rng)
            data, sigma = respond(x, coef, rng)
            tucker = tg.glm("y ~ z + tucker(x, ranks=ranks)", data).fit()
            # CP cannot hold this B, and often has no best fit to it. It gets the Tucker
            # estimate as its start, and a fixed number of steps from there.
            cp = tg.glm("y ~ z + cp(x, rank=max(ranks))", data).fit(start=tucker, maxiter=10)
            dfs[ranks] = [fit.params.index.str.startswith("x.").sum() for fit in (tucker, cp)]
            bound = sigma * np.sqrt(dfs[ranks][0] / ((N - dfs[ranks][0]) * coef.size))
            errors[ranks].append([rmse(tucker, coef), bound, rmse(cp, coef)])
    for ranks, values in errors.items():
        mean, sd, paper = np.mean(values, 0), np.std(values, 0, ddof=1), PAPER[length][ranks]
        yield [
            f"{length}³",
            str(ranks).replace(" ", ""),
            *dfs[ranks],
            f"{mean[0]:.3f} ({sd[0]:.3f})",
            f"{mean[0] / mean[1]:.3f}",
            f"{paper[0]:.3f}",
            f"{mean[2]:.3f} ({sd[2]:.3f})",
            f"{paper[1]:.3f}",
        ]


header = ["Array", "Ranks", "Tucker df", "CP df", "Tucker RMSE (SD)", "Over the bound"]
header += ["Paper's Tucker RMSE", "CP RMSE (SD)", "Paper's CP RMSE"]
table = (row for length in cells for row in rows(length, np.random.default_rng(length)))
write_table("paper-tucker-against-cp", header, table, args.manual)
print(f"\n{replications} replications a cell")
