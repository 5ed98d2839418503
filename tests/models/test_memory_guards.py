import tracemalloc

import pytest

import nessfp as nf

JOBS = {
    "tasep": lambda: nf.models.tasep(15),
    "ising": lambda: nf.models.two_temperature_ising(14),
    "ring": lambda: nf.models.biased_ring(10**5, 2, 1),
    "zero range": lambda: nf.models.zero_range(8, 11),
    "steady state": lambda: nf.models.tasep(17).steady_state(),
    "passage": lambda: nf.models.tasep(17).mean_first_passage_time((1,) * 17),
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_job_is_refused_about_when_its_peak_does_not_fit(job, monkeypatch):
    job()
    tracemalloc.start()
    try:
        job()
        peak = tracemalloc.get_traced_memory()[1] / 2**30
    finally:
        tracemalloc.stop()
    monkeypatch.setenv("NESSFP_MEMORY_GIB", str(1.4 * peak))
    job()
    monkeypatch.setenv("NESSFP_MEMORY_GIB", str(0.8 * peak))
    with pytest.raises(nf.ModelError, match="needs about"):
        job()
