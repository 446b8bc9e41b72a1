"""Cells, transforms, present(k) and volumes, against the same steps done by hand."""

import itertools

import dask.array as da
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import tensorglm as tg
from tensorglm._arrays import first_pass
from tensorglm._arrays.bases.cells import cell_means
from tensorglm._arrays.bases.reduction import change_basis
from tensorglm._arrays.io import images
from tensorglm._arrays.prepare import conform, prepare
from tensorglm._arrays.recognition import as_source

rng = np.random.default_rng(0)
N, SHAPE = 90, (7, 6, 5)
LESIONS = (rng.random((N, *SHAPE)) < np.linspace(0, 0.3, 7)[:, None, None] ** 1.5).astype("u1")
X = LESIONS * rng.uniform(0.1, 0.9, LESIONS.shape)
AGE = rng.normal(size=N)
Y = AGE + LESIONS[:, 4:, :3].sum(axis=(1, 2, 3)) + rng.normal(size=N)
AFFINE = np.diag([-2.0, 2, 3, 1])
BY_HAND = {
    None: lambda x, train: x,
    "sqrt": lambda x, train: np.sqrt(x),
    "log1p": lambda x, train: np.log(1 + x),
    "binary": lambda x, train: 1.0 * (x != 0),
    "fisher_z": lambda x, train: np.log((1 + x) / (1 - x)) / 2,
    "unit_length": lambda x, train: np.array([one / np.linalg.norm(one) for one in x]),
    "standardize": lambda x, train: x / np.where(x[train].std(0) > 0, x[train].std(0), np.inf),
}


def means(x, sides):
    starts = [range(0, p, k) for p, k in zip(x.shape[1:], sides, strict=True)]
    blocks = [
        x[(slice(None), *(slice(a, a + k) for a, k in zip(corner, sides, strict=True)))]
        for corner in itertools.product(*starts)
    ]
    flat = [block.reshape(len(x), -1).mean(axis=1, dtype=float) for block in blocks]
    return np.stack(flat, axis=1).reshape(len(x), *map(len, starts))


def values(cohort):
    return cohort.map(np.array)


@pytest.fixture
def table(tmp_path):
    paths = [str(tmp_path / f"{i}.nii.gz") for i in range(N)]
    for path, x in zip(paths, LESIONS, strict=True):
        nib.save(nib.Nifti1Image(x, AFFINE), path)
    return pd.DataFrame({"y": Y, "age": AGE, "img": paths})


@pytest.fixture
def reads(monkeypatch):
    seen, original = [], images.read_start
    monkeypatch.setattr(images, "read_start", lambda p, n: seen.append(p) or original(p, n))
    return seen


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(1, 9), st.integers(1, 10)), min_size=1, max_size=4),
    st.sampled_from(["?", "u1", "i1", ">i2", "u2", "i8", "f4"]),
    st.sampled_from("CF"),
    st.integers(1, 3),
)
def test_cells_are_block_means(modes, dtype, order, n):
    shape, sides = zip(*modes, strict=True)
    x = np.random.default_rng(1).choice([0, 127, -128, -1], (n, *shape)).astype(dtype)
    x[0, :2] = 0
    subjects = [np.asarray(one, order=order) for one in x]
    assert_allclose(tg.downsize(subjects, tg.cells(sides)), means(x, sides), 1e-12)


@pytest.mark.parametrize("transform", BY_HAND)
@pytest.mark.parametrize("sides", [None, (2, 4, 1)])
@pytest.mark.parametrize("form", [np.asarray, list, lambda x: zarr.array(x), da.from_array])
def test_steps_come_in_order_and_are_learned_from_training_rows(transform, sides, form):
    cosines, entries = tg.dct(3).matrix(5), X if sides is None else means(X, sides)
    basis = [*(tg.cells(k) for k in (sides or (1, 1))[:2]), tg.dct(3)]
    everyone = prepare(as_source(form(X), "img"), basis, tg.present(4), transform)
    for train in (np.arange(N), np.arange(0, N, 2)):
        kept = (entries[train] != 0).sum(axis=0) >= 4
        expected = BY_HAND[transform](entries * kept, train) @ cosines
        fold = everyone if len(train) == N else everyone.relearned(train)
        assert_allclose(values(fold.cohort), expected, atol=1e-12)
        new = conform(as_source(form(X[:3]), "img"), fold.geometry)
        assert_allclose(values(new), expected[:3], atol=1e-12)
    nested = everyone.take(train).relearned(np.arange(20)).cohort
    assert_allclose(values(nested), values(everyone.relearned(train[:20]).cohort)[train])


