"""How the noise of a pixel grows with a star's light."""

import math
import statistics
from dataclasses import dataclass
from functools import partial

import numpy as np

from ccns_imaging.centroid.drawing import BACKGROUND
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.learning.sample import Sample
from ccns_imaging.photos.learning.solvers import golden_section

_LOG_GAIN_RANGE, _LOG_GAIN_PRIOR, _LOG_GAIN_STEP = math.log(50), 1.0, 0.02
_ROUGHNESSES, _ROUGHNESS_COST = (0.0, 0.004, 0.008, 0.015, 0.03, 0.05, 0.08, 0.13, 0.2, 0.3), 5.0
_FLUX_GROUPS = 6
_LOG_MEDIAN_VARIANCE = 3.3  # Of chi-square, times its degrees of freedom and the number of stars.
_LOG_TOLERANCE = 0.03  # Of a group's median chi-square: the sky's variance is known no better.
_CORE_MARGIN = 1.2  # Times the pixels above a tenth of the peak. Darker ones say nothing of the gain.
_SMALLEST_CORE = 9  # Pixels. A star's own flux and position use up three.


@dataclass(frozen=True)
class SourceNoise:
    """The variance that a source's light m adds to a pixel: m / gain + (roughness · m)².

    Attributes
    ----------
    gain : true electrons for each of the frame's.
    roughness : the part of a pixel's light by which the PSF model is typically wrong.
    """

    gain: float = 1.0
    roughness: float = 0.0


def learn_noise(sample: Sample, psf: PsfModel, gain_is_known: bool) -> SourceNoise:
    """The gain and roughness under which the median chi-square of the stars' cores is right at every flux."""
    planes = sample.planes(sample.state, psf)
    brightness = np.where(sample.weights > 0, planes[:, 0], -np.inf)
    lit = (brightness > 0.1 * brightness.max(axis=1, keepdims=True)).sum(axis=1)
    count = max(math.ceil(_CORE_MARGIN * np.median(lit)) + 1, _SMALLEST_CORE)
    core = np.argsort(-brightness, axis=1)[:, :count]
    planes = np.take_along_axis(planes, core[:, None], axis=2)
    values, sky = (np.take_along_axis(each, core, axis=1) for each in (sample.values, sample.sky_variance))
    light = np.maximum(planes[:, 0], 0)
    residuals = values - planes[:, 0] - sample.state[:, BACKGROUND, None]
    columns = np.concatenate([planes, residuals[:, None]], axis=1)
    freedom = np.maximum(np.isfinite(sky).sum(axis=1) - 3, 1)
    expected = freedom * (1 - 2 / (9 * freedom)) ** 3  # The median of chi-square.
    groups = np.array_split(np.arange(len(sample)), np.clip(len(sample) // 4, 1, _FLUX_GROUPS))
    variances = [_LOG_MEDIAN_VARIANCE / freedom[group].sum() + _LOG_TOLERANCE**2 for group in groups]

    def cost(log_gain: float, roughness: float) -> float:
        weights = 1 / (sky + light / math.exp(log_gain) + (roughness * light) ** 2)
        normal = (columns * weights[:, None]) @ columns.swapaxes(1, 2)
        # Chi-square once each star's flux and position are refitted under these weights.
        chi2 = np.linalg.det(normal) / np.maximum(np.linalg.det(normal[:, :3, :3]), 1e-300)
        excess = np.log(np.clip(chi2 / expected, 1e-9, 1e9))
        misfit = sum(
            statistics.median(excess[group].tolist()) ** 2 / each
            for group, each in zip(groups, variances, strict=True)
        )
        # Where the stars cannot decide, the frame's own gain and a smooth PSF are preferred.
        return float(misfit) + (log_gain / _LOG_GAIN_PRIOR) ** 2 + _ROUGHNESS_COST * (roughness > 0)

    best, least = SourceNoise(), math.inf
    for roughness in _ROUGHNESSES:
        if least <= _ROUGHNESS_COST + len(groups):
            break  # The fit is as good as chance allows.
        log_gain = 0.0
        if not gain_is_known:
            of_gain = partial(cost, roughness=roughness)
            log_gain = golden_section(of_gain, -_LOG_GAIN_RANGE, _LOG_GAIN_RANGE, _LOG_GAIN_STEP)
        if (trial := cost(log_gain, roughness)) < least:
            best, least = SourceNoise(math.exp(log_gain), roughness), trial
    return best
