"""A detector's parameters from bias, dark and flat frames. What the frames cannot give is named, with why."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np
from scipy import ndimage

from calibration.detector.stack import FrameStack, clipped_moments
from calibration.detector.transfer import BLOCK, TransferCurve, fit_transfer, pair_points
from ccns_imaging import centroid
from ccns_imaging.errors import ImagingError

_PAIR_TOLERANCE = 0.02  # flats whose levels differ by less count as a pair at one level
_WORST_GAIN_ERROR = 0.1  # a gain with a larger relative error is reported as not determined
_DEAD_RESPONSE = 0.5  # relative to the pixels around
_MIN_FLAT_SNR = 10.0  # a flat's level over the read noise
_SMOOTHING_PX = 15  # separates the pixels' own response from that of the optics
_MIN_SIDE_PX = 2 * BLOCK


class BadPixel(IntFlag):
    """Why a pixel is listed in the map of bad pixels."""

    HOT = 1
    DEAD = 2


_FOUND_IN = {"dark": BadPixel.HOT, "flat": BadPixel.DEAD}


@dataclass(frozen=True, eq=False)
class Exposure:
    """One frame for `calibrate_detector`.

    Attributes
    ----------
    name : what messages call it.
    counts : (height, width) raw, in ADU.
    exposure_s : needed for a dark frame.
    saturation_adu : the level at which it clips.
    """

    name: str
    counts: np.ndarray
    exposure_s: float | None = None
    saturation_adu: float = math.inf


@dataclass(frozen=True)
class Estimate:
    """A measured parameter.

    Attributes
    ----------
    value, sigma : it and its standard error, which is None where the frames do not determine that.
    """

    value: float
    sigma: float | None = None


@dataclass(eq=False)
class DetectorCalibration:
    """A detector's measured parameters and per-pixel maps.

    Attributes
    ----------
    shape : (height, width) of the frames.
    values : of bias_adu, read_noise_adu, gain_e_per_adu, read_noise_e, dark_adu_per_s, dark_e_per_s and prnu.
    maps : of bias (ADU), dark (ADU/s), flat (mean 1) and bad (1 hot, 2 dead), each (height, width).
    map_noise : the standard error of a typical pixel in each map.
    undetermined : the reason for each value or map that is missing.
    transfer : the photon-transfer curve, if there were pairs of flats.
    """

    shape: tuple[int, ...] = ()
    values: dict[str, Estimate] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    map_noise: dict[str, float] = field(default_factory=dict)
    undetermined: dict[str, str] = field(default_factory=dict)
    transfer: TransferCurve | None = None

    @property
    def bad_pixels(self) -> dict[str, int]:
        """The number of hot pixels if there is a dark map, and of dead ones if there is a flat."""
        flags = [flag for name, flag in _FOUND_IN.items() if name in self.maps]
        return {str(flag.name).lower(): int(np.count_nonzero(self.maps["bad"] & flag)) for flag in flags}

    @property
    def noisy_maps(self) -> list[str]:
        """The maps in which the frames' noise outweighs the detector's pattern."""
        return [name for name, noise in self.map_noise.items() if np.nanvar(self.maps[name]) < 2 * noise**2]


def calibrate_detector(
    biases: Iterable[Exposure] = (), darks: Iterable[Exposure] = (), flats: Iterable[Exposure] = ()
) -> DetectorCalibration:
    """Reduce each kind of frame in one pass, in flat memory. Flats at the same level must come side by side.

    The gain is the inverse slope of temporal variance against mean (photon transfer), and the read noise in
    electrons is gain x sqrt(variance of the bias frames - 1/12).

    Parameters
    ----------
    biases, darks, flats : the frames of each kind, all of one size. Any kind may be missing.

    Returns
    -------
    DetectorCalibration : what the frames determine, and the reason for whatever they do not.

    Raises
    ------
    ImagingError : if the frames differ in size, or determine nothing.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> def frames(*electrons):  # 2 e- per ADU, 5 e- of read noise and a bias of 100 ADU
    ...     return [Exposure("", 100 + rng.normal(rng.poisson(e, (200, 200)), 5) / 2) for e in electrons]
    >>> result = calibrate_detector(biases=frames(0, 0), flats=frames(2000, 2000, 9000, 9000))
    >>> round(result.values["gain_e_per_adu"].value, 1), result.undetermined
    (2.0, {'dark': 'no dark frames'})
    """
    reduction = _DetectorReduction()
    reduction.reduce_biases(biases)
    reduction.reduce_darks(darks)
    reduction.reduce_flats(flats)
    reduction.find_gain()
    if not reduction.result.values:
        reasons = "; ".join(f"{name}: {why}" for name, why in reduction.result.undetermined.items())
        raise ImagingError(f"frames: they determine nothing. {reasons}")
    return reduction.result


class _DetectorReduction:
    def __init__(self) -> None:
        self.result = DetectorCalibration()
        self._first_name = ""
        self._points = [np.zeros((0, 3))]
        self._flat_pairs = 0

    def _checked(self, frames: Iterable[Exposure]) -> Iterator[Exposure]:
        for frame in frames:
            counts = np.asarray(frame.counts, np.float32)
            if counts.ndim != 2 or min(counts.shape) < _MIN_SIDE_PX:
                raise ImagingError(f"{frame.name}: needs at least {_MIN_SIDE_PX} px on each of two sides")
            if np.isfinite(counts).mean() < 0.5:
                raise ImagingError(f"{frame.name}: most of its pixels are not numbers")
            if not self.result.shape:
                self.result.shape, self._first_name = counts.shape, frame.name
            if counts.shape != self.result.shape:
                size, first_size = (f"{shape[1]}x{shape[0]}" for shape in (counts.shape, self.result.shape))
                raise ImagingError(
                    f"{frame.name}: is {size} px, but {self._first_name} is {first_size}. Bias, noise and "
                    "gain change with binning and readout mode, so calibrate each mode from its own frames"
                )
            counts = np.where(np.isfinite(counts), counts, np.nan)
            yield Exposure(frame.name, counts, frame.exposure_s, frame.saturation_adu)

    def _paired(self, frames: Iterator[Exposure], *, lit: bool) -> Iterator[Exposure]:
        """Pass the frames on, taking photon-transfer points from each two neighbours at the same level."""
        waiting, waiting_level = None, math.nan
        for frame in frames:
            level = float(np.nanmean(frame.counts))
            if waiting and (not lit or abs(level - waiting_level) <= _PAIR_TOLERANCE * abs(level)):
                points = pair_points(waiting.counts, frame.counts, frame.saturation_adu, lit=lit)
                self._points.append(points)
                self._flat_pairs += lit and len(points) > 0
                waiting = None
            else:
                waiting, waiting_level = frame, level
            yield frame

    def reduce_biases(self, frames: Iterable[Exposure]) -> None:
        result, stack = self.result, FrameStack()
        for frame in self._paired(self._checked(frames), lit=False):
            if np.nanmin(frame.counts) == 0 and np.mean(frame.counts == 0) > 0.05:
                raise ImagingError(
                    f"{frame.name}: is clipped at zero, which hides the bias and the noise; "
                    "raise the camera's offset"
                )
            stack.add(frame.counts)
        if not stack.count:
            result.undetermined["bias"] = result.undetermined["read_noise"] = "no bias frames"
            return
        self._keep_map("bias", stack.mean(), stack.noise)
        result.values["bias_adu"] = _level(stack, result.maps["bias"])
        noise = math.sqrt(stack.unit_variance)
        if noise > 0:
            samples = (stack.count - 1) * math.prod(result.shape)
            result.values["read_noise_adu"] = Estimate(noise, noise / math.sqrt(2 * samples))
        else:
            result.undetermined["read_noise"] = "needs two bias frames that differ"

    def reduce_darks(self, frames: Iterable[Exposure]) -> None:
        result, stack, exposures = self.result, FrameStack(), []
        for frame in self._checked(frames):
            if frame.exposure_s is None or not 0 < frame.exposure_s < math.inf:
                raise ImagingError(f"{frame.name}: EXPTIME: a dark frame needs a positive exposure time")
            if "bias" in result.maps:
                stack.add((frame.counts - result.maps["bias"]) / frame.exposure_s, frame.exposure_s**2)
            exposures.append(frame.exposure_s)
        if not stack.count:
            result.undetermined["dark"] = "needs bias frames to take away" if exposures else "no dark frames"
            return
        # The bias map's own error is common to all the dark frames, so it does not average down.
        per_second = stack.count / sum(exposures)
        dark = stack.mean()
        bias_noise = result.map_noise.get("bias", math.nan) * per_second
        self._keep_map("dark", dark, math.hypot(stack.noise, bias_noise))
        level, bias_sigma = _level(stack, dark), result.values["bias_adu"].sigma
        known = level.sigma is not None and bias_sigma is not None
        sigma = math.hypot(level.sigma or 0, (bias_sigma or 0) * per_second) if known else None
        result.values["dark_adu_per_s"] = Estimate(level.value, sigma)
        is_hot = centroid.hot_pixels(dark - level.value, clipped_moments(dark)[1], among_stars=False)
        self._mark(is_hot, BadPixel.HOT)

    def reduce_flats(self, frames: Iterable[Exposure]) -> None:
        result, stack, given = self.result, FrameStack(), 0
        floor = _MIN_FLAT_SNR * result.values.get("read_noise_adu", Estimate(0.0)).value
        for frame in self._paired(self._checked(frames), lit=True):
            given += 1
            if "bias" not in result.maps or np.mean(frame.counts >= frame.saturation_adu) > 0.01:
                continue
            dark = result.maps.get("dark", 0.0) * (frame.exposure_s or 0.0)
            light = frame.counts - result.maps["bias"] - dark
            level = clipped_moments(light)[0]
            if level > floor:
                stack.add(light / level, level)
        if not given:
            result.undetermined["flat"] = "no flat frames"
        elif "bias" not in result.maps:
            result.undetermined["flat"] = "needs bias frames to take away"
        elif not stack.count:
            result.undetermined["flat"] = "every flat frame is saturated or too faint"
        else:
            self._keep_flat(stack)

    def _keep_flat(self, stack: FrameStack) -> None:
        flat = np.nan_to_num(stack.mean())
        smooth = ndimage.uniform_filter(ndimage.median_filter(flat, 3), _SMOOTHING_PX)
        low, high = np.percentile(smooth, [2, 98])
        if low < high / 4:
            self.result.undetermined["flat"] = "the light is far from uniform: it varies more than fourfold"
            return
        self._keep_map("flat", flat, stack.noise)
        relative = flat / np.maximum(smooth, low / 10)
        self._mark(relative < _DEAD_RESPONSE, BadPixel.DEAD)
        if stack.count > 1:
            # Each pixel is part of the local mean that it is divided by.
            variance = clipped_moments(relative)[1] ** 2 / (1 - 1 / _SMOOTHING_PX**2)
            prnu = math.sqrt(max(variance - stack.noise**2, 0.0))
            spread = variance * math.sqrt(2 / flat.size)
            self.result.values["prnu"] = Estimate(prnu, math.sqrt(prnu**2 + spread) - prnu)

    def find_gain(self) -> None:
        result, values = self.result, self.result.values
        if not self._flat_pairs:
            result.undetermined["gain"] = "needs two different, unsaturated flat frames at the same level"
            return
        curve = result.transfer = fit_transfer(np.vstack(self._points))
        if not curve.slope_sigma < _WORST_GAIN_ERROR * curve.slope:
            result.undetermined["gain"] = "the frames span too few levels: add bias frames or other exposures"
            return
        gain, relative = 1 / curve.slope, curve.slope_sigma / curve.slope
        values["gain_e_per_adu"] = Estimate(gain, gain * relative)
        if noise := values.get("read_noise_adu"):
            analogue = math.sqrt(max(noise.value**2 - 1 / 12, 0.0))
            sigma_adu = math.hypot(analogue * relative, noise.sigma or 0)
            values["read_noise_e"] = Estimate(gain * analogue, gain * sigma_adu)
        if dark := values.get("dark_adu_per_s"):
            sigma = None if dark.sigma is None else gain * math.hypot(dark.value * relative, dark.sigma)
            values["dark_e_per_s"] = Estimate(gain * dark.value, sigma)

    def _keep_map(self, name: str, values: np.ndarray, noise: float) -> None:
        self.result.maps[name] = values.astype(np.float32)
        if math.isfinite(noise):
            self.result.map_noise[name] = noise

    def _mark(self, pixels: np.ndarray, flag: BadPixel) -> None:
        self.result.maps.setdefault("bad", np.zeros(pixels.shape, np.uint8))[pixels] |= np.uint8(flag)


def _level(stack: FrameStack, mean: np.ndarray) -> Estimate:
    """The mean of a map. Its error is that of the pixels' noise or, if larger, the drift between frames."""
    level = clipped_moments(mean)[0]
    if stack.count < 2:
        return Estimate(level)
    drift = float(np.std(stack.levels, ddof=1)) / math.sqrt(stack.count)
    return Estimate(level, max(stack.noise / math.sqrt(mean.size), drift))
