"""Cohorts whose blocks live in a Dask graph. Kernels go to the data; only results come back."""

import operator
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from tensorglm._arrays.cohorts.cohort import (
    WIDE_BLOCK_BYTES,
    Block,
    BlockCohort,
    Job,
    Kernel,
    Merge,
    Rows,
    T,
    as_slice,
    cut_at,
    sealed,
)
from tensorglm._arrays.cohorts.scans import ScanCohort, read_scans
from tensorglm._arrays.io.scan import filled
from tensorglm._runtime import SERIAL, active_client, current, in_dask_task, running
from tensorglm._types import Array, Shape

_FAN_IN = 4
# Enough tasks to keep every worker busy, when the cohort is small.
_MIN_TASKS = 16


class DaskCohort(BlockCohort):
    """`pieces[k]` is a delayed array of the whole subjects `edges[k]:edges[k + 1]`."""

    remote = True
    # Decoded files are kept on the workers even if they must spill to disk.
    from_files = False

    def __init__(self, pieces: list[Any], edges: Array, shape: Shape, dtype: Any, rows: Array):
        super().__init__(shape, dtype, rows)
        self.pieces = pieces
        self.edges = edges
        # The client that holds some of the pieces, and its copies of them by position.
        self._held: tuple[Any, dict[int, Any]] = None, {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": (None, {})}

    def kept(self) -> Self:
        """Keep the pieces on the workers. The scheduler still knows how to remake a lost one."""
        client = active_client()
        if client is None:
            return self
        cluster = client.scheduler_info()
        limits = (worker["memory_limit"] or 0 for worker in cluster["workers"].values())
        room = cluster.get("total_memory") or sum(limits)
        if not self.from_files and 2 * len(self) * self.subject_bytes > room:
            return self
        needed = np.unique(np.searchsorted(self.edges, self.rows, side="right") - 1).tolist()
        kept = dict(zip(needed, client.persist([self.pieces[k] for k in needed]), strict=True))
        return self._but(_held=(client, kept))

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        if not len(self):
            return self.map(kernel, *columns)
        return np.array(
            _merge_on_workers(self._tasks(kernel, columns), partial(reduce, operator.add))
        )

    def fold(self, job: Job[T], merge: Merge[T], advance: Any = None) -> T:
        return _merge_on_workers(self._tasks(job, [np.arange(len(self))]), merge)

    def _cut(self, wide: bool) -> list[Block]:
        return cut_at(self.rows, self.edges)

    def _results(self, job: Job[T], columns: Sequence[Array], *_: Any, **__: Any) -> Iterator[T]:
        return iter(_compute(self._tasks(job, columns)))

    def _tasks(self, job: Job[Any], columns: Sequence[Array]) -> list[Any]:
        # One node holds what every task needs, so that it is sent once.
        shared = _delayed(SimpleNamespace(job=job, mask=self.mask))
        # Once that cluster is closed, the pieces are made again from where they came.
        tasks, held = [], self._held[1] if self._held[0] is active_client() else {}
        for where, _ in self._blocks(False):
            rows = self.rows[where]
            k = int(np.searchsorted(self.edges, rows[0], side="right")) - 1
            run = partial(_run, as_slice(rows - self.edges[k]), [c[where] for c in columns])
            tasks.append(_delayed(run)(held.get(k, self.pieces[k]), shared))
        return tasks


def _delayed(value: Any) -> Any:
    import dask

    return dask.delayed(value, pure=False, traverse=False)


def _run(rows: Rows, columns: list[Array], piece: Any, shared: SimpleNamespace) -> Any:
    with running(SERIAL):
        return shared.job(sealed(filled(piece)[rows], shared.mask), *columns)


def _merge_on_workers(tasks: list[Any], merge: Merge[T]) -> T:
    combine = _delayed(merge)
    while len(tasks) > 1:
        tasks = [combine(tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
    return _compute(tasks)[0]


def _compute(tasks: list[Any]) -> tuple[Any, ...]:
    import dask

    if in_dask_task():
        from distributed import futures_of, worker_client

        if not futures_of(tasks):
            return dask.compute(*tasks, scheduler="threads", num_workers=current().threads)
        with worker_client() as own:  # it gives the worker its thread back while it waits
            return tuple(own.gather(own.compute(tasks)))
    client = active_client()
    if client is None:
        return dask.compute(*tasks, num_workers=current().threads)
    futures = client.compute(tasks)
    try:
        return tuple(client.gather(futures))
    except BaseException:
        # After Ctrl-C the traceback keeps the futures alive, and the workers would carry on.
        client.cancel(futures)
        raise


def from_dask_array(array: Any, rows: Array) -> DaskCohort:
    """Rechunk so that each piece holds whole subjects, cutting only chunks that are too large."""
    subject_bytes = array.nbytes // max(1, array.shape[0])
    most = max(1, 2 * WIDE_BLOCK_BYTES // subject_bytes)
    least = min(most // 8, array.shape[0] // _MIN_TASKS)
    sizes: list[int] = []
    for chunk in filter(None, array.chunks[0]):
        if sizes and sizes[-1] + chunk <= least:
            sizes[-1] += chunk
        else:
            sizes += [min(most, chunk - start) for start in range(0, chunk, most)]
    whole = array.rechunk((tuple(sizes), *array.shape[1:]), method="tasks")
    pieces = list(whole.to_delayed().ravel())
    return DaskCohort(pieces, np.cumsum([0, *sizes]), array.shape[1:], array.dtype, rows)


def from_scans(files: ScanCohort) -> DaskCohort:
    """Files that the workers read themselves."""
    size = max(1, min(WIDE_BLOCK_BYTES // files.subject_bytes, len(files) // _MIN_TASKS))
    edges = np.append(np.arange(0, len(files), size), len(files))
    read = partial(read_scans, shape=files.shape, dtype=files.dtype)
    pieces = [_delayed(partial(read, files.scans[a:b]))() for a, b in pairwise(edges)]
    return DaskCohort(pieces, edges, files.shape, files.dtype, files.rows)._but(from_files=True)
