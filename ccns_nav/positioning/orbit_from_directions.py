"""Initial orbit determination from directions to beacons, even if only one is seen at a time.

One pass of some minutes gives the orbit only if it is taken to be nearly circular. That guess is close enough
for least squares to take in the next pass, an hour away, and then needs no such assumption.
"""

import numpy as np

from ccns_nav.constants import EARTH_GM, LOWEST_RADIUS_M
from ccns_nav.dynamics.kepler import j2_flow, propagate_j2
from ccns_nav.geometry import apparent_line, apply, dot, length, tangents, unit
from ccns_nav.positioning.initial_orbit import InitialOrbit, join_positions

_PASS_GAP_S, _SHORTEST_PASS_S = 300.0, 30.0
_TRIAL_RADII_M = LOWEST_RADIUS_M + np.geomspace(100e3, 2000e3, 8)
_LEAST_DIRECTIONS = 8
_MOST_ITERATIONS = 15
_ECCENTRICITY_SIGMA = 0.02
_OMITTED_DRIFT_M_S = 0.15  # how fast J2 motion leaves a real low orbit
_LARGEST_SIGMA_M = 1000.0
_LARGEST_RESIDUAL = 3.0  # in sigmas, RMS: ephemeris errors are not modelled


def passes(times: np.ndarray) -> list[np.ndarray]:
    """The indices of each run of rising times without a long gap."""
    return np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) > _PASS_GAP_S) + 1)


def orbit_from_directions(
    times: np.ndarray, directions: np.ndarray, sigmas: np.ndarray, beacon_states: np.ndarray
) -> InitialOrbit | None:
    """An orbit from GCRF directions (n, 3) in order of time; None unless they give the position to 1 km."""
    runs = passes(times)
    rows = max(runs, key=lambda run: np.ptp(times[run]))
    if len(times) < _LEAST_DIRECTIONS or np.ptp(times[rows]) < _SHORTEST_PASS_S:
        return None
    start_s, middle_s = times[rows[0]], times[rows].mean()
    elapsed = times - start_s
    state = _first_guess(elapsed[rows], directions[rows], beacon_states[rows])
    ranges = length(beacon_states[:, :3] - propagate_j2(state, elapsed)[:, :3])
    omitted = _OMITTED_DRIFT_M_S * np.maximum(np.abs(times - middle_s) - np.ptp(times[rows]), 0) / ranges
    across = tangents(directions) / np.hypot(sigmas, omitted)[:, None, None]

    runs.sort(key=lambda run: abs(times[run].mean() - middle_s))
    for count in range(1, len(runs) + 1):
        rows = np.concatenate(runs[:count])
        if (fit := _fit(state, elapsed[rows], across[rows], beacon_states[rows])) is None:
            return None
        state, sigma_m = fit
    is_orbit = sigma_m < _LARGEST_SIGMA_M and length(state[:3]) > LOWEST_RADIUS_M
    return InitialOrbit(np.array([start_s]), state[None]) if is_orbit else None


def _first_guess(elapsed: np.ndarray, directions: np.ndarray, beacons: np.ndarray) -> np.ndarray:
    """The first and last line of sight meet spheres of several radii. The roundest orbit wins."""
    ends, towards = beacons[[0, -1], :3], directions[[0, -1]]
    along = dot(ends, towards)
    half_chord = np.sqrt(np.maximum(_TRIAL_RADII_M[:, None] ** 2 - dot(ends, ends) + along**2, 0))
    positions = ends - (along - half_chord)[..., None] * towards
    trials = join_positions(positions[:, 0], positions[:, 1], np.full(len(positions), elapsed[-1]))
    return trials[np.nan_to_num(length(_eccentricity(trials)), nan=np.inf).argmin()]


def _fit(
    state: np.ndarray, elapsed: np.ndarray, across: np.ndarray, beacons: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Gauss-Newton with a weak pull to a circle. Gives the state, and its position's error without that."""
    steps = np.diag(np.repeat([1.0, 1e-3], 3))
    for _ in range(_MOST_ITERATIONS):
        lines = apparent_line(propagate_j2(state, elapsed), beacons)[0]
        residual = apply(across, unit(lines)).ravel()
        design = (across / length(lines)[:, None, None] @ j2_flow(state, elapsed)[1][:, :3]).reshape(-1, 6)
        if not np.isfinite(design).all():
            break
        oval = _eccentricity(state) / _ECCENTRICITY_SIGMA
        by_state = (_eccentricity(state + steps) / _ECCENTRICITY_SIGMA - oval).T / steps.diagonal()
        step = np.linalg.pinv(np.vstack([design, by_state])) @ np.append(residual, -oval)
        state = state + step
        if length(design @ step) < 1:
            is_good = np.sqrt(np.mean(residual**2)) < _LARGEST_RESIDUAL
            return (state, float(np.linalg.norm(np.linalg.pinv(design)[:3]))) if is_good else None
    return None


def _eccentricity(states: np.ndarray) -> np.ndarray:
    """The eccentricity vectors (..., 3)."""
    position, velocity = states[..., :3], states[..., 3:]
    return np.cross(velocity, np.cross(position, velocity)) / EARTH_GM - unit(position)
