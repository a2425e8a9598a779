"""Charge that overflows a pixel and runs along its column."""

import numpy as np

from ccns_core.arrays import Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.vector import Singles, borrowed


def bloom(charge: Singles, margin: int, tops: Ints, heights: Ints, detector: Detector) -> Singles:
    """Mean charge (windows, frames, height, width) after blooming, less `margin` rows at each end.

    Half of the spilt charge runs each way and fills pixels in turn, for at most the detector's reach,
    so a window with that margin blooms as the full frame does. What a full pixel cannot hold is left
    in it, for the readout to clip.

    `tops` are each window's first row, margin included, and `heights` the rows of its sensor.
    """
    bloomed = charge[:, :, margin : charge.shape[2] - margin].copy()
    well, share = float(detector.full_well_e), detector.blooming / 2
    _bloom(charge, tops, heights, (well, detector.flooded_e, share, detector.blooming_reach_px), bloomed)
    return bloomed


@kernel
def _bloom(charges: Singles, tops: Ints, heights: Ints, limits: tuple, results: Singles) -> None:
    (charges, results), (well, flooded, share, reach) = borrowed((charges, results)), limits
    margin = (charges.shape[2] - results.shape[2]) // 2
    for n, k in np.ndindex(charges.shape[:2]):
        charge, bloomed = charges[n, k], results[n, k]
        if count_above(bloomed.ravel(), np.float32(flooded)) == bloomed.size:
            continue  # More charge could not show.
        first, end = max(-int(tops[n]), 0), min(int(heights[n] - tops[n]), len(charge))
        for y in range(first, end):
            if not count_above(charge[y], np.float32(well)):
                continue
            for x in range(charge.shape[1]):
                if charge[y, x] <= np.float32(well):
                    continue
                for step in (-1, 1):
                    carried, at = share * (charge[y, x] - well), y + step
                    while carried > 0 and first <= at < end and abs(at - y) <= reach:
                        if 0 <= at - margin < len(bloomed):
                            bloomed[at - margin, x] = max(bloomed[at - margin, x], charge[at, x] + carried)
                        excess = charge[at, x] - well
                        carried += share * excess if excess > 0 else excess
                        at += step


@helper
def count_above(charges: Singles, level: np.float32) -> int:
    """How many of a row of charges top a level."""
    count = np.int32(0)
    for i in range(len(charges)):
        count = np.int32(count + (charges[i] > level))
    return int(count)
