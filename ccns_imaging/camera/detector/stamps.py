"""Reading out stamps that belong to no frame."""

import numpy as np

from ccns_core.arrays import Floats, Pixels
from ccns_imaging.camera.detector.counters import root_key
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.detector.readout import column_offsets, read_out, signal_chain
from ccns_imaging.camera.rig import Readout


def read_stamps(charge_e: Floats, readout: Readout, detector: Detector, seed: int) -> Pixels:
    """The counts of stamps (n, h, w) of mean charge, as a frame's pixels would give them."""
    charge = np.ascontiguousarray(charge_e[None], np.float32)
    counts = np.empty(charge.shape, np.uint16)
    offsets = column_offsets(readout, detector, (1, charge.shape[-1]), root_key(seed, "columns"))
    places = np.zeros(1, np.int64), np.zeros((1, 2), np.int64), np.arange(len(charge_e))
    read_out(charge, *places, signal_chain(readout, detector), offsets, root_key(seed, "noise"), counts)
    return counts[0]