@pytest.mark.parametrize("room", [0, 2**40])
@pytest.mark.parametrize("basis", [None, tg.cells(2), tg.dct(3), tg.pca(2)])
@pytest.mark.parametrize("transform", [None, "sqrt"])
def test_large_cohorts_give_the_same_values(table, reads, monkeypatch, room, basis, transform):
    train, options = np.arange(60), (basis, tg.present(3), transform)
    expected = prepare(as_source(LESIONS, "img"), *options).relearned(train)
    monkeypatch.setattr(first_pass, "_MODEST_BYTES", 0)
    monkeypatch.setattr(first_pass, "available_memory", lambda: room)
    for x in (table["img"], LESIONS):
        actual = prepare(as_source(x, "img"), *options).relearned(train)
        assert_allclose(values(actual.cohort), values(expected.cohort), atol=1e-12)
    assert sorted(reads) == sorted(table["img"])


def test_the_fit_is_a_glm_on_the_means_and_coef_stays_on_the_grid(table):
    result = tg.glm("y ~ age + tucker(img, 'full', basis=cells(mm=6))", table).fit()
    design = np.column_stack([np.ones(N), AGE, means(LESIONS, (3, 3, 2)).reshape(N, -1)])
    assert_allclose(result.fittedvalues, sm.OLS(Y, design).fit().fittedvalues, atol=1e-7)
    linear = np.tensordot(LESIONS, result.tensors["img"].coef, 3)
    assert_allclose(design[:, :2] @ result.params[:2] + linear, result.fittedvalues)
    assert "cells(mm=6) (3 x 3 x 2 voxels)" in result.methods()


@pytest.mark.parametrize("transform", ["sqrt", "standardize"])
def test_a_study_reads_each_file_once_and_survives_saving(table, reads, tmp_path, transform):
    term = f"basis=cells(2), transform={transform!r}, mask=present(10), penalty=ridge(0.1)"
    formula = f"y ~ age + np.cbrt(volume(img)) + tucker(img, 1, {term})"
    table.loc[3, "img"], table.loc[5, "age"] = None, np.nan
    model = tg.glm(formula, table, trusted=False)
    result, used = model.fit(), np.delete(np.arange(N), [3, 5])
    assert sorted(reads) == sorted(table["img"][used])
    assert_allclose(model.exog.iloc[:, 2] ** 3, LESIONS[used].sum(axis=(1, 2, 3)) * 0.012)
    result.save(tmp_path / "model.tgm")
    loaded = tg.load(tmp_path / "model.tgm")
    reads.clear()
    assert_allclose(loaded.predict(table)[used], result.fittedvalues)
    assert sorted(reads) == sorted(table["img"][used])
    assert_allclose(loaded.predict({"age": AGE, "img": LESIONS})[used], result.fittedvalues)
    assert_array_equal(loaded.tensors["img"]._term.geometry.overlap, LESIONS[used].sum(axis=0))
    kept = ((means(LESIONS[used], (2, 2, 2)) > 0).sum(axis=0) >= 10).sum()
    notes = " ".join(loaded.summary().as_text().split())
    assert f"kept {kept} of the 36 cells" in notes and "refer to the transformed values" in notes
    assert "present(10)" in loaded.methods() and "transformed values" in loaded.methods()


