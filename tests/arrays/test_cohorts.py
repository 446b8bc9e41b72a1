"""Every kind of store gives the sums and maps of a plain array."""

import pickle
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tensorglm._arrays.cohorts import arrays
from tensorglm._arrays.cohorts.arrays import MemoryCohort
from tensorglm._arrays.prepare import prepare
from tensorglm._arrays.recognition import as_source
from tensorglm._runtime import Settings, running

X = np.random.default_rng(0).normal(size=(53, 6, 5)).astype(np.float32)
MASK = np.arange(30).reshape(6, 5) % 4 > 0


def weighted(block, weights):
    return np.tensordot(weights, block.astype(float), 1)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_BYTES", 500)
    monkeypatch.setattr(arrays, "WIDE_BLOCK_BYTES", 1000)
    monkeypatch.setattr(arrays, "_SMALL_BYTES", 0)
    monkeypatch.setattr(arrays, "_WIDE_SUBJECTS", 5)
    monkeypatch.setattr(arrays, "_LARGEST_BLOCK", 1500)


@pytest.fixture(params=["array", "fortran", "memmap", "zarr", "long chunks", "hdf5", "dask"])
def store(request, tmp_path):
    if request.param == "hdf5":
        with h5py.File(tmp_path / "x.h5", "w") as file:
            yield file.create_dataset("x", data=X, chunks=(7, 3, 5), compression="gzip")
    elif request.param == "memmap":
        np.save(tmp_path / "x.npy", X)
        yield np.load(tmp_path / "x.npy", mmap_mode="r")
    elif request.param in ("zarr", "long chunks"):
        chunks = (7, 6, 5) if request.param == "zarr" else (30, 3, 5)
        yield zarr.create_array(tmp_path / "x.zarr", data=X, chunks=chunks)
    elif request.param == "dask":
        yield da.from_array(X, chunks=((1, 30, 0, 22), (4, 2), 2))
    else:
        yield X if request.param == "array" else np.asfortranarray(X)


@pytest.mark.parametrize("mask", [None, MASK])
def test_maps_and_sums_equal_numpy(store, small_blocks, mask):
    rng = np.random.default_rng(1)
    cohort = prepare(as_source(store, "x"), mask=mask).cohort
    whole = X if mask is None else X * mask
    for rows in (np.arange(53), np.arange(9, 31), rng.integers(0, 53, 90), np.full(40, 3)):
        part, weights = cohort.take(rows), rng.normal(size=len(rows))
        assert_array_equal(part.map(np.array), whole[rows])
        assert_array_equal(part.map(lambda block, w: w, weights), weights)
        assert_allclose(part.sum(weighted, weights), weighted(whole[rows], weights), atol=1e-12)
    assert_array_equal(cohort.take(np.arange(53)[::-1]).take([2, 0]).map(np.array), whole[[50, 52]])
    assert cohort.take(np.arange(0)).map(np.array).shape == (0, 6, 5)
    assert_array_equal(pickle.loads(pickle.dumps(cohort)).map(np.array), whole)


def test_sums_do_not_depend_on_the_threads(store, small_blocks):
    cohort, weights = prepare(as_source(store, "x")).cohort, np.linspace(0.1, 3, 53)
    totals = []
    for threads in (1, 3):
        with running(Settings(threads)):
            totals.append(cohort.sum(weighted, weights))
    assert_array_equal(*totals)


def test_kernels_get_read_only_views_in_the_arrays_own_type(small_blocks):
    def look(block):
        assert np.shares_memory(block, X) and block.dtype == X.dtype and not block.flags.writeable
        return np.ones(len(block))

    assert MemoryCohort(X).take(np.arange(5, 40)).map(look).sum() == 35
    assert X.flags.writeable


def test_a_sum_leaves_the_kernels_results_alone(small_blocks):
    kept = np.ones(3)
    assert MemoryCohort(X).sum(lambda block: kept)[0] > 4
    assert_array_equal(kept, 1)


@pytest.mark.parametrize("mode", ["r+", "c"])
def test_releasing_a_memory_map_keeps_unsaved_changes(tmp_path, small_blocks, monkeypatch, mode):
    monkeypatch.setattr(arrays, "_LARGE_MAP_BYTES", 0)
    np.save(tmp_path / "x.npy", X)
    mapped = np.load(tmp_path / "x.npy", mmap_mode=mode)
    mapped *= 2
    assert_array_equal(MemoryCohort(mapped).map(np.array), 2 * X)
    assert_array_equal(mapped, 2 * X)


def peak_bytes(work):
    tracemalloc.start()
    try:
        with running(Settings(2)):
            work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_preparing_an_array_does_not_copy_it():
    x = np.ones((400, 128, 128), np.float32)
    assert peak_bytes(lambda: prepare(as_source(x, "x"))) < x.nbytes / 20


def test_a_store_is_passed_over_in_bounded_memory():
    store = zarr.create_array({}, shape=(400, 512, 512), chunks=(8, 512, 512), dtype="f4")

    def work():
        cohort = prepare(as_source(store, "x").take(np.arange(399, 0, -2))).cohort
        assert cohort.map(lambda block: block[:, 0, 0].copy()).shape == (200,)

    assert peak_bytes(work) < store.nbytes / 4


def test_an_interrupt_stops_the_pass(small_blocks):
    calls = []

    def interrupted(block):
        calls.append(len(block))
        raise KeyboardInterrupt

    with running(Settings(2)), pytest.raises(KeyboardInterrupt):
        MemoryCohort(X).map(interrupted)
    assert len(calls) <= 4
