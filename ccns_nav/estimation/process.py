"""What ties each state of an orbit to the next: the forces, and white noise for all that they leave out."""

import numpy as np
from scipy import sparse

from ccns_nav.constants import ASTRONOMICAL_UNIT, EARTH_GM, EARTH_RADIUS, EARTH_ROTATION_RATE
from ccns_nav.dynamics.bodies import sun_position
from ccns_nav.dynamics.engine import engine, engine_epoch
from ccns_nav.dynamics.forces import ForceModel, integrate
from ccns_nav.dynamics.kepler import j2_flow, propagate_j2
from ccns_nav.epoch import Epoch
from ccns_nav.estimation.arc import Arc
from ccns_nav.estimation.banded import sparse_rows
from ccns_nav.geometry import apply, hidden_by_earth, length, unit

FORCE_PARAMETERS = 2
"""The first shared unknowns: drag and radiation pressure, each as an added fraction of its nominal value."""
FORCE_SIGMA = 1.0

_SUNLIGHT_PRESSURE = 4.56e-6  # N/m² at 1 au
_TIDES_NOISE = 5e-12  # m²/s³: moves a low orbit by the 0.2 m in 2 h that the best force model here misses
_SUN_MOON_NOISE = 3e-10
_REFRESH_M = 50.0  # over this distance the forces beyond J2 change by about 3e-9 m/s²


def omitted_noise(forces: ForceModel | None, states: np.ndarray) -> float:
    """The spectral density on each axis, in m²/s³, of what the forces (None: J2) leave out along an orbit.

    By Kaula's rule the coefficients of degree n are about 10⁻⁵/n², and they act for 1/2n of an orbit.
    """
    # Below degree 2 the noise cannot stand in for J2, but the batch fit's search for its level starts here.
    degree, sun_moon = (max(forces.gravity_degree, 2), forces.sun_moon) if forces else (2, False)
    radius_m = float(np.percentile(length(states[..., :3]), 20))
    n = np.arange(degree + 1, 400)
    degree_rms = 1e-5 / n * np.sqrt(2 * n + 1)
    acceleration = EARTH_GM / radius_m**2 * min(EARTH_RADIUS / radius_m, 1) ** n * degree_rms
    lasting = np.pi / n * np.sqrt(radius_m**3 / EARTH_GM)
    return float(acceleration**2 @ lasting) / 3 + _TIDES_NOISE + (0 if sun_moon else _SUN_MOON_NOISE)


def white_acceleration(step: float) -> np.ndarray:
    """The covariance (6, 6) that a spectral density of 1 m²/s³ on each axis gives a state in one step."""
    return np.kron([[step**3 / 3, step**2 / 2], [step**2 / 2, step]], np.eye(3))


def perturbations(
    epoch: Epoch, forces: ForceModel, times: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the full forces add to J2 motion between n + 1 evenly spaced times, each step from its own state.

    Returns the change (n, 6) in each step, and the nominal accelerations (n, 3, 2) of drag and radiation.
    """
    step = times[1] - times[0]
    # Over one step, fifth order is good to micrometres, at half the cost of the eighth.
    ends = [integrate(epoch, forces, state, times[k : k + 2], "DP54")[1] for k, state in enumerate(states)]
    by_forces = force_sensitivity(epoch, times[:-1] + step / 2, propagate_j2(states, step / 2), forces)
    return np.array(ends) - propagate_j2(states, step), by_forces


class Process:
    """The dynamics between evenly spaced nodes; with no force model, two-body gravity and J2."""

    def __init__(self, epoch: Epoch, times: np.ndarray, forces: ForceModel | None) -> None:
        self._epoch, self._times, self._forces = epoch, times, forces
        self._step = times[1] - times[0]
        self.whitener = np.linalg.inv(np.linalg.cholesky(white_acceleration(self._step)))
        self._evaluated_at = np.full((len(times), 3), np.inf)
        self._perturbation = np.zeros((len(times) - 1, 6))
        self._sensitivity = np.zeros((len(times) - 1, 6, FORCE_PARAMETERS))

    def rows(self, arc: Arc, shared: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Six equations for each interval, and the defects: where the forces take a state, less the next.

        Both are in units of their sigmas, for a process noise of 1 m²/s³.
        """
        if self._forces and length(arc.states[:, :3] - self._evaluated_at).max() > _REFRESH_M:
            starts = arc.states[:-1]
            self._perturbation, by_forces = perturbations(self._epoch, self._forces, arc.nodes, starts)
            self._sensitivity = np.kron([[self._step**2 / 2], [self._step]], np.eye(3)) @ by_forces
            self._evaluated_at = arc.states[:, :3]
        every, size = np.arange(len(arc.nodes) - 1), arc.states.size
        reached = arc.propagated(every, arc.nodes[1:]) + self._perturbation
        defect = reached + self._sensitivity @ shared[:FORCE_PARAMETERS] - arc.states[1:]
        following = np.broadcast_to(np.eye(6), (len(defect), 6, 6))
        by_burns = arc.propagated_by_burns(every, arc.nodes[1:])
        parts = [-j2_flow(arc.states[:-1], self._step)[1], following, -by_burns, -self._sensitivity]
        width = size + len(shared) + arc.burns.size
        columns = node_columns(every, np.r_[width - arc.burns.size : width, size : size + FORCE_PARAMETERS])
        rows = sparse_rows(self.whitener @ np.concatenate(parts, axis=2), columns[:, None], width)
        return rows, (defect @ self.whitener.T).ravel()

    def impulse_columns(self, intervals: np.ndarray) -> sparse.csr_array:
        """What `rows` would gain if a GCRF impulse in the middle of each interval were unknown."""
        chosen = sparse.eye_array(len(self._times) - 1, format="csc")[:, intervals]
        response = np.kron([[self._step / 2], [1]], np.eye(3))
        return sparse.kron(chosen, -self.whitener @ response, format="csr")


def node_columns(interval: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """For each interval, the columns of the states at its two ends, then the given shared columns."""
    others = np.broadcast_to(shared, (len(interval), shared.shape[-1]))
    return np.hstack([6 * interval[:, None] + np.arange(12), others])


def force_sensitivity(epoch: Epoch, times: np.ndarray, states: np.ndarray, forces: ForceModel) -> np.ndarray:
    """The nominal accelerations (n, 3, 2) of drag and radiation pressure."""
    drag = _drag(epoch, times, states, forces) if forces.drag else np.zeros((len(times), 3))
    sun, positions = sun_position(epoch, times), states[:, :3]
    pressure = _SUNLIGHT_PRESSURE * (ASTRONOMICAL_UNIT / length(sun)) ** 2 * ~hidden_by_earth(positions, sun)
    radiation = -forces.reflectivity * forces.area_m2 / forces.mass_kg * pressure[:, None] * unit(sun)
    return np.stack([drag, radiation], axis=2)


def _drag(epoch: Epoch, times: np.ndarray, states: np.ndarray, forces: ForceModel) -> np.ndarray:
    brahe, origin = engine(), engine_epoch(epoch)
    instants = [origin + time for time in times.tolist()]
    itrf_from_gcrf = np.array([brahe.rotation_gcrf_to_itrf(instant) for instant in instants])
    density = np.array(list(map(brahe.density_nrlmsise00, instants, apply(itrf_from_gcrf, states[:, :3]))))
    wind = states[:, 3:] - np.cross(EARTH_ROTATION_RATE * itrf_from_gcrf[:, 2], states[:, :3])
    ballistic = forces.drag_coefficient * forces.area_m2 / forces.mass_kg
    return -0.5 * ballistic * (density * length(wind))[:, None] * wind
