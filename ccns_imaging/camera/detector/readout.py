"""From mean charge to counts: shot noise, full well, non-linearity, read noise and quantisation."""

from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Ints, Pixels
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.detector.counters import draw, draw_patch, fill_normals, patch_steps
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.detector.shot_noise import fill_counts
from ccns_imaging.camera.rig import Readout
from ccns_imaging.vector import LINE, ZERO, Singles, borrowed, polynomial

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
    """
    height, width = charge.shape[2:]
    steps = patch_steps(min(max(_BLOCK_PX // width, 1), height), width)
    size = (_BLOCK_PX + len(steps)) // LINE * LINE + LINE
    scratch = np.empty((2, size), np.int32), np.empty((8, size), np.float32)
    windows = sensors, corners, frames, height, width
    _read_windows(charge.ravel(), windows, steps, chain, offsets, key, *scratch, counts.ravel())


@kernel
def _read_windows(
    means: Singles,
    windows: tuple[Ints, Ints, Ints, int, int],
    steps: np.ndarray,
    chain: SignalChain,
    offsets: Singles,
    key: np.uint64,
    bits: np.ndarray,
    work: Singles,
    counts: Pixels,
) -> None:
    """Patches of whole rows are gathered into blocks, so that narrow windows fill the vector loops too."""
    means, windows, steps, offsets, bits, work, counts = borrowed(
        (means, windows, steps, offsets, bits, work, counts)
    )
    sensors, corners, frames, height, width = windows
    rows, block_offsets, patch_offsets = len(steps) // width, work[0], work[7]
    done = gathered = ZERO
    for n in range(len(sensors)):
        x, y = corners[n, 0], corners[n, 1]
        for row in range(rows):
            _copy(offsets[sensors[n], x : x + width], patch_offsets[row * width :])
        for frame in frames:
            frame_key = draw(draw(key, sensors[n]), frame)
            for row in range(0, height, rows):
                size = min(rows, height - row) * width
                draw_patch(bits[0, gathered:], bits[1, gathered:], frame_key, x, y + row, steps[:size])
                _copy(patch_offsets[:size], block_offsets[gathered:])
                gathered += size
                if gathered >= _BLOCK_PX or done + gathered == len(means):
                    _read_block(means[done : done + gathered], bits, work, chain, counts[done:])
                    done, gathered = done + gathered, 0


@helper
def _copy(source: Singles, target: Singles) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _read_block(means: Singles, bits: np.ndarray, work: Singles, chain: SignalChain, counts: Pixels) -> None:
    offsets, shot, read, electrons = work[0], work[1], work[2], work[3]
    fill_normals(bits[0], bits[1], shot[: len(means)], read)
    fill_counts(means, chain.flooded_e, shot, electrons, work[4:])
    for i in range(len(means)):
        floor = polynomial(read[i], (offsets[i], chain.noise))
        level = polynomial(min(electrons[i], chain.full_well_e), (floor, chain.linear, chain.quadratic))
        counts[i] = np.int32(min(max(level, np.float32(0)), chain.full_scale))
