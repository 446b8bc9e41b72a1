"""Run a command, and turn whatever stops it into a line of text and an exit status."""

import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from tensorglm._cli import signals
from tensorglm._cli.arguments import build_parser
from tensorglm._cli.messages import tell
from tensorglm.errors import TensorGLMError


def run(argv: list[str] | None) -> int:
    """Without `argv` the process is ours, and its signals are handled until it ends."""
    interruption = signals.Interruption()
    if argv is None:
        signals.handle(signals.exit_at_once)
        sys.unraisablehook = interruption.unraisable
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    # The libraries take seconds to import, which --help and a mistyped option are spared.
    from tensorglm._cli import commands

    try:
        with signals.handling(interruption):
            return _attempt(getattr(commands, args.command), args)
    except BaseException as error:
        if not (interruption.happened or isinstance(error, KeyboardInterrupt)):
            raise
        print(signals.MESSAGE, file=sys.stderr)
        return signals.INTERRUPTED
    finally:
        if argv is None:
            signals.handle(signal.SIG_IGN)


def _attempt(command: Callable[[Namespace], None], args: Namespace) -> int:
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell("warning", str(message))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            command(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, and Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except TensorGLMError as error:
        tell("error", str(error))
    except MemoryError:
        tell("error", "Out of memory. Give the tensor terms a smaller basis or lower ranks.")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        tell("error", f"{error.strerror or error}{where}. Check the path, its rights and the disk.")
    else:
        return 0
    return 1
