"""What a pixel's counts can tell about its mean charge."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, ndtr

from ccns_core.arrays import Floats
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.rig import Readout

_NODES = np.arange(-30, 31)  # numbers of electrons about the mean, at most a sixth of a sigma apart
_EDGES = np.arange(-48, 49)  # between counts, about a tenth of a sigma apart: merging them loses under 0.4%
_FAINT_E = np.geomspace(1e-3, 16, 60)
_STEPS_PER_SIGMA = 2  # of the table, above those
_MOST_STEPS = 1000


def charge_information(charge_e: np.ndarray, readout: Readout, detector: Detector) -> Floats:
    """The Fisher information, in electrons⁻², of pixels with these mean charges.

    It is Σ (dp/dq)² / p over the probabilities p of the counts, with Poisson and read noise, non-linearity,
    quantisation and clipping. With fine steps it nears 1 / (q + read noise²); in saturation it is 0.
    """
    return np.exp(np.interp(charge_e, *_log_table(readout, detector), right=-np.inf))


@lru_cache(maxsize=4)
def _log_table(readout: Readout, detector: Detector) -> tuple[Floats, Floats]:
    # The shot noise is even in the square root of the charge, with a sigma of a half.
    least, most = math.sqrt(_FAINT_E[-1]), math.sqrt(detector.flooded_e)
    steps = min(math.ceil(2 * _STEPS_PER_SIGMA * (most - least)), _MOST_STEPS)
    charges = np.append(_FAINT_E[:-1], np.linspace(least, most, steps) ** 2)
    return charges, np.log([max(_information(charge, readout, detector), 1e-30) for charge in charges])


def _information(mean_e: float, readout: Readout, detector: Detector) -> float:
    def level(electrons: np.ndarray | float) -> Floats:
        return readout.bias_adu + detector.signal_e(electrons) / readout.gain_e_per_adu

    electrons = round(mean_e) + math.ceil(math.sqrt(mean_e) / 6) * _NODES
    electrons = electrons[electrons >= 0]
    chances = np.exp(electrons * math.log(mean_e) - mean_e - gammaln(electrons + 1))
    chances /= chances.sum()
    derivatives = chances * (electrons - chances @ electrons) / mean_e

    read_adu = max(readout.read_noise_e / readout.gain_e_per_adu, 1e-6)
    sigma_adu = math.hypot(math.sqrt(mean_e) / readout.gain_e_per_adu, read_adu)
    edges = np.rint(level(mean_e)) + math.ceil(sigma_adu / 10) * _EDGES + 0.5
    edges = np.concatenate([[-np.inf], edges[(edges > 0) & (edges < 2**detector.bits - 1)], [np.inf]])
    counts = np.diff(ndtr((edges - level(electrons)[:, None]) / read_adu), axis=1)
    return float(np.sum((derivatives @ counts) ** 2 / np.maximum(chances @ counts, 1e-15)))
