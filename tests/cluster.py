"""A real two-worker Dask cluster on loopback. Use with `from cluster import client, cluster`."""

import pytest


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes, which their nannies restart if they die."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit="2GB",
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    """A client that is active for one test only, so that other tests run in this process."""
    from distributed import Client

    with Client(cluster) as active:
        active.wait_for_workers(2, timeout=60)
        yield active


def kill_a_worker(client):
    """Kill the worker that holds the most data, without warning, as a crash would."""
    import os

    import psutil

    held = client.has_what()
    victim = max(held, key=lambda address: len(held[address]))
    process = psutil.Process(client.run(os.getpid, workers=[victim])[victim])
    process.kill()
