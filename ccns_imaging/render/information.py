"""How well a frame's counts can fix the position of each source on it."""

from collections.abc import Callable

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.camera.detector.information import charge_information
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.render.labels import SourceLabels
from ccns_imaging.vector import Singles

_STEP = 0.05  # in PSF widths: a smaller one would magnify the rim at which a spot's light is cut off


def position_information(
    instrument: Instrument,
    sensor: int,
    labels: SourceLabels,
    charge: Singles,
    bloomed: Singles,
    shifted: Callable[[Floats], Singles],
) -> Floats:
    """Fisher's matrices (n, 2, 2) in px⁻²: Σ ∇m ∇mᵀ × `charge_information` over each source's footprint.

    `shifted` gives the charge m from the frame's points, with all of them moved by some pixels.
    """
    lit = np.flatnonzero(labels.mask)
    owners, mean_e = labels.mask.ravel()[lit] - 1, charge.ravel()[lit]
    weights = charge_information(mean_e, instrument.rig.readout, instrument.detector)
    weights[bloomed.ravel()[lit] > mean_e] = 0
    step = _STEP * instrument.widths[sensor]
    gradients = [
        (shifted(shift).ravel()[lit] - shifted(-shift).ravel()[lit]) / (2 * step)
        for shift in step * np.eye(2)
    ]
    sums = [[np.bincount(owners, weights * a * b, len(labels)) for a in gradients] for b in gradients]
    return np.transpose(sums)
