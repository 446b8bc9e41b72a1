import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from studies import assert_close, fit_term, simulate

import tensorglm as tg

SHAPE, RANKS = (5, 4, 3), (3, 2, 2)
seeds = st.integers(0, 10_000)
families = st.sampled_from(["gaussian", "poisson", "binomial"])


def study(seed, family):
    return simulate(
        900 if family == "binomial" else 300, SHAPE, RANKS, family=family, signal=3, seed=seed
    )


def maps(data, family, x=None, ranks=RANKS, basis=None, **options):
    term = tg.tucker(data["img"] if x is None else x, ranks, basis=basis, name="img")
    fitted = fit_term(data, term, family, tol=1e-13, **options).tensors["img"]
    return np.stack([fitted.coef, fitted.bse])


def assert_same_maps(actual, expected):
    for one, other in zip(actual, expected, strict=True):
        assert_close(one, other, 1e-6)


@given(seeds, families)
def test_anchors_and_the_order_of_subjects_change_nothing(seed, family):
    data, rng = study(seed, family), np.random.default_rng(seed)
    rows = [
        rng.permutation(length)[:rank].tolist() for length, rank in zip(SHAPE, RANKS, strict=True)
    ]
    order, expected = rng.permutation(len(data["y"])), maps(data, family)
    assert_same_maps(maps(data, family, anchors="first"), expected)
    assert_same_maps(maps({k: v[order] for k, v in data.items()}, family, anchors=rows), expected)


@given(seeds, families, st.permutations(range(3)))
def test_maps_follow_a_permutation_of_modes(seed, family, order):
    data, axes = study(seed, family), (0, *(mode + 1 for mode in order))
    moved = maps(data, family, data["img"].transpose(axes), tuple(RANKS[mode] for mode in order))
    assert_same_maps(moved, maps(data, family).transpose(axes))


@given(seeds, families, st.integers(-6, 6), st.sampled_from([0, 1000]))
def test_maps_follow_a_change_of_units(seed, family, power, mean):
    data, unit = study(seed, family), 10.0**power
    assert_same_maps(maps(data, family, (data["img"] + mean) * unit) * unit, maps(data, family))


@given(seeds, families)
def test_a_basis_is_a_transformation_of_x(seed, family):
    data, rng = study(seed, family), np.random.default_rng(seed)
    mix = np.linalg.qr(rng.normal(size=(7, 5)))[0] * rng.uniform(0.5, 2, 5)
    wide = np.einsum("nijk,ia->najk", data["img"], np.linalg.pinv(mix))
    wide += np.einsum(
        "nijk,ai->najk", rng.normal(size=(len(wide), 2, 4, 3)), np.linalg.svd(mix)[0][:, 5:]
    )
    by_hand = fit_term(data, tg.tucker(data["img"], RANKS, name="img"), family, tol=1e-13).tensors[
        "img"
    ]
    coef, bse = maps(data, family, wide, basis=[mix, None, None])
    assert_close(coef, np.einsum("ai,ijk->ajk", mix, by_hand.coef), 1e-6)
    weights = np.zeros(SHAPE)
    weights[:, 1, 2] = mix[3]
    assert_close(bse[3, 1, 2], by_hand.contrast(weights).sd, 1e-6)


def test_threads_and_compact_types_change_nothing():
    data = simulate(600, (16, 16, 16), 2, signal=6)
    integers = np.rint(20 * data["img"]).astype(np.int8)
    expected = maps(data, "gaussian", integers.astype(float), 2, n_jobs=1)
    assert np.array_equal(maps(data, "gaussian", integers.astype(float), 2, n_jobs=3), expected)
    for dtype in (np.int8, np.float32, ">i2"):
        assert_close(maps(data, "gaussian", integers.astype(dtype), 2), expected, 1e-10)
