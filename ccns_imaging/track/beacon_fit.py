"""One Poisson-weighted fit of a moving, blinking spot to every frame of a block.

    electrons(pixel, t) = level × lit(t; phase) × PSF(pixel - path(t); width) + starlight(pixel, t)

Starlight is a polynomial in time, allowed only in pixels where the beacon's dark frames show some. It
is eliminated pixel by pixel, so its uncertainty reaches the covariance.
"""

import math
from dataclasses import dataclass

import numpy as np

from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.jit import fast_kernel
from ccns_imaging.optics.gaussian import pixel_fractions_and_slopes
from ccns_imaging.signal.demodulate import MAX_TERMS, Demodulation, chip_overlaps, orthonormal, smooth_basis
from ccns_imaging.track.patch import Patch

X, Y, VX, VY, LEVEL, PHASE, WIDTH = range(7)
_PARAMETERS = 7
_PHASE_PRIOR_CHIPS = 0.1
_WIDTH_PRIOR = 0.15
_CHANCE_CHI2 = 1.3
# The share of a pixel's starlight that the polynomial is not trusted to follow.
_STARLIGHT_ERROR = 0.02
# Mean starlight, in units of the pixel noise, above which a pixel gets 4, 6 and 8 terms.
_BRIGHT_STEPS = (4.0, 12.0, 36.0)


@dataclass(frozen=True)
class Exposures:
    """When a block's frames were taken, after its epoch: `times` in seconds, the others in chips."""

    times: Floats
    phases: Floats
    length: float


@dataclass(frozen=True)
class BeaconFit:
    """The fitted beacon.

    Attributes
    ----------
    values, covariance : indexed by X, Y, VX, VY, LEVEL, PHASE and WIDTH; at the block's epoch.
    chi2 : reduced, over the samples that decide the position. The covariance is scaled by it
        when it is too large to be chance.
    blend : starlight under the spot, as a share of the beacon's own light.
    lit, lit_times : (frames,) the lit share of each exposure, and the time of that share's middle.
    starlight, terms : (rows, columns, frames) electrons, and (rows, columns) their polynomial's size.
    """

    values: Floats
    covariance: Floats
    chi2: float
    blend: float
    lit: Floats
    lit_times: Floats
    starlight: Floats
    terms: Ints


def light_curve(patch: Patch, times: Floats, path: Floats, width: float) -> tuple[Floats, float]:
    """PSF-weighted electrons along a path (3, 2), NaN in an unusable frame; and their noise gain.

    A frame's variance is that gain times the pixel variance, plus the light's own.
    """
    return _light_curve(patch.electrons, patch.usable, times, path, width)


def fit_beacon(
    patch: Patch, exposures: Exposures, chips: Demodulation, path: Floats, speed_sigma: float, width: float
) -> BeaconFit | None:
    """Refine a path (3, 2) whose velocity is known to `speed_sigma` px/s. None if it does not settle."""
    start = np.array([*path[0], *path[1], chips.level, chips.phase, width])
    prior_sigmas = np.array(
        [3.0, 3.0, speed_sigma, speed_sigma, 1e12, _PHASE_PRIOR_CHIPS, _WIDTH_PRIOR * width]
    )
    timing = (exposures.times, exposures.phases, exposures.length, chips.chips, chips.first_chip)
    fit = BeaconFit(
        *_fit(
            patch.electrons,
            patch.usable,
            patch.variance,
            timing,
            start,
            prior_sigmas**-2,
            path[2],
            smooth_basis(len(exposures.times)),
        )
    )
    return fit if math.isfinite(fit.chi2) else None


@fast_kernel
def _profiles(times: Floats, start: float, speed: float, bend: float, width: float, size: int) -> Floats:
    """(3, size, frames): each row's or column's share of the spot, and its slopes in position and width."""
    profiles, scratch = np.zeros((3, size, len(times))), np.empty((3, size))
    reach = 3.5 * width + 0.5
    for t in range(len(times)):
        centre = start + times[t] * (speed + bend * times[t] / 2)
        first, end = max(math.ceil(centre - reach), 0), min(math.floor(centre + reach) + 1, size)
        if end > first:
            count = end - first
            pixel_fractions_and_slopes(
                scratch[0, :count], scratch[1, :count], scratch[2, :count], centre - first, width
            )
            for k in range(3):
                for i in range(count):
                    profiles[k, first + i, t] = scratch[k, i]
    return profiles


