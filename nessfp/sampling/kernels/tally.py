"""Sums along stretches of paths: moments, Stratonovich integrals and histograms."""

import math
from typing import NamedTuple

import numpy as np

from nessfp.sampling.kernels import entry_kernel, inner_kernel
from nessfp.support.arrays import Floats, Integers


class Frame(NamedTuple):
    """Moments are taken about `origin`. A period is 0 on an open axis. No `counts` means no histogram.

    `stretch` holds each axis's centre and scale, or zeros. `lower` and `spacing` are those of the even bins.
    """

    origin: Floats
    periods: Floats
    lower: Floats
    spacing: Floats
    counts: Integers
    bin_periods: Floats
    stretch: Floats


class Sums(NamedTuple):
    """Sums over steps. The leading axis runs over batches."""

    positions: Floats
    products: Floats
    displacements: Floats
    areas: Floats
    entropy: Floats
    visits: Floats
    flows: Floats


@entry_kernel
def add_stretch(
    history: Floats,
    flights: Floats,
    forces: Floats,
    is_fresh: bool,
    frame: Frame,
    batches: Integers,
    sums: Sums,
    bins: Integers,
    impulses: Floats,
) -> None:
    """Add the steps of `history` (lanes, samples, d), whose first two samples were already counted.

    A trapezoid sum of g ∘ dx over lag k is biased in proportion to k dt. Twice the sum over single steps,
    less half the sum over pairs of steps, is not. `impulses` gathers the displacement that each sample's g
    then multiplies. A path that `is_fresh` has no step before this stretch. `flights`, unless empty, is the
    history without the jumps of velocities at walls, which are no current through the bins.
    """
    lanes, samples, dimension = history.shape
    for lane in range(lanes):
        batch = batches[lane]
        _find_impulses(history, lane, is_fresh, frame, impulses)
        for axis in range(dimension):
            position = displacement = entropy = 0.0
            for sample in range(samples):
                position += history[lane, sample, axis] - frame.origin[axis] if sample > 1 else 0.0
                displacement += impulses[axis, sample]
                entropy += forces[lane, sample, axis] * impulses[axis, sample]
            sums.positions[batch, axis] += position
            sums.displacements[batch, axis] += displacement
            sums.entropy[batch] += entropy
            for other in range(dimension):
                product = area = 0.0
                for sample in range(samples):
                    offset = history[lane, sample, axis] - frame.origin[axis]
                    product += (
                        offset * (history[lane, sample, other] - frame.origin[other]) if sample > 1 else 0.0
                    )
                    area += offset * impulses[other, sample]
                sums.products[batch, axis, other] += product
                sums.areas[batch, axis, other] += area

        if len(frame.counts):
            _find_bins(history, lane, frame, bins)
            if len(flights):
                _find_impulses(flights, lane, is_fresh, frame, impulses)
            for sample in range(samples):
                if bins[sample] >= 0:
                    sums.visits[batch, bins[sample]] += sample > 1
                    for axis in range(dimension):
                        sums.flows[batch, bins[sample], axis] += impulses[axis, sample]


@inner_kernel
def _find_impulses(history: Floats, lane: int, is_fresh: bool, frame: Frame, impulses: Floats) -> None:
    _, samples, dimension = history.shape
    for axis in range(dimension):
        period = frame.periods[axis]
        impulses[axis, 0] = impulses[axis, 1] = previous = 0.0
        for sample in range(1, samples):
            step = history[lane, sample, axis] - history[lane, sample - 1, axis]
            if 2 * abs(step) > period > 0:
                step -= period * np.rint(step / period)
            if sample > 1:
                single, double = (
                    (step / 2, 0.0) if is_fresh and sample == 2 else (step, (step + previous) / 4)
                )
                impulses[axis, sample - 2] -= double
                impulses[axis, sample - 1] += single
                impulses[axis, sample] = single - double
            previous = step


@inner_kernel
def _find_bins(history: Floats, lane: int, frame: Frame, bins: Integers) -> None:
    """The flat index of each sample's bin, or -1 outside the histogram."""
    for sample in range(history.shape[1]):
        flat = 0
        for axis in range(history.shape[2]):
            value = history[lane, sample, axis]
            if frame.stretch[axis, 1]:
                value = math.asinh((value - frame.stretch[axis, 0]) / frame.stretch[axis, 1])
            offset, count = value - frame.lower[axis], frame.counts[axis]
            if frame.bin_periods[axis] and not 0 <= offset < frame.bin_periods[axis]:
                offset %= frame.bin_periods[axis]
            place = offset / frame.spacing[axis]
            if not 0 <= place <= count * (1 + 1e-15):
                flat = -1
                break
            flat = flat * count + (int(place) if place < count else count - 1)
        bins[sample] = flat
