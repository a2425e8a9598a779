"""Position errors in the orbit's own axes."""

from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Floats
from ccns_nav import Orbit, rac_axes
from ccns_nav.geometry import apply, quadratic


@dataclass(frozen=True)
class PositionErrors:
    """Estimate minus truth (n, 3) and its covariance (n, 3, 3), radial, along-track and cross-track."""

    time_s: Floats
    errors: Floats
    covariance: Floats

    @classmethod
    def along(cls, times: Floats, states: Floats, errors: Floats, covariance: Floats) -> "PositionErrors":
        """From GCRF errors, in the axes of these orbital states."""
        axes = rac_axes(states)
        return cls(times, apply(axes, errors), axes @ covariance @ axes.mT)

    @classmethod
    def from_orbit(
        cls, orbit: Orbit, times: Floats, positions: Floats, covariance: Floats
    ) -> "PositionErrors | None":
        """Positions minus an estimated orbit, with their own covariance; None if there are none."""
        inside = (times >= orbit.trajectory.start_s) & (times <= orbit.trajectory.end_s)
        if not np.isfinite(positions[inside]).any():
            return None
        states = orbit.trajectory.states(times[inside])
        return cls.along(times[inside], states, positions[inside] - states[:, :3], covariance[inside])

    def since(self, time_s: float) -> "PositionErrors | None":
        """Those from a time on; None if none of them is known."""
        later = (self.time_s >= time_s) & np.isfinite(self.errors[:, 0])
        return (
            PositionErrors(self.time_s[later], self.errors[later], self.covariance[later])
            if later.any()
            else None
        )

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean((self.errors**2).sum(axis=1))))

    @property
    def squares(self) -> Floats:
        """The normalised square of each error that is known."""
        known = np.isfinite(self.errors[:, 0])
        return quadratic(np.linalg.inv(self.covariance[known]), self.errors[known])

    @property
    def nees(self) -> float:
        """The mean normalised squared error: 3 if the covariance is right."""
        return float(self.squares.mean())
