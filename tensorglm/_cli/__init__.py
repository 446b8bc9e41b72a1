"""The ``tensorglm`` command."""

from tensorglm._cli.entry import main

__all__ = ["main"]
