import math

import numpy as np
import pytest
from scipy import special

from nessfp.sampling.kernels.random_numbers import EDGES, TAIL, fill_normals, next_word, seeded_streams


def normals(streams, rows):
    lanes = streams.shape[1]
    values = np.empty((rows, lanes))
    fill_normals(streams, np.empty(lanes, np.uint64), np.zeros(-(-lanes // 64), np.uint64), values)
    return values


def test_words_are_those_of_numpy_sfc64():
    streams = seeded_streams(3, 0, 5)
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": streams[:, 2].copy()}}
    assert [next_word(streams, 2) for _ in range(1000)] == generator.random_raw(1000).tolist()


def test_a_stream_depends_on_seed_and_path_alone():
    streams = seeded_streams(3, 0, 40)
    assert np.array_equal(streams[:, 33:], seeded_streams(3, 33, 7))
    assert np.array_equal(normals(streams, 500)[:, 33:], normals(seeded_streams(3, 33, 7), 500))
    assert len(np.unique([seeded_streams(seed, 0, 40)[0] for seed in range(10)])) == 400


def test_vector_code_draws_what_single_paths_do():
    single = np.hstack([normals(seeded_streams(3, path, 1), 2000) for path in range(141)])
    assert np.array_equal(normals(seeded_streams(3, 0, 141), 2000), single)


def test_layers_have_equal_areas():
    areas = EDGES[1:-1] * np.diff(np.exp(-(EDGES[1:] ** 2) / 2))
    base = TAIL * math.exp(-(TAIL**2) / 2) + math.sqrt(2 * math.pi) * special.ndtr(-TAIL)
    assert areas == pytest.approx(base, rel=1e-9)


def test_distribution_of_bulk_and_tails():
    streams, rounds, size = seeded_streams(0, 0, 256), 60, 256 * 4096
    bulk = np.histogram(special.ndtr(normals(streams, 8192)), 4096, (0, 1))[0]
    assert abs(((bulk - 512) ** 2 / 512).sum() - 4095) < 4 * math.sqrt(2 * 4095)

    edges = np.array([2.5, 2.75, 3, 3.25, 3.5, 3.75, 3.9, TAIL, 4.15, 4.3, 4.5, 4.8, 5.2, np.inf])
    draws = (normals(streams, 4096) for _ in range(rounds))
    far = np.concatenate([values[np.abs(values) > 2.5] for values in draws])
    expected = -np.diff(special.ndtr(-edges)) * rounds * size
    for sign in (1, -1):
        assert np.all(np.abs(np.histogram(sign * far, edges)[0] - expected) < 4 * np.sqrt(expected))


def test_neighbours_in_time_and_across_paths_are_uncorrelated():
    values = normals(seeded_streams(1, 0, 256), 4096)
    for series in (values, values**2 - 1):
        limit = 4 * series.var() / 1024
        assert abs(np.mean(series[1:] * series[:-1])) < limit
        assert abs(np.mean(series[:, 1:] * series[:, :-1])) < limit
