"""Arrays with two tied modes: the diagonal is left out, and what is not symmetric is refused."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tensorglm as tg
from tensorglm._arrays import first_pass
from tensorglm._arrays.prepare import conform, prepare
from tensorglm._arrays.recognition import as_source
from tensorglm._saving import geometry as saved

P = 6
OFF = ~np.eye(P, dtype=bool)


@pytest.fixture
def x():
    series = np.random.default_rng(0).normal(size=(12, P, 30))
    return np.array([np.corrcoef(one) for one in series])


def tied(x, modes=(0, 1), basis=None, mask=None, transform=None):
    return prepare(as_source(x, "fc"), basis, mask, transform, modes)


def values(cohort):
    return cohort.map(lambda block: block.astype(float))


@pytest.mark.parametrize("diagonal", [1.0, np.nan, np.inf])
def test_the_diagonal_is_masked_before_the_transform(x, diagonal):
    expected = np.arctanh(x * OFF)
    x[:, ~OFF] = diagonal
    prepared = tied(x, transform="fisher_z")
    assert_allclose(values(prepared.cohort), expected)
    restored = saved.read(saved.write(prepared.geometry))
    assert restored.tied == (0, 1)
    assert_array_equal(restored.mask, OFF)
    assert_allclose(values(conform(as_source(x[:3], "fc"), restored)), expected[:3])


@pytest.mark.parametrize("basis", [tg.pca(3), tg.dct(3), tg.cells(2)], ids=repr)
@pytest.mark.parametrize("mask", [None, tg.present(2)], ids=repr)
def test_both_modes_get_one_matrix(x, basis, mask):
    prepared = tied(x, basis=basis, mask=mask)
    for each in (prepared, prepared.relearned(np.arange(8))):
        first, second = each.geometry.matrices
        assert_array_equal(first, second)
        assert_array_equal(each.geometry.mask, OFF)
        assert_allclose(values(each.cohort), first.T @ (x * OFF) @ first, atol=1e-12)


def test_any_two_modes_can_be_tied(x):
    bands = np.stack([x, x**3], axis=2)
    assert_array_equal(values(tied(bands, (0, 2)).cohort), bands * OFF[:, None])


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("form", [np.asarray, list, da.from_array, np.float32])
def test_an_asymmetric_subject_is_named(x, form, held, monkeypatch):
    if not held:
        monkeypatch.setattr(first_pass, "_MODEST_BYTES", 0)
    x[3, 1, 2] += 1e-7
    prepared = tied(form(x))
    assert_allclose(values(prepared.cohort), x * OFF, rtol=1e-6)
    x[7, 1, 4] += 0.01
    for call in (tied, lambda new: conform(as_source(new, "fc"), prepared.geometry)):
        with pytest.raises(tg.InputError, match=r"row 7 is .* \(1, 4\) but .* \(4, 1\).*Average"):
            call(form(x))


def test_a_downsized_cohort_needs_its_diagonal_masked(x):
    prepared = tied(tg.downsize(x, tg.dct(3), mask=OFF))
    assert prepared.geometry.tied == (0, 1)
    assert_allclose(values(prepared.cohort), values(tied(x, basis=tg.dct(3)).cohort))
    with pytest.raises(tg.InputError, match="downsized with its diagonal"):
        tied(tg.downsize(x, tg.dct(3)))
    with pytest.raises(tg.InputError, match="different bases"):
        tied(tg.downsize(x, [tg.dct(3), tg.fourier(3)], mask=OFF))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: tied(np.triu(x)), "one side of the diagonal"),
        (lambda x: tied(np.triu(100 * x + 100).astype("u1")), "one side of the diagonal"),
        (lambda x: tied(np.where(np.tri(P), np.nan, x)), "nan.*one side of the diagonal"),
        (lambda x: tied(x, mask=np.tri(P)), r"has entry \(1, 0\) but not \(0, 1\)"),
        (lambda x: tied(x, mask=~OFF), "only entries of the diagonal"),
        (lambda x: tied(x[:, 1:]), r"one length.*\(5, 6\)"),
        (lambda x: tied(x, (0, 2)), "names mode 2"),
        (lambda x: tied(x, basis=tg.dct((3, 4))), "different bases"),
        (lambda x: tied(x, basis=tg.pca((3, 4))), "different bases"),
        (lambda x: tied(x, basis=[tg.pca(P), None]), "different bases"),
        (lambda x: tied(x, basis=[tg.dct(3), tg.fourier(3)]), "different bases"),
        (
            lambda x: tied([pd.DataFrame(one, [*"abcdef"], [*"abdcef"]) for one in x]),
            "position 2 is labelled 'c' along one and 'd'",
        ),
    ],
)
def test_refusals(x, call, words):
    with pytest.raises(tg.InputError, match=words):
        call(x)


@pytest.mark.parametrize("modes", [[0, 0], [0, 2], [0], [0, 1.0], "01"])
def test_damaged_modes_are_refused(x, modes):
    with pytest.raises(tg.ModelFileError):
        saved.read(saved.write(tied(x).geometry) | {"tied": modes})
