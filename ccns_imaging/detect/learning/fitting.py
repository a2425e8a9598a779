"""The PSF and the noise of bright sources, learnt from an image's own stars."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from ccns_imaging.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.frame import Frame
from ccns_imaging.detect.learning.detail import with_detail
from ccns_imaging.detect.learning.sample import FEWEST_STARS, MAD_TO_SIGMA, Sample, SourceNoise, choose_sample

_UNKNOWN_SIGMA = 1.0
_LOG_GAIN_RANGE, _LOG_GAIN_PRIOR = math.log(50), 1.0
_ROUGHNESSES, _ROUGHNESS_COST = (0.0, 0.004, 0.008, 0.015, 0.03, 0.05, 0.08, 0.13, 0.2, 0.3), 5.0
_FLUX_GROUPS = 6
_LOG_MEDIAN_VARIANCE = 0.55  # Of chi-square with six degrees of freedom, times the number of stars.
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
    """The gain and roughness under which the median chi-square of the stars' cores is right at every flux."""
    cores = sample.cores(max(1, round(1.6 * psf.gaussian_sigma)))
    groups = np.array_split(np.arange(len(cores)), min(_FLUX_GROUPS, len(cores) // 4))

    def cost(log_gain: float, roughness: float) -> float:
        report = cores.fit(psf, SourceNoise(math.exp(log_gain), roughness), fit_background=False)[1]
        freedom = np.maximum(report[:, k.FREEDOM], 1)
        expected = freedom * (1 - 2 / (9 * freedom)) ** 3
        excess = np.log(np.maximum(np.nan_to_num(report[:, k.CHI2] / expected, nan=1.0), 1e-9))
        misfit = sum(len(group) * np.median(excess[group]) ** 2 for group in groups) / _LOG_MEDIAN_VARIANCE
        # Where the stars cannot decide, the frame's own gain and a smooth PSF are preferred.
        return float(misfit) + (log_gain / _LOG_GAIN_PRIOR) ** 2 + _ROUGHNESS_COST * (roughness > 0)

    def best_at(roughness: float) -> tuple[float, float, float]:
        if gain_is_known:
            return cost(0.0, roughness), 0.0, roughness
        span = (-_LOG_GAIN_RANGE, _LOG_GAIN_RANGE)
        found = minimize_scalar(cost, bounds=span, args=(roughness,), options={"xatol": 0.02})
        return found.fun, found.x, roughness

    _, log_gain, roughness = min(map(best_at, _ROUGHNESSES))
    return SourceNoise(math.exp(log_gain), roughness)
