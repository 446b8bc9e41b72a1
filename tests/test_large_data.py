"""Wherever the arrays live, the answers are those of the arrays in memory."""

import itertools

import dask.array
import h5py
import numpy as np
import pytest
import zarr
from cluster import client, cluster, kill_a_worker  # noqa: F401
from studies import assert_close, fit, simulate

from tensorglm._arrays.passes.contractor import Contractor

DATA = simulate(150, (6, 5, 4), family="poisson", signal=0.25)
DATA["age"][3] = np.nan


def answers(img, penalty=None):
    data = DATA | {"img": img}
    term = f"tucker(img, ranks=1, penalty={penalty})"
    result = fit(f"y ~ age + {term}", data, "poisson", n_starts=1)
    term, test = result.tensors["img"], result.term_test(n_resamples=199)
    maps = [term.coef, term.bse, result.predict(data)]
    return [result.params, result.bse, *maps, test.statistic, test.pvalue, test.null_distribution]


def assert_same_answers(img, penalty=None):
    for actual, expected in zip(answers(img, penalty), answers(DATA["img"], penalty), strict=True):
        assert_close(actual, expected, 1e-6)


@pytest.mark.parametrize("penalty", [None, "smooth()"])
@pytest.mark.parametrize("kind", ["memory map", "zarr", "hdf5", "dask"])
def test_stores(kind, penalty, tmp_path):
    img = DATA["img"]
    if kind == "memory map":
        np.save(tmp_path / "x.npy", img)
        assert_same_answers(np.load(tmp_path / "x.npy", mmap_mode="r"), penalty)
    elif kind == "zarr":
        assert_same_answers(zarr.create_array(tmp_path, data=img, chunks=(80, 4, 5, 4)), penalty)
    elif kind == "hdf5":
        with h5py.File(tmp_path / "x.h5", "w") as file:
            assert_same_answers(file.create_dataset("x", data=img, chunks=(7, 3, 5, 4)), penalty)
    else:
        assert_same_answers(dask.array.from_array(img, chunks=(64, 6, 3, 4)), penalty)


@pytest.mark.usefixtures("client")
@pytest.mark.parametrize("chunks", [(50, -1, -1, -1), ((1, 100, 49), -1, -1, -1), (64, 4, 2, -1)])
def test_a_cluster_with_any_chunking(chunks):
    assert_same_answers(dask.array.from_array(DATA["img"], chunks=chunks))


@pytest.mark.parametrize("source", ["array", "paths"])
def test_killing_a_worker_mid_fit_changes_nothing(client, source, tmp_path, monkeypatch):  # noqa: F811
    img = dask.array.from_array(DATA["img"], chunks=(20, -1, -1, -1))
    if source == "paths":
        img = [str(tmp_path / f"{i}.npy") for i in range(150)]
        for path, array in zip(img, DATA["img"], strict=True):
            np.save(path, array)
    passes, contract, before = itertools.count(), Contractor.tucker, set(client.nthreads())

    def fatal(self, *arguments):
        if next(passes) == 2:
            assert self.cohort.remote
            kill_a_worker(client)
        return contract(self, *arguments)

    monkeypatch.setattr(Contractor, "tucker", fatal)
    assert_same_answers(img)
    assert before - set(client.nthreads())
