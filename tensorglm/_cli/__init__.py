"""The ``tensorglm`` command."""


def main(argv: list[str] | None = None) -> int:
    """Returns 0 on success, 1 on failure and 130 if interrupted. Bad usage exits with 2."""
    try:
        # Nothing is imported before this point, so that even the earliest Ctrl-C is quiet.
        import signal

        if argv is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        from tensorglm._cli.entry import run

        return run(argv)
    except KeyboardInterrupt:
        return 130