@fast_kernel
def _light_curve(
    electrons: Floats, usable: Floats, times: Floats, path: Floats, width: float
) -> tuple[Floats, float]:
    rows, columns, frames = electrons.shape
    across = _profiles(times, path[0, 0], path[1, 0], path[2, 0], width, columns)
    down = _profiles(times, path[0, 1], path[1, 1], path[2, 1], width, rows)
    flux, weight, usual = np.zeros(frames), np.zeros(frames), 1e-12
    for y in range(rows):
        for x in range(columns):
            for t in range(frames):
                share = across[0, x, t] * down[0, y, t] * usable[y, x, t]
                flux[t] += share * electrons[y, x, t]
                weight[t] += share * share
    for t in range(frames):
        usual += weight[t] / frames
    for t in range(frames):
        flux[t] = flux[t] / weight[t] if weight[t] > 1e-3 * usual else np.nan
    return flux, 1.0 / usual


@fast_kernel
def _lit_shares(timing: tuple, phase: float) -> tuple[Floats, Floats, Floats]:
    """The lit share of each exposure, its slope in the chip phase, and the time of its middle.

    A partly lit frame shows the spot where it was at that time. Mid-exposure would cost metres of orbit.
    """
    times, phases, exposure, chips, first_chip = timing
    exposure_s = exposure * (times[1] - times[0]) / (phases[1] - phases[0])
    chip, spill = chip_overlaps(phases, phase, exposure)
    lit, slope, lit_times = np.empty(len(chip)), np.empty(len(chip)), np.empty(len(chip))
    for t in range(len(chip)):
        early = chips[min(max(chip[t] - first_chip, 0), len(chips) - 1)]
        late = chips[min(max(chip[t] - first_chip + 1, 0), len(chips) - 1)]
        lit[t] = early + spill[t] * (late - early)
        slope[t] = (late - early) / exposure if spill[t] > 0 else 0.0
        moment = (late - early) * spill[t] * (1 - spill[t]) / 2
        lit_times[t] = times[t] + (exposure_s * moment / lit[t] if lit[t] > 0 else 0.0)
    return lit, slope, lit_times


@fast_kernel
def _starlit_terms(electrons: Floats, variance: float, lit: Floats, basis: Floats) -> tuple[Ints, Floats]:
    """How many polynomial terms each pixel needs, judged from the dark frames; and a first starlight."""
    rows, columns, frames = electrons.shape
    dark, darks = np.zeros(frames), 1e-9
    for t in range(frames):
        if lit[t] == 0:
            dark[t], darks = 1.0, darks + 1
    unit = orthonormal(basis[:3], dark)
    terms, starlight = np.zeros((rows, columns), np.int64), np.zeros((rows, columns, frames))
    for y in range(rows):
        for x in range(columns):
            mean, slope, curve = 0.0, 0.0, 0.0
            for t in range(frames):
                mean += unit[0, t] * electrons[y, x, t]
                slope += unit[1, t] * electrons[y, x, t]
                curve += unit[2, t] * electrons[y, x, t]
            power = (mean * mean + slope * slope + curve * curve) / variance
            if power > 20.0 or mean * mean > 13.0 * variance:
                # A star's faint skirt hides in the noise of the pixels beside it.
                for j in range(max(y - 1, 0), min(y + 2, rows)):
                    for i in range(max(x - 1, 0), min(x + 2, columns)):
                        if j == y or i == x or power > 100.0:
                            terms[j, i] = max(terms[j, i], 2)
                level = math.sqrt(power / darks)
                faint, middling, bright = _BRIGHT_STEPS
                terms[y, x] = (
                    3 if level < faint else 4 if level < middling else 6 if level < bright else MAX_TERMS
                )
                starlight[y, x] = mean / math.sqrt(darks)
    return terms, starlight


@fast_kernel
def _eliminate(gram: Floats, first: int, end: int) -> None:
    """Gauss-Jordan on the pivots first to end - 1 of the leading `end` rows and every column."""
    for k in range(first, end):
        scale = 1.0 / gram[k, k]
        for j in range(gram.shape[1]):
            gram[k, j] *= scale
        for i in range(end):
            if i != k:
                factor = gram[i, k]
                for j in range(gram.shape[1]):
                    gram[i, j] -= factor * gram[k, j]


