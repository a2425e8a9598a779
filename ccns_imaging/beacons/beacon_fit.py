"""One Poisson-weighted fit of a moving, blinking spot to every frame of a block.

    electrons(pixel, t) = level × lit(t; phase) × PSF(pixel − path(t); width) + starlight(pixel, t)

The starlight's coefficients are eliminated pixel by pixel, so their uncertainty reaches the covariance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.beacons.demodulate import MAX_TERMS, Demodulation, smooth_basis
from ccns_imaging.beacons.derotation import UNSHIFTED
from ccns_imaging.beacons.patch import Patch
from ccns_imaging.beacons.spot import (
    ACROSS,
    BY_POSITION,
    BY_WIDTH,
    DOWN,
    SHARE,
    FrameTiming,
    Lighting,
    lighting,
    profiles,
)
from ccns_imaging.beacons.starlight import Starlight, find_starlight
from ccns_imaging.vector import (
    LANES,
    borrowed,
    counting,
    load,
    load_part,
    magnitude,
    maximum,
    splat,
    store,
    store_part,
    total,
)

X, Y, VX, VY, LEVEL, PHASE, WIDTH = range(7)
POSITION, VELOCITY = slice(X, Y + 1), slice(VX, VY + 1)
_PARAMETERS = _RESIDUAL = 7  # the residual takes the row after the parameters
_WEIGHT = _RESIDUAL + 1 + MAX_TERMS  # and the weight that after the starlight's terms

_POSITION_PRIOR_PX, _LEVEL_PRIOR_E, _PHASE_PRIOR_CHIPS, _WIDTH_PRIOR_SHARE = 3.0, 1e12, 0.1, 0.15
_CHANCE_CHI2 = 1.3
_STARLIGHT_ERROR = 0.02  # the share of a pixel's starlight that the polynomial may fail to follow
# De-rotation leaves this share of a star's peak flickering in the pixels up to this far from it.
_ALIASING, _ALIASING_PX = 0.08, 2
# What Monte Carlo shows the variance to lack: under a star, and for the aliasing of stars too faint to see.
_BLEND_INFLATION, _DEROTATION_INFLATION = 1.3, 1.1
BLENDED_SHARE = 0.2
_LEAST_MEAN_SHARE = 2e-4  # of the spot, for a pixel to be worth fitting

_MOST_ITERATIONS = 20
_LONGEST_STEP_WIDTHS = 0.7
_LARGE_BRIGHTENING = 0.3
_NARROWEST_SHARE, _WIDEST_SHARE, _RUNAWAY_PX = 0.4, 3.0, 20.0
_SETTLED_SIGMAS, _SETTLED_CHIPS = 0.5, 0.02


@dataclass(frozen=True)
class BeaconFit:
    """The fitted beacon."""

    values: Floats  # at the block's epoch, indexed by X, Y, VX, VY, LEVEL, PHASE and WIDTH
    covariance: Floats  # scaled by `chi2` when that is too large to be chance
    chi2: float  # reduced, over the samples that decide the position
    blend: float  # starlight under the spot, as a share of the beacon's own light
    lighting: Lighting
    starlight: Starlight

    @property
    def position_variance(self) -> float:
        """On each axis, in px²."""
        return (self.covariance[X, X] + self.covariance[Y, Y]) / 2


class _Problem(NamedTuple):
    patch: Patch
    timing: FrameTiming
    chips: Floats
    first_chip: int
    acceleration: Floats
    basis: Floats
    starlight: Starlight


def fit_beacon(
    patch: Patch, timing: FrameTiming, chips: Demodulation, path: Floats, speed_sigma: float, width: float
) -> BeaconFit | None:
    """Refine a path (3, 2) whose velocity is known to `speed_sigma` px/s. None if it does not settle."""
    start = np.array([*path[0], *path[1], chips.level, chips.phase, width])
    prior_sigmas = np.array(
        [_POSITION_PRIOR_PX] * 2
        + [speed_sigma] * 2
        + [_LEVEL_PRIOR_E, _PHASE_PRIOR_CHIPS, _WIDTH_PRIOR_SHARE * width]
    )
    lit = lighting(timing, chips.chips, chips.first_chip, chips.phase)
    basis = smooth_basis(len(timing.times))
    starlight = find_starlight(patch, lit.shares, basis)
    problem = _Problem(patch, timing, chips.chips, chips.first_chip, path[2], basis, starlight)
    values, covariance, chi2, blend = _gauss_newton(problem, start, prior_sigmas**-2)
    if not math.isfinite(chi2):
        return None
    if blend > BLENDED_SHARE:
        covariance *= _BLEND_INFLATION
    if patch.shifts is not UNSHIFTED:
        covariance *= _DEROTATION_INFLATION
    return BeaconFit(values, covariance, chi2, blend, lit, starlight)


@kernel(fast=True)
def _gauss_newton(
    problem: _Problem, start: Floats, prior_weights: Floats
) -> tuple[Floats, Floats, float, float]:
    """The first four fields of a `BeaconFit`. χ² is infinite if the fit runs away."""
    values, n = start.copy(), _PARAMETERS
    covariance = np.empty((n, n))
    for iteration in range(_MOST_ITERATIONS):
        normal, chi2, blend = _normal_equations(problem, values)
        # The normal matrix, the right-hand side and an identity, which becomes the inverse.
        system = np.zeros((n, 2 * LANES))
        for i in range(n):
            for j in range(n + 1):
                system[i, j] = normal[i, j]
            system[i, i] += prior_weights[i]
            system[i, n] += prior_weights[i] * (start[i] - values[i])
            system[i, n + 1 + i] = 1.0
        _eliminate(system, 0, n)
        covariance = system[:, n + 1 : 2 * n + 1] * (chi2 if chi2 > _CHANCE_CHI2 else 1.0)
        step = system[:, n].copy()

        # Where chip edges meet frame edges the χ² has a corner, about which full steps would swing.
        step[PHASE] *= 0.5 ** max(iteration - 1, 0)
        # The other steps were worked out for the old level, which saturation can leave far too low.
        brightening = step[LEVEL] / values[LEVEL]
        if brightening >= _LARGE_BRIGHTENING:
            step /= 1 + brightening
            step[LEVEL] *= 1 + brightening
        move = math.hypot(step[X], step[Y])
        values += step * min(
            1.0, _LONGEST_STEP_WIDTHS * values[WIDTH] / (move + 2 * abs(step[WIDTH]) + 1e-12)
        )

        is_spot = values[LEVEL] > 0 and _NARROWEST_SHARE < values[WIDTH] / start[WIDTH] < _WIDEST_SHARE
        if not (is_spot and move < _RUNAWAY_PX):
            break
        sigma = math.sqrt(covariance[X, X] + covariance[Y, Y])
        if iteration > 0 and move < _SETTLED_SIGMAS * sigma and abs(step[PHASE]) < _SETTLED_CHIPS:
            return values, covariance, chi2, blend
    return values, covariance, np.inf, 0.0


@helper(fast=True)
def _normal_equations(problem: _Problem, values: Floats) -> tuple[Floats, float, float]:
    """The equations with starlight eliminated and the residual last; χ²; the blend. Updates the starlight."""
    patch, starlight, level = problem.patch, problem.starlight.electrons, values[LEVEL]
    rows, columns, frames = patch.electrons.shape
    lit = lighting(problem.timing, problem.chips, problem.first_chip, values[PHASE])
    path = np.empty((3, 2))
    for axis in range(2):
        path[0, axis], path[1, axis] = values[X + axis], values[VX + axis]
        path[2, axis] = problem.acceleration[axis]
    across = profiles(patch, ACROSS, problem.timing.times, lit.times, path, values[WIDTH])
    down = profiles(patch, DOWN, problem.timing.times, lit.times, path, values[WIDTH])

    # A pixel's design has a row for each parameter, the residual, each term of its starlight and the weight.
    fixed = _RESIDUAL + 1
    design = np.zeros((_WEIGHT + 1, frames + -frames % LANES))
    for k in range(MAX_TERMS):
        for t in range(frames):
            design[fixed + k, t] = problem.basis[k, t]
    gram, normal = np.zeros((_WEIGHT, _WEIGHT)), np.zeros((fixed, fixed))
    weighted_squares = star_overlap = splat(0.0)
    information = own_overlap = splat(1e-30)
    for y in range(rows):
        for x in range(columns):
            touched = splat(0.0)
            for t in range(0, frames, LANES):
                held = counting() < frames - t
                touched += magnitude(
                    load_part(across, (SHARE, x, t), held) * load_part(down, (SHARE, y, t), held)
                )
            if total(touched) < _LEAST_MEAN_SHARE * frames:
                continue
            _fill_design(design, patch, starlight, lit, across, down, level, y, x)
            size = fixed + problem.starlight.terms[y, x]
            _weighted_gram(design, size, gram)
            if size > fixed:
                _fit_starlight(gram, design, size, starlight[y, x])
            for i in range(fixed):
                store(normal, i, 0, load(normal, i, 0) + load(gram, i, 0))
            for t in range(0, frames, LANES):
                star = load_part(starlight, (y, x, t), counting() < frames - t)
                weight = load(design, _WEIGHT, t)
                by_x, by_y, by_level = load(design, X, t), load(design, Y, t), load(design, LEVEL, t)
                leverage, residual = weight * (by_x * by_x + by_y * by_y), load(design, _RESIDUAL, t) - star
                weighted_squares += leverage * weight * residual * residual
                information += leverage
                star_overlap += by_level * star
                own_overlap += level * by_level * by_level
    return normal, total(weighted_squares) / total(information), total(star_overlap) / total(own_overlap)


@helper(fast=True)
def _fill_design(
    design: Floats,
    patch: Patch,
    starlight: Floats,
    lit: Lighting,
    across: Floats,
    down: Floats,
    level: float,
    y: int,
    x: int,
) -> None:
    """The rows of the parameters, the residual and the weight, for one pixel."""
    design, patch, starlight, lit, across, down = borrowed((design, patch, starlight, lit, across, down))
    frames, floor = len(lit.times), patch.variance + _aliasing(patch, starlight, y, x) ** 2
    for t in range(0, frames, LANES):
        held = counting() < frames - t
        in_x, in_y = load_part(across, (SHARE, x, t), held), load_part(down, (SHARE, y, t), held)
        share, time = load_part(lit.shares, (t,), held), load_part(lit.times, (t,), held)
        bright, spot = level * share, in_x * in_y
        by_x = bright * load_part(across, (BY_POSITION, x, t), held) * in_y
        by_y = bright * load_part(down, (BY_POSITION, y, t), held) * in_x
        by_width = (
            load_part(across, (BY_WIDTH, x, t), held) * in_y + load_part(down, (BY_WIDTH, y, t), held) * in_x
        )
        store(design, X, t, by_x)
        store(design, Y, t, by_y)
        store(design, VX, t, by_x * time)
        store(design, VY, t, by_y * time)
        store(design, LEVEL, t, share * spot)
        store(design, PHASE, t, level * load_part(lit.by_phase, (t,), held) * spot)
        store(design, WIDTH, t, bright * by_width)
        store(design, _RESIDUAL, t, load_part(patch.electrons, (y, x, t), held) - bright * spot)
        star = maximum(load_part(starlight, (y, x, t), held), 0.0)
        variance = floor + magnitude(bright * spot) + star * (1.0 + _STARLIGHT_ERROR**2 * star)
        store(design, _WEIGHT, t, load_part(patch.usable, (y, x, t), held) / variance)


@helper(fast=True)
def _aliasing(patch: Patch, starlight: Floats, y: int, x: int) -> float:
    """The electrons by which de-rotation makes one pixel flicker."""
    if not patch.shifts.taps.shape[1]:
        return 0.0
    (rows, columns, frames), peak = starlight.shape, -math.inf
    for row in range(max(y - _ALIASING_PX, 0), min(y + _ALIASING_PX + 1, rows)):
        for column in range(max(x - _ALIASING_PX, 0), min(x + _ALIASING_PX + 1, columns)):
            peak = max(peak, starlight[row, column, frames // 2])
    return _ALIASING * peak


@helper(fast=True)
def _weighted_gram(design: Floats, size: int, gram: Floats) -> None:
    """Of the first `size` rows. Four products are summed side by side, since each sum waits on itself."""
    for i in range(size):
        for j in range(0, i + 1, 4):
            a = b = c = d = splat(0.0)
            for t in range(0, design.shape[1], LANES):
                weighted = load(design, _WEIGHT, t) * load(design, i, t)
                a, b = a + weighted * load(design, j, t), b + weighted * load(design, j + 1, t)
                c, d = c + weighted * load(design, j + 2, t), d + weighted * load(design, j + 3, t)
            gram[i, j], gram[i, j + 1] = total(a), total(b)
            gram[i, j + 2], gram[i, j + 3] = total(c), total(d)
        for j in range(i):
            gram[j, i] = gram[i, j]


@helper(fast=True)
def _fit_starlight(gram: Floats, design: Floats, size: int, starlight: Floats) -> None:
    """Eliminate one pixel's polynomial from its Gram matrix, and evaluate it in each frame."""
    fixed = _RESIDUAL + 1
    for k in range(fixed, size):
        gram[k, k] += 1e-12  # a pixel with no usable sample has no pivot
    _eliminate(gram, fixed, size)
    for t in range(0, len(starlight), LANES):
        light = splat(0.0)
        for k in range(fixed, size):
            light += gram[k, _RESIDUAL] * load(design, k, t)
        store_part(starlight, (t,), counting() < len(starlight) - t, light)


@helper(fast=True)
def _eliminate(gram: Floats, first: int, end: int) -> None:
    """Gauss-Jordan on the pivots first to end − 1 of the leading `end` rows, which hold sixteen columns."""
    for k in range(first, end):
        scale = 1.0 / gram[k, k]
        left, right = load(gram, k, 0) * scale, load(gram, k, LANES) * scale
        for i in range(end):
            factor = gram[i, k]
            store(gram, i, 0, load(gram, i, 0) - factor * left)
            store(gram, i, LANES, load(gram, i, LANES) - factor * right)
        store(gram, k, 0, left)
        store(gram, k, LANES, right)
