"""The satellites that carry beacons."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.dynamics.forces import ForceModel, check_duration, integrate
from ccns_nav.dynamics.kepler import propagate_j2, state_from_elements
from ccns_nav.dynamics.trajectory import Trajectory, node_times, spline_through
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError

MAX_SATELLITES = 1000
LEAD_S = 120.0
"""A constellation is known this long before and after its arc: for light time, messages and clock errors."""
_WALKER_FORCES = ForceModel(gravity_degree=8, drag=False)
_WALKER_STEP_S = 120.0
_WALKER_PIECE_STEPS = 14


@dataclass(frozen=True, eq=False)
class Constellation:
    """The orbits of the satellites that carry beacons.

    Attributes
    ----------
    trajectories : sequence of Trajectory
        One for each satellite, all with one epoch. The first has ID 1.
    """

    trajectories: Sequence[Trajectory]

    @property
    def epoch(self) -> Epoch:
        """The instant from which times count."""
        return self.trajectories[0].epoch

    @property
    def ids(self) -> np.ndarray:
        """The satellites' IDs: 1, 2, 3 and so on."""
        return np.arange(1, len(self.trajectories) + 1)

    @property
    def names(self) -> list[str]:
        """The satellites' names, in the order of their IDs."""
        return [trajectory.name for trajectory in self.trajectories]

    def states(self, times: ArrayLike) -> np.ndarray:
        """Every satellite's position and velocity.

        Parameters
        ----------
        times : array_like
            Seconds after the epoch, of any shape (...).

        Returns
        -------
        ndarray
            GCRF states (..., satellites, 6), in m and m/s.
        """
        times, joint = np.asarray(times, float), self._joint_spline
        if joint is not None and np.all((times >= joint.t[0]) & (times <= joint.t[-1])):
            return joint(times)
        return np.stack([trajectory.states(times) for trajectory in self.trajectories], axis=-2)

    @functools.cached_property
    def _joint_spline(self) -> BSpline | None:
        """Satellites that share their knots are evaluated in one call."""
        first = self.trajectories[0].segments[0]
        if all(len(t.segments) == 1 and np.array_equal(t.segments[0].t, first.t) for t in self.trajectories):
            return BSpline(first.t, np.stack([t.segments[0].c for t in self.trajectories], axis=1), first.k)
        return None


def walker(
    epoch: Epoch,
    duration_s: float,
    satellites: int,
    planes: int,
    phasing: float,
    altitude_m: float,
    inclination: float,
) -> Constellation:
    """A Walker delta pattern, circular at the epoch, propagated under 8×8 gravity, the Sun and the Moon.

    Satellite s of plane p starts at RAAN 2π p / planes and argument of latitude
    2π (s planes + p phasing) / satellites. IDs count through each plane in turn.

    Parameters
    ----------
    epoch : Epoch
        The instant from which times count.
    duration_s : float
        The length of the arc.
    satellites, planes : int
        The total number of satellites, and the number of planes that share them.
    phasing : float
        Walker's F: the phase step between planes, in units of 2π / satellites.
    altitude_m : float
        Above the equatorial radius.
    inclination : float
        In radians.

    Returns
    -------
    Constellation
        Known from 2 minutes before the arc to 2 minutes after it.

    Raises
    ------
    NavError
        If the satellites cannot fill the planes evenly, or the arc is longer than 31 days.

    Examples
    --------
    >>> epoch = Epoch.parse("2022-02-21T00:00:00")
    >>> walker(epoch, 60, 6, 3, 1, 5000e3, np.radians(55)).states(30.0).shape
    (6, 6)
    """
    if not 1 <= satellites <= MAX_SATELLITES or planes < 1 or satellites % planes:
        raise NavError(
            f"{satellites} satellites (at most {MAX_SATELLITES}) cannot fill {planes} planes evenly"
        )
    check_duration(duration_s)
    # Whole pieces, so that a longer arc only adds to a shorter one.
    start_s, piece_s = -4 * LEAD_S, _WALKER_PIECE_STEPS * _WALKER_STEP_S
    end_s = start_s + piece_s * np.ceil((duration_s + LEAD_S - start_s) / piece_s)
    times = node_times(start_s, end_s, _WALKER_STEP_S)
    trajectories = []
    for plane, slot in np.ndindex(planes, satellites // planes):
        latitude = 2 * np.pi * (slot * planes + plane * phasing) / satellites
        raan = 2 * np.pi * plane / planes
        state = state_from_elements(EARTH_RADIUS + altitude_m, 0.0, inclination, raan, 0.0, latitude)
        states = integrate(epoch, _WALKER_FORCES, propagate_j2(state, times[0]), times, precession=False)
        trajectories.append(Trajectory(epoch, [_in_pieces(times, states)], f"P{plane + 1}S{slot + 1}"))
    return Constellation(trajectories)


def _in_pieces(times: np.ndarray, states: np.ndarray) -> BSpline:
    """One spline, joined from pieces that each depend on their own states alone."""
    firsts = range(0, len(times) - 1, _WALKER_PIECE_STEPS)
    nodes = [slice(first, first + _WALKER_PIECE_STEPS + 1) for first in firsts]
    pieces = [spline_through(times[own], states[own]) for own in nodes]
    knots = [piece.t[: len(piece.c)] for piece in pieces] + [pieces[-1].t[len(pieces[-1].c) :]]
    return BSpline(np.concatenate(knots), np.concatenate([piece.c for piece in pieces]), pieces[0].k)
