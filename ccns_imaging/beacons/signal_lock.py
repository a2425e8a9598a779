"""The lock on one light's signal: its chip phase, brightness and width, and its decoder."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.beacons.beacon_fit import LEVEL, PHASE, POSITION, VELOCITY, WIDTH, BeaconFit, fit_beacon
from ccns_imaging.beacons.decoder import Decoder, Message
from ccns_imaging.beacons.demodulate import Demodulation, demodulate
from ccns_imaging.beacons.locate import locate
from ccns_imaging.beacons.patch import Patch
from ccns_imaging.beacons.spot import FrameTiming, light_curve

_LEAST_SNR = 7.0  # chips fitted to pure noise reach about 5
_LEAST_FIRST_EDGES, _LEAST_EDGES = 4, 2
_WORST_SIGMA_PX = 0.3
_FLUX_ERROR = 0.03  # of the level: what a Gaussian leaves of another PSF
# The fit converges from a prediction this good; a worse one needs a search of the window first.
_PULL_IN_PX, _PULL_IN_PX_S = 0.25, 0.5
_KNOWN_SPEED_PX_S = 0.1  # better than one block can measure
_GATE_SIGMAS, _GATE_PX = 5.0, 1.5
_LEAST_GAIN = 0.25  # of the averages of phase, level and width
_CURVE_BLOCKS = 8  # kept for the report


class SpotPrediction(NamedTuple):
    """Where a light should be: `path` (3, 2) is position, velocity and acceleration in its patch."""

    path: Floats
    sigma: float
    speed_sigma: float
    psf_sigma: float


class Expectation(NamedTuple):
    """The ID that a cued light should send, and its chip of the message at the coming epoch."""

    beacon_id: int
    message_chip: float


@dataclass
class SignalLock:
    """What is known of a light's brightness and signal."""

    expected: Expectation | None = None
    phase: float | None = None  # the chip phase expected at the coming epoch; None before the first lock
    level: float = 0.0
    width: float = 0.0
    locks: int = 0  # the number of blocks in which the light was measured
    decoder: Decoder = field(default_factory=Decoder)
    curve: list[Floats] = field(default_factory=list)  # the first blocks' rows of phase, flux and fitted flux

    def measure(
        self, patch: Patch, timing: FrameTiming, prediction: SpotPrediction
    ) -> tuple[BeaconFit, list[Message]] | None:
        """Fit the light in one block and decode its chips. None if it is not there."""
        width = self.width or prediction.psf_sigma
        path = self._starting_path(patch, timing, prediction, width)
        found = None if path is None else self._attempt(patch, timing, path, prediction.speed_sigma, width)
        if path is None or found is None:
            return None
        fit, chips, flux = found
        if math.dist(fit.values[POSITION], prediction.path[0]) > _GATE_SIGMAS * prediction.sigma + _GATE_PX:
            return None
        if self.expected and not self.locks:
            beacon_id, chip = self.expected
            self.decoder.expect(beacon_id, round(chip - fit.values[PHASE]))
        self._learn(fit)
        if len(self.curve) < _CURVE_BLOCKS:
            starlit = patch._replace(electrons=fit.starlight.electrons)
            stars, _ = light_curve(starlit, timing.times, path, width)
            fitted = fit.lighting.shares * fit.values[LEVEL] + stars
            self.curve.append(np.column_stack([timing.phases + fit.values[PHASE], flux, fitted]))
        return fit, self.decoder.feed(chips.first_chip, chips.log_odds)

    def _starting_path(
        self, patch: Patch, timing: FrameTiming, prediction: SpotPrediction, width: float
    ) -> Floats | None:
        if prediction.sigma <= _PULL_IN_PX and prediction.speed_sigma <= _PULL_IN_PX_S:
            return prediction.path
        chip_frames = max(round(1 / (timing.phases[1] - timing.phases[0])), 1)
        reach, speed = 3 * prediction.sigma, 3 * prediction.speed_sigma
        path = locate(patch, timing.times, prediction.path, reach, speed, width, chip_frames)
        rough = self._attempt(patch, timing, path, prediction.speed_sigma, width)
        if rough is None:
            return None
        fit, _, _ = rough
        path[0] = fit.values[POSITION]
        path[1] = fit.values[VELOCITY] if prediction.speed_sigma > _KNOWN_SPEED_PX_S else prediction.path[1]
        return path

    def _attempt(
        self, patch: Patch, timing: FrameTiming, path: Floats, speed_sigma: float, width: float
    ) -> tuple[BeaconFit, Demodulation, Floats] | None:
        flux, noise_gain = light_curve(patch, timing.times, path, width)
        # A PSF-weighted flux has 4/3 of the photon noise, and the light is on half the time.
        variance = noise_gain * patch.variance + self.level * 2 / 3 + (_FLUX_ERROR * self.level) ** 2
        chips = demodulate(flux, variance, timing.phases, timing.exposure, self.phase, self.level)
        least_edges = _LEAST_FIRST_EDGES if self.phase is None else _LEAST_EDGES
        if not chips.snr >= _LEAST_SNR or chips.edges < least_edges:
            return None
        fit = fit_beacon(patch, timing, chips, path, speed_sigma, width)
        if fit is None or fit.position_variance > _WORST_SIGMA_PX**2:
            return None
        return fit, chips, flux

    def _learn(self, fit: BeaconFit) -> None:
        self.locks += 1
        gain = max(1 / self.locks, _LEAST_GAIN)
        values = fit.values.tolist()
        phase = values[PHASE] if self.phase is None else self.phase
        self.phase = phase + gain * (values[PHASE] - phase)
        self.level += gain * (values[LEVEL] - self.level)
        self.width += gain * (values[WIDTH] - self.width)
