import os
import signal
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=10,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference problems and real data."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("TENSORGLM_SHARED", default))
    if not (folder / "reference").is_dir():
        reason = f"no reference data at {folder}; set TENSORGLM_SHARED"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def heeded_signals():
    """A suite that runs in the background or under nohup would otherwise ignore these."""

    def unhandled(number, _):
        pytest.fail(f"{signal.Signals(number).name} would have killed the process.")

    handlers = {"SIGINT": signal.default_int_handler, "SIGTERM": unhandled, "SIGHUP": unhandled}
    earlier = {n: signal.signal(n, handlers[n.name]) for n in signal.Signals if n.name in handlers}
    yield
    for number, handler in earlier.items():
        signal.signal(number, handler)
