"""Run a command, and turn whatever stops it into a line of text and an exit status."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tensorglm._cli import commands
from tensorglm._cli.arguments import build_parser
from tensorglm._cli.messages import tell
from tensorglm._cli.output import handling
from tensorglm.errors import TensorGLMError

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 on failure and 130 if interrupted. Bad usage exits with 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell("warning", str(message))

    try:
        # Being told to stop is handled like Ctrl-C, so that temporary files are removed.
        with warnings.catch_warnings(), handling([signal.SIGTERM], signal.default_int_handler):
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            getattr(commands, args.command)(args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        tell("error", "Interrupted. No output was left half written.")
        return _INTERRUPTED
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
