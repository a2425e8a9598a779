"""The three small solvers that learning needs.

SciPy has each of them, but importing those takes twice as long as measuring a whole frame.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats

Function = Callable[[Floats], Floats]

_GOLDEN = (math.sqrt(5) - 1) / 2
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-3, 10.0
_LEAST_GAIN = 1e-3  # The part of the cost that a step must gain for another to follow.
_MOST_TRIALS = 12
_MOST_OF_ROOM, _TINY = 0.995, 1e-30


class RobustFit(NamedTuple):
    """The unknowns, the cost there, and their information matrix."""

    values: Floats
    cost: float
    information: Floats


def fit_robustly(
    residuals: Function, jacobian: Function, start: Floats, lows: Floats, highs: Floats, scale: float
) -> RobustFit:
    """Minimise the pseudo-Huber cost Σ s² (√(1 + (r / s)²) - 1) within bounds, where s is the `scale`.

    This is Levenberg-Marquardt on reweighted residuals. As in Coleman and Li's method, an unknown is braked
    as it nears a bound, or a first long step would strand it there. `jacobian` is only called where
    `residuals` was.
    """

    def trial(values: Floats) -> tuple[Floats, Floats, float]:
        scores = residuals(values)
        roots = np.sqrt(1 + (scores / scale) ** 2)
        return scores, roots, scale**2 * float((roots - 1).sum())

    values, damping = start, _FIRST_DAMPING
    scores, roots, cost = trial(values)
    slopes = jacobian(values)
    for _ in range(_MOST_TRIALS - 1):
        weighted = slopes.T / roots
        normal, gradient = weighted @ slopes, weighted @ scores
        room = np.where(gradient > 0, values - lows, highs - values)
        brake = np.abs(gradient) / np.maximum(room, _TINY) + damping * normal.diagonal() + _TINY
        step = -np.linalg.solve(normal + np.diag(brake), gradient)
        moved = values + step.clip(_MOST_OF_ROOM * (lows - values), _MOST_OF_ROOM * (highs - values))
        if not np.isfinite(moved).all() or (moved == values).all():
            break
        found = trial(moved)
        gain = cost - found[2]
        if not gain > 0:
            if -gain < _LEAST_GAIN**2 * cost:  # The cost is no smoother than this.
                break
            damping = max(damping * _DAMPING_FACTOR, 1 / _DAMPING_FACTOR)
            continue
        values, (scores, roots, cost) = moved, found
        if gain < _LEAST_GAIN * cost:
            break
        slopes, damping = jacobian(values), damping / _DAMPING_FACTOR
    return RobustFit(values, cost, (slopes.T / roots**3) @ slopes)


def golden_section(cost: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where, to about `tolerance`, a function with one minimum between two bounds is least."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = cost(left), cost(right)
    while right - left > tolerance:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = cost(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = cost(right)
    return left if at_left < at_right else right


def conjugate_gradients(
    product: Function, precondition: Function, right: Floats, start: Floats, tolerance: float, iterations: int
) -> Floats:
    """Solve `product(x) = right`, until the residual is `tolerance` times the size of `right`."""
    solution = start.copy()
    residual = right - product(start) if start.any() else right.copy()
    enough = tolerance**2 * np.vdot(right, right)
    direction, last_size = np.zeros_like(start), 1.0
    for _ in range(iterations):
        if np.vdot(residual, residual) <= enough:
            break
        guess = precondition(residual)
        size = float(np.vdot(residual, guess))
        direction, last_size = guess + size / last_size * direction, size
        change = product(direction)
        step = size / np.vdot(direction, change)
        solution += step * direction
        residual -= step * change
    return solution
