import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nessfp as nf
from nessfp.sampling.executors import opened_executor
from nessfp.support.threads import available_threads

BINS = nf.Grid([(-2, 2)] * 2, 4)
SWIRL = nf.Langevin(["x - x^3 - y", "x - y"], noise=1)
RING = nf.Chain([[0, 2, 1], [1, 0, 2], [2, 1, 0]])


def outcome(model, **options):
    options = {"paths": 300, "seed": 5, "accumulate": True} | options
    run = nf.simulate(model, 0.2, 0.01, **options, **({} if model is RING else {"histogram": BINS}))
    histogram = run.statistics.flows if model is RING else run.statistics.current
    return run.positions, run.statistics.entropy_production.batches, histogram.batches


def assert_identical(first, second):
    assert all(np.array_equal(*pair) for pair in zip(first, second, strict=True))


@pytest.mark.parametrize("model", [SWIRL, RING])
def test_results_do_not_depend_on_the_workers(model):
    alone = outcome(model, workers=1)
    assert_identical(alone, outcome(model, workers=5))
    with ThreadPoolExecutor(3) as pool:
        assert_identical(alone, outcome(model, executor=pool))
        assert pool.submit(int).result() == 0  # the user's executor stays open


def test_a_walker_that_takes_up_other_paths_gives_the_same_ones():
    options = {"paths": 1003, "seed": 5, "start": [0, 0], "burn_in": 0.05, "accumulate": False}
    reused, fresh = (nf.simulate(SWIRL, 0.2, 0.01, workers=count, **options) for count in (1, 8))
    assert np.array_equal(reused.positions, fresh.positions)


def test_paths_are_distinct():
    assert len(np.unique(outcome(SWIRL)[0][:, 1])) == 600


def test_blocks_keep_to_one_thread(monkeypatch):
    monkeypatch.setenv("NESSFP_THREADS", "8")
    budgets = []

    def drift(points):
        budgets.append(available_threads())
        return -points

    nf.simulate(nf.Langevin(drift, noise=1), 1, 0.01, start=[0], scheme="euler", seed=0)
    assert budgets.count(1) >= 100


def test_an_address_needs_a_port():
    pytest.importorskip("distributed")
    with pytest.raises(nf.ModelError, match="no port"), opened_executor("scheduler"):
        pass


def test_a_dask_cluster_survives_a_worker_killed_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, parent, calls = str(tmp_path / "killed"), os.getpid(), []

    def drift(points):
        calls.append(None)
        if os.getpid() != parent and len(calls) == 25:
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
                os._exit(1)
            except FileExistsError:
                pass
        return -points * points * points

    fragile = nf.Langevin(drift, noise=[1, 1])
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options, scheduler_port=0, local_directory=str(tmp_path)) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        remote = [
            nf.simulate(fragile, 0.2, 0.01, paths=13_000, start=[0, 0], seed=5, executor=client).positions,
            *outcome(SWIRL, executor=cluster.scheduler_address),
            *outcome(RING, executor=client),
        ]
    assert os.path.exists(marker)
    local = nf.simulate(fragile, 0.2, 0.01, paths=13_000, start=[0, 0], seed=5).positions
    assert_identical(remote, [local, *outcome(SWIRL), *outcome(RING)])
