"""The PSF and the noise of bright sources, learnt from an image's own stars."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, least_squares

from ccns_imaging.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.frame import Frame
from ccns_imaging.detect.learning.detail import with_detail
from ccns_imaging.detect.learning.sample import FEWEST_STARS, MAD_TO_SIGMA, Sample, SourceNoise, choose_sample

_UNKNOWN_SIGMA = 1.0
_GAIN_RANGE, _GAIN_PULL = math.log(50), 0.4
_MAX_ROUGHNESS = 0.3
_MAX_FITTED_PIXELS = 30_000
_NUDGE = 0.01  # Wide, since the stars' own fits stop a little short of their minima.


@dataclass(frozen=True)
class Learnt:
    """What the stars tell, and how many of them there were."""

    psf: PsfModel
    noise: SourceNoise
    stars: int


def learn_from_stars(frame: Frame, psf_sigma: float | None, gain_is_known: bool) -> Learnt:
    """Estimate what is not given. With no star, sigma stays at a pixel and the gain at the frame's."""
    psf, sample = PsfModel(psf_sigma or _UNKNOWN_SIGMA), None
    for _ in range(4):
        found, guess = choose_sample(frame, psf), psf.sigma
        if found is None:
            break
        sample, psf = found, PsfModel(psf_sigma or float(np.median(found.state[:, k.WIDTH])))
        if abs(math.log(psf.sigma / guess)) < 0.15:
            break
    noise = SourceNoise()
    if sample is None:
        return Learnt(psf, noise, 0)
    if psf_sigma is None:
        brightest = sample[: max(2 * FEWEST_STARS, _MAX_FITTED_PIXELS // sample.data[0].size)]
        psf = _learn_gaussians(brightest, psf.sigma, noise)
        psf = with_detail(brightest, psf, noise)
        psf = replace(psf, spread=_width_spread(brightest, psf, noise))
    if len(sample) >= FEWEST_STARS:
        sample = replace(sample, state=sample.fit(psf, noise)[0])
        noise = _learn_noise(sample, psf, gain_is_known)
    return Learnt(psf, noise, len(sample))


def _mixture(parameters: Floats) -> PsfModel:
    """From log(sigma) alone; or with two steps in width, the wings' share and the outer one's part."""
    if len(parameters) == 1:
        return PsfModel(math.exp(parameters[0]))
    log_sigma, step, next_step, wings, outer = map(float, parameters)
    shares = (1 - wings, wings * (1 - outer), wings * outer)
    return PsfModel(math.exp(log_sigma), (1.0, step, step * next_step), shares)


def _learn_gaussians(sample: Sample, sigma: float, noise: SourceNoise) -> PsfModel:
    """One Gaussian, or three if they fit clearly better. Each trial PSF refits every star."""
    errors = sample.errors(noise)

    def residuals(parameters: Floats) -> Floats:
        psf = _mixture(parameters)
        return ((sample.data - sample.model(sample.fit(psf, noise)[0], psf)) / errors).ravel()

    def jacobian(at: Floats) -> Floats:
        here = residuals(at)
        return np.column_stack([(residuals(at + step) - here) / _NUDGE for step in _NUDGE * np.eye(len(at))])

    def best(start: list[float], low: list[float], high: list[float]) -> tuple[Floats, float]:
        options = {"loss": "cauchy", "f_scale": 3.0, "ftol": 1e-3, "max_nfev": 20}
        found = least_squares(residuals, start, jacobian, (low, high), **options)
        return found.x, found.cost

    plain, plain_cost = best([math.log(sigma)], [math.log(sigma) - 0.4], [math.log(sigma) + 0.4])
    core = float(plain[0])
    winged, winged_cost = best(
        [core - 0.2, 1.7, 1.9, 0.4, 0.3], [core - 0.8, 1.3, 1.3, 0, 0], [core + 0.1, 3, 3, 0.85, 0.8]
    )
    return _mixture(winged if winged_cost < 0.98 * plain_cost - 10 else plain)


def _width_spread(sample: Sample, psf: PsfModel, noise: SourceNoise) -> float:
    """The scatter of log(width) from star to star that noise does not explain."""
    if len(sample) < FEWEST_STARS:
        return 0.0
    state, report = sample.fit(replace(psf, spread=1.0), noise)
    widths = np.log(state[:, k.WIDTH])
    scatter = MAD_TO_SIGMA * np.median(np.abs(widths - np.median(widths)))
    excess = scatter**2 - 1.5 * np.median(report[:, k.VAR_X]) / psf.gaussian_sigma**2
    return min(math.sqrt(excess), 0.3) if excess > 0.02**2 else 0.0


def _learn_noise(sample: Sample, psf: PsfModel, gain_is_known: bool) -> SourceNoise:
    """Make the chi-square of the stars' cores right: the brightest by roughness, the others by gain."""
    cores = sample.cores(max(1, round(1.6 * psf.gaussian_sigma)))
    brightest, fainter = cores[: max(FEWEST_STARS, len(cores) // 4)], cores[len(cores) // 4 :]

    def excess(stars: Sample, noise: SourceNoise) -> float:
        report = stars.fit(psf, noise, fit_background=False)[1]
        freedom = np.maximum(report[:, k.FREEDOM], 1)
        over_median = report[:, k.CHI2] / (freedom * (1 - 2 / (9 * freedom)) ** 3)
        return float(np.median(np.nan_to_num(over_median, nan=1.0))) - 1

    def gain_at(roughness: float) -> float:
        if gain_is_known:
            return 1.0

        def pulled(log_gain: float) -> float:
            """A weak pull towards the frame's own gain decides when the stars cannot."""
            pull = (_GAIN_PULL / math.sqrt(len(fainter)) + 2 * roughness) * log_gain
            return excess(fainter, SourceNoise(math.exp(log_gain), roughness)) + pull

        return math.exp(_root(pulled, -_GAIN_RANGE, _GAIN_RANGE, 0.01))

    def shortfall(roughness: float) -> float:
        return -excess(brightest, SourceNoise(gain_at(roughness), roughness))

    is_smooth = shortfall(0.0) > -2 / math.sqrt(len(brightest))
    roughness = 0.0 if is_smooth else _root(shortfall, 0.0, _MAX_ROUGHNESS, 1e-3)
    return SourceNoise(gain_at(roughness), roughness)


def _root(rising: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where a rising function crosses zero, or else the nearer end of the range."""
    if rising(low) > 0:
        return low
    return high if rising(high) < 0 else float(brentq(rising, low, high, xtol=tolerance))
