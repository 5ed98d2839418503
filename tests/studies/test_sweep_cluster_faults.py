"""Dask clusters on the loopback address, whose worker or scheduler dies."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nessfp as nf
from nessfp.cli import main

distributed = pytest.importorskip("distributed")

PATIENCE = 120
CLUSTER = """
import sys, distributed
with distributed.LocalCluster(
    n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1",
    dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def mortal_cluster():
    """The address of a scheduler that shares its process with its worker."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], text=True, **pipes) as process:
        yield process.stdout.readline().strip()
        process.kill()


def test_a_crash_is_blamed_only_on_its_own_point(tmp_path):
    import dask

    def crashing(w):
        if w == 1:
            time.sleep(0.3)
            (tmp_path / "crashed").touch()
            os._exit(1)
        while w == 0 and not (tmp_path / "crashed").exists():
            time.sleep(0.05)
        time.sleep(0.5 * (w == 0))
        return w

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        pytest.warns(UserWarning, match="1 of 5 points failed.*worker process died"),
    ):
        table = nf.sweep(crashing, {"w": range(5)}, executor=client)
    np.testing.assert_array_equal(table["value"], [0, np.nan, 2, 3, 4])


def test_a_sweep_stops_when_its_scheduler_dies_and_keeps_what_is_done(mortal_cluster, tmp_path):
    parent, checkpoint = os.getpid(), tmp_path / "points"

    def fatal(w):
        time.sleep(0.25)
        if w == 3 and os.getpid() != parent:
            os._exit(1)
        return os.getpid() != parent

    background = ThreadPoolExecutor(1)
    with distributed.Client(mortal_cluster, set_as_default=False) as client:
        with pytest.warns(UserWarning, match="connection to the Dask scheduler is lost"):
            running = background.submit(
                nf.sweep, fatal, {"w": range(6)}, executor=client, checkpoint=checkpoint
            )
            table = running.result(PATIENCE)
        with pytest.raises(ConnectionError, match="Dask scheduler is lost"):
            nf.simulate(nf.OrnsteinUhlenbeck(1, noise=1), 1, 0.1, executor=client)
    assert table.failed[3] and not table.failed[:2].any()
    resumed = nf.sweep(fatal, {"w": range(6)}, workers=1, checkpoint=checkpoint)
    assert resumed["value"].tolist() == (~table.failed).tolist()


def test_the_command_keeps_its_checkpoint_when_cut_short(mortal_cluster, tmp_path):
    model, out = tmp_path / "model.toml", tmp_path / "table.csv"
    model.write_text('force = "k"\nnoise = 1\n[parameters]\nk = 2', encoding="utf-8")
    checkpoint = tmp_path / "table.csv.checkpoint"
    command = [
        "sweep",
        str(model),
        "--vary",
        "k=1:2:100000",
        "--out",
        str(out),
        "--scheduler",
        mortal_cluster,
    ]
    running = ThreadPoolExecutor(1).submit(main, command)
    while not running.done() and not (
        checkpoint.exists() and checkpoint.read_text(encoding="utf-8").count("\n") > 2
    ):
        time.sleep(0.05)
    with distributed.Client(mortal_cluster, set_as_default=False) as client:
        client.submit(os._exit, 1, priority=1).add_done_callback(bool)
        assert running.result(PATIENCE) == 1
    assert out.exists() and checkpoint.read_text(encoding="utf-8").count("\n") > 2
