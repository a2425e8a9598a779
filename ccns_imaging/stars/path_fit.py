"""How the body turned from frame to frame, by least squares on the stars of every frame read."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import uint64

from ccns_core.arrays import Bools, Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.stars.attitude_path import AttitudePath, segment_of
from ccns_imaging.vector import ZERO

_OUTLIER_VARIANCES = 32.0  # four sigmas on each of two axes
# Weak priors, in radians, which carry the path across frames that were lost.
_BEND_SIGMA = 1e-3
_STEP_SIGMA = 1e-2


class StarSamples(NamedTuple):
    """n stars, each measured in k frames."""

    times: Floats  # (n, k) after the block's epoch
    directions: Floats  # (n, k, 3) in body axes
    variances: Floats  # (n, k) on each axis, in rad²; infinite where the star was not found


class PathFit(NamedTuple):
    """A path, the samples (n, k) that it rests on, and their residuals (n, k, 3) in body axes."""

    path: AttitudePath
    inliers: Bools
    residuals: Floats


def fit_path(prediction: AttitudePath, knots: Floats, samples: StarSamples, stars: Floats) -> PathFit:
    """Correct a predicted path at each of the knots, from samples of stars at apparent directions (n, 3).

    A first step fits the residuals as they are. A second fits only how each star's residual changes from
    frame to frame, so that an error of calibration or catalogue cannot bend the path.
    """
    path = replace(prediction, knots=knots, turns=prediction.turns_at(knots))
    smoothness = _smoothness(len(knots))
    for only_changes in (False, True):
        predicted = path.to_body(stars[:, None], samples.times)
        residuals = samples.directions - predicted
        if only_changes:
            residuals = _about_medians(residuals, samples.variances)
        weights = _inliers(residuals, samples.variances) / samples.variances
        normal, gradient = _normal_equations(knots, samples.times, predicted, residuals, weights)
        normal += smoothness + np.eye(len(normal)) / _STEP_SIGMA**2
        step = np.linalg.solve(normal, gradient - smoothness @ path.turns.ravel())
        path = replace(path, turns=path.turns + step.reshape(-1, 3))
    residuals = samples.directions - path.to_body(stars[:, None], samples.times)
    return PathFit(path, _inliers(_about_medians(residuals, samples.variances), samples.variances), residuals)


@cache
def _smoothness(knots: int) -> Floats:
    bends = np.diff(np.eye(knots), 2, axis=0) / _BEND_SIGMA
    return np.kron(bends.T @ bends, np.eye(3)).astype(float)


@helper
def _median(values: Floats, count: int) -> float:
    """Of the first values, which it sorts; 0 of none. They are few, and numba's median allocates."""
    for i in range(1, count):
        value, place = values[i], i
        while place and values[place - 1] > value:
            values[place], place = values[place - 1], place - 1
        values[place] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2 if count else 0.0


@kernel
def _about_medians(residuals: Floats, variances: Floats) -> Floats:
    """Each star's residuals less their median over the frames."""
    (stars, frames), centred = variances.shape, np.empty_like(residuals)
    found = np.empty(frames)
    for star in range(stars):
        for axis in range(3):
            count = ZERO
            for frame in range(frames):
                found[count] = residuals[star, frame, axis]
                count += variances[star, frame] < np.inf
            median = _median(found, count)
            for frame in range(frames):
                centred[star, frame, axis] = residuals[star, frame, axis] - median
    return centred


@kernel
def _inliers(residuals: Floats, variances: Floats) -> Bools:
    """Judged against a sample's own error, or against what its whole frame shows where that is larger."""
    stars, frames = variances.shape
    inliers, squares, found = np.empty((stars, frames), np.bool_), np.empty(stars), np.empty(stars)
    for frame in range(frames):
        count = ZERO
        for star in range(stars):
            x, y, z = residuals[star, frame, 0], residuals[star, frame, 1], residuals[star, frame, 2]
            squares[star] = found[count] = x * x + y * y + z * z
            count += variances[star, frame] < np.inf
        usual = _median(found, count) / 2
        for star in range(stars):
            limit = _OUTLIER_VARIANCES * max(variances[star, frame], usual)
            inliers[star, frame] = squares[star] < limit < np.inf
    return inliers


@kernel
def _normal_equations(
    knots: Floats, times: Floats, predicted: Floats, residuals: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """A turn δ moves a direction p by p × δ, so a sample adds w (I − p pᵀ) and w (residual × p)."""
    normal, gradient = np.zeros((3 * len(knots), 3 * len(knots))), np.zeros(3 * len(knots))
    for star in range(times.shape[0]):
        for frame in range(times.shape[1]):
            if weights[star, frame] == 0:
                continue
            before, share = segment_of(knots, times[star, frame])
            p = predicted[star, frame, 0], predicted[star, frame, 1], predicted[star, frame, 2]
            x, y, z = residuals[star, frame, 0], residuals[star, frame, 1], residuals[star, frame, 2]
            torque = y * p[2] - z * p[1], z * p[0] - x * p[2], x * p[1] - y * p[0]
            late = weights[star, frame] * share
            early = weights[star, frame] - late
            for i in range(3):
                row = uint64(3 * before + i)
                next_row = row + uint64(3)
                gradient[row] += early * torque[i]
                gradient[next_row] += late * torque[i]
                for j in range(3):
                    column, across = uint64(3 * before + j), (i == j) - p[i] * p[j]
                    next_column = column + uint64(3)
                    normal[row, column] += early * (1 - share) * across
                    normal[row, next_column] += early * share * across
                    normal[next_row, column] += early * share * across
                    normal[next_row, next_column] += late * share * across
    return normal, gradient
