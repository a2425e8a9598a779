"""Position errors in the orbit's own axes."""

from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Floats
from ccns_nav import rac_axes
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
    def nees(self) -> float:
        """The mean normalised squared error: 3 if the covariance is right."""
        known = np.isfinite(self.errors[:, 0])
        errors = self.errors[known]
        return float(quadratic(np.linalg.inv(self.covariance[known]), errors).mean())
