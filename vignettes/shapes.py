"""Section 6.1 of Li, Zhou and Li: recovering shapes at ranks 1 to 3, and choosing by BIC."""

import matplotlib.pyplot as plt
import numpy as np
from support import options, print_rows, respond

import tensorglm as tg

args = options(__doc__)
size, n = (16, 300) if args.quick else (64, 1000)

down, across = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
radius, angle = np.hypot(down, across), np.arctan2(-down, np.abs(across))
shapes = {
    "square": (abs(down) < 0.3) & (abs(across) < 0.3),
    "T": (abs(down + 0.4) < 0.12) & (abs(across) < 0.5) | (abs(down) < 0.5) & (abs(across) < 0.12),
    "cross": (np.maximum(abs(down), abs(across)) < 0.5)
    & (np.minimum(abs(down), abs(across)) < 0.12),
    "disk": radius < 0.4,
    "triangle": (down < 0.4) & (abs(across) < 0.6 * (down + 0.45)),
    "butterfly": radius < 0.12 + np.sqrt(abs(np.sin(2 * angle))) * np.where(angle > 0, 0.55, 0.38),
}

rng, rows = np.random.default_rng(0), []
figure, panels = plt.subplots(4, 6, figsize=(9, 6.6), layout="constrained")
for column, (name, shape) in zip(panels.T, shapes.items(), strict=True):
    data, _ = respond(rng.standard_normal((n, size, size)), shape, rng)
    fits = {rank: tg.glm(f"y ~ z + tucker(x, ranks={rank})", data).fit() for rank in (1, 2, 3)}
    chosen = min(fits, key=lambda rank: fits[rank].bic)
    rows.append([name, *(f"{fit.bic:.0f}" for fit in fits.values()), chosen])
    maps = [shape, *(fit.tensors["x"].coef for fit in fits.values())]
    for rank, (panel, values) in enumerate(zip(column, maps, strict=True)):
        panel.imshow(values, cmap="gray_r", vmin=0, vmax=1)
        panel.set(xticks=[], yticks=[])
        title = f"rank {rank}, BIC {fits[rank].bic:.0f}" if rank else name
        panel.set_title(title, fontsize=8, fontweight="bold" if rank == chosen else "normal")

print_rows(["Shape", "BIC, rank 1", "BIC, rank 2", "BIC, rank 3", "Chosen"], rows)
figure.savefig(args.out / "shapes.png", dpi=100)