def test_volume_alone_and_from_arrays(table, reads):
    sums = LESIONS.sum(axis=(1, 2, 3))
    result = tg.glm("y ~ center(volume(img)) + I(tg.volume(img) > 0.2)", table).fit()
    assert len(reads) == N
    design = np.column_stack([np.ones(N), (sums - sums.mean()) * 0.012, sums * 0.012 > 0.2])
    assert_allclose(result.params, sm.OLS(Y, design).fit().params)
    assert_allclose(result.predict(table[:2]), result.fittedvalues[:2])
    with pytest.raises(tg.InputError, match="no affine"):
        result.predict({"img": LESIONS[:, :3]})
    plain = tg.glm("y ~ volume(img)", {"y": Y, "img": np.where(X > 0, X, np.nan)})
    assert_allclose(plain.exog["volume(img)"], X.sum(axis=(1, 2, 3)))
    counted = tg.glm("y ~ volume(img)", {"y": Y, "img": LESIONS}).fit()
    assert_allclose(counted.predict(table), counted.fittedvalues)
    assert_allclose(tg.volume(tg.downsize(table["img"], tg.dct(2))[::2]), sums[::2] * 0.012)


def test_a_callers_own_names_come_first():
    data, mask = {"y": Y, "age": AGE, "img": X}, X[0] == 0
    reference = tg.glm("y ~ I(2 * age) + tucker(img, 1, basis=dct(2), mask=mask)", data).fit()

    def with_functions(cells=tg.dct, present=lambda k: mask, volume=lambda x: 2 * x):
        return tg.glm("y ~ volume(age) + tucker(img, 1, basis=cells(2), mask=present(1))", data)

    def with_values(cells=tg.dct(2), present=mask, volume=2 * AGE):  # noqa: B008
        return tg.glm("y ~ volume + tucker(img, 1, basis=cells, mask=present)", data)

    for model in (with_functions(), with_values()):
        assert_allclose(model.fit().params, reference.params)


def test_present_counts_the_nans_that_it_keeps():
    holed = X.copy()
    holed[3, 6] = holed[9, 0] = np.nan
    with pytest.raises(tg.InputError, match=r"mask=present\("):
        prepare(as_source(holed, "img"))
    prepared = prepare(as_source(holed, "img"), mask=tg.present(0.1))
    kept = (np.nan_to_num(holed) != 0).sum(axis=0) >= 9
    assert_array_equal(prepared.geometry.mask, kept)
    assert f"{kept[6].sum()} values were NaN" in prepared.notes[0]
    for cohort in (prepared.cohort, conform(as_source(holed, "img"), prepared.geometry)):
        assert_array_equal(values(cohort), np.nan_to_num(holed) * kept)


def test_a_downsized_cohort_takes_the_later_steps():
    def fit(img, basis):
        term = tg.tucker(img, 1, basis=basis, transform="sqrt", mask=tg.present(9), name="img")
        return tg.TensorGLM(Y, None, term).fit()

    small = tg.downsize(X, tg.cells(2))
    early, late = fit(X, tg.cells(2)), fit(small, None)
    assert_allclose(late.tensors["img"].coef, early.tensors["img"].coef)
    done = tg.downsize(X, tg.cells(2), transform="sqrt", mask=tg.present(9))
    for new, result in itertools.product((X, small, done), (early, late)):
        assert_allclose(result.predict(new), early.fittedvalues)
    for other in (
        tg.downsize(X, tg.cells(2), transform="log1p"),
        tg.downsize(X, tg.dct((4, 3, 3))),
    ):
        with pytest.raises(tg.InputError, match="another mask or basis"):
            early.predict(other)
        with pytest.raises(tg.InputError, match="to downsize"):
            fit(other, None)


@pytest.mark.parametrize("basis", [None, tg.cells(2), tg.dct(4), [np.tri(7, 3), None, tg.cells(3)]])
def test_region_weights_give_the_regions_mean(basis):
    region, mask = np.zeros(SHAPE, bool), X[0] == 0
    region[3:6, 1:4, 1:] = True
    prepared = prepare(as_source(X, "img"), basis, mask)
    flat = [
        np.eye(p) if m is None else m
        for p, m in zip(SHAPE, prepared.geometry.matrices, strict=True)
    ]
    span = np.kron(np.kron(*flat[:2]), flat[2])
    represented = (X * mask).reshape(N, -1) @ span @ np.linalg.pinv(span)
    actual = np.tensordot(values(prepared.cohort), prepared.geometry.region_weights(region), 3)
    assert_allclose(actual, represented[:, (region & mask).ravel()].mean(axis=1), atol=1e-12)
    assert not prepared.geometry.region_weights(~mask).any()


