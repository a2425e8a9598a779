"""The maximum-likelihood fix: position and attitude together, with outliers left out.

Without a measured attitude this equals weighting the 2m − 3 independent inner products by their full
covariance, and so reaches the Cramér-Rao bound.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.special import chdtri

from ccns_nav.constants import LOWEST_RADIUS_M
from ccns_nav.geometry import apparent_line, apply, dot, length, quadratic, unit
from ccns_nav.positioning.chi_square import FALSE_ALARM
from ccns_nav.positioning.resection import intersect, resect
from ccns_nav.positioning.views import Views, best_attitude, linearise, turn

_MOST_ITERATIONS = 8
_CONVERGED_M = 1.0  # convergence is quadratic, so the next step would be microns
_MOST_OUTLIERS = 3
_LARGEST_VARIANCE_FACTOR = 1e4
_UNKNOWN_ABERRATION_RAD = 2e-5


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The solution of each epoch of some views."""

    position: np.ndarray
    """NaN where no start was found."""
    covariance: np.ndarray
    chi_square: np.ndarray
    """Infinite where the iteration failed."""
    dilution: np.ndarray
    """The position's 3D error over the typical error of one line of sight at its beacon."""
    used: np.ndarray
    has_attitude: np.ndarray

    @property
    def freedom(self) -> np.ndarray:
        return 2 * self.used.sum(axis=1) + 3 * self.has_attitude - 6

    def excess(self, probability: float = FALSE_ALARM) -> np.ndarray:
        """χ² over the value that chance exceeds with this probability."""
        freedom = np.maximum(self.freedom, 1)
        return self.chi_square / chdtri(np.arange(freedom.max(initial=0) + 1), probability)[freedom]

    def take(self, epochs: np.ndarray, other: Self, theirs: np.ndarray) -> None:
        """Overwrite some epochs with those of another solution."""
        for field in fields(self):
            getattr(self, field.name)[epochs] = getattr(other, field.name)[theirs]


def adjust_robustly(views: Views, motion: np.ndarray, ephemeris_sigma_m: float) -> Adjustment:
    """Solve each epoch; while its χ² test fails, drop the sighting or attitude most to blame.

    If most epochs still fail, as with a badly calibrated rig, the stated noise is taken to be too small:
    `covariance` and `chi_square` are rescaled to what the residuals show.

    `motion` is a rough state (epochs, 6), for aberration and to settle ambiguity; NaN where there is none.
    """
    solution = _adjust(views, motion, ephemeris_sigma_m)
    factor = 1.0
    for attempt in range(_MOST_OUTLIERS):
        failed = np.flatnonzero((solution.excess() > factor) & (solution.freedom >= 2))
        if not len(failed):
            break
        suspects = views[failed].keeping(solution.used[failed], solution.has_attitude[failed])
        repaired = _best_with_one_less(suspects, motion[failed], ephemeris_sigma_m)
        if attempt == 0:
            factor = _variance_factor(solution, failed, repaired)
        better = np.isfinite(repaired.chi_square) & (solution.excess()[failed] > factor)
        solution.take(failed[better], repaired, better)
    solution.covariance[:] *= factor
    solution.chi_square[:] /= factor
    return solution


def _variance_factor(solution: Adjustment, failed: np.ndarray, repaired: Adjustment) -> float:
    """How much the typical χ² exceeds its expectation, unless one sighting an epoch explains that."""
    excess, testable = solution.excess(0.5), solution.freedom >= 2
    whole = float(np.median(excess[testable]))
    excess[failed] = np.minimum(excess[failed], repaired.excess(0.5))
    best = float(np.median(excess[testable]))
    factor = whole if whole < 10 * best else best
    return factor if 2 < factor < _LARGEST_VARIANCE_FACTOR else 1.0


def _best_with_one_less(views: Views, motion: np.ndarray, ephemeris_sigma_m: float) -> Adjustment:
    slots = np.arange(views.used.shape[1])
    best = _adjust(views.keeping(views.used, attitudes=False), motion, ephemeris_sigma_m)
    # A wrong attitude is the explanation only if the sightings, and enough of them, agree without it.
    best.chi_square[~views.has_attitude | (best.freedom < 4) | (best.excess() > 1)] = np.inf
    for slot in slots:
        epochs = np.flatnonzero(views.used[:, slot])
        trial = _adjust(views[epochs].keeping(slots != slot), motion[epochs], ephemeris_sigma_m)
        better = (trial.freedom > 0) & (trial.excess() < best.excess()[epochs])
        best.take(epochs[better], trial, better)
    return best


