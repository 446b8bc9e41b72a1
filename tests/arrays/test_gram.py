import dask.array as da
import numpy as np
import pytest
import zarr
from studies import assert_close, flat, kron

from tensorglm._arrays.passes import gram
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.prepare import prepare
from tensorglm._arrays.recognition import as_source

rng = np.random.default_rng(0)
X = (1000 + rng.standard_normal((23, 5, 4, 3))).astype("float32") * (np.arange(3) > 0)
MATRICES = tuple(rng.standard_normal((p, p)) for p in X.shape[1:])
HOLDERS = {
    "memory": lambda: X,
    "by column": lambda: np.asfortranarray(X),
    "zarr by voxel": lambda: zarr.create_array({}, data=X, chunks=(23, 2, 2, 1)),
    "dask": lambda: da.from_array(X, (7, 3, 4, 2)),
}


@pytest.mark.parametrize("matrices", [None, MATRICES])
@pytest.mark.parametrize("holder", HOLDERS)
def test_inner_products_equal_dense_ones(holder, matrices, monkeypatch):
    monkeypatch.setattr(gram, "_SLAB_VALUES", 23 * 17)
    arrays = Contractor(prepare(as_source(HOLDERS[holder](), "x")).cohort, matrices)
    dense = flat(X).astype(float) @ (kron(matrices) if matrices else np.eye(60))
    centred = dense - dense.mean(axis=0)
    assert_close(gram.bordered_gram(arrays)[:-1, :-1], centred @ centred.T, 1e-11)
    assert_close(gram.bordered_gram(arrays)[-1, :-1], centred @ dense.mean(axis=0), 1e-9)
    assert_close(gram.products(arrays, X[:2].astype(float)), dense @ flat(X[:2]).T, 1e-12)
