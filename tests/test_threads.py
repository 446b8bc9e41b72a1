"""Work that is shared between the caller and its pool."""

import threading
import time

import pytest

from tensorglm._runtime import SERIAL, Settings, current, running, this_call, thread_map


@pytest.mark.parametrize("n_jobs, most", [(2, 0), (4, 0), (4, 2)])
def test_each_item_runs_once_in_order_and_on_no_more_threads_than_allowed(n_jobs, most):
    seen = []

    def square(item):
        seen.append((item, threading.get_ident(), current(), this_call()))
        time.sleep(0.001 * (item % 3))
        return item**2

    with running(settings := Settings(n_jobs)):
        for item, result in enumerate(thread_map(square, range(60), most)):
            assert result == item**2 and current() is settings
        items, threads, inner, calls = zip(*seen, strict=True)
        assert set(calls) == {this_call()}
    assert sorted(items) == list(range(60)) and set(inner) == {SERIAL}
    assert len(set(threads)) <= (most or n_jobs)


def test_the_first_faulty_item_is_reported_even_if_a_later_one_fails_sooner():
    later_failed = threading.Event()

    def fail(item):
        if item == 0:
            later_failed.wait(10)
        later_failed.set()
        raise ValueError(item)

    with running(Settings(2)), pytest.raises(ValueError, match=r"^0$"):
        list(thread_map(fail, range(8)))
