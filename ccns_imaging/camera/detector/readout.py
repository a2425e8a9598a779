"""From mean charge to counts: shot noise, full well, non-linearity, read noise and quantisation."""

from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints, Pixels
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.detector.blooming import count_above
from ccns_imaging.camera.detector.counters import draw, draw_patch, fill_normals, patch_steps, root_key
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.detector.shot_noise import even_sky, fill_counts
from ccns_imaging.camera.rig import Readout
from ccns_imaging.vector import RUN, ZERO, Singles, aligned_zeros, borrowed, polynomial

_BLOCK_PX = 512  # the scratch arrays of a block stay in the first-level cache


class SignalChain(NamedTuple):
    """counts = floor(offset + noise × normal + q × (linear + quadratic × q)), with q ≤ full_well_e.

    `offsets` (sensors, columns) are the counts of an empty pixel, plus the half that makes flooring round.
    """

    key: np.uint64
    offsets: Singles
    blinding_e: np.float32  # a mean from which no noise brings a pixel below full scale
    flooded_e: np.float32
    full_well_e: np.float32
    linear: np.float32
    quadratic: np.float32
    noise: np.float32
    full_scale: np.float32


def signal_chain(
    readout: Readout, detector: Detector, columns: tuple[int, int], seed: int, pattern_seed: int
) -> SignalChain:
    """The chain of some sensors, each with so many columns."""
    offsets, per_e = np.full(columns, readout.bias_adu + 0.5, np.float32), 1 / readout.gain_e_per_adu
    if detector.column_pattern_e:
        random = np.random.default_rng(int(root_key(pattern_seed, "columns")))
        offsets += random.normal(0, detector.column_pattern_e / readout.gain_e_per_adu, columns)
    gains = per_e, -per_e * detector.nonlinearity / detector.full_well_e, per_e * readout.read_noise_e
    least_e = detector.signal_e(detector.full_well_e) - 10 * readout.read_noise_e
    blinding_e = detector.flooded_e if offsets.min() + per_e * least_e > 2**detector.bits else np.inf
    levels = blinding_e, detector.flooded_e, detector.full_well_e, *gains, 2**detector.bits - 1
    return SignalChain(root_key(seed, "noise"), offsets, *np.array(levels, np.float32))


def read_out(charge: Singles, sensors: Ints, corners: Ints, frames: Ints, chain: SignalChain) -> Pixels:
    """The counts from the mean charge (windows, frames, height, width).

    A pixel's noise depends on the chain's key, its sensor, its frame and its place, and on nothing else.
    """
    means, (height, width) = charge.ravel(), charge.shape[2:]
    steps = patch_steps(min(max(_BLOCK_PX // width, 1), height), width)
    size = _BLOCK_PX + len(steps) + RUN
    scratch = aligned_zeros(2, size, np.int32), aligned_zeros(11, size, np.float32)
    counts, windows = np.empty(len(means), np.uint16), (sensors, corners, frames, height, width)
    _read_windows((means, windows, steps, chain, even_sky(means), *scratch, counts))
    return counts.reshape(charge.shape)


def read_stamps(charge_e: Floats, readout: Readout, detector: Detector, seed: int) -> Pixels:
    """The counts of stamps (n, h, w) of mean charge that belong to no frame, as a frame would give them."""
    chain = signal_chain(readout, detector, (1, charge_e.shape[-1]), seed, seed)
    places = np.zeros(1, np.int64), np.zeros((1, 2), np.int64), np.arange(len(charge_e))
    return read_out(charge_e[None].astype(np.float32), *places, chain)[0]


@kernel
def _read_windows(arguments: tuple) -> None:
    """Patches of whole rows are gathered into blocks, so that narrow windows fill the vector loops too."""
    means, windows, steps, chain, sky, bits, work, counts = borrowed(arguments)
    sensors, corners, frames, height, width = windows
    rows, offsets, patch_offsets, shot, read = len(steps) // width, work[0], work[1], work[2], work[3]
    done = gathered = ZERO
    for n in range(len(sensors)):
        x, y = corners[n, 0], corners[n, 1]
        for row in range(rows):
            _copy(chain.offsets[sensors[n], x : x + width], patch_offsets[row * width :])
        for frame in frames:
            frame_key = draw(draw(chain.key, sensors[n]), frame)
            for row in range(0, height, rows):
                size = min(rows, height - row) * width
                draw_patch(bits[0, gathered:], bits[1, gathered:], frame_key, x, y + row, steps[:size])
                _copy(patch_offsets[:size], offsets[gathered:])
                gathered += size
                if gathered >= _BLOCK_PX or done + gathered == len(means):
                    block, results = means[done : done + gathered], counts[done : done + gathered]
                    if block[0] > chain.blinding_e and count_above(block, chain.blinding_e) == gathered:
                        results[:] = chain.full_scale
                    else:
                        fill_normals(bits[0], bits[1], shot[:gathered], read)
                        fill_counts(block, chain.flooded_e, sky, shot, work[4:], bits[0])
                        _convert(work[4], read, offsets, chain, results)
                    done, gathered = done + gathered, 0


@helper
def _copy(source: Singles, target: Singles) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _convert(electrons: Singles, read: Singles, offsets: Singles, chain: SignalChain, counts: Pixels) -> None:
    for i in range(len(counts)):
        floor = polynomial(read[i], (offsets[i], chain.noise))
        level = polynomial(min(electrons[i], chain.full_well_e), (floor, chain.linear, chain.quadratic))
        counts[i] = np.int32(min(max(level, np.float32(0)), chain.full_scale))
