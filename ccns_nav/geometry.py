"""Lines of sight between satellites."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.jit import kernel
from ccns_nav.constants import EARTH_RADIUS, SPEED_OF_LIGHT

_NEXT, _PREVIOUS = np.array([1, 2, 0]), np.array([2, 0, 1])
_AXES = np.eye(3)
_TANGENT_SIGNS = np.array([[1.0], [-1.0]])  # the second tangent is the direction times the first


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Cross products along the last axis; several times quicker than NumPy's on small arrays."""
    return a.take(_NEXT, -1) * b.take(_PREVIOUS, -1) - a.take(_PREVIOUS, -1) * b.take(_NEXT, -1)


def length(vectors: np.ndarray) -> np.ndarray:
    """Lengths along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors scaled to length 1."""
    return vectors / length(vectors)[..., None]


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Stacked matrices times stacked vectors."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def quadratic(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """vᵀ M v for stacked matrices and vectors."""
    return dot(vectors, apply(matrices, vectors))


def tangents(directions: np.ndarray) -> np.ndarray:
    """Two unit vectors (..., 2, 3) at right angles to each unit vector and to each other."""
    axes = _AXES[np.abs(directions).argmin(axis=-1)]
    return _triads(np.concatenate([directions, axes], axis=-1))[..., :0:-1, :] * _TANGENT_SIGNS


def rac_axes(states: ArrayLike) -> np.ndarray:
    """The radial, along-track and cross-track axes of orbital states.

    Parameters
    ----------
    states : array_like
        Positions and velocities (..., 6).

    Returns
    -------
    ndarray
        Rotations (..., 3, 3) whose rows are the three axes, in the frame of the states.

    Examples
    --------
    >>> (rac_axes([0, 7e6, 0, -7500, 0, 0]) @ [0, 10, 0]).tolist()
    [10.0, 0.0, 0.0]
    """
    return _triads(np.asarray(states, float))


def _triads(pairs: np.ndarray) -> np.ndarray:
    """Rotations (..., 3, 3) from pairs of vectors (..., 6): along the first, in their plane, and normal."""
    triads = np.empty((*pairs.shape[:-1], 3, 3))
    _fill_triads(np.array(pairs, order="C").reshape(triads.size // 9, 6), triads.reshape(-1, 3, 3))
    return triads


@kernel
def _fill_triads(pairs: np.ndarray, triads: np.ndarray) -> None:
    """Compiled, since the filter needs a few at every epoch, where NumPy's overhead would dominate."""
    for row in range(len(pairs)):
        x, y, z, u, v, w = pairs[row]
        size = math.sqrt(x * x + y * y + z * z)
        x, y, z = x / size, y / size, z / size
        a, b, c = y * w - z * v, z * u - x * w, x * v - y * u
        size = math.sqrt(a * a + b * b + c * c)
        a, b, c = a / size, b / size, c / size
        for index, value in enumerate((x, y, z, b * z - c * y, c * x - a * z, a * y - b * x, a, b, c)):
            triads[row, index // 3, index % 3] = value


def displaced(states: ArrayLike, rac_offsets_m: ArrayLike) -> np.ndarray:
    """States (..., 6) moved by offsets (..., 3) that stay fixed in their own `rac_axes`."""
    states = np.asarray(states, float)
    position, velocity = states[..., :3], states[..., 3:]
    shift = apply(rac_axes(states).mT, np.asarray(rac_offsets_m, float))
    turn_rate = cross(position, velocity) / dot(position, position)[..., None]
    return states + np.concatenate([shift, cross(turn_rate, shift)], axis=-1)


@dataclass(frozen=True)
class Apparent:
    """How a beacon looks from a moving user.

    Attributes
    ----------
    direction : (..., 3) unit vectors in GCRF axes.
    light_time_s, range_m : (...) how long and how far the light travelled.
    """

    direction: np.ndarray
    light_time_s: np.ndarray
    range_m: np.ndarray


def apparent(user_states: ArrayLike, beacon_states: ArrayLike) -> Apparent:
    """The direction from which a beacon's light reaches a moving user.

    With light time τ, the direction is that of (r_b − v_b τ) − r_u + v_u τ: the first term is where the
    light left, and the last is aberration. The terms left out, of order (v/c)², are under 0.001 arcsec.

    Parameters
    ----------
    user_states, beacon_states : array_like
        GCRF states (..., 6) in m and m/s, both at the instant when the light arrives. They broadcast.

    Returns
    -------
    Apparent
        Direction, light time and range.

    Examples
    --------
    >>> seen = apparent([7e6, 0, 0, 0, 7500, 0], [12e6, 0, 0, 0, 0, 0])
    >>> round(float(np.degrees(seen.direction[1])) * 3600, 1)  # aberration, in arcsec
    5.2
    """
    line, light_time = apparent_line(np.asarray(user_states, float), np.asarray(beacon_states, float))
    return Apparent(unit(line), light_time, light_time * SPEED_OF_LIGHT)


def apparent_line(user: np.ndarray, beacon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vector from the user to where the beacon seems to be, and the light time; see `apparent`."""
    relative = beacon - user
    separation, closing = relative[..., :3], relative[..., 3:]
    light_time = (length(separation) - dot(separation, beacon[..., 3:]) / SPEED_OF_LIGHT) / SPEED_OF_LIGHT
    return separation - closing * light_time[..., None], light_time


def aberrated(directions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Directions (..., 3) as seen at these velocities, to first order. Their negative undoes it."""
    return unit(unit(directions) + velocities / SPEED_OF_LIGHT)


def hidden_by_earth(
    user_positions: ArrayLike, beacon_positions: ArrayLike, margin_m: float = 0.0
) -> np.ndarray:
    """Whether the line between positions (..., 3) meets a sphere of the Earth's radius plus a margin."""
    user = np.asarray(user_positions, float)
    line = np.asarray(beacon_positions, float) - user
    nearest = np.clip(-dot(user, line) / dot(line, line), 0, 1)
    return length(user + nearest[..., None] * line) < EARTH_RADIUS + margin_m