def test_the_estimators_take_the_same_options():
    options = {"basis": tg.cells(2), "mask": tg.present(9), "transform": "sqrt"}
    expected = tg.TensorGLM(Y, np.ones(N), tg.tucker(X, 1, **options)).fit().fittedvalues
    estimator = clone(tg.sklearn.TensorGLMRegressor(1, **options))
    assert_allclose(estimator.fit(X, Y).predict(X), expected)
    estimator.set_params(formula="tucker(img, ranks, basis=basis, mask=mask, transform=transform)")
    frame = pd.DataFrame({"img": list(X)})
    assert_allclose(estimator.fit(frame, Y).predict(frame), expected)


def test_haar_points_to_cells_only_where_it_leaves_seams():
    assert "cells(" in prepare(as_source(X, "img"), tg.wavelet("haar", 3)).notes[0]
    assert not prepare(as_source(X, "img"), tg.wavelet("haar", (7, 3, None))).notes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"basis": tg.cells(mm=8)}, "size of the voxels"),
        (lambda: {"basis": tg.cells(2, mm=8)}, "one of size and mm"),
        (lambda: {"basis": tg.cells(mm=-1)}, "positive number"),
        (lambda: {"basis": tg.cells(2.5)}, "positive integer"),
        (lambda: {"mask": tg.present(0)}, "whole number"),
        (lambda: {"mask": tg.present(10.0)}, "share"),
        (lambda: {"mask": tg.present(91)}, "keeps nothing"),
        (lambda: {"transform": np.sqrt}, "in quotes"),
        (lambda: {"transform": "sqrt"}, r"row 7 is -1 at voxel \(6, 2, 1\)"),
        (lambda: {"transform": "log1p", "mask": tg.present(1)}, "row 7 is -1 .* above -1"),
        (lambda: {"transform": "fisher_z"}, "row 7 is -1 .* diagonal"),
    ],
)
def test_refusals(options, words):
    x = X.copy()
    x[7, 6, 2, 1] = -1
    with pytest.raises(tg.InputError, match=words):
        tg.downsize(x, **{"basis": None, **options()})


@pytest.mark.parametrize("order", "CF")
def test_maps_of_large_subjects_with_empty_margins(order):
    x = np.zeros((6, 70, 80, 200), "u1")
    for i, one in enumerate(x[1:]):
        one[5 * i : 30 + i, 20:50, 30 * i : 150] = 1 + (i == 2) * (np.arange(30) > 9)[:, None]
    for cohort in (x, x[1:]):
        subjects = [np.asarray(one, order=order) for one in cohort]
        small = tg.downsize(subjects, tg.cells(50))
        assert_array_equal(small._geometry.overlap, (cohort != 0).sum(axis=0))
        assert_array_equal(small._geometry.constant, np.ptp(cohort, axis=0) == 0)
        assert_allclose(tg.volume(small), cohort.sum(axis=(1, 2, 3)))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_only_empty_margins_are_skipped(order, dtype):
    rng, shape = np.random.default_rng(1), (48, 44, 36)
    matrices = [rng.normal(size=(48, 3)), None, rng.normal(size=(36, 2))]
    for count in (0, 1, 2, 5, 5000):
        subject = np.zeros(shape, dtype, order)
        subject[tuple(rng.integers(shape, size=(count, 3)).T)] = rng.integers(1, 9, count)
        means = subject.reshape(12, 4, 11, 4, 9, 4).mean(axis=(1, 3, 5), dtype=float)
        assert_allclose(cell_means(subject[None], (4, 4, 4))[0], means)
        expected = np.einsum("ijk,ia,kc->ajc", subject, matrices[0], matrices[2])
        assert_allclose(change_basis(subject[None], matrices)[0], expected, atol=1e-10)
