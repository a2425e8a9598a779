"""One satellite's state at any time of an arc."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError

MARGIN_S = 2.0
DEGREE = 7


def spline_through(times: np.ndarray, states: np.ndarray) -> BSpline:
    """A spline through states. With 30 s between them in a low orbit it is good to 0.1 mm."""
    return make_interp_spline(times, states, k=min(DEGREE, len(times) - 1))


def node_times(start_s: float, end_s: float, longest_step_s: float) -> np.ndarray:
    """Evenly spaced times, enough of them for `spline_through`."""
    return np.linspace(start_s, end_s, max(int(np.ceil((end_s - start_s) / longest_step_s)), DEGREE) + 1)


def hermite_weights(s: np.ndarray, h: np.ndarray | float) -> np.ndarray:
    """(n, 2, 4) a cubic's value and rate at shares `s` (n,) of steps `h`, by those at both their ends."""
    value = [(1 + 2 * s) * (1 - s) ** 2, h * s * (1 - s) ** 2, s**2 * (3 - 2 * s), h * s**2 * (s - 1)]
    rate = [6 * s * (s - 1) / h, (1 - s) * (1 - 3 * s), 6 * s * (1 - s) / h, s * (3 * s - 2)]
    return np.array([value, rate]).transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """GCRF states against seconds after an epoch, in smooth segments that are never blended.

    Attributes
    ----------
    epoch : the instant from which times count.
    segments : splines, in order of time. Where two meet or overlap, the later one holds.
    name : the satellite's.
    """

    epoch: Epoch
    segments: Sequence[BSpline]
    name: str = ""

    @classmethod
    def through(cls, epoch: Epoch, times: np.ndarray, states: np.ndarray, name: str = "") -> "Trajectory":
        """Interpolate states by one smooth segment.

        Parameters
        ----------
        epoch : Epoch
            The instant from which times count.
        times : ndarray
            Increasing seconds (n,) after the epoch.
        states : ndarray
            GCRF states (n, 6), in m and m/s.
        name : str
            The satellite's name.

        Returns
        -------
        Trajectory
            A spline of degree 7, or lower if the states are fewer than 8.
        """
        return cls(epoch, (spline_through(times, states),), name)

    @property
    def start_s(self) -> float:
        """The first time covered, in seconds after the epoch."""
        return float(self.segments[0].t[0])

    @property
    def end_s(self) -> float:
        """The last time covered, in seconds after the epoch."""
        return float(self.segments[-1].t[-1])

    def covers(self, start_s: float, end_s: float) -> bool:
        """Check an interval for gaps.

        Parameters
        ----------
        start_s, end_s : float
            Seconds after the epoch.

        Returns
        -------
        bool
            Whether `states` can answer for every time between the two.
        """
        reached = start_s
        for segment in self.segments:
            if segment.t[0] - MARGIN_S <= reached <= segment.t[-1] + MARGIN_S:
                reached = segment.t[-1] + MARGIN_S
                if reached >= end_s:
                    return True
        return False

    def states(self, times: ArrayLike) -> np.ndarray:
        """Interpolate position and velocity.

        Parameters
        ----------
        times : array_like
            Seconds after the epoch, of any shape (...).

        Returns
        -------
        ndarray
            GCRF states (..., 6), in m and m/s.

        Raises
        ------
        NavError
            If a time is more than 2 s outside every segment.
        """
        times = np.asarray(times, float)
        if len(self.segments) == 1:
            self._check(times, np.maximum(self.start_s - times, times - self.end_s))
            return self.segments[0](times)
        starts, ends = np.array([(segment.t[0], segment.t[-1]) for segment in self.segments]).T
        owner = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
        following = np.minimum(owner + 1, len(starts) - 1)
        owner = np.where(starts[following] - times < times - ends[owner], following, owner)
        self._check(times, np.maximum(starts[owner] - times, times - ends[owner]))
        states = np.empty((*times.shape, 6))
        for index in np.unique(owner):
            states[owner == index] = self.segments[index](times[owner == index])
        return states

    def _check(self, times: np.ndarray, outside_s: np.ndarray) -> None:
        if np.any(outside_s > MARGIN_S):
            time = times[outside_s > MARGIN_S].flat[0]
            first, last = self.epoch.isos([self.start_s, self.end_s])
            cause = "has a gap there" if self.start_s < time < self.end_s else f"covers {first} to {last}"
            raise NavError(f"no state at {time:g} s: the orbit {self.name} {cause}".replace("  ", " "))
