"""What Ctrl-C does at each stage of a run. Being told to stop, or a hang-up, does the same."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED = 130
MESSAGE = "error: Interrupted. No output was left half written."
# Windows has no SIGHUP.
_STOPS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]


def handle(handler: Any) -> dict[signal.Signals, Any]:
    """Set a handler, and return the earlier ones. Only the main thread has signals."""
    main = threading.current_thread() is threading.main_thread()
    # A job that was started in the background must go on ignoring Ctrl-C, and one under nohup
    # must outlive its terminal.
    heeded = [number for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN]
    return {number: signal.signal(number, handler) for number in heeded if main}


@contextmanager
def handling(handler: Any) -> Iterator[None]:
    earlier = handle(handler)
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


def exit_at_once(*_: Any) -> None:
    """For while there is nothing to tidy: an exception in an import is often turned or lost."""
    os.write(2, f"{MESSAGE}\n".encode())
    os._exit(INTERRUPTED)


class Interruption:
    """A handler that unwinds the run, so that its temporary files are removed.

    A library may turn the exception into another, so `happened` records it.
    """

    happened = False

    def __call__(self, *_: Any) -> None:
        # An impatient second Ctrl-C must not cut the tidying short.
        if not (self.happened and sys.exception()):
            self.happened = True
            raise KeyboardInterrupt

    def unraisable(self, event: Any) -> None:
        """Python prints and drops an exception in a finaliser, so the interrupt is sent again."""
        if isinstance(event.exc_value, KeyboardInterrupt):
            again = threading.Timer(0.01, os.kill, [os.getpid(), signal.SIGINT])
            again.daemon = True
            again.start()
        else:
            sys.__unraisablehook__(event)
