"""One SFC64 generator per path, and normal deviates by Marsaglia and Tsang's ziggurat.

`streams` has the shape (4, lanes), so that the generators of neighbouring paths advance in one vector
instruction. Each column yields the same words as `numpy.random.SFC64` in that state.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nessfp.support.arrays import Floats
from nessfp.support.compilation import kernel

Words = NDArray[np.uint64]

LAYERS = 1024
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
_SCALES = EDGES[:-1] * 2.0**-52
_SURE_LIMITS = np.floor(EDGES[1:] / _SCALES).astype(np.int64)
_SURE_WIDTHS = (2 * _SURE_LIMITS).astype(np.uint64)


def seeded_streams(seed: int, first_path: int, lanes: int) -> Words:
    """The generators of consecutive paths. Each depends only on the seed and on its path's number."""
    source = np.random.PCG64DXSM(seed).advance(3 * first_path)
    streams = np.ones((4, lanes), dtype=np.uint64)
    streams[:3] = source.random_raw(3 * lanes).reshape(lanes, 3).T
    _warm_up(streams)
    return streams


@kernel(_nrt=False)
def next_word(streams: Words, lane: int) -> np.uint64:
    first, second, third, counter = streams[0, lane], streams[1, lane], streams[2, lane], streams[3, lane]
    word = first + second + counter
    streams[0, lane] = second ^ (second >> np.uint64(11))
    streams[1, lane] = third + (third << np.uint64(3))
    streams[2, lane] = ((third << np.uint64(24)) | (third >> np.uint64(40))) + word
    streams[3, lane] = counter + np.uint64(1)
    return word


@kernel(_nrt=False)
def _warm_up(streams: Words) -> None:
    for lane in range(streams.shape[1]):
        for _ in range(_WARM_UP_ROUNDS):
            next_word(streams, lane)


@kernel(_nrt=False)
def next_uniform(streams: Words, lane: int) -> float:
    """Uniform on the open interval (0, 1)."""
    return (np.int64(next_word(streams, lane) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel(_nrt=False)
def _finish_normal(streams: Words, lane: int, word: np.uint64) -> float:
    """The rare case of a point outside the part of its layer that is surely under the bell."""
    while True:
        layer = np.int64(word) & (LAYERS - 1)
        value = (np.int64(word) >> 11) * _SCALES[layer]
        if abs(value) < EDGES[layer + 1]:
            return value
        if layer == 0:
            while True:
                excess = -math.log(next_uniform(streams, lane)) / TAIL
                if -2 * math.log(next_uniform(streams, lane)) > excess * excess:
                    return math.copysign(TAIL + excess, value)
        height = _HEIGHTS[layer] + next_uniform(streams, lane) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-value * value / 2):
            return value
        word = next_word(streams, lane)


@kernel(_nrt=False)
def fill_normals(streams: Words, words: Words, normals: Floats) -> None:
    """Fill (count, lanes) with standard normals. `words` is scratch space of one word per lane."""
    for row in range(normals.shape[0]):
        for lane in range(streams.shape[1]):
            words[lane] = next_word(streams, lane)
        for lane in range(streams.shape[1]):
            word = words[lane]
            layer, position = word & np.uint64(LAYERS - 1), np.int64(word) >> 11
            if np.uint64(position + _SURE_LIMITS[layer]) < _SURE_WIDTHS[layer]:
                normals[row, lane] = position * _SCALES[layer]
            else:
                normals[row, lane] = _finish_normal(streams, lane, word)
