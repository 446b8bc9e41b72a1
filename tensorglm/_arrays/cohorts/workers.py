"""Cohorts whose blocks live in a Dask graph. Kernels go to the data; only results come back."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, Self

import dask
import numpy as np

from tensorglm._arrays.cohorts.blocks import (
    WIDE_BLOCK_BYTES,
    Block,
    BlockCohort,
    Rows,
    T,
    cut_at,
    sealed,
)
from tensorglm._arrays.cohorts.cohort import Kernel
from tensorglm._arrays.cohorts.columns import ScanCohort, active_client, read_scans
from tensorglm._runtime import SERIAL, current, running
from tensorglm._types import Array, Shape

_FAN_IN = 4
# Enough tasks to keep every worker busy, when the cohort is small.
_MIN_TASKS = 16


class DaskCohort(BlockCohort):
    """`pieces[k]` is a delayed array of the whole subjects `edges[k]:edges[k + 1]`."""

    remote = True

    def __init__(
        self,
        pieces: Sequence[Any],
        edges: Array,
        shape: Shape,
        dtype: Any,
        rows: Array,
        *,
        from_files: bool = False,
    ) -> None:
        super().__init__(shape, dtype, rows)
        self.pieces = pieces
        self.edges = edges
        self._from_files = from_files

    def kept(self) -> Self:
        """Keep the pieces on the workers. The scheduler still knows how to remake a lost one."""
        client = active_client()
        if client is None:
            return self
        cluster = client.scheduler_info()
        limits = (worker["memory_limit"] or 0 for worker in cluster["workers"].values())
        room = cluster.get("total_memory") or sum(limits)
        if not self._from_files and 2 * len(self) * self.subject_bytes > room:
            return self
        needed = np.unique(np.searchsorted(self.edges, self.rows, side="right") - 1).tolist()
        kept = dict(zip(needed, client.persist([self.pieces[k] for k in needed]), strict=True))
        return self._but(pieces=[kept.get(k) for k in range(len(self.pieces))])

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        if not len(self):
            return self._on_nobody(kernel, columns)
        results = _compute(self._tasks(kernel, columns))
        stacked = np.empty((len(self), *results[0].shape[1:]), results[0].dtype)
        for (where, _), result in zip(self._plan(False), results, strict=True):
            stacked[where] = result
        return stacked

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        if not len(self):
            return self._on_nobody(kernel, columns)
        return np.array(self.fold(kernel, operator.add, *columns))

    def fold(
        self,
        job: Callable[..., T],
        merge: Callable[[T, T], T],
        *columns: Array,
        advance: Callable[[int], Any] = lambda count: None,
    ) -> T:
        tasks = self._tasks(job, columns)
        combine = dask.delayed(partial(_merged, merge), pure=False)
        while len(tasks) > 1:
            tasks = [combine(*tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
        (result,) = _compute(tasks)
        advance(len(self))
        return result

    def _cut(self, wide: bool) -> list[Block]:
        return cut_at(self.rows, self.edges)

    def _tasks(self, job: Callable[..., Any], columns: Sequence[Array]) -> list[Any]:
        # One node holds what every task needs, so that it is sent once.
        shared = dask.delayed(_Shared(job, self.mask), pure=False, traverse=False)
        tasks = []
        for where, rows in self._plan(False):
            first = rows.start if isinstance(rows, slice) else rows[0]
            k = int(np.searchsorted(self.edges, first, side="right")) - 1
            start = int(self.edges[k])
            local = (
                slice(rows.start - start, rows.stop - start)
                if isinstance(rows, slice)
                else rows - start
            )
            run = partial(_run, local, [column[where] for column in columns])
            tasks.append(dask.delayed(run, pure=False)(self.pieces[k], shared))
        return tasks


class _Shared:
    def __init__(self, job: Callable[..., Any], mask: Array | None) -> None:
        self.job = job
        self.mask = mask


def _run(rows: Rows, columns: list[Array], piece: Any, shared: _Shared) -> Any:
    if np.ma.is_masked(piece):
        piece = piece.astype(np.result_type(piece.dtype, np.float32)).filled(np.nan)
    with running(SERIAL):
        return shared.job(sealed(np.asarray(piece)[rows], shared.mask), *columns)


def _merged(merge: Callable[[T, T], T], *results: T) -> T:
    return reduce(merge, results)


def _compute(tasks: list[Any]) -> tuple[Any, ...]:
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
    pieces = [
        dask.delayed(partial(read_scans, files.scans[a:b], files.shape, files.dtype), pure=False)()
        for a, b in zip(edges, edges[1:], strict=False)
    ]
    return DaskCohort(pieces, edges, files.shape, files.dtype, files.rows, from_files=True)
