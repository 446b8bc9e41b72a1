"""Bases, geometry and downsizing."""

import json

import numpy as np
import pytest
import pywt
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tensorglm._arrays import first_pass
from tensorglm._arrays.bases.basis import dct, fourier, mirror, pca, wavelet
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.downsize import downsize
from tensorglm._arrays.prepare import conform, prepare, working_shape
from tensorglm._arrays.recognition import as_source
from tensorglm._saving import geometry as saved
from tensorglm.errors import InputError, ModelFileError

X = np.random.default_rng(0).normal(size=(20, 8, 7, 6))
MASK = X[0] > -1


def prepared(x, basis, mask=None):
    return prepare(as_source(x, "img"), basis, mask)


def by_hand(x, matrices):
    for axis, matrix in enumerate(matrices, 1):
        if matrix is not None:
            x = np.moveaxis(np.tensordot(x, matrix, (axis, 0)), -1, axis)
    return x


@given(st.integers(1, 150), st.integers(1, 150))
def test_named_bases_are_orthonormal_and_hold_constants(p, q):
    p, q = max(p, q), min(p, q)
    for basis in (wavelet("haar", q), wavelet("db2", q), wavelet("sym4", q), dct(q), fourier(q)):
        matrix = basis.matrix(p)
        assert_allclose(matrix.T @ matrix, np.eye(q), atol=1e-10)
        assert_allclose(matrix @ matrix.sum(axis=0), 1, atol=1e-9)


@pytest.mark.parametrize("name", ["haar", "db2"])
def test_wavelets_equal_the_transform_where_it_exists(name):
    x = np.random.default_rng(1).normal(size=48)
    expected = pywt.wavedec(x, name, mode="periodization", level=3)[0]
    assert_allclose(x @ wavelet(name, 6).matrix(48), expected)
    assert_allclose(wavelet(name, 7).matrix(7), np.eye(7), atol=1e-14)


def test_haar_averages_neighbours_at_any_size():
    assert_allclose(
        wavelet("haar", 2).matrix(6), np.kron(np.eye(2), np.ones((3, 1))) / 3**0.5, atol=1e-14
    )


def test_dct_and_fourier_equal_scipy():
    expected = scipy.fft.dctn(X, axes=(1, 2, 3), norm="ortho")[:, :3, :4, :2]
    assert_allclose(downsize(X, dct((3, 4, 2))), expected, atol=1e-12)
    x = X[0, :, 0, 0]
    f = scipy.fft.rfft(x, norm="ortho")
    assert_allclose(
        x @ fourier(3).matrix(8), [f[0].real, 2**0.5 * f[1].real, -(2**0.5) * f[1].imag]
    )
    assert_allclose(fourier(8).matrix(8) @ fourier(8).matrix(8).T, np.eye(8), atol=1e-14)


@pytest.mark.parametrize("mode", [0, 1, -1])
def test_mirror_keeps_the_symmetric_part(mode):
    geometry = prepared(X, mirror(mode)).geometry
    symmetric = (X + np.flip(X, mode % 3 + 1)) / 2
    assert_allclose(geometry.expand(geometry.reduce(X)), symmetric, atol=1e-12)


def test_pca_is_the_svd_of_each_centred_unfolding():
    geometry = prepared(X + 1e6, pca((3, None, 2))).geometry
    assert geometry.matrices[1] is None
    for mode, q in ((0, 3), (2, 2)):
        unfolded = np.moveaxis(X - X.mean(axis=0), mode + 1, 0).reshape(X.shape[mode + 1], -1)
        expected = np.linalg.svd(unfolded, full_matrices=False)[0][:, :q]
        expected *= np.sign(expected[np.abs(expected).argmax(axis=0), range(q)])
        assert_allclose(geometry.matrices[mode], expected, atol=1e-7)


def test_relearning_sees_only_the_training_rows():
    basis, train = [pca(3), dct(4), pca(2)], np.arange(0, 20, 2)
    everyone = prepared(X, basis, MASK)
    expected = by_hand(X * MASK, prepared(X[train], basis, MASK).geometry.matrices)
    assert everyone.learned
    assert_allclose(everyone.relearned(train).cohort.map(np.array), expected, atol=1e-10)
    fixed = prepared(X, dct(2))
    assert not fixed.learned and fixed.relearned(train) is fixed


@pytest.mark.parametrize(
    "shape", [(9,), (70_000,), (5, 1), (300, 250), (45, 40, 41), (3, 4, 2, 3, 2)]
)
@pytest.mark.parametrize("order", ["C", "F"])
def test_matrices_are_used_as_given(shape, order):
    rng = np.random.default_rng(2)
    x = rng.integers(-5, 5, size=(3, *shape), dtype=np.int8)
    x[0] = x[1, :2] = x[1, ..., -1] = 0
    matrices = [None if d == 1 else rng.normal(size=(p, 4)) for d, p in enumerate(shape)]
    for form in (np.asarray(x, order=order), [np.asarray(one, order=order) for one in x]):
        assert_allclose(
            prepared(form, matrices).cohort.map(np.array), by_hand(x, matrices), atol=1e-9
        )


