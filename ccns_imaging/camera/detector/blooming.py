"""Charge that overflows a pixel and runs along its column."""

import numpy as np

from ccns_core.arrays import Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.vector import Singles


def bloom(charge: Singles, margin: int, tops: Ints, heights: Ints, detector: Detector) -> Singles:
    """Mean charge (windows, frames, height, width) after blooming, less `margin` rows at each end.

    Half of the spilt charge runs each way and fills pixels in turn, for at most the detector's reach,
    so a window with that margin blooms as the full frame does. What a full pixel cannot hold is left
    in it, for the readout to clip.

    Parameters
    ----------
    tops, heights : each window's first row, margin included, and the rows of its sensor.
    """
    bloomed = charge[:, :, margin : charge.shape[2] - margin].copy()
    limits = (float(detector.full_well_e), detector.flooded_e, detector.blooming / 2)
    _bloom_all(charge, tops, heights, *limits, detector.blooming_reach_px, bloomed)
    return bloomed


@kernel
def _bloom_all(
    charge: Singles,
    tops: Ints,
    heights: Ints,
    well: float,
    flooded: float,
    share: float,
    reach: int,
    bloomed: Singles,
) -> None:
    for n in range(charge.shape[0]):
        for k in range(charge.shape[1]):
            if not _is_flooded(bloomed[n, k], np.float32(flooded)):
                rows = max(-tops[n], 0), min(heights[n] - tops[n], charge.shape[2])
                _bloom(charge[n, k], rows, well, share, reach, bloomed[n, k])


@helper
def _count_above(row: Singles, level: np.float32) -> int:
    count = np.int32(0)
    for x in range(len(row)):
        count = np.int32(count + (row[x] > level))
    return int(count)


@helper
def _is_flooded(image: Singles, flooded: np.float32) -> bool:
    y = 0
    while y < len(image) and _count_above(image[y], flooded) == image.shape[1]:
        y += 1
    return y == len(image)


@helper
def _bloom(
    charge: Singles, rows: tuple[int, int], well: float, share: float, reach: int, bloomed: Singles
) -> None:
    margin = (len(charge) - len(bloomed)) // 2
    for y in range(rows[0], rows[1]):
        if not _count_above(charge[y], np.float32(well)):
            continue
        for x in range(charge.shape[1]):
            if charge[y, x] <= np.float32(well):
                continue
            for step in (-1, 1):
                carried, at = share * (charge[y, x] - well), y + step
                while carried > 0 and rows[0] <= at < rows[1] and abs(at - y) <= reach:
                    if 0 <= at - margin < len(bloomed):
                        bloomed[at - margin, x] = max(bloomed[at - margin, x], charge[at, x] + carried)
                    excess = charge[at, x] - well
                    carried += share * excess if excess > 0 else excess
                    at += step
