"""The studies of calibration.py in which a rank-1 fit meets a B of the right or a higher rank.

Each takes a seed. `places` is the number of boxes that matter, so rank 1 is right for one place.
With `effect=0`, what is tested has no effect.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from common import real_images, soop_at_8mm
from scipy import ndimage, special

import tensorglm as tg

Rng = np.random.Generator
Images = Callable[[int, Rng], Any]
Found = dict[str, float]
TERM = "tucker(img, 1)"
SHRUNK = "tucker(img, 1, penalty=ridge(0.05))"
QUICK = {"n_starts": 1, "tol": 1e-4}


def blurred(n: int, rng: Rng) -> Any:
    noise = ndimage.gaussian_filter(rng.standard_normal((n, 10, 10)), (0, 0.9, 0.9), mode="wrap")
    return noise / noise.std()


def grainy(n: int, rng: Rng) -> Any:
    """More voxels than subjects, each with much noise of its own."""
    return blurred(n, rng).repeat(3, 1).repeat(3, 2) + 1.5 * rng.standard_normal((n, 30, 30))


def rough(n: int, rng: Rng) -> Any:
    """Independent voxels, more than there are subjects. Ridge learns least from these."""
    return rng.standard_normal((n, 20, 20))


def spots(n: int, rng: Rng) -> Any:
    """One soft disc each. Most are small and a few are huge, as with lesions."""
    centres, grid = rng.uniform(0, 11, (2, n, 1, 1)), np.indices((12, 12))[:, None]
    radii = rng.lognormal(0.5, 0.6, (n, 1, 1))
    return special.expit(3 * (radii - np.sqrt(np.square(grid - centres).sum(axis=0))))


def lesions(n: int, rng: Rng) -> Any:
    """Real maps, at 16 mm."""
    return real_images("SOOP")[rng.permutation(906)[:n]]


def signal(img: Any, places: int, edges: bool = False) -> Any:
    """The standardised sum over boxes that share no row or column, or of their sharp edges."""
    if edges:
        img = img - np.roll(img, 1, axis=1)
    if img.ndim == 4:
        boxes = [np.s_[:, 1:4, 4:6, 3:5], np.s_[:, 6:9, 6:8, 5:7], np.s_[:, 4:6, 1:4, 1:3]]
    else:
        side = img.shape[1] // 5
        starts = [(0, 2 * side), (2 * side, 4 * side), (4 * side, 0)]
        boxes = [np.s_[:, a : a + (1 if edges else side), b : b + side] for a, b in starts]
    total = sum(img[box].reshape(len(img), -1).sum(axis=1) for box in boxes[:places])
    return (total - total.mean()) / total.std()


def respond(eta: Any, family: str, rng: Rng) -> Any:
    """The counts have about three times the variance of the Poisson family that is fitted."""
    if family == "binomial":
        return rng.random(len(eta)) < special.expit(1.5 * eta)
    if family == "poisson":
        return rng.negative_binomial(2, 2 / (2 + 4 * np.exp(0.5 * eta)))
    return eta + rng.standard_normal(len(eta))


def uneven_noise(img: Any, rng: Rng) -> Any:
    """Its SD grows with the size of the image."""
    sizes = np.linalg.norm(img.reshape(len(img), -1), axis=1)
    return (0.3 + 0.7 * sizes / sizes.mean()) * rng.standard_normal(len(img))


def heard(call: Callable[[], Any]) -> tuple[Any, bool]:
    """What the call gives, and whether it warns of doubtful inference."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, any(issubclass(each.category, tg.InferenceWarning) for each in caught)


@contextmanager
def sketching(width: int | None) -> Iterator[None]:
    """Force on the sketch that only large data get, with so few columns that it misses much."""
    if width is None:
        yield
        return
    from tensorglm._inference import kernels

    before = kernels.EXACT_SIZE, kernels.SKETCH_WIDTH
    kernels.EXACT_SIZE, kernels.SKETCH_WIDTH = 0, width
    try:
        yield
    finally:
        kernels.EXACT_SIZE, kernels.SKETCH_WIDTH = before


