"""The few numbers of a PSF that all stars share: its width, its wings and its trails."""

import math
from dataclasses import replace

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import TRAIL_X, TRAIL_Y, WIDTH
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.masks import robust_rms
from ccns_imaging.photos.psf.sample import Sample, StarFit
from ccns_imaging.photos.psf.trails import trail_modes

HELD, WIDTH_FREE, WINGS_FREE = 0, 1, 3
"""How many of log(sigma) and the two wings' shares are fitted."""

_WING_RATIOS = (1.0, 1.8, 3.6)  # Three such Gaussians follow a Moffat profile closely.
_LOWEST, _HIGHEST = np.array([math.log(k.MIN_WIDTH), 0, 0]), np.array([math.log(k.MAX_WIDTH), 0.6, 0.3])
_LONGEST_STEP, _DIFFERENCE_STEP = 0.3, 0.002
_MOST_STEPS = 8
_SETTLED, _WORTH_WINGS = 0.01, 0.015  # Parts of chi-square that a step removes.
_FEWEST_FOR_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 8, 0.02, 0.3
_NARROWEST, _WIDEST, _LIKE_WIDTH = 0.16, 25.0, 0.15  # Sigmas in pixels, and a difference of their logarithms.


def fit_profile(fit: StarFit, free: int) -> StarFit:
    """Gauss-Newton steps in the `free` numbers and in the trails, if there are any."""
    psf, trail_error = fit.psf, 0.0
    free = HELD if psf.is_tabulated else free
    modes = np.zeros((0, 6, 2)) if psf.trail is None else trail_modes(psf.longest_trail)
    mode_trails = (psf.field_terms(fit.sample.centres) @ modes).transpose(1, 2, 0)  # (stars, 2, modes)
    amounts = np.zeros(len(modes))  # Of the modes, each of which has a prior of 0 ± 1.
    for _ in range(_MOST_STEPS if free or len(modes) else 0):
        psf = fit.psf
        numbers = np.array([math.log(psf.sigma), *(psf.shares[1:] or (0, 0))])
        normal, right, chi2 = _linearised(fit, numbers, free, mode_trails)
        normal[free:, free:] += np.eye(len(modes))
        right[free:] -= amounts
        step = _bounded_step(normal, right, numbers[:free], np.arange(len(right)) < 0)
        if free == WINGS_FREE and not numbers[1:].any():
            plain = _bounded_step(normal, right, numbers[:free], np.isin(np.arange(len(right)), (1, 2)))
            step = step if (step - plain) @ right > _WORTH_WINGS * chi2 + 10 else plain
        covariance = np.linalg.pinv(normal)[free:, free:]
        trail_error = math.sqrt(max(np.vecdot(mode_trails @ covariance, mode_trails).sum(axis=1).mean(), 0))
        numbers[:free] += step[:free]
        amounts += step[free:]
        trail = None if psf.trail is None else psf.trail + np.tensordot(step[free:], modes, 1)
        fit = fit.refit(replace(_with_numbers(psf, numbers) if free else psf, trail=trail))
        if step @ right < _SETTLED * chi2:
            break
    return replace(fit, trail_error=trail_error)


def _with_numbers(psf: PsfModel, numbers: Floats) -> PsfModel:
    log_sigma, inner, outer = numbers.tolist()
    count = 3 if inner or outer else 1
    shares = (1 - inner - outer, inner, outer)[:count]
    return replace(psf, sigma=math.exp(log_sigma), ratios=_WING_RATIOS[:count], shares=shares)


def _linearised(
    fit: StarFit, numbers: Floats, free: int, mode_trails: Floats
) -> tuple[Floats, Floats, float]:
    """The normal matrix and right side for the free numbers and the trails' modes, and chi-square."""
    nudged = numbers + _DIFFERENCE_STEP * np.eye(3)[:free]
    others = [fit.draw(_with_numbers(fit.psf, each)) for each in nudged]
    stars, _, modes = mode_trails.shape
    if modes:
        local_psfs = fit.psf.sites(fit.sample.centres)
        steps = _DIFFERENCE_STEP * np.eye(local_psfs.shape[1])[[TRAIL_X, TRAIL_Y]]
        others += [fit.draw(fit.psf, local_psfs + step) for step in steps]
    slopes = [(other[:, 0] - fit.planes[:, 0]) / _DIFFERENCE_STEP for other in others]
    grams = fit.normal_equations(np.stack([*slopes, fit.residuals], axis=-1))[0]
    # Each star's own trail is a sum of the modes.
    chain = np.zeros((stars, len(slopes) + 1, free + modes + 1))
    chain[:, :free, :free], chain[:, -1, -1] = np.eye(free), 1
    chain[:, free:-1, free:-1] = mode_trails[:, : len(slopes) - free]
    gram = (chain.mT @ grams @ chain).sum(axis=0)
    return gram[:-1, :-1], gram[:-1, -1], float(gram[-1, -1])


def _bounded_step(normal: Floats, right: Floats, numbers: Floats, held: np.ndarray) -> Floats:
    """Least squares. An unknown that would pass a bound is held there, and the others solved for again."""
    step, low, high = np.zeros(len(right)), np.full(len(right), -np.inf), np.full(len(right), np.inf)
    low[: len(numbers)] = np.maximum(_LOWEST[: len(numbers)] - numbers, -_LONGEST_STEP)
    high[: len(numbers)] = np.minimum(_HIGHEST[: len(numbers)] - numbers, _LONGEST_STEP)
    for _ in range(len(numbers) + 1):
        step[~held] = np.linalg.lstsq(normal[~held][:, ~held], (right - normal @ (step * held))[~held])[0]
        if not (beyond := np.maximum(low - step, step - high)).max() > 0:
            break
        held, step = held | (beyond == beyond.max()), np.clip(step, low, high)
    return step


def of_common_width(sample: Sample, psf: PsfModel) -> tuple[Sample, float]:
    """The stars near the median width, so no hits, galaxies or blends; and that width."""
    fit = sample.fit(replace(psf, spread=1.0))
    widths = fit.state[:, WIDTH]
    good = (fit.report[:, k.CONVERGED] > 0) & (widths > _NARROWEST) & (widths < _WIDEST)
    sigma = float(np.median(widths[good])) if good.any() else psf.sigma
    offsets = np.abs(np.log(widths / sigma))
    good &= offsets <= max(3 * robust_rms(offsets[good]), _LIKE_WIDTH)
    return replace(sample, state=fit.state)[good], sigma


def width_spread(fit: StarFit) -> float:
    """The scatter of log(width) from star to star that noise does not explain."""
    if len(fit.sample) < _FEWEST_FOR_SPREAD or fit.psf.is_tabulated:
        return 0.0
    free = replace(fit.sample, doubt=0 * fit.doubt).fit(replace(fit.psf, spread=1.0))
    widths = np.log(free.state[:, WIDTH])
    position_variance = np.median(np.minimum(free.report[:, k.VAR_X], free.report[:, k.VAR_Y]))
    excess = robust_rms(widths - np.median(widths)) ** 2 - 1.5 * position_variance / fit.psf.gaussian_sigma**2
    return min(math.sqrt(excess), _MOST_SPREAD) if excess > _LEAST_SPREAD**2 else 0.0
