"""How the steps beside the fit grow: the partial tests, a second array's test, cross-validation.

python benchmarks/partial_speed.py
"""

from collections.abc import Iterator

import numpy as np
from common import real_images, start, timed, write_table
from scipy import sparse

import tensorglm as tg


def summary_with(count: int, levels: int = 0) -> float:
    """Of 400 real lesion maps at 16 mm, with so many numeric covariates and any factor."""
    rng, images = np.random.default_rng(0), real_images("SOOP")[:400]
    covariates = {f"z{k}": rng.normal(size=400) for k in range(count)}
    if levels:
        covariates["site"] = np.array([f"site {row % levels}" for row in range(400)])
    signal = images[:, 2:4, 6:8, 3:5].sum(axis=(1, 2, 3))
    data = covariates | {"img": images, "y": signal / signal.std() + rng.normal(size=400)}
    return timed(tg.glm(f"y ~ {' + '.join(covariates)} + tucker(img, 1)", data).fit().summary)[0]


def second_array(shape: tuple[int, ...], penalty: tg.Penalty) -> float:
    """Of 100 subjects with two arrays of 32,000 values, both of which matter."""
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 100, 32_000))
    source = rng.normal(size=(100, 2))
    left[:, :2000] += source[:, :1]
    right[:, :2000] += source[:, 1:]
    data = {"left": left.reshape(100, *shape), "right": right.reshape(100, *shape)}
    data["y"] = source.sum(axis=1) + rng.normal(size=100)
    terms = " + ".join(f"tucker({side}, 'full', penalty=penalty)" for side in ("left", "right"))
    result = tg.glm(f"y ~ {terms}", data).fit()
    return timed(lambda: result.term_test("right"))[0]


def cross_validation(family: str, n: int) -> float:
    """Five folds of a rank-1 fit to arrays of 8 x 8, and the printed intervals."""
    rng = np.random.default_rng(0)
    img = rng.normal(size=(n, 8, 8))
    eta = img[:, :2, :2].sum(axis=(1, 2)) / 2
    y = {
        "binomial": eta + rng.logistic(size=n) > 0,
        "ordinal": np.digitize(eta + rng.logistic(size=n), [-1, 0, 1]),
        "cox": rng.exponential(np.exp(-eta)),
    }[family]
    response = "Surv(y, event)" if family == "cox" else "y"
    data = {"img": img, "y": y, "event": rng.random(n) < 0.8}
    model = tg.glm(f"{response} ~ tucker(img, 1)", data, family)
    return timed(lambda: str(model.cross_validate()))[0]


def rows() -> Iterator[list[str]]:
    def row(job: str, seconds: float, against: str, other: float) -> list[str]:
        return [job, f"{seconds:.2f}", against, f"{other:.2f}", f"{seconds / other:.1f}"]

    summary_with(2)  # the first summary imports what all of them need
    # In turn, so that a slow spell of the machine falls on both.
    many, few = np.median([[summary_with(100), summary_with(10)] for _ in range(3)], axis=0)
    yield row("`summary()`, 100 covariates", many, "10 covariates", few)
    yield row("`summary()`, 200 levels", summary_with(2, 200), "20 levels", summary_with(2, 20))
    for family in ("binomial", "ordinal", "cox"):
        job, few = f"`cross_validate`, {family}, 20,000 subjects", cross_validation(family, 2000)
        yield row(job, cross_validation(family, 20_000), "2,000 subjects", few)
    mesh = sparse.diags_array([1.0] * 4, offsets=[-160, -1, 1, 160], shape=(32_000, 32_000))
    for name, on_mesh, on_matrix in (
        ("ridge", tg.ridge(1), tg.ridge(1)),
        ("smooth", tg.smooth(1, adjacency=mesh), tg.smooth(1)),
    ):
        job = f"Test of a second surface of 32,000 vertices, `{name}`"
        against = "the same as 200 x 160", second_array((200, 160), on_matrix)
        yield row(job, second_array((32_000,), on_mesh), *against)


if __name__ == "__main__":
    start()
    write_table("speed-tests", ["Job", "Seconds", "Against", "Seconds", "Ratio"], rows())
