"""The fit of lenses and mountings to stars: Gauss-Newton, with normal priors about a believed rig."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calibration.stars.model import adjusted
from ccns_core.arrays import Floats
from ccns_imaging.camera import Rig

_MAX_ITERATIONS = 15
_WHOLE_STEPS = 6


@dataclass(frozen=True, eq=False)
class LensFit:
    """A rig of S sensors, and how far it lies from the prior one.

    Attributes
    ----------
    prior_sigmas : (12 S,) of each sensor's `PARAMETERS` in turn.
    state, covariance : (12 S,) `rig` less `prior`, and (12 S, 12 S) its errors; both count prior sigmas.
    """

    prior: Rig
    prior_sigmas: Floats
    rig: Rig
    state: Floats
    covariance: Floats

    def converged(
        self,
        normal_equations: Callable[[Self], tuple[Floats, Floats]],
        least_chi2: float,
        *,
        least_steps: int = 0,
    ) -> Self:
        """Step until the next step would lower the chi-square by less than `least_chi2`.

        `normal_equations` gives JᵀWJ and JᵀWr about a fit, and is last called with the rig that is returned.
        They count prior sigmas.
        """
        fit = self
        for steps in range(_MAX_ITERATIONS):
            normal, gradient = normal_equations(fit)
            covariance = np.linalg.inv(normal + np.eye(len(normal))).astype(float, copy=False)
            step = covariance @ (gradient - fit.state)
            is_settled = steps >= least_steps and step @ (gradient - fit.state) < least_chi2
            if is_settled or steps == _MAX_ITERATIONS - 1:
                break
            # The principal point and the distortion about it can swing to and fro; half steps settle them.
            state = fit.state + (step if steps < _WHOLE_STEPS else step / 2)
            rig = adjusted(self.prior, (state * self.prior_sigmas).reshape(len(self.prior.sensors), -1))
            fit = replace(fit, rig=rig, state=state, covariance=covariance)
        return replace(fit, covariance=covariance)
