"""From mean charge to counts: shot noise, full well, non-linearity, read noise and quantisation."""

from typing import NamedTuple

import numpy as np

from ccns_imaging.arrays import Ints, Pixels
from ccns_imaging.detector.counters import draw, draw_row, fill_normals
from ccns_imaging.detector.model import Detector
from ccns_imaging.detector.shot_noise import fill_counts
from ccns_imaging.geometry.rig import Readout
from ccns_imaging.jit import inner, kernel
from ccns_imaging.vector import ZERO, Singles, polynomial

_BLOCK_PX = 512  # the scratch arrays of a block stay in the first-level cache


class SignalChain(NamedTuple):
    """counts = floor(offset + noise × normal + q × (linear + quadratic × q)), with q ≤ full_well_e."""

    flooded_e: np.float32
    full_well_e: np.float32
    linear: np.float32
    quadratic: np.float32
    noise: np.float32
    full_scale: np.float32


def signal_chain(readout: Readout, detector: Detector) -> SignalChain:
    """The constants of `read_out`."""
    per_e = 1 / readout.gain_e_per_adu
    values = (
        detector.flooded_e,
        detector.full_well_e,
        per_e,
        -per_e * detector.nonlinearity / detector.full_well_e,
        per_e * readout.read_noise_e,
        2**detector.bits - 1,
    )
    return SignalChain(*np.array(values, np.float32))


def column_offsets(readout: Readout, detector: Detector, shape: tuple[int, int], key: np.uint64) -> Singles:
    """The counts (sensors, columns) of an empty pixel, plus the half that makes flooring round."""
    offsets = np.full(shape, readout.bias_adu + 0.5, np.float32)
    if detector.column_pattern_e:
        spread = detector.column_pattern_e / readout.gain_e_per_adu
        offsets += np.random.default_rng(int(key)).normal(0, spread, shape)
    return offsets


@kernel
def read_out(
    charge: Singles,
    sensors: Ints,
    corners: Ints,
    frames: Ints,
    chain: SignalChain,
    offsets: Singles,
    key: np.uint64,
    counts: Pixels,
) -> None:
    """Fill `counts` from the mean `charge`; both are (windows, frames, height, width).

    A pixel's noise depends on the key, its sensor, its frame and its place, and on nothing else.
    Rows are gathered into blocks, so that narrow windows also fill the vector loops.
    """
    height, width = charge.shape[2:]
    size = (_BLOCK_PX + width) // 16 * 16 + 16
    bits, work = np.empty((2, size), np.int32), np.empty((7, size), np.float32)
    means, results = charge.reshape(charge.size), counts.reshape(counts.size)
    done = gathered = ZERO
    for n in range(len(sensors)):
        x = corners[n, 0]
        for frame in frames:
            frame_key = draw(draw(key, sensors[n]), frame)
            for y in range(corners[n, 1], corners[n, 1] + height):
                _gather_row(bits, work, gathered, width, offsets, sensors[n], frame_key, x, y)
                gathered += width
                if gathered >= _BLOCK_PX or done + gathered == len(means):
                    _read_block(means[done : done + gathered], bits, work, chain, results[done:])
                    done, gathered = done + gathered, 0


@inner
def _gather_row(
    bits: np.ndarray,
    work: Singles,
    at: int,
    width: int,
    offsets: Singles,
    sensor: int,
    key: np.uint64,
    x: int,
    y: int,
) -> None:
    draw_row(bits[0, at : at + width], bits[1, at : at + width], key, x, y)
    target, source = work[0, at : at + width], offsets[sensor, x : x + width]
    for i in range(width):
        target[i] = source[i]


@inner
def _read_block(means: Singles, bits: np.ndarray, work: Singles, chain: SignalChain, counts: Pixels) -> None:
    offsets, shot, read, electrons = work[0], work[1], work[2], work[3]
    fill_normals(bits[0], bits[1], shot[: len(means)], read)
    fill_counts(means, chain.flooded_e, shot, electrons, work[4:])
    for i in range(len(means)):
        floor = polynomial(read[i], (offsets[i], chain.noise))
        level = polynomial(min(electrons[i], chain.full_well_e), (floor, chain.linear, chain.quadratic))
        counts[i] = np.int32(min(max(level, np.float32(0)), chain.full_scale))