def test_a_reduction_too_large_to_hold_is_redone_on_each_pass(monkeypatch):
    expected = np.asarray(downsize(X, mirror(0), mask=MASK))
    monkeypatch.setattr(first_pass, "_MODEST_BYTES", 0)
    monkeypatch.setattr(first_pass, "available_memory", lambda: 0)
    cohort = prepared(X, mirror(0), MASK).cohort
    assert isinstance(cohort, first_pass.ProjectedCohort)
    assert_allclose(cohort.take([3, 1]).map(np.array), expected[[3, 1]])
    assert_allclose(cohort.sum(lambda block: block.sum(axis=0)), expected.sum(axis=0))


def test_expanded_coefficients_reproduce_the_predictions():
    rng = np.random.default_rng(3)
    result = prepared(X, [rng.normal(size=(8, 11)), None, wavelet("db2", 4)], MASK)
    b, reduced = rng.normal(size=(2, 11, 7, 4)), result.cohort.map(np.array)
    expanded = result.geometry.expand(b)
    assert_allclose(np.einsum("nijk,mijk", X, expanded), np.einsum("nijk,mijk", reduced, b))
    assert_allclose(result.geometry.reduce(X), reduced)
    assert not expanded[:, ~MASK].any()
    assert result.geometry.description == "[8 x 11 matrix, None, wavelet('db2', 4)]"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: wavelet("D4", 3), "'db2'"),
        (lambda: dct((3, 0, 2)), "positive integer"),
        (lambda: dct(2.5), "positive integer"),
        (lambda: mirror("x"), "number of one mode"),
        (lambda: "haar", "is not a basis"),
        (lambda: dct((2, 2)), r"has 2 sizes, but .* \(8, 7, 6\)"),
        (lambda: pca((2, 8, 2)), "8 functions along mode 1"),
        (lambda: mirror(3), "does not exist"),
        (lambda: [None, mirror(0), None], r"write mirror\(1\)"),
        (lambda: [dct(2)], "has 1 entries"),
        (lambda: [dct((2, 2)), None, None], "acts on one mode"),
        (lambda: [np.ones((3, 8)), None, None], "transpose it"),
        (lambda: [np.full((8, 2), np.nan), None, None], "finite"),
        (lambda: (4, 4, 4), "must be a matrix"),
    ],
)
def test_bad_bases(make, words):
    with pytest.raises(InputError, match=words):
        working_shape(as_source(X, "img"), make())


def test_downsized_rows_and_missing_subjects():
    small = downsize([None, *X[1:]], dct(3))
    expected = np.asarray(downsize(X, dct(3)))
    assert (len(small), small.shape, small.original_shape) == (20, (20, 3, 3, 3), (8, 7, 6))
    for rows in (slice(2, 9), [5, 1], np.arange(20) % 3 == 1, 4):
        assert_allclose(small[rows], expected[rows])
    assert as_source(small[[3, 0]], "img").missing.tolist() == [False, True]
    with pytest.raises(InputError, match="rows only"):
        small[:, 0]
    with pytest.raises(InputError, match="mask= to downsize"):
        prepared(small[1:], None, MASK)


def test_downsizing_never_shares_the_users_array():
    assert not np.shares_memory(np.asarray(downsize(X, None)), X)


@pytest.mark.parametrize("further", [None, [dct(2), pca(3), None]])
def test_a_further_basis_composes(further):
    small = downsize(X, wavelet("haar", (4, None, 3)), mask=MASK)
    result = prepared(small, further)
    expected = by_hand(X * MASK, result.geometry.matrices)
    assert result.geometry.shape == (8, 7, 6)
    assert_array_equal(result.geometry.constant, ~MASK)
    assert_allclose(result.cohort.map(np.array), expected, atol=1e-12)
    for new in (X[:2], small[:2]):
        cohort = conform(as_source(new, "img"), result.geometry)
        assert_allclose(cohort.map(np.array), expected[:2], atol=1e-12)
    for other in (
        downsize(X, dct((4, None, 3)), mask=MASK),
        downsize(X, wavelet("haar", (4, 7, 3))),
    ):
        with pytest.raises(InputError, match="another mask or basis"):
            conform(as_source(other, "img"), result.geometry)


def test_geometry_survives_its_state():
    geometry = prepared(X, [pca(2), None, dct(3)], MASK).geometry
    state = saved.write(geometry)
    state |= json.loads(json.dumps({k: v for k, v in state.items() if not hasattr(v, "dtype")}))
    restored = saved.read(state)
    assert restored.same_coordinates(geometry) and restored.description == geometry.description
    assert_array_equal(restored.constant, geometry.constant)
    assert not restored.same_coordinates(prepared(X[1:], [pca(2), None, dct(3)], MASK).geometry)
    assert not restored.same_coordinates(Geometry(geometry.grid, geometry.matrices))


@pytest.mark.parametrize(
    "damage",
    [
        {"shape": [10**6] * 3},
        {"shape": "876"},
        {"matrix0": np.ones((3, 2))},
        {"matrix0": np.ones((8, 0))},
        {"matrix2": np.full((6, 3), np.nan)},
        {"mask": np.ones((8, 7, 6))},
        {"affine": [1]},
        {"space_code": "x"},
    ],
)
def test_a_damaged_state_is_refused(damage):
    with pytest.raises(ModelFileError):
        saved.read(saved.write(prepared(X, dct(3)).geometry) | damage)
