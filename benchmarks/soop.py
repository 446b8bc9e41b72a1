"""The main job on real scans: 906 stroke patients' lesion maps, from files to a summary."""

import nibabel
import numpy as np
from common import PeakMemory, soop_at_8mm, soop_table, start, timed, write_table

import tensorglm as tg

FORMULA = 'nihss ~ age + sex + tucker(lesion, ranks=(2,2,2), basis=wavelet("haar", (10,12,10)))'


def plain_loop(paths: list[str]) -> None:
    for path in paths:
        np.asanyarray(nibabel.load(path).dataobj)


def main() -> None:
    start()
    table = soop_table()
    with PeakMemory() as memory:
        result = tg.glm(FORMULA, table).fit()
        print(result.summary(), "\ncoef:", result.tensors["lesion"].coef.shape)
    # The call above has put the files in the system's cache for both.
    whole = timed(lambda: str(tg.glm(FORMULA, table).fit().summary()))[0]
    loop = timed(lambda: plain_loop(table["lesion"]))[0]

    data = dict(table) | {"img": tg.downsize(table["lesion"], tg.wavelet("haar", (10, 12, 10)))}
    small = "nihss ~ age + sex + tucker(img, ranks=(2,2,2))"
    fit, result = timed(lambda: tg.glm(small, data).fit(), 3)
    # Another seed than the default's, whose answer is kept.
    test, _ = timed(lambda: result.term_test(seed=1), 3)

    coarse, penalised = (
        soop_at_8mm(),
        "nihss ~ age + size + tucker(img, ranks=1, penalty=smooth({}))",
    )
    tuned, best = timed(lambda: tg.glm(penalised.format(""), coarse).fit(tune="gcv"), 3)
    alpha = best.tensors["img"].alpha
    fixed, _ = timed(lambda: tg.glm(penalised.format(alpha), coarse).fit(), 3)

    pairs = [
        ("Files to summary", whole, "a plain nibabel loop", loop),
        ("Default term test, 10 x 12 x 10", test, "a default fit at (2,2,2)", fit),
        ("`smooth` at rank 1, tuned by GCV, 8 mm", tuned, "a fit at that alpha", fixed),
    ]
    rows = ([a, f"{s:.2f}", b, f"{t:.2f}", f"{s / t:.2f}"] for a, s, b, t in pairs)
    write_table("speed-scans", ["Job", "Seconds", "Against", "Seconds", "Ratio"], rows)
    print(f"\nPeak memory from files to summary and map: {memory.peak:.0f} MB")


if __name__ == "__main__":
    main()
