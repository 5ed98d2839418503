"""One SFC64 generator per path, and normal deviates by Marsaglia and Tsang's ziggurat.

`streams` has the shape (4, lanes), so that the generators of neighbouring paths advance in one vector
instruction. Each column yields the same words as `numpy.random.SFC64` in that state.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nessfp.sampling.kernels import entry_kernel, inner_kernel
from nessfp.sampling.kernels.ziggurat_vectors import BITS_OF_TWO, GROUP, LAYERS, lowest_bit, place_candidates
from nessfp.support.arrays import Floats

Words = NDArray[np.uint64]

# Where the tail begins, such that layers of equal area end exactly at the top of the bell.
TAIL = 4.038849846109504
_WARM_UP_ROUNDS = 12


def _layer_edges() -> Floats:
    base_height = math.exp(-(TAIL**2) / 2)
    area = TAIL * base_height + math.sqrt(math.pi / 2) * math.erfc(TAIL / math.sqrt(2))
    edges = [area / base_height, TAIL]
    while len(edges) < LAYERS:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


EDGES = _layer_edges()
_HEIGHTS = np.exp(-(EDGES**2) / 2)


def seeded_streams(seed: int, first_path: int, lanes: int) -> Words:
    """The generators of consecutive paths. Each depends only on the seed and on its path's number."""
    source = np.random.PCG64DXSM(seed).advance(3 * first_path)
    streams = np.ones((4, lanes), dtype=np.uint64)
    streams[:3] = source.random_raw(3 * lanes).reshape(lanes, 3).T
    _warm_up(streams)
    return streams


@entry_kernel
def next_word(streams: Words, lane: int) -> np.uint64:
    first, second, third, counter = streams[0, lane], streams[1, lane], streams[2, lane], streams[3, lane]
    word = first + second + counter
    streams[0, lane] = second ^ (second >> np.uint64(11))
    streams[1, lane] = third + (third << np.uint64(3))
    streams[2, lane] = ((third << np.uint64(24)) | (third >> np.uint64(40))) + word
    streams[3, lane] = counter + np.uint64(1)
    return word


@entry_kernel
def _warm_up(streams: Words) -> None:
    for lane in range(streams.shape[1]):
        for _ in range(_WARM_UP_ROUNDS):
            next_word(streams, lane)


@inner_kernel
def next_uniform(streams: Words, lane: int) -> float:
    """Uniform on the open interval (0, 1)."""
    return (np.int64(next_word(streams, lane) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner_kernel
def _candidate(word: np.uint64) -> tuple[np.uint64, float]:
    """A layer from the low bits, and a point across it from the high ones, read as a float in [2, 4)."""
    layer = word & np.uint64(LAYERS - 1)
    return layer, (
        np.uint64((word >> np.uint64(12)) | np.uint64(BITS_OF_TWO)).view(np.float64) - 3.0
    ) * EDGES[layer]


@entry_kernel
def _finish_normal(streams: Words, lane: int, word: np.uint64) -> float:
    """The rare case of a point outside the part of its layer that is surely under the bell."""
    while True:
        layer, value = _candidate(word)
        above = layer + np.uint64(1)
        if abs(value) < EDGES[above]:
            return value
        if layer == 0:
            while True:
                excess = -math.log(next_uniform(streams, lane)) / TAIL
                if -2 * math.log(next_uniform(streams, lane)) > excess * excess:
                    return math.copysign(TAIL + excess, value)
        height = _HEIGHTS[layer] + next_uniform(streams, lane) * (_HEIGHTS[above] - _HEIGHTS[layer])
        if height < math.exp(-value * value / 2):
            return value
        word = next_word(streams, lane)


@inner_kernel
def next_normal(streams: Words, lane: int) -> float:
    return _finish_normal(streams, lane, next_word(streams, lane))


@entry_kernel
def fill_normals(streams: Words, words: Words, marks: Words, normals: Floats) -> None:
    """Fill (count, lanes) with standard normals. The scratch space is a word and a zeroed bit per lane.

    The common case has no branch. It marks its misses, and 64 marks are then read at a time.
    """
    lanes, marks_by_group = streams.shape[1], marks.view(np.uint8)
    for row in range(normals.shape[0]):
        values = normals[row]
        for lane in range(lanes):
            words[lane] = next_word(streams, lane)
        for group in range(lanes // GROUP):
            marks_by_group[group] = place_candidates(words, EDGES, values, GROUP * group)
        if lanes % GROUP:
            marks_by_group[lanes // GROUP] = (1 << lanes % GROUP) - 1
        for stretch in range(len(marks)):
            unsure = marks[stretch]
            while unsure:
                lane = 64 * stretch + lowest_bit(unsure)
                values[lane] = _finish_normal(streams, lane, words[lane])
                unsure &= unsure - np.uint64(1)
