"""One blinking light, measured and decoded block after block."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ccns_imaging.arrays import Floats
from ccns_imaging.signal.decoder import Decoder, Message
from ccns_imaging.signal.demodulate import Demodulation, demodulate
from ccns_imaging.track.beacon_fit import (
    LEVEL,
    PHASE,
    VX,
    WIDTH,
    BeaconFit,
    Exposures,
    X,
    Y,
    fit_beacon,
    light_curve,
)
from ccns_imaging.track.locate import locate
from ccns_imaging.track.patch import Patch

# Chips fitted to pure noise reach an SNR of about 5.
_LEAST_SNR = 7.0
_LEAST_FIRST_EDGES = 4
_WORST_SIGMA_PX = 0.3
_CURVE_BLOCKS = 8


@dataclass(frozen=True)
class Forecast:
    """Where a light should be: `path` (3, 2) is position, velocity and acceleration in its window."""

    path: Floats
    sigma: float
    speed_sigma: float
    psf_sigma: float


@dataclass
class Light:
    """What is known of a light's brightness and signal.

    Attributes
    ----------
    phase : the chip phase expected at the coming block's epoch; None before the first lock.
    curve : for the first few blocks, rows of chip phase, measured electrons and fitted electrons.
    """

    phase: float | None = None
    level: float = 0.0
    width: float = 0.0
    locks: int = 0
    decoder: Decoder = field(default_factory=Decoder)
    curve: list[Floats] = field(default_factory=list)

    def measure(
        self, patch: Patch, exposures: Exposures, forecast: Forecast
    ) -> tuple[BeaconFit, list[Message]] | None:
        """Fit the light in one block and decode its chips. None if it is not there."""
        path, width = forecast.path, self.width or forecast.psf_sigma
        vague = forecast.sigma > 0.25 or forecast.speed_sigma > 0.5
        if vague:
            chip_frames = max(round(1 / (exposures.phases[1] - exposures.phases[0])), 1)
            reach, speed = 3 * forecast.sigma, 3 * forecast.speed_sigma
            path = locate(patch, exposures.times, path, reach, speed, width, chip_frames)
            rough = self._fit(patch, exposures, path, forecast.speed_sigma, width)
            if rough is None:
                return None
            path[0] = rough[0].values[X : Y + 1]
            path[1] = rough[0].values[VX : VX + 2] if forecast.speed_sigma > 0.1 else forecast.path[1]
        found = self._fit(patch, exposures, path, forecast.speed_sigma, width)
        if found is None:
            return None
        fit, chips, flux = found
        if math.dist(fit.values[X : Y + 1], forecast.path[0]) > 5 * forecast.sigma + 1.5:
            return None
        self._learn(fit)
        if len(self.curve) < _CURVE_BLOCKS:
            stars = light_curve(replace(patch, electrons=fit.starlight), exposures.times, path, width)[0]
            phases = exposures.phases + fit.values[PHASE]
            self.curve.append(np.column_stack([phases, flux, fit.lit * fit.values[LEVEL] + stars]))
        return fit, self.decoder.feed(chips.first_chip, chips.log_odds)

    def _fit(
        self, patch: Patch, exposures: Exposures, path: Floats, speed_sigma: float, width: float
    ) -> tuple[BeaconFit, Demodulation, Floats] | None:
        flux, noise_gain = light_curve(patch, exposures.times, path, width)
        variance = noise_gain * patch.variance + self.level * 2 / 3 + (0.03 * self.level) ** 2
        chips = demodulate(flux, variance, exposures.phases, exposures.length, self.phase, self.level)
        if not chips.snr >= _LEAST_SNR or chips.edges < (_LEAST_FIRST_EDGES if self.phase is None else 2):
            return None
        fit = fit_beacon(patch, exposures, chips, path, speed_sigma, width)
        if fit is None or fit.covariance[X, X] + fit.covariance[Y, Y] > 2 * _WORST_SIGMA_PX**2:
            return None
        return fit, chips, flux

    def _learn(self, fit: BeaconFit) -> None:
        self.locks += 1
        gain = max(1 / self.locks, 0.25)
        phase = fit.values[PHASE] if self.phase is None else self.phase
        self.phase = phase + gain * (fit.values[PHASE] - phase)
        self.level += gain * (fit.values[LEVEL] - self.level)
        self.width += gain * (fit.values[WIDTH] - self.width)
