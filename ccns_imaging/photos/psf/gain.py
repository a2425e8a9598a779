"""How the noise of a pixel grows with a star's light m: by m / gain + (misfit · m)² in variance."""

import math

import numpy as np

from ccns_imaging.photos.psf.sample import StarFit

_LOG_GAINS, _LOG_GAIN_PRIOR = np.linspace(-4, 4, 81), 1.0
_MISFITS, _MISFIT_COST = (0.0, 0.004, 0.008, 0.015, 0.03, 0.05, 0.08, 0.13, 0.2, 0.3), 5.0
_FLUX_GROUPS = 6
_LOG_MEDIAN_VARIANCE = 3.3  # Of chi-square, times its degrees of freedom and the number of stars.
_LOG_TOLERANCE = 0.03  # Of a group's median chi-square: the sky's variance is known no better.
_CORE_MARGIN = 1.2  # Times the pixels above a tenth of the peak. Darker ones say nothing of the gain.
_SMALLEST_CORE = 9  # Pixels. A star's own flux and position use up three.


def fit_gain_and_misfit(fit: StarFit, gain_is_known: bool) -> tuple[float, float]:
    """Those under which the median chi-square of the stars' cores is right at every flux.

    The gain is in true electrons for each of the frame's.
    """
    lit = (fit.light > 0.1 * fit.light.max(axis=1, keepdims=True)).sum(axis=1)
    count = max(math.ceil(_CORE_MARGIN * np.median(lit)) + 1, _SMALLEST_CORE)
    core = np.argsort(-fit.light, axis=1)[:, :count]
    planes = fit.light, fit.sky_variance, fit.residuals
    light, sky, residuals = (np.take_along_axis(each, core, 1) for each in planes)
    # Trails and steps raise the first map of the noise. The stamps' own dark pixels tell by how much.
    dark = (fit.light**2 < fit.sky_variance) & (fit.sky_variance < np.inf)
    chi2 = np.vecdot(dark * fit.residuals**2, 1 / (fit.sky_variance + fit.light))
    sky *= min(np.median(chi2 / np.maximum(dark.sum(axis=1) - 1, 1)) or 1, 1)
    slopes = np.take_along_axis(fit.planes, core[:, None], 2)
    freedom = np.maximum(np.isfinite(sky).sum(axis=1) - 3, 1)
    expected = freedom * (1 - 2 / (9 * freedom)) ** 3  # The median of chi-square.
    groups = np.array_split(np.arange(len(core)), np.clip(len(core) // 4, 1, _FLUX_GROUPS))
    log_gains = np.zeros(1) if gain_is_known else _LOG_GAINS
    shot_variances = (sky + light / np.exp(log_gains)[:, None, None]).astype(np.float32)

    def best_gain(misfit: float, log_gain: float) -> tuple[float, float]:
        """Its cost and logarithm, once each star's flux and position are refitted for a guess of it."""
        more = (misfit * light) ** 2
        weighted = slopes / (sky + light / math.exp(log_gain) + more)[:, None]
        steps = np.linalg.solve(weighted @ slopes.mT + 1e-9 * np.eye(3), weighted @ residuals[..., None])
        squares = ((residuals - (steps * slopes).sum(axis=1)) ** 2).astype(np.float32)
        excess = np.log(np.vecdot(1 / (shot_variances + more.astype(np.float32)), squares) / expected + 1e-9)
        # Where the stars cannot decide, the frame's own gain and a true PSF are preferred.
        costs = (log_gains / _LOG_GAIN_PRIOR) ** 2 + _MISFIT_COST * (misfit > 0)
        for group in groups:
            middle = np.sort(excess[:, group])[:, [(len(group) - 1) // 2, len(group) // 2]].mean(axis=1)
            costs += middle**2 / (_LOG_MEDIAN_VARIANCE / freedom[group].sum() + _LOG_TOLERANCE**2)
        return float(costs.min()), float(log_gains[costs.argmin()])

    best, log_gain = (math.inf, 1.0, 0.0), best_gain(0.0, 0.0)[1]
    for misfit in _MISFITS:
        cost, log_gain = best_gain(misfit, log_gain)
        best = min(best, (cost, math.exp(log_gain), misfit))
        if best[0] <= _MISFIT_COST + len(groups):
            break  # The fit is as good as chance allows.
    return best[1:]
