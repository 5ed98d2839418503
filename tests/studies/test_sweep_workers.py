import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import threadpoolctl

import nessfp as nf
from nessfp.support.threads import available_threads

RANGES = {"size": [3, 80], "seed": range(12)}


def matrix_study(scale):
    def study(size, seed):
        matrix = scale * np.random.default_rng(seed).normal(size=(size, size))
        pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
        threads = max([available_threads(), *(pool["num_threads"] for pool in pools)])
        return {"trace": np.trace(np.linalg.inv(matrix @ matrix.T)), "threads": threads}

    return study


@pytest.fixture(scope="module")
def serial_traces():
    return nf.sweep(matrix_study(2.0), RANGES, workers=1)["trace"].tolist()


def test_a_crash_costs_local_workers_only_its_own_point(serial_traces):
    study, parent = matrix_study(2.0), os.getpid()

    def crashing(size, seed):
        if (size, seed) == (3, 9) and os.getpid() != parent:
            os._exit(1)
        return study(size, seed)

    with pytest.warns(UserWarning, match="1 of 24 points failed.*worker process died"):
        table = nf.sweep(crashing, RANGES)
    assert np.flatnonzero(table.failed).tolist() == [9]
    assert np.delete(table["trace"], 9).tolist() == serial_traces[:9] + serial_traces[10:]
    assert np.nanmax(table["threads"]) == 1


@pytest.mark.parametrize(
    "make_executor",
    [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))],
)
def test_standard_executors_give_identical_results_and_stay_open(make_executor, serial_traces):
    with make_executor() as executor:
        table = nf.sweep(matrix_study(2.0), RANGES, executor=executor)
        assert executor.submit(abs, -1).result() == 1
    assert table["trace"].tolist() == serial_traces
    assert table["threads"].max() == 1


def test_an_executor_that_stops_midway_loses_no_finished_point():
    executor = ThreadPoolExecutor(1)

    def stopping(w):
        if w == 1:
            executor.shutdown(wait=False)
        return w

    with pytest.warns(UserWarning, match="stopped taking work"):
        table = nf.sweep(stopping, {"w": range(2000)}, executor=executor)
    assert table["value"][:2].tolist() == [0, 1] and table.failed[-1]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import nessfp as nf\nprint('started')\nscale = 3\n"
        "print(nf.sweep(lambda w: scale * w, {'w': [1, 2]})['value'])\n",
        encoding="utf-8",
    )
    finished = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (finished.stdout, finished.stderr) == ("started\n[3 6]\n", "")


def test_dask_gives_identical_results_with_a_worker_killed_midway(serial_traces, tmp_path):
    distributed = pytest.importorskip("distributed")
    study, victim_file = matrix_study(2.0), tmp_path / "victim"

    def waiting_to_be_killed(size, seed):
        if (size, seed) == (80, 0) and not victim_file.exists():
            (tmp_path / "draft").write_text(str(os.getpid()), encoding="utf-8")
            (tmp_path / "draft").rename(victim_file)
            time.sleep(120)
        return study(size, seed)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as background,
    ):
        worker_ids = set(client.run(os.getpid).values())
        running = background.submit(nf.sweep, waiting_to_be_killed, RANGES, executor=client)
        while not victim_file.exists() and not running.done():
            time.sleep(0.05)
        victim = int(victim_file.read_text(encoding="utf-8"))
        assert victim in worker_ids
        psutil.Process(victim).kill()
        by_client = running.result()
        by_address = nf.sweep(study, RANGES, executor=cluster.scheduler_address)
    for table in (by_client, by_address):
        assert table["trace"].tolist() == serial_traces
        assert table["threads"].max() == 1
