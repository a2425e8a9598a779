"""The receiver's velocity about the Sun, which shifts every star by up to 25 arcseconds."""

import math

import numpy as np

from ccns.receiver.attitude import Velocity
from ccns_core.arrays import Floats
from ccns_nav import Epoch, FilterEstimate, earth_velocity
from ccns_nav.dynamics import propagate_j2

_UNKNOWN = Velocity(np.zeros(3), 7700 / math.sqrt(3))  # a low orbit's speed, in any direction
_GOOD_SIGMA_M_S = 30.0  # shifts a star by 0.02 arcsec
_EARTH_STEP_S = 600.0  # in which the Earth's velocity changes by 4 m/s
_SAMPLE_STEP_S = 30.0


class VelocityHistory:
    """Follows the filter's estimates. Times are on the receiver's clock."""

    def __init__(self, epoch: Epoch) -> None:
        self._epoch = epoch
        self._earth, self._earth_time_s = np.zeros(3), -math.inf
        self._own = _UNKNOWN
        self._times: list[float] = []
        self._states: list[Floats] = []

    @property
    def is_known(self) -> bool:
        """Whether the filter has had a good velocity."""
        return bool(self._times)

    def add(self, time_s: float, estimate: FilterEstimate) -> None:
        sigma = math.sqrt(estimate.covariance[3:, 3:].trace() / 3)
        is_better_than_none = sigma < _UNKNOWN.sigma and math.isfinite(estimate.state[3])
        self._own = Velocity(estimate.state[3:], sigma) if is_better_than_none else _UNKNOWN
        if sigma < _GOOD_SIGMA_M_S:
            # The newest state is always kept, and older ones only now and then.
            if len(self._times) > 1 and self._times[-1] - self._times[-2] < _SAMPLE_STEP_S:
                del self._times[-1], self._states[-1]
            self._times.append(time_s)
            self._states.append(estimate.state)

    def latest(self, time_s: float) -> Velocity:
        """The velocity to assume in the block that follows the last estimate."""
        if time_s - self._earth_time_s >= _EARTH_STEP_S:
            self._earth, self._earth_time_s = earth_velocity(self._epoch, time_s), time_s
        return Velocity(self._earth + self._own.value, self._own.sigma)

    def with_hindsight(self, times: Floats) -> Floats:
        """Velocities (n, 3), each from a state a little later than its time, when the filter knew more."""
        earth = earth_velocity(self._epoch, times)
        if not self.is_known:
            return earth
        later = np.searchsorted(self._times, times + _SAMPLE_STEP_S).clip(max=len(self._times) - 1)
        states = propagate_j2(np.array(self._states)[later], times - np.array(self._times)[later])
        return earth + states[:, 3:]
