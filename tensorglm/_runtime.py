"""Threads and progress bars, set once for a call and seen by every layer below it."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from tensorglm._limits import available_cores
from tensorglm.errors import InputError

T = TypeVar("T")
R = TypeVar("R")

_SECONDS_BEFORE_BAR = 2.0

# glibc hands freed memory back to the system until it has once freed a block of about this size.
# Before that, fetching the same pages again in every step takes a fifth of a small fit's time.
np.empty(2**24, np.uint8)


@dataclass(frozen=True)
class Settings:
    """How work is run. It never changes the answer."""

    n_jobs: int | None = None
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        if self.progress not in (True, False, "auto"):
            raise InputError(f"progress={self.progress!r} must be True, False or 'auto'.")
        if self.n_jobs is not None and (not hasattr(self.n_jobs, "__index__") or self.n_jobs == 0):
            raise InputError(
                f"n_jobs={self.n_jobs!r} must be a positive integer, or -1 for every core."
            )

    @property
    def threads(self) -> int:
        if self.n_jobs is None:
            return _cores()
        return self.n_jobs if self.n_jobs > 0 else max(1, _cores() + 1 + self.n_jobs)


_settings: ContextVar[Settings | None] = ContextVar("settings", default=None)
_call: ContextVar[object] = ContextVar("call", default=None)
SERIAL = Settings(n_jobs=1, progress=False)


def current() -> Settings:
    return _settings.get() or Settings()


def this_call() -> object:
    """A token that is the same throughout one of the user's calls, and in no other."""
    return _call.get() or object()


def _cores() -> int:
    # The other cores of a Dask worker's machine belong to its other tasks.
    return 1 if in_dask_task() else available_cores()


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any call is running; the setting is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def running(settings: Settings | None = None) -> Iterator[None]:
    """Run a block under `settings`. Our products are thin, so we thread them and BLAS does not."""
    token, call = _settings.set(settings or current()), _call.set(this_call())
    try:
        with _single_threaded_blas:
            yield
    finally:
        _settings.reset(token)
        _call.reset(call)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # A forked child inherits a pool without its threads, hence one pool for each process.
    return ThreadPoolExecutor(threads, "tensorglm")


def _serially(call: object, function: Callable[[T], R], item: T) -> R:
    _settings.set(SERIAL)
    _call.set(call)
    return function(item)


def thread_map(function: Callable[[T], R], items: Iterable[T], most: int = 0) -> Iterator[R]:
    """Map in order, on at most `most` threads, of which the caller's is one.

    If the caller only waited, the system would often wake two workers on the core that it left.
    Few items are in flight, which bounds memory and Ctrl-C's wait.
    """
    items = list(items)
    threads = min(current().threads, most or sys.maxsize)
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    pending: deque[tuple[Future[R], T]] = deque()
    pool, run = _pool(threads - 1, os.getpid()), partial(_serially, this_call(), function)
    try:
        for item in items:
            pending.append((pool.submit(run, item), item))
            if len(pending) >= 2 * threads:
                yield _first_result(pending, run)
        while pending:
            yield _first_result(pending, run)
    finally:
        for future, _ in pending:
            future.cancel()


def _first_result(pending: deque[tuple[Future[R], T]], run: Callable[[T], R]) -> R:
    """Until the oldest item is done, take on those that no worker has begun."""
    for position in range(len(pending)):
        future, item = pending[position]
        if pending[0][0].done():
            break
        if future.cancel():
            own = Future[R]()
            pending[position] = own, item
            try:
                own.set_result(Context().run(run, item))
            except Exception as error:  # raised in its turn, so that the first fault is reported
                own.set_exception(error)
                break
    return pending.popleft()[0].result()


def in_dask_task() -> bool:
    """Whether this thread is running a task for a worker of a Dask cluster."""
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return getattr(state, "key", None) is not None


def active_client() -> Any:
    """The current `distributed.Client`, or None. There is none unless the user imported it.

    A task has none: it holds a worker's thread, and tasks that it waited for might never start.
    """
    distributed = None if in_dask_task() else sys.modules.get("distributed")
    try:
        return None if distributed is None else distributed.default_client()
    except ValueError:
        return None


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[Callable[..., Any]]:
    """Yield `advance(count=1)`. Under "auto" a bar appears only for long work that is watched."""
    wanted = current().progress
    if not wanted or (wanted == "auto" and not _watched()):
        yield lambda count=1: None
        return
    from tqdm.auto import tqdm

    delay = _SECONDS_BEFORE_BAR if wanted == "auto" else 0
    with tqdm(desc=label, total=total, delay=delay, leave=False) as bar:
        yield bar.update


@contextmanager
def without_bars() -> Iterator[None]:
    """Silence the inner steps of work that has a bar of its own."""
    with running(Settings(current().n_jobs, progress=False)):
        yield