def covariate(
    seed: int,
    places: int,
    effect: float,
    images: Images = blurred,
    family: str = "gaussian",
    twist: str = "",
    sketch: int | None = None,
) -> Found:
    """A score that correlates 0.6 with the image's signal, in 300 subjects."""
    rng, formula, options = np.random.default_rng([seed, 1]), f"y ~ score + {SHRUNK}", {}
    img = images(300, rng)
    shared, noise = signal(img, places, twist == "edges"), rng.standard_normal((2, 300))
    if twist == "clusters":
        site = np.arange(300) // 6
        noise[0] = 0.6 * noise[0] + 0.8 * rng.standard_normal(50)[site]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": site}}
    score = 0.6 * shared + 0.8 * noise[0]
    eta = shared + 0.3 * effect * score
    eta += 0.7 * rng.standard_normal(50)[site] if twist == "clusters" else 0.0
    data = {"img": img, "score": score, "y": respond(eta, family, rng)}
    if twist == "units":
        data["idle"] = 1e4 * blurred(300, rng)
        formula += " + tucker(idle, 1, penalty=ridge(1e8))"
    if twist == "levels":
        data["score"] = np.array(list("abcd"))[np.searchsorted([-0.7, 0, 0.7], score)]
        data["y"] = shared + 0.3 * effect * np.searchsorted([-0.7, 0, 0.7], score) + noise[1]
    scale = "X2" if family == "poisson" else None
    with sketching(sketch):
        result = tg.glm(formula, data, family).fit(scale=scale, **QUICK, **options)
        wald, warned = heard(lambda: result.wald_test(np.eye(4 if twist == "levels" else 2)[1:]))
        test = result.partial_test("score")
    rejects = wald.pvalue <= 0.05
    found = {"partial": test.pvalue <= 0.05, "Wald": rejects, "silent": rejects and not warned}
    if test.effect is not None and family == "gaussian":
        low, high = test.conf_int()
        found["covers"] = low <= 0.3 * effect <= high
    return found


def second_image(
    seed: int,
    places: int,
    effect: float,
    images: Images = blurred,
    family: str = "gaussian",
    sketch: int | None = None,
    window: Any = np.s_[:],
) -> Found:
    """A later scan, or a `window` of it, which correlates 0.8 with the first."""
    rng = np.random.default_rng([seed, 2])
    img, change = images(300, rng), images(300, rng)
    y = respond(signal(img, places) + 0.45 * effect * signal(change, 1), family, rng)
    data = {"y": y, "img": img, "later": (0.8 * img + 0.6 * change)[window]}
    result = tg.glm(f"y ~ {SHRUNK} + {SHRUNK.replace('img', 'later')}", data, family)
    with sketching(sketch):
        test = result.fit(n_starts=1, maxiter=1).term_test("later", n_resamples=99, seed=seed)
    return {"rejects": test.pvalue <= 0.05}


def interaction(
    seed: int,
    places: int,
    effect: float,
    images: Images = blurred,
    family: str = "gaussian",
    sketch: int | None = None,
    window: Any = None,
) -> Found:
    """A third of the subjects are treated, which shifts the response whatever their image.

    Within any `window`, their images also have twice the SD.
    """
    rng = np.random.default_rng([seed, 3])
    img, treated = images(300, rng), rng.random(300) < 1 / 3
    if window is not None:
        img[window] *= 1 + treated[:, None, None]
    y = respond(signal(img, places) * (1 - effect * treated) + 0.8 * treated, family, rng)
    data = {"y": y, "img": img, "arm": np.where(treated, "treated", "control")}
    result = tg.glm(f"y ~ arm * {SHRUNK}", data, family).fit(n_starts=1, maxiter=1)
    with sketching(sketch):
        test = result.term_test(list(result.tensors)[1], n_resamples=99, seed=seed)
    return {"rejects": test.pvalue <= 0.05}


def large_cohort(seed: int, places: int) -> Found:
    """3,200 images of 60 x 60, which get the sketch as any large cohort does. The boxes are small.

    The score, the later scan and the arm are as in the three studies above, and have no effect.
    """
    rng, n = np.random.default_rng([seed, 13]), 3200
    noise = rng.standard_normal((2, n, 60, 60), np.float32)
    img, change = ndimage.gaussian_filter(noise, (0, 0, 0.9, 0.9), mode="wrap")
    shared, treated = signal(img[:, :15, :15], places), rng.random(n) < 1 / 3
    data = {"img": img, "later": 0.8 * img + 0.6 * change, "arm": treated}
    data["score"] = 0.6 * shared + 0.8 * rng.standard_normal(n)
    data["y"] = respond(shared + 0.8 * treated, "gaussian", rng)
    score, later, arm = (
        tg.glm(f"y ~ arm + {more}", data).fit(n_starts=1, maxiter=1)
        for more in (f"score + {TERM}", f"{TERM} + tucker(later, 1)", f"arm * {TERM}")
    )
    tests = {
        "covariate": score.partial_test("score"),
        "second image": later.term_test("later", n_resamples=99, seed=seed),
        "interaction": arm.term_test(list(arm.tensors)[1], n_resamples=99, seed=seed),
    }
    return {name: test.pvalue <= 0.05 for name, test in tests.items()}


def homogeneity(seed: int, places: int, effect: float, images: Images = spots) -> Found:
    """Two studies of 150, with unequal variances. An effect takes the second's signal away."""
    rng = np.random.default_rng([seed, 4])
    img = images(300, rng)
    y = signal(img, places) * np.repeat([1, 1 - effect], 150) + uneven_noise(img, rng)
    first, second = (
        tg.glm(f"y ~ {TERM}", {"y": y[rows], "img": img[rows]}).fit(**QUICK)
        for rows in np.split(np.arange(300), 2)
    )
    return {"rejects": first.homogeneity_test(second, n_resamples=39, seed=seed).pvalue <= 0.05}


