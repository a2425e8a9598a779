"""Position errors in the orbit's own axes."""

from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Floats
from ccns_nav import Trajectory, rac_axes
from ccns_nav.geometry import apply, quadratic

AXES = {"radial": "Radial", "along": "Along-track", "cross": "Cross-track"}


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
    def against(
        cls, reference: Trajectory, times: Floats, states: Floats, covariance: Floats
    ) -> "PositionErrors | None":
        """Of positions or states, at those times that the reference covers; None if none is known."""
        inside = (times >= reference.start_s) & (times <= reference.end_s)
        if not np.isfinite(states[inside, 0]).any():
            return None
        truth = reference.states(times[inside])
        return cls.along(times[inside], truth, states[inside, :3] - truth[:, :3], covariance[inside, :3, :3])

    def since(self, time_s: float) -> "PositionErrors | None":
        """Those from a time on; None if none of them is known."""
        later = (self.time_s >= time_s) & np.isfinite(self.errors[:, 0])
        return PositionErrors(*(column[later] for column in vars(self).values())) if later.any() else None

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