@fast_kernel
def _accumulate(
    electrons: Floats,
    usable: Floats,
    variance: float,
    timing: tuple,
    values: Floats,
    bend: Floats,
    basis: Floats,
    terms: Ints,
    starlight: Floats,
) -> tuple[Floats, float, float]:
    """The normal equations with starlight eliminated, residual last; χ²; the blend. Updates `starlight`."""
    rows, columns, frames = electrons.shape
    level, fixed = values[LEVEL], _PARAMETERS + 1
    lit, slope, times = _lit_shares(timing, values[PHASE])
    across = _profiles(times, values[X], values[VX], bend[0], values[WIDTH], columns)
    down = _profiles(times, values[Y], values[VY], bend[1], values[WIDTH], rows)
    design, weight, weighted = np.empty((fixed + MAX_TERMS, frames)), np.empty(frames), np.empty(frames)
    for k in range(MAX_TERMS):
        for t in range(frames):
            design[fixed + k, t] = basis[k, t]
    gram, normal = np.zeros((len(design), len(design))), np.zeros((fixed, fixed))
    misfit, information, under, own = 0.0, 1e-30, 0.0, 1e-30
    for y in range(rows):
        for x in range(columns):
            touched = 0.0
            for t in range(frames):
                touched += across[0, x, t] * down[0, y, t]
            if touched < 2e-4 * frames:
                continue
            for t in range(frames):
                share, bright = across[0, x, t] * down[0, y, t], level * lit[t]
                design[X, t] = bright * across[1, x, t] * down[0, y, t]
                design[Y, t] = bright * across[0, x, t] * down[1, y, t]
                design[VX, t], design[VY, t] = design[X, t] * times[t], design[Y, t] * times[t]
                design[LEVEL, t], design[PHASE, t] = lit[t] * share, level * slope[t] * share
                design[WIDTH, t] = bright * (
                    across[2, x, t] * down[0, y, t] + across[0, x, t] * down[2, y, t]
                )
                design[_PARAMETERS, t] = electrons[y, x, t] - bright * share
                star = max(starlight[y, x, t], 0.0)
                weight[t] = usable[y, x, t] / (
                    variance + bright * share + star + (_STARLIGHT_ERROR * star) ** 2
                )
            size = fixed + terms[y, x]
            for i in range(size):
                for t in range(frames):
                    weighted[t] = weight[t] * design[i, t]
                for j in range(i + 1):
                    total = 0.0
                    for t in range(frames):
                        total += weighted[t] * design[j, t]
                    gram[i, j], gram[j, i] = total, total
            if size > fixed:
                for k in range(fixed, size):
                    gram[k, k] += 1e-12
                _eliminate(gram, fixed, size)
                starlight[y, x] = 0.0
                for k in range(fixed, size):
                    for t in range(frames):
                        starlight[y, x, t] += gram[k, _PARAMETERS] * design[k, t]
            for i in range(fixed):
                for j in range(fixed):
                    normal[i, j] += gram[i, j]
            for t in range(frames):
                say = weight[t] * (design[X, t] ** 2 + design[Y, t] ** 2)
                misfit += say * weight[t] * (design[_PARAMETERS, t] - starlight[y, x, t]) ** 2
                information += say
                under += design[LEVEL, t] * starlight[y, x, t]
                own += level * design[LEVEL, t] ** 2
    return normal, misfit / information, under / own


@fast_kernel
def _fit(
    electrons: Floats,
    usable: Floats,
    variance: float,
    timing: tuple,
    start: Floats,
    prior_weights: Floats,
    bend: Floats,
    basis: Floats,
) -> tuple[Floats, Floats, float, float, Floats, Floats, Floats, Ints]:
    values, n = start.copy(), _PARAMETERS
    lit, _, lit_times = _lit_shares(timing, start[PHASE])
    terms, starlight = _starlit_terms(electrons, variance, lit, basis)
    system, covariance = np.empty((n, 2 * n + 1)), np.empty((n, n))
    for iteration in range(20):
        normal, chi2, blend = _accumulate(
            electrons, usable, variance, timing, values, bend, basis, terms, starlight
        )
        system[:] = 0.0
        for i in range(n):
            for j in range(n + 1):
                system[i, j] = normal[i, j]
            system[i, i] += prior_weights[i]
            system[i, n] += prior_weights[i] * (start[i] - values[i])
            system[i, n + 1 + i] = 1.0
        _eliminate(system, 0, n)
        for i in range(n):
            for j in range(n):
                covariance[i, j] = system[i, n + 1 + j] * (chi2 if chi2 > _CHANCE_CHI2 else 1.0)
        # Where chip edges meet frame edges the χ² has a corner, about which full steps would swing.
        system[PHASE, n] *= 0.5 ** max(iteration - 1, 0)
        # The other steps were worked out for the old level, which saturation can leave far too low.
        brighter = max(system[LEVEL, n] / values[LEVEL], 0.0)
        for i in range(n):
            system[i, n] /= 1.0 if i == LEVEL or brighter < 0.3 else 1 + brighter
        move = math.hypot(system[X, n], system[Y, n])
        damping = min(1.0, 0.7 * values[WIDTH] / (move + 2 * abs(system[WIDTH, n]) + 1e-12))
        for i in range(n):
            values[i] += damping * system[i, n]
        if not (values[LEVEL] > 0 and 0.4 * start[WIDTH] < values[WIDTH] < 3 * start[WIDTH] and move < 20):
            break
        settled = move**2 < 0.25 * (covariance[X, X] + covariance[Y, Y]) and abs(system[PHASE, n]) < 0.02
        if iteration > 0 and settled:
            return values, covariance, chi2, blend, lit, lit_times, starlight, terms
    return values, covariance, np.inf, 0.0, lit, lit_times, starlight, terms
