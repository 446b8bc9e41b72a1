"""Arrays in memory, in the forms that people bring them."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tensorglm import _limits
from tensorglm._arrays.prepare import conform, prepare
from tensorglm._arrays.recognition import as_source, is_array_column
from tensorglm.errors import DataWarning, InputError, LimitError

X = np.random.default_rng(0).integers(0, 9, size=(7, 4, 3)).astype(float)


def values(x, **options):
    return prepare(as_source(x, "img"), **options).cohort.map(np.array)


def as_objects(x):
    column = np.empty(len(x), object)
    column[:] = list(x)
    return column


FORMS = {
    "big-endian": lambda x: x.astype(">i2"),
    "half": lambda x: x.astype("f2"),
    "objects": lambda x: x.astype(object),
    "strided": lambda x: np.repeat(x, 2, axis=2)[..., ::2],
    "masked": np.ma.array,
    "list": list,
    "nested": lambda x: x.tolist(),
    "object column": as_objects,
    "pandas": lambda x: pd.Series(list(x), index=range(len(x), 0, -1)),
    "polars arrays": pl.Series,
    "polars lists": lambda x: pl.Series(x.tolist()),
    "unknown chunks": lambda x: da.from_array(x, 2)[da.ones(len(x), chunks=2) > 0],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(form):
    source = as_source(FORMS[form](X), "img")
    assert (len(source), source.shape, source.missing.any()) == (7, (4, 3), False)
    assert as_source(source, "other") is source
    assert_array_equal(values(source), X)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame, lambda x: pd.DataFrame(x, dtype="Int64"), pl.DataFrame]
)
def test_a_frame_is_one_vector_per_subject(frame):
    assert_array_equal(values(frame(X[:, 0])), X[:, 0])


def test_mixed_types_in_a_column_lose_nothing():
    column = [np.array([1, 200], "u1"), np.array([-3, 4], "i1"), np.array([0.1, 2])]
    assert_array_equal(values(column), [[1, 200], [-3, 4], [0.1, 2]])


def test_missing_entries():
    column = [X[0], None, np.nan, pd.NA, "", X[1] * np.nan, np.ma.masked_all((4, 3)), X[2]]
    source = as_source(pd.Series(column), "img")
    assert source.missing.tolist() == [False, *[True] * 6, False]
    assert_array_equal(values(source.take(~source.missing)), X[[0, 2]])
    nulls = pl.Series([[1, 2], None], dtype=pl.Array(pl.Int8, 2))
    assert as_source(nulls, "img").missing.tolist() == [False, True]


@pytest.mark.parametrize("form", [np.asarray, list, np.ma.masked_invalid, da.from_array])
def test_a_shared_nan_background_is_masked_and_reported(form):
    x = X.copy()
    x[:, 0] = np.nan
    with pytest.warns(DataWarning, match="3 of the 12 voxels of 'img' are NaN in every subject"):
        prepared = prepare(as_source(form(x), "img"))
    assert_array_equal(prepared.cohort.map(np.array), np.nan_to_num(x))
    assert_array_equal(prepared.geometry.mask, np.isfinite(x[0]))
    assert_array_equal(prepared.geometry.constant, np.isnan(x[0]))
    assert len(prepared.notes) == 1 and np.isnan(x[:, 0]).all()


def test_subjects_that_are_nan_throughout_are_found_under_a_background():
    x = X.copy()
    x[:, 0] = x[[0, 4]] = np.nan
    assert np.flatnonzero(as_source(x, "img").missing).tolist() == [0, 4]


@pytest.mark.parametrize("form", [np.asarray, list, da.from_array])
@pytest.mark.parametrize("row", [1, 5])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_a_bad_value_is_named_by_its_original_row(form, row, value, word):
    x = X.copy()
    x[row, 2, 1] = value
    source = as_source(form(x), "img").take(np.arange(1, 7))
    with pytest.raises(InputError, match=rf"row {row} is {word} at voxel \(2, 1\).*mask="):
        prepare(source)
    mask = np.isfinite(x[row])
    assert_array_equal(values(source, mask=mask), X[1:] * mask)


@pytest.mark.parametrize("row", [0, 3])
def test_an_empty_subject_in_a_store_is_named(row):
    x = X.copy()
    x[row] = np.nan
    with pytest.raises(InputError, match=f"row {row} is NaN at every voxel.*subset="):
        values(da.from_array(x))


def test_a_sum_that_overflows_is_not_mistaken_for_infinity():
    assert values(np.full((5, 2), 3e38, "f4")).shape == (5, 2)


@pytest.mark.parametrize("form", [np.asarray, list, lambda x: x.astype(int)])
def test_constant_voxels(form):
    x = X.copy()
    x[:, 1, 1] = 5
    x[1:, 3] = 2
    assert_array_equal(prepare(as_source(form(x), "img")).geometry.constant, np.ptp(x, 0) == 0)


@pytest.mark.parametrize(
    ("x", "error", "words"),
    [
        (np.ones(5), InputError, "one number per subject"),
        ([1.0, 2.0], InputError, "one number per subject"),
        (np.ones((5, 0)), InputError, "no mode may be empty"),
        (np.ones((5, 2), complex), InputError, "real and imaginary"),
        (np.ones((1,) * 10), LimitError, "9 modes, and the limit is 8"),
        (np.broadcast_to(0, (2, 2**15, 2**14)), LimitError, "entries per subject"),
        ({"a": 1}, InputError, "of type dict"),
        (pd.DataFrame({"id": ["s1"], "v": [1]}), InputError, "'s1'"),
        ([X[0], X[0].T, X[1]], InputError, r"row 1 has shape \(3, 4\), not \(4, 3\)"),
        ([X[0], [[1], [2, 3]]], InputError, "row 1 is not a rectangular array"),
        ([], InputError, "no subjects"),
    ],
)
def test_refusals(x, error, words):
    with pytest.raises(error, match=words):
        values(x)


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (np.ones((3, 4)), r"has shape \(3, 4\), not \(4, 3\)"),
        (np.zeros((4, 3)), "is empty"),
        (X[0], "must be binary"),
        ("nowhere.nii", "does not exist"),
    ],
)
def test_bad_masks(mask, words):
    with pytest.raises(InputError, match=words):
        values(X, mask=mask)


def test_subjects_on_the_last_axis():
    source = as_source(np.ones((4, 3, 7)), "img")
    source.require_rows(4)
    with pytest.raises(InputError, match=r"last axis.*np.moveaxis\(img, -1, 0\)"):
        source.require_rows(7)
    with pytest.raises(InputError, match="has 4 subjects, but the data have 9 rows"):
        source.require_rows(9)


def test_too_much_to_hold_is_refused_before_allocating(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 10**6)
    with pytest.raises(LimitError, match="basis="):
        values([np.zeros((1000, 1000))] * 1000)


def test_new_subjects_must_match_the_model():
    geometry = prepare(as_source(X, "img"), mask=X[0] > 2).geometry
    outside = np.where(X[0] > 2, X, np.nan)
    assert_array_equal(conform(as_source(outside, "img"), geometry).map(np.array), X * (X[0] > 2))
    assert len(conform(as_source([None], "img").take([]), geometry)) == 0
    with pytest.raises(InputError, match=r"x\[np.newaxis\]"):
        conform(as_source(X[0], "img"), geometry)
    with pytest.raises(InputError, match="row 0 is NaN at voxel .* which the model uses"):
        conform(as_source(np.where(X[0] > 5, np.nan, X), "img"), geometry)


def test_array_columns_are_told_from_covariates():
    arrays = [X, [None, X[0]], pd.Series(["", "a.nii.gz"]), pl.Series(X), pl.Series([[1], [2]])]
    covariates = [X[:, 0, 0], ["a", "b"], pd.Series([None, 1.5]), pl.Series(["M"]), [None], 3]
    assert all(map(is_array_column, arrays))
    assert not any(map(is_array_column, covariates))


def test_extras_are_not_imported_until_used():
    code = (
        "import sys, tensorglm._arrays.downsize as d; d.downsize([[1.0, 2.0]], None);"
        "assert not {'dask', 'distributed', 'zarr', 'h5py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
