"""The body's attitude through one block of frames."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper, kernel

ORBIT_RATE = 1.2e-3
"""Rad/s: the turn of a zenith-pointing body in the lowest orbit."""

# A body that stays within both limits needs no de-rotation: stars drift slowly enough for a polynomial to
# follow their light, and the wobble adds under a tenth to a beacon's error.
_FASTEST_STEADY_RATE = 1.5 * ORBIT_RATE
_LARGEST_STEADY_WOBBLE_PX = 0.02
_ERROR_PER_BEND = 0.25  # of a second difference: 1/6 for smooth motion, and 0.29 for white noise
_AXES = np.eye(3)[None]
_RECENT_S = 0.15  # the part of a wobbling path that says where it goes next


@dataclass(frozen=True, eq=False)
class AttitudePath:
    """`body_from_inertial` at time t is exp(−θ(t)×) · `base`, with θ linear between knots and beyond them.

    Until stars have been identified, "inertial" stands for any frame that is carried on from block to block.
    """

    epoch_s: float  # the time on the receiver's clock from which the path's own times count
    base: Floats
    knots: Floats  # (m,) rising times, at least two
    turns: Floats  # (m, 3) θ at the knots: the rotation vector by which the body has turned, in its own axes

    @classmethod
    def uniform(cls, epoch_s: float, body_from_inertial: Floats, rate: Floats) -> "AttitudePath":
        """A turn at a constant body rate (3,), in rad/s, through this attitude at the epoch."""
        return cls(epoch_s, body_from_inertial, np.array([0.0, 1.0]), np.array([np.zeros(3), rate]))

    @classmethod
    def from_gyro(cls, epoch_s: float, edges: Floats, rates: Floats) -> "AttitudePath":
        """The turn that mean rates (k, 3) between times (k + 1,) add up to. It has yet to be `anchored`."""
        turns = np.cumsum(np.vstack([np.zeros(3), rates * np.diff(edges)[:, None]]), axis=0)
        return cls(epoch_s, np.eye(3), edges, turns - turns[len(turns) // 2])

    @property
    def is_uniform(self) -> bool:
        return len(self.knots) == 2

    @property
    def rate(self) -> Floats:
        """The mean body rate, in rad/s."""
        return self._line[1]

    @cached_property
    def wobble(self) -> float:
        """The departure from a uniform turn, in radians RMS on each axis."""
        start, rate = self._line
        departures = self.turns - start - self.knots[:, None] * rate
        return math.sqrt(np.vdot(departures, departures) / departures.size)

    @property
    def interpolation_sigma(self) -> float:
        """The error, in radians on each axis, that noise and motion between knots leave at any instant."""
        if self.is_uniform:
            return 0.0
        return math.sqrt(np.square(np.diff(self.turns, 2, axis=0)).mean()) * _ERROR_PER_BEND

    def is_steady(self, focal_px: float) -> bool:
        """Whether frames may be used as they are, without de-rotation."""
        is_slow = math.hypot(*self.rate) < _FASTEST_STEADY_RATE
        return is_slow and self.wobble * focal_px < _LARGEST_STEADY_WOBBLE_PX

    def at(self, time: float) -> Floats:
        """`body_from_inertial` (3, 3) at a time after the epoch."""
        return self._turned_axes(time).T @ self.base

    def turns_at(self, times: Floats) -> Floats:
        """θ (n, 3) at times (n,)."""
        return _interpolate(self.knots, self.turns, times)

    def to_body(self, directions: Floats, times: Floats) -> Floats:
        """Body directions (n, k, 3) at times (n, k), of inertial ones (n, k, 3) or (n, 1, 3)."""
        return _turn(self.knots, self.turns, directions @ self.base.T, times)

    def anchored(self, time: float, body_from_inertial: Floats) -> "AttitudePath":
        """The same motion, through a given attitude at a given time."""
        return replace(self, base=self._turned_axes(time) @ body_from_inertial)

    def straightened(self) -> "AttitudePath":
        """The uniform turn that best fits this path."""
        return self._along(*self._line, self.epoch_s)

    def continued(self, epoch_s: float) -> "AttitudePath":
        """The uniform turn that carries on from this path's end, with a new epoch."""
        recent = min(int(np.searchsorted(self.knots, self.knots[-1] - _RECENT_S)), len(self.knots) - 2)
        return self._along(*fit_line(self.knots[recent:], self.turns[recent:]), epoch_s)

    def _turned_axes(self, time: float) -> Floats:
        # SciPy's Rotation would do, but costs a millisecond each block.
        return _turn(self.knots, self.turns, _AXES, np.array([[time] * 3], float))[0]

    def _along(self, start: Floats, rate: Floats, epoch_s: float) -> "AttitudePath":
        line = AttitudePath(self.epoch_s, self.base, np.array([0.0, 1.0]), np.array([start, start + rate]))
        return AttitudePath.uniform(epoch_s, line.at(epoch_s - self.epoch_s), rate)

    @cached_property
    def _line(self) -> tuple[Floats, Floats]:
        return fit_line(self.knots, self.turns)


