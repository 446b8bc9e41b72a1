"""What is computed later, or elsewhere, is from the data of the fit; and limits are obeyed."""

import io
import os
import pickle

import dask.array as da
import h5py
import joblib
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import tensorglm as tg
from tensorglm import _limits
from tensorglm._arrays.cohorts import arrays
from tensorglm._arrays.prepare import prepare
from tensorglm._arrays.recognition import as_source
from tensorglm._runtime import Settings, running

rng = np.random.default_rng(0)
X = rng.normal(size=(80, 4, 3))
Y = 0.3 * X[:, 0, 0] + rng.normal(size=80)
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "scheduler_port": 0,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def model(img):
    return tg.glm("y ~ tucker(img, 1)", {"y": Y, "img": img})


def answers(result):
    return result.term_test(n_resamples=99).null_distribution


EXPECTED = answers(model(X).fit())


@pytest.fixture
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(arrays, "_SMALL_BYTES", 0)


def test_a_small_array_may_be_overwritten():
    mine = X.copy()
    built = model(mine)
    result = built.fit()
    mine[:] = X[::-1]
    assert_array_equal(answers(result), EXPECTED)
    assert_allclose(built.fit().params, model(X[::-1]).fit().params)


@pytest.mark.parametrize("form", [np.array, zarr.array, lambda x: (x * 50).astype("i2")])
@pytest.mark.parametrize(
    "change", [lambda x: -x, lambda x: x[::-1], lambda x: x + (X[5, 1, 2] == X)]
)
def test_a_large_array_that_changes_is_refused(nothing_is_small, form, change):
    mine = form(X)
    result, original = model(mine).fit(), np.array(mine)
    mine[:] = change(original)
    with pytest.raises(tg.NoDataError, match="have changed"):
        answers(result)
    mine[:] = original
    assert_array_equal(answers(result), answers(model(original).fit()))


def test_a_closed_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        result = model(file.create_dataset("x", data=X)).fit()
        copy = pickle.dumps(result)
        column = pickle.dumps(model([file.create_dataset(str(i), data=x) for i, x in enumerate(X)]))
    assert_allclose(result.tensors["img"].bse, model(X).fit().tensors["img"].bse)
    with pytest.raises(tg.NoDataError, match="file or cluster was closed"):
        answers(result)
    assert_allclose(answers(pickle.loads(copy)), EXPECTED)
    assert_allclose(answers(pickle.loads(column).fit()), EXPECTED)


def fit_in_a_task(img):
    return answers(model(img).fit()), Settings().threads


def test_a_fit_in_a_task_and_after_its_cluster_closes(tmp_path):
    paths = [str(tmp_path / f"{i}.npy") for i in range(len(X))]
    for path, x in zip(paths, X, strict=True):
        np.save(path, x)
    with Client(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as client:
        for make in (lambda: paths, lambda: da.from_array(X, (40, 4, 3))):
            actual, threads = client.submit(lambda m=make: fit_in_a_task(m())).result(timeout=60)
            assert_allclose(actual, EXPECTED)
            assert threads == 1
        kept, changed = model(paths).fit(), model(paths).fit()
        lost = model(da.from_array(X, (40, 4, 3)).persist()).fit()
    assert_allclose(answers(kept), EXPECTED)
    np.save(paths[3], X[4])
    for result in (changed, lost):
        with pytest.raises(tg.NoDataError):
            answers(result)


def test_workers_see_the_callers_values(tmp_path, nothing_is_small):
    def mapped(name, x, mode="r"):
        np.save(tmp_path / f"{name}.npy", x)
        return np.load(tmp_path / f"{name}.npy", mmap_mode=mode)

    private, deleted = mapped("private", 0 * X, "c"), mapped("deleted", X)
    private[:] = X
    os.remove(tmp_path / "deleted.npy")
    files = [h5py.File("x", "w", driver="core", backing_store=False), h5py.File(io.BytesIO(), "w")]
    views = [
        mapped("plain", np.concatenate([X, X]))[80:],
        mapped("turned", np.ascontiguousarray(X.T)).T,
        mapped("reversed", X[::-1])[::-1],
        mapped("strided", np.repeat(X, 2, axis=2))[..., ::2],
        private,
        deleted,
        *(file.create_dataset("x", data=X) for file in files),
    ]
    cohorts = [prepare(as_source(view, "img")).cohort for view in views]
    for seen in joblib.Parallel(2)(joblib.delayed(cohort.map)(np.array) for cohort in cohorts):
        assert_array_equal(seen, X)


def test_arrays_are_checked_once_in_a_call(nothing_is_small, monkeypatch):
    cohort, passes = prepare(as_source(X, "img")).cohort, []
    original = cohort.watch.raw.map
    monkeypatch.setattr(cohort.watch, "raw", type("Raw", (), {})())
    cohort.watch.raw.map = lambda kernel: passes.append(1) or original(kernel)
    with running():
        for rows in ([1, 2], [3]):
            cohort.take(rows).map(np.array)
    assert len(passes) == 1


LIMIT = 2**33
GROUPS = {
    "0::/job/step": {"job/cpu.max": "250000 100000", "job/memory.max": LIMIT,
                     "job/step/cpu.max": "max 100000", "job/step/memory.max": "max"},
    "3:cpu,cpuacct:/job\n2:memory:/job": {
        "cpu,cpuacct/job/cpu.cfs_quota_us": 300000, "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "memory/job/memory.limit_in_bytes": LIMIT},
    "": {"SLURM_CPUS_PER_TASK": 3, "SLURM_MEM_PER_NODE": 8192},
    "0::/": {"SLURM_CPUS_ON_NODE": 3, "SLURM_MEM_PER_CPU": 2731},
}  # fmt: skip


@pytest.mark.parametrize("own", GROUPS)
def test_cores_and_memory_follow_the_limits(tmp_path, monkeypatch, own):
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)
    for name, value in {"own": own, **GROUPS[own]}.items():
        if name.startswith("SLURM"):
            monkeypatch.setenv(name, str(value))
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(value))
    large = psutil.virtual_memory()._replace(available=2**40)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: large)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(_limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_limits, "_system_cores", _limits._system_cores.__wrapped__)
    assert Settings().threads == Settings(-1).threads == 3
    assert_allclose(_limits.available_memory() + psutil.Process().memory_info().rss, LIMIT, 0.01)
    with pytest.raises(tg.LimitError, match="GB is available"):
        tg.downsize([np.zeros((1000, 1000))] * 2000, None)
