"""Numerical propagation under the full forces, by brahe."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.constants import DAY_S, LOWEST_RADIUS_M
from ccns_nav.dynamics.engine import engine, engine_epoch, note_data_limits
from ccns_nav.dynamics.trajectory import Trajectory, node_times
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError

MAX_GRAVITY_DEGREE = 120
MAX_DURATION_S = 31 * DAY_S
STEP_S = 30.0


@dataclass(frozen=True)
class ForceModel:
    """EGM2008 gravity, NRLMSISE-00 drag, the Sun and the Moon, and radiation pressure on a sphere.

    Attributes
    ----------
    gravity_degree : int
        Degree and order of the gravity field, up to 120. Below 2 the Earth is a point mass.
    drag, sun_moon, radiation_pressure : bool
        Which of the other forces act.
    mass_kg, area_m2 : float
        The spacecraft's mass and cross-section.
    drag_coefficient, reflectivity : float
        Cd and Cr.
    """

    gravity_degree: int = 70
    drag: bool = True
    sun_moon: bool = True
    radiation_pressure: bool = False
    mass_kg: float = 500.0
    area_m2: float = 2.0
    drag_coefficient: float = 2.2
    reflectivity: float = 1.3

    def __post_init__(self) -> None:
        if not 0 <= self.gravity_degree <= MAX_GRAVITY_DEGREE:
            raise NavError(f"gravity_degree: {self.gravity_degree} is not from 0 to {MAX_GRAVITY_DEGREE}")
        if not (self.mass_kg > 0 and min(self.area_m2, self.drag_coefficient, self.reflectivity) >= 0):
            raise NavError("mass_kg must be positive, and the area and coefficients not negative")


def integrate(
    epoch: Epoch,
    forces: ForceModel,
    state: np.ndarray,
    times: np.ndarray,
    method: str = "RKF78",
    precession: bool = True,
) -> np.ndarray:
    """States (n, 6) at evenly spaced times, from `state` at the first, in one Runge-Kutta step each.

    With `precession` off the Earth turns about GCRF's z axis, which is fifteen times quicker at low degree.
    Raises `NavError` if the satellite comes within 80 km of the ground.
    """
    brahe, origin, step = engine(), engine_epoch(epoch), float(times[1] - times[0])
    note_data_limits(epoch + times[0], epoch + times[-1], drag=forces.drag)
    # Tolerances this loose never shorten a step, so the result is a smooth function of the state.
    stepping = brahe.IntegratorConfig(abs_tol=1e3, rel_tol=1.0, initial_step=step, max_step=step)
    scheme = brahe.NumericalPropagationConfig(
        getattr(brahe.IntegrationMethod, method), stepping, brahe.VariationalConfig()
    )
    states = [np.array(state)]
    propagator = brahe.NumericalOrbitPropagator(
        origin + float(times[0]), states[0], scheme, _configure(forces, precession)
    )
    for before, time in itertools.pairwise(times.tolist()):
        if not np.linalg.norm(states[-1][:3]) > LOWEST_RADIUS_M:
            raise NavError(f"the orbit falls below 80 km at {before:.0f} s")
        propagator.propagate_to(origin + time)
        states.append(propagator.current_state())
    return np.array(states)


def propagate(
    epoch: Epoch, state: ArrayLike, duration_s: float, forces: ForceModel, *, start_s: float = 0.0
) -> Trajectory:
    """Integrate an orbit numerically.

    Parameters
    ----------
    epoch : Epoch
        The instant from which times count.
    state : array_like
        GCRF position and velocity (6,) at `start_s`, in m and m/s.
    duration_s : float
        How long to propagate.
    forces : ForceModel
        The forces that act.
    start_s : float
        Seconds after the epoch at which `state` holds.

    Returns
    -------
    Trajectory
        The orbit from `start_s` on, for `duration_s` and at least 30 s.

    Raises
    ------
    NavError
        If the state is not finite, the arc is longer than 31 days, or the satellite re-enters.

    Examples
    --------
    >>> epoch = Epoch.parse("2022-02-21T00:00:00")
    >>> state = state_from_elements(7000e3, 0.0, 0.5, 0.0, 0.0, 0.0)
    >>> orbit = propagate(epoch, state, 600, ForceModel(gravity_degree=0, drag=False))
    >>> round(float(np.linalg.norm(orbit.states(600.0)[:3])) / 1e3)
    7000
    """
    state = np.asarray(state, float)
    if state.shape != (6,) or not np.isfinite(state).all():
        raise NavError("state: expected six finite numbers")
    check_duration(duration_s)
    times = node_times(start_s, start_s + max(duration_s, STEP_S), STEP_S)
    return Trajectory.through(epoch, times, integrate(epoch, forces, state, times))


def check_duration(duration_s: float) -> None:
    """Refuse an arc that is negative or too long to hold."""
    if not 0 <= duration_s <= MAX_DURATION_S:
        raise NavError(f"an arc of {duration_s:g} s is not from 0 to {MAX_DURATION_S // DAY_S} days")


def _configure(forces: ForceModel, precession: bool) -> Any:
    brahe = engine()
    value = brahe.ParameterSource.value
    area, degree = value(forces.area_m2), forces.gravity_degree
    parts = {"gravity": brahe.GravityConfiguration.point_mass(), "mass": value(forces.mass_kg)}
    if degree >= 2:
        field = brahe.GravityModelType.EGM2008_120
        parts["gravity"] = brahe.GravityConfiguration.spherical_harmonic(degree, degree, field)
    if forces.drag:
        air = brahe.AtmosphericModel.NRLMSISE00
        parts["drag"] = brahe.DragConfiguration(air, area, value(forces.drag_coefficient))
    if forces.radiation_pressure:
        shadow = brahe.EclipseModel.CONICAL
        parts["srp"] = brahe.SolarRadiationPressureConfiguration(area, value(forces.reflectivity), shadow)
    if forces.sun_moon:
        parts["third_body"] = [
            brahe.ThirdBodyConfiguration(body, brahe.EphemerisSource.LowPrecision)
            for body in (brahe.ThirdBody.SUN, brahe.ThirdBody.MOON)
        ]
    if not precession:
        parts["frame_transform"] = brahe.FrameTransformationModel.EARTH_ROTATION_ONLY
    return brahe.ForceModelConfig(**parts)