@kernel
def fit_line(knots: Floats, turns: Floats) -> tuple[Floats, Floats]:
    """θ at time zero and its slope, by least squares."""
    count, middle, square = len(knots), 0.0, 0.0
    for knot in knots:
        middle += knot / count
    for knot in knots:
        square += (knot - middle) ** 2
    start, rate = np.zeros(3), np.zeros(3)
    for axis in range(3):
        for k in range(count):
            start[axis] += turns[k, axis] / count
            rate[axis] += (knots[k] - middle) * turns[k, axis] / square
        start[axis] -= rate[axis] * middle
    return start, rate


@helper
def segment_of(knots: Floats, time: float) -> tuple[int, float]:
    """The segment that holds a time, or the nearest one, and how far along it the time is."""
    segment, last = 0, len(knots) - 2
    while segment < last:
        middle = (segment + last + 1) // 2
        segment, last = (middle, last) if knots[middle] < time else (segment, middle - 1)
    return segment, (time - knots[segment]) / (knots[segment + 1] - knots[segment])


@helper
def _turn_at(knots: Floats, turns: Floats, time: float) -> tuple[float, float, float]:
    before, share = segment_of(knots, time)
    early, late = turns[before], turns[before + 1]
    return (
        early[0] + share * (late[0] - early[0]),
        early[1] + share * (late[1] - early[1]),
        early[2] + share * (late[2] - early[2]),
    )


@kernel
def _interpolate(knots: Floats, turns: Floats, times: Floats) -> Floats:
    found = np.empty((len(times), 3))
    for i in range(len(times)):
        found[i, 0], found[i, 1], found[i, 2] = _turn_at(knots, turns, times[i])
    return found


@kernel
def _turn(knots: Floats, turns: Floats, directions: Floats, times: Floats) -> Floats:
    """Rodrigues' formula: d + (sin θ / θ) d × θ + ((1 − cos θ) / θ²) (d × θ) × θ."""
    turned = np.empty((*times.shape, 3))
    for n in range(times.shape[0]):
        for k in range(times.shape[1]):
            a, b, c = _turn_at(knots, turns, times[n, k])
            x, y, z = directions[n, min(k, directions.shape[1] - 1)]
            angle = math.sqrt(a * a + b * b + c * c) + 1e-30
            first = math.sin(angle) / angle
            second = 2 * (math.sin(angle / 2) / angle) ** 2
            u, v, w = y * c - z * b, z * a - x * c, x * b - y * a
            turned[n, k, 0] = x + first * u + second * (v * c - w * b)
            turned[n, k, 1] = y + first * v + second * (w * a - u * c)
            turned[n, k, 2] = z + first * w + second * (u * b - v * a)
    return turned
