"""Initial orbit determination: position and velocity from positions."""

from dataclasses import dataclass

import numpy as np

from ccns_nav.constants import EARTH_GM
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.geometry import dot, length

_WINDOW_S = 120.0
_PAIRS_IN_WINDOW = 7
_BASELINE_S = 30.0
_LONGEST_BASELINE_S = 900.0
_SHOOTING_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class InitialOrbit:
    """Anchor states about two minutes apart, good to a few m/s. The path is not continuous between them."""

    time_s: np.ndarray
    anchors: np.ndarray

    def states(self, times: np.ndarray) -> np.ndarray:
        """States (n, 6), each propagated from the nearest anchor."""
        nearest = np.searchsorted((self.time_s[1:] + self.time_s[:-1]) / 2, times)
        return propagate_j2(self.anchors[nearest], times - self.time_s[nearest])


def determine_initial_orbit(times: np.ndarray, positions: np.ndarray) -> InitialOrbit | None:
    """Join pairs of positions by arcs of J2 motion, and take the median state of each window.

    NaN positions are skipped. Returns None if no two lie within 15 minutes of each other on a bound orbit.
    """
    found = np.isfinite(positions[:, 0])
    times, order = np.unique(times[found], return_index=True)
    positions = positions[found][order]
    later = np.minimum(np.searchsorted(times, times + _BASELINE_S), len(times) - 1)
    earlier = np.maximum(np.searchsorted(times, times - _BASELINE_S, "right") - 1, 0)
    ahead, behind = (np.abs(times[other] - times) for other in (later, earlier))
    ahead, behind = (span * (span <= _LONGEST_BASELINE_S) for span in (ahead, behind))
    partner = np.where(ahead >= np.minimum(behind, _BASELINE_S), later, earlier)
    paired = np.flatnonzero(np.maximum(ahead, behind) > 0)

    anchor_times, anchors = [], []
    for window in np.split(paired, np.flatnonzero(np.diff(times[paired] // _WINDOW_S)) + 1):
        first = window[:: len(window) // _PAIRS_IN_WINDOW + 1]
        second = partner[first]
        states = join_positions(positions[first], positions[second], times[second] - times[first])
        bound = dot(states[:, 3:], states[:, 3:]) < 2 * EARTH_GM / length(states[:, :3])
        if bound.any():
            anchor_times.append(times[first].mean())
            centred = propagate_j2(states[bound], anchor_times[-1] - times[first[bound]])
            anchors.append(np.median(centred, axis=0))
    return InitialOrbit(np.array(anchor_times), np.array(anchors)) if anchors else None


def join_positions(start: np.ndarray, end: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The states at `start` that reach `end`, found by shooting."""
    states = np.hstack([start, (end - start) / spans[:, None]])
    for _ in range(_SHOOTING_ITERATIONS):
        states[:, 3:] += (end - propagate_j2(states, spans)[:, :3]) / spans[:, None]
    return states
