import pytest

LINES = [
    "simulate examples/gyrator.toml --duration 2 --paths 32 --seed 1 --json",
    "sweep examples/gyrator.toml --vary u=0:1.2:4 --json",
    "sweep examples/emre_sweep.toml --vary k=1,2 --json",
]


def test_a_scheduler_gives_the_local_results(run, write, tmp_path):
    distributed = pytest.importorskip("distributed")
    write("examples/emre_sweep.toml", 'kind = "chain"\ntransitions = "emre_rates.csv"\n[parameters]\nk = 1')
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path),
    ) as cluster:
        remote = [run(f"{line} --scheduler {cluster.scheduler_address}") for line in LINES]
        assert next(iter(cluster.workers.values())).state.executed_count >= len(LINES)
    assert [result.status for result in remote] == [0, 1, 0]
    assert [result.json for result in remote] == [run(f"{line} --workers 1").json for line in LINES]
