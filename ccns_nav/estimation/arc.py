"""Burns, and the path between the nodes of an orbit that has them.

A burn is five parameters: its middle time, its duration, and its change of velocity in the radial,
along-track and cross-track axes, spread evenly over the duration.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ccns_nav.dynamics.forces import STEP_S
from ccns_nav.dynamics.kepler import j2_flow, propagate_j2
from ccns_nav.dynamics.trajectory import Trajectory, hermite_weights, node_times, spline_through
from ccns_nav.epoch import Epoch
from ccns_nav.geometry import apply, rac_axes

MIDDLE, DURATION, DELTA_V = 0, 1, slice(2, 5)
BURN_PARAMETERS = 5
NO_BURNS = np.zeros((0, BURN_PARAMETERS))
_SHORTEST_BURN_S = 1.0
_DIFFERENCE_STEP = 0.01  # in s and in m/s


@dataclass(frozen=True, eq=False)
class BurnEstimate:
    """A manoeuvre that was found in the data, taken as a constant thrust.

    Attributes
    ----------
    time_s, time_sigma_s : float
        When it began, in seconds after the epoch.
    duration_s, duration_sigma_s : float
        How long it lasted. Directions hardly tell a short burn from an impulse: at 1 m/s, under a minute.
    delta_v_m_s, delta_v_sigma_m_s : ndarray
        The radial, along-track and cross-track change of velocity (3,).
    """

    time_s: float
    time_sigma_s: float
    duration_s: float
    duration_sigma_s: float
    delta_v_m_s: np.ndarray
    delta_v_sigma_m_s: np.ndarray


def describe_burn(parameters: np.ndarray, covariance: np.ndarray, information_rate: float) -> BurnEstimate:
    """From a burn's five parameters and their covariance.

    A duration d changes χ² by Δv² d³ w / 320, where w is the `information_rate` of the position on one axis,
    in 1/(m² s). Near zero that is far from quadratic, so the covariance alone would understate its error.
    """
    sigma, duration = np.sqrt(np.diag(covariance)), parameters[DURATION]
    resolution = np.cbrt(320 / (information_rate * parameters[DELTA_V] @ parameters[DELTA_V]))
    duration_sigma = max(sigma[DURATION], resolution / np.sqrt(max(duration / resolution, 1)))
    return BurnEstimate(
        time_s=float(parameters[MIDDLE] - duration / 2),
        time_sigma_s=float(np.hypot(sigma[MIDDLE], duration_sigma / 2)),
        duration_s=float(duration),
        duration_sigma_s=float(duration_sigma),
        delta_v_m_s=parameters[DELTA_V],
        delta_v_sigma_m_s=sigma[DELTA_V],
    )


def burn_parameters(burns: list[BurnEstimate]) -> np.ndarray:
    """Undo `describe_burn`: (burns, 5)."""
    rows = [[burn.time_s + burn.duration_s / 2, burn.duration_s, *burn.delta_v_m_s] for burn in burns]
    return np.reshape(rows, (-1, BURN_PARAMETERS))


@dataclass(frozen=True, eq=False)
class Arc:
    """States at evenly spaced nodes, and the burns (k, 5) between them."""

    nodes: np.ndarray
    states: np.ndarray
    burns: np.ndarray

    @property
    def step_s(self) -> float:
        return self.nodes[1] - self.nodes[0]

    def interval(self, times: np.ndarray) -> np.ndarray:
        """The index of the node before each time."""
        return np.clip((times - self.nodes[0]) // self.step_s, 0, len(self.nodes) - 2).astype(int)

    def at(self, times: np.ndarray) -> np.ndarray:
        """States (n, 6): J2 motion and burns from the node before, bent to meet the node after."""
        interval, every = self.interval(times), np.arange(len(self.nodes) - 1)
        miss = self.states[1:] - self.propagated(every, self.nodes[1:])
        return self.propagated(interval, times) + apply(self._hermite(times)[..., 6:], miss[interval])

    def propagated(self, interval: np.ndarray, times: np.ndarray) -> np.ndarray:
        """States (n, 6) from the start of each interval on, under J2 and the burns."""
        states = propagate_j2(self.states[interval], times - self.nodes[interval])
        return states + sum(self._response(burn, interval, times) for burn in self.burns)

    def propagated_by_burns(self, interval: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The derivative (n, 6, 5 k) of `propagated` by the burns' parameters."""
        jacobian = np.zeros((len(times), 6, self.burns.size))
        for k, parameter in np.ndindex(self.burns.shape):
            step = _DIFFERENCE_STEP * np.eye(BURN_PARAMETERS)[parameter]
            ahead = self._response(self.burns[k] + step, interval, times)
            behind = self._response(self.burns[k] - step, interval, times)
            jacobian[..., BURN_PARAMETERS * k + parameter] = (ahead - behind) / (2 * _DIFFERENCE_STEP)
        return jacobian

    def position_jacobian(self, times: np.ndarray) -> np.ndarray:
        """The derivative (n, 3, 12 + 5 k) of the position by the states on either side, then by the burns."""
        interval, weights = self.interval(times), self._hermite(times)[:, :3]
        by_burns = self.propagated_by_burns(interval, times)[:, :3]
        by_burns -= weights[..., 6:] @ self.propagated_by_burns(interval, self.nodes[interval + 1])
        return np.concatenate([weights, by_burns], axis=2)

    def stepped_burns(self, step: np.ndarray) -> np.ndarray:
        """The burns after a step in their parameters, cut to the arc and kept from shrinking to nothing."""
        burns = self.burns + step
        duration = burns[:, DURATION].clip(np.maximum(self.burns[:, DURATION] / 3, _SHORTEST_BURN_S))
        start = (burns[:, MIDDLE] - duration / 2).clip(self.nodes[0], self.nodes[-1] - _SHORTEST_BURN_S)
        end = (burns[:, MIDDLE] + duration / 2).clip(start + _SHORTEST_BURN_S, self.nodes[-1])
        burns[:, MIDDLE], burns[:, DURATION] = (start + end) / 2, end - start
        burns[:, DELTA_V] *= ((end - start) / duration)[:, None]
        return burns

    def trajectory(self, epoch: Epoch) -> Trajectory:
        """A new segment starts wherever a burn starts or ends."""
        if not len(self.burns):
            return Trajectory.through(epoch, self.nodes, self.states)
        edges = self.burns[:, [MIDDLE]] + self.burns[:, [DURATION]] * [-0.5, 0.5]
        inside = edges[(edges > self.nodes[0]) & (edges < self.nodes[-1])]
        edges = np.unique(np.append(inside, self.nodes[[0, -1]]))
        grids = [node_times(start, end, STEP_S) for start, end in itertools.pairwise(edges)]
        return Trajectory(epoch, [spline_through(grid, self.at(grid)) for grid in grids])

    def _response(self, burn: np.ndarray, interval: np.ndarray, times: np.ndarray) -> np.ndarray:
        """What the part of a burn between each interval's start and each time adds to the state (n, 6)."""
        first = np.maximum(burn[MIDDLE] - burn[DURATION] / 2, self.nodes[interval])
        last = np.minimum(burn[MIDDLE] + burn[DURATION] / 2, times)
        rows = np.flatnonzero(last > first)
        middle, share = (first + last)[rows] / 2, (last - first)[rows] / burn[DURATION]
        states = propagate_j2(self.states[interval[rows]], middle - self.nodes[interval[rows]])
        impulse = share[:, None] * (burn[DELTA_V] @ rac_axes(states))
        response = np.zeros((len(times), 6))
        response[rows] = apply(j2_flow(states, times[rows] - middle)[1][..., 3:], impulse)
        return response

    def _hermite(self, times: np.ndarray) -> np.ndarray:
        """The cubic's weights (n, 6, 12) that give a state from those at the two ends of its interval."""
        shares = (times - self.nodes[self.interval(times)]) / self.step_s
        return np.kron(hermite_weights(shares, self.step_s), np.eye(3))
