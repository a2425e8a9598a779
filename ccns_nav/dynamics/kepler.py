"""Cheap orbits: Keplerian elements, and motion under two-body gravity with J2."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.jit import helper, kernel
from ccns_nav.constants import EARTH_GM, EARTH_J2, GRAVITY_RADIUS
from ccns_nav.errors import NavError

_LONGEST_STEP_S = 20.0
_LONGEST_SPAN_S = 1e8
_DIFFERENCE_STEPS = np.repeat([10.0, 0.01], 3)
_OFFSETS = np.vstack([np.diag(_DIFFERENCE_STEPS), -np.diag(_DIFFERENCE_STEPS), np.zeros(6)])


def state_from_elements(
    a_m: float, e: float, i: float, raan: float, argp: float, mean_anomaly: float
) -> np.ndarray:
    """Convert the osculating Keplerian elements of an ellipse to a state.

    Parameters
    ----------
    a_m : float
        Semi-major axis.
    e : float
        Eccentricity, from 0 to below 1.
    i, raan, argp, mean_anomaly : float
        Inclination, right ascension of the ascending node, argument of perigee and mean anomaly, in
        radians.

    Returns
    -------
    ndarray
        Position and velocity (6,), in m and m/s.

    Raises
    ------
    NavError
        If the elements describe no ellipse.

    Examples
    --------
    >>> state_from_elements(7000e3, 0.0, 0.0, 0.0, 0.0, 0.0)[[0, 4]].round().tolist()
    [7000000.0, 7546.0]
    """
    from ccns_nav.dynamics.engine import engine

    elements = np.array([a_m, e, i, raan, argp, mean_anomaly], float)
    if not (np.isfinite(elements).all() and a_m > 0 and 0 <= e < 1):
        raise NavError(f"a = {a_m} m and e = {e} with finite angles must describe an ellipse")
    return engine().state_koe_to_eci(elements, engine().AngleFormat.RADIANS)


def propagate_j2(states: ArrayLike, dt: ArrayLike) -> np.ndarray:
    """Propagate states (..., 6) by `dt` (...) seconds, of either sign, under two-body gravity and J2.

    This is the model by which a broadcast state is used. The Earth's axis is taken as GCRF's z. Against
    the full forces it drifts by 1 cm in 30 s at 5000 km, and by 10 cm at 500 km. NaN gives NaN.
    """
    states, dt = np.asarray(states, float), np.asarray(dt, float)
    shape = np.broadcast(states[..., 0], dt).shape
    moved, spans = np.empty((*shape, 6)), np.empty(shape)
    moved[...], spans[...] = states, dt
    _integrate(moved.reshape(-1, 6), spans.reshape(-1))
    return moved


def j2_flow(states: np.ndarray, dt: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """`propagate_j2`, and its derivative (..., 6, 6) by the starting state, from central differences."""
    moved = propagate_j2(states[..., None, :] + _OFFSETS, np.asarray(dt)[..., None])
    return moved[..., 12, :], (moved[..., :6, :] - moved[..., 6:12, :]).mT / (2 * _DIFFERENCE_STEPS)


@helper
def _gravity(x: float, y: float, z: float) -> tuple[float, float, float]:
    inverse_square = 1 / (x * x + y * y + z * z)
    central = -EARTH_GM * inverse_square * math.sqrt(inverse_square)
    oblate = 1.5 * EARTH_J2 * GRAVITY_RADIUS**2 * inverse_square
    level = central * (1 + oblate * (1 - 5 * z * z * inverse_square))
    return level * x, level * y, (level + 2 * central * oblate) * z


@kernel
def _integrate(states: np.ndarray, spans: np.ndarray) -> None:
    """Fourth-order Runge-Kutta-Nyström, in place."""
    for row in range(len(states)):
        if not abs(spans[row]) < _LONGEST_SPAN_S:
            states[row] = math.nan
            continue
        x, y, z, u, v, w = states[row]
        steps = math.ceil(abs(spans[row]) / _LONGEST_STEP_S)
        h = spans[row] / max(steps, 1)
        for _ in range(steps):
            ax, ay, az = _gravity(x, y, z)
            bx, by, bz = _gravity(
                x + h / 2 * (u + h / 4 * ax), y + h / 2 * (v + h / 4 * ay), z + h / 2 * (w + h / 4 * az)
            )
            cx, cy, cz = _gravity(
                x + h * (u + h / 2 * bx), y + h * (v + h / 2 * by), z + h * (w + h / 2 * bz)
            )
            x += h * (u + h / 6 * (ax + 2 * bx))
            y += h * (v + h / 6 * (ay + 2 * by))
            z += h * (w + h / 6 * (az + 2 * bz))
            u += h / 6 * (ax + 4 * bx + cx)
            v += h / 6 * (ay + 4 * by + cy)
            w += h / 6 * (az + 4 * bz + cz)
        states[row, 0], states[row, 1], states[row, 2] = x, y, z
        states[row, 3], states[row, 4], states[row, 5] = u, v, w
