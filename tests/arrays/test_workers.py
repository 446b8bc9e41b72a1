"""Kernels run on a real cluster, and give what they give in memory."""

import os

import dask.array as da
import numpy as np
import pytest
from cluster import client, cluster, kill_a_worker  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

from tensorglm._arrays.bases.basis import dct, pca
from tensorglm._arrays.prepare import prepare
from tensorglm._arrays.recognition import as_source
from tensorglm.errors import InputError

pytestmark = pytest.mark.usefixtures("client")

X = np.random.default_rng(0).normal(size=(11, 6, 5))
X[:, 0, 0] = 1


@pytest.fixture
def paths(tmp_path):
    files = [tmp_path / f"{i}.npy" for i in range(len(X))]
    for path, x in zip(files, X, strict=True):
        np.save(path, x)
    return files


@pytest.fixture(params=["uneven", "cut", "paths"])
def x(request, paths):
    chunks = {"uneven": ((1, 7, 3), 6, 5), "cut": (11, 4, 2)}.get(request.param)
    return da.from_array(X, chunks) if chunks else paths


def test_kernels_run_on_the_workers(x):
    prepared = prepare(as_source(x, "img"), mask=X[0] > -1)
    rows, weights = np.array([9, 0, 4, 4, 10, 2]), np.arange(6.0)
    cohort, expected = prepared.cohort.take(rows), X[rows] * (X[0] > -1)
    assert os.getpid() not in cohort.map(lambda block: np.full(len(block), os.getpid()))
    assert_array_equal(cohort.map(np.array), expected)
    total = cohort.sum(lambda block, w: np.tensordot(w, block, 1), weights)
    assert_allclose(total, np.tensordot(weights, expected, 1))
    assert_array_equal(prepared.geometry.constant, np.ptp(X * (X[0] > -1), axis=0) == 0)


@pytest.mark.parametrize("basis", [dct(3), pca(2)])
def test_bases_are_applied_on_the_workers(x, basis):
    expected = prepare(as_source(X, "img"), basis).cohort.map(np.array)
    assert_allclose(prepare(as_source(x, "img"), basis).cohort.map(np.array), expected)


def test_a_bad_value_found_by_a_worker_is_named(paths):
    np.save(paths[7], np.where(X[7] == X[7, 2, 3], np.inf, X[7]))
    with pytest.raises(InputError, match=r"7.npy\) is infinite at voxel \(2, 3\)"):
        prepare(as_source(paths, "img"))


def test_files_are_read_once(paths):
    cohort = prepare(as_source(paths, "img")).cohort
    for path in paths:
        path.unlink()
    assert_array_equal(cohort.map(np.array), X)


def test_an_interrupt_cancels_the_work(paths, client, monkeypatch):  # noqa: F811
    cohort, submitted = prepare(as_source(paths, "img")).cohort, []

    def interrupted(futures):
        submitted.extend(futures)
        raise KeyboardInterrupt

    monkeypatch.setattr(client, "gather", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cohort.map(np.array)
    assert submitted and all(future.cancelled() for future in submitted)


def test_a_dead_workers_files_are_read_again(paths, client):  # noqa: F811
    cohort = prepare(as_source(paths, "img")).cohort
    kill_a_worker(client)
    assert_array_equal(cohort.map(np.array), X)