def _adjust(views: Views, motion: np.ndarray, ephemeris_sigma_m: float) -> Adjustment:
    count = len(motion)
    position = _start(views, motion[:, :3])
    covariance, chi_square, dilution = np.full((count, 3, 3), np.nan), np.full(count, np.inf), np.zeros(count)
    solution = Adjustment(position, covariance, chi_square, dilution, views.used.copy(), views.has_attitude)
    epochs = np.flatnonzero(np.isfinite(position[:, 0]))
    views, velocity = views[epochs], motion[epochs, 3:]
    aberration = np.isnan(velocity[:, :1]) * _UNKNOWN_ABERRATION_RAD**2
    velocity = np.nan_to_num(velocity)
    attitude = views.attitude.copy()
    free = ~views.has_attitude
    towards = unit(views.beacon_state[free, :, :3] - position[epochs[free], None])
    attitude[free] = best_attitude(views.direction[free], towards, views.used[free])

    for _ in range(_MOST_ITERATIONS):
        if not len(epochs):
            break
        lines, _ = apparent_line(np.hstack([position[epochs], velocity])[:, None], views.beacon_state)
        extra = ephemeris_sigma_m**2 / dot(lines, lines) + aberration
        step, covariance, chi_square = _gauss_newton(views, views.whitener(extra), lines, attitude)
        position[epochs] += step[:, :3]
        size = length(step[:, :3])
        facing = ((dot(lines @ attitude.mT, views.direction) > 0) | ~views.used).all(axis=1)
        done = (size < _CONVERGED_M) & facing & (length(position[epochs]) > LOWEST_RADIUS_M)
        solution.covariance[epochs], solution.chi_square[epochs[done]] = covariance, chi_square[done]
        line_variance = (views.variances.mean(axis=-1) + extra) * dot(lines, lines)
        typical = np.mean(line_variance, axis=1, where=views.used)
        solution.dilution[epochs] = np.sqrt(np.abs(np.linalg.trace(covariance)) / typical)
        # An epoch that has diverged stops too, with a χ² good enough to rank it.
        diverged = chi_square > 1e3 * _LARGEST_VARIANCE_FACTOR
        solution.chi_square[epochs[diverged]] = chi_square[diverged]
        going = (size >= _CONVERGED_M) & (size < 1e8) & ~diverged
        if going.any():
            attitude = turn(attitude[going], step[going, 3:])
        epochs, views, velocity, aberration = epochs[going], views[going], velocity[going], aberration[going]
    return solution


def _start(views: Views, guess: np.ndarray) -> np.ndarray:
    position = np.full((len(guess), 3), np.nan)
    beacons = views.beacon_state[..., :3]
    fixed, free = views.has_attitude & (views.count >= 2), ~views.has_attitude & (views.count >= 3)
    inertial = views.direction[fixed] @ views.attitude[fixed]
    position[fixed] = intersect(inertial, beacons[fixed], views.used[fixed])
    if free.any():
        position[free] = resect(views.direction[free], beacons[free], views.used[free], guess[free])
    # Two lights that claim one ID meet at that beacon, where no direction is defined.
    position[(length(beacons - position[:, None]) < 1).any(axis=1)] = np.nan
    return position


def _gauss_newton(
    views: Views, whitener: np.ndarray, lines: np.ndarray, attitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step in position and attitude, the position's covariance, and χ² after the step."""
    residual, by_line, by_rotation = linearise(views, whitener, lines, attitude)
    design = np.concatenate([-by_line, by_rotation], axis=-1).reshape(len(lines), -1, 6)
    residual, offset = residual.reshape(len(lines), -1), views.attitude @ attitude.mT
    to_measured = (offset - offset.mT)[:, [2, 0, 1], [1, 2, 0]] / 2  # the small rotation to that attitude
    normal, right = design.mT @ design, apply(design.mT, residual)
    normal[:, 3:, 3:] += views.attitude_information
    right[:, 3:] += apply(views.attitude_information, to_measured)
    # A trace of damping turns a singular geometry into a huge covariance instead of an exception.
    inverse = np.linalg.inv(normal * (1 + 1e-13 * np.eye(6)) + 1e-30 * np.eye(6))
    step = apply(inverse, right)
    left = residual - apply(design, step)
    chi_square = dot(left, left) + quadratic(views.attitude_information, to_measured - step[:, 3:])
    return step, inverse[:, :3, :3], chi_square