def replication(seed: int, places: int, effect: float) -> Found:
    """A new study of 120, with unequal variances. An effect is the first study's, at 0.6."""
    rng = np.random.default_rng([seed, 5])
    img, new = spots(300, rng), spots(120, rng)
    data = {"y": respond(signal(img, places), "gaussian", rng), "img": img}
    first = tg.glm("y ~ tucker(img, 2, penalty=ridge(0.01))", data).fit(**QUICK)
    y = 0.6 * effect * signal(new, places) + uneven_noise(new, rng)
    table = first.replication_test({"y": y, "img": new}, cov_type="HC1")
    return dict(table["pvalue"] <= 0.05)


def large_site(seed: int, places: int, effect: float) -> Found:
    """Half of the subjects come from one site, and the rest from 32. The policy is a site's."""
    rng = np.random.default_rng([seed, 6])
    img, site = blurred(256, rng), np.maximum(np.arange(256) // 4 - 31, 0)
    policy, own = rng.standard_normal((2, 33))[:, site]
    y = respond(signal(img, places) + own + effect * policy, "gaussian", rng)
    model = tg.glm(f"y ~ policy + {SHRUNK}", {"y": y, "img": img, "policy": policy})
    result = model.fit(cov_type="cluster", cov_kwds={"groups": site}, **QUICK)
    return {"Wald": result.pvalues["policy"] <= 0.05}


def quiet_rows(seed: int, places: int, effect: float) -> Found:
    """The rows that could matter are in units a thousand times smaller than the others."""
    rng = np.random.default_rng([seed, 7])
    img = blurred(200, rng)
    y = respond(0.5 * effect * signal(img, places), "gaussian", rng)
    img[:, [2, 3, 6, 7]] = 1000 * rng.standard_normal((200, 4, 10))
    result = tg.glm(f"y ~ {TERM}", {"y": y, "img": img}).fit(n_starts=1, maxiter=1)
    return {"rejects": result.term_test(n_resamples=99, seed=seed).pvalue <= 0.05}


def penalised_voxels(seed: int, places: int, effect: float) -> Found:
    """Does max-z name a voxel outside the boxes or, with `effect`, one inside them?"""
    rng = np.random.default_rng([seed, 8])
    img = blurred(300, rng)
    inside = signal(np.eye(100).reshape(100, 10, 10), places).reshape(10, 10) > 0
    data = {"y": respond(signal(img, places), "gaussian", rng), "img": img}
    result = tg.glm("y ~ tucker(img, 1, penalty=smooth())", data).fit(cov_type="HC1", **QUICK)
    adjusted, warned = heard(lambda: result.tensors["img"].adjusted_pvalues(n_resamples=99))
    return {"rejects": adjusted[inside == bool(effect)].min() <= 0.05, "warns": warned}


def lack_of_fit(seed: int, places: int, images: Images) -> Found:
    rng = np.random.default_rng([seed, 9])
    img = images(300, rng)
    data = {"y": respond(signal(img, places), "gaussian", rng), "img": img}
    test = tg.glm(f"y ~ {TERM}", data).fit(**QUICK).lack_of_fit_test(n_resamples=99, seed=seed)
    return {"rejects": test.pvalue <= 0.05}


def optima(seed: int) -> Found:
    """Four places for one component. A miss is a deviance above the lowest of any start."""
    rng = np.random.default_rng([seed, 10])
    cube = rng.standard_normal((300, 8, 8, 8))
    y = sum(cube[:, k : k + 2, k : k + 2, k : k + 2].sum(axis=(1, 2, 3)) for k in (0, 2, 4, 6))
    y = respond(y / 2, "gaussian", rng)
    model = tg.glm(f"y ~ {TERM}", {"y": y, "img": cube})
    one, default, many = model.fit(n_starts=1), model.fit(), model.fit(n_starts=8, seed=1)
    best = 1.0001 * min(default.deviance, many.deviance)
    return {"one start misses": one.deviance > best, "the default misses": default.deviance > best}


def noise_supported(seed: int) -> Found:
    """B is zero, and the subjects with the largest images are the noisiest."""
    rng = np.random.default_rng([seed, 11])
    img = spots(200, rng)
    result = tg.glm(f"y ~ {TERM}", {"y": uneven_noise(img, rng), "img": img}).fit(**QUICK)
    return {"supported": result.tensors["img"].supported}


def independent_covariate(seed: int) -> Found:
    """The real stroke score, plus the effect of a drug that was given at random."""
    rng, data = np.random.default_rng([seed, 12]), dict(soop_at_8mm())
    data |= {"img": real_images("SOOP"), "dose": rng.standard_normal(906)}
    data["y"] = data["nihss"] + 0.55 * data["dose"]
    formula = "y ~ age + dose + tucker(img, 1, mask=present(10), penalty=ridge(0.01))"
    result = tg.glm(formula, data).fit(**QUICK)
    partial = result.partial_test("dose").pvalue
    return {"partial": partial <= 0.05, "Wald": result.t_test("dose = 0").pvalue <= 0.05}
