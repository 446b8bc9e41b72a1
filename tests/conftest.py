import os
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
