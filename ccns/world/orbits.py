"""The true orbits of a scenario."""

import math
from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline

from ccns.scenario import Scenario
from ccns.scenario.flight_plan import MAX_SATELLITES, RunSection
from ccns.world.burns import fly
from ccns_core.arrays import Floats
from ccns_core.errors import InputError, error_context
from ccns_nav import Constellation, Epoch, ForceModel, Trajectory, state_from_elements, walker
from ccns_nav.constants import DAY_S, EARTH_GM, EARTH_J2, GRAVITY_RADIUS
from ccns_nav.dynamics import MARGIN_S, node_times, propagate_j2, spline_through
from ccns_nav.errors import notify_once
from ccns_nav.files import OrbitFiles

COAST_S = 240.0
"""The truth reaches this far beyond the arc: the clock that triggers the frames can be 90 s off, and the
renderer looks 70 s ahead."""
ALMANAC_LEAD_S = 480.0
"""An almanac reaches this far beyond the arc, so that the row nearest to any time of the arc is in it."""
_NODE_STEP_S = 30.0
_MEAN_SUN_AT_J2000_DEG, _SUN_RATE = 280.46, math.tau / (365.25636 * DAY_S)  # in GCRF, so by the sidereal year


def user_orbit(scenario: Scenario) -> Trajectory:
    """The user's orbit, from its elements or its file, to `COAST_S` beyond either end of the arc."""
    user, truth, duration = scenario.user, scenario.truth, scenario.run.duration_s
    if user.trajectory_file:
        return _extended(_from_file(scenario))
    is_sun_synchronous = user.node_local_time_h >= 0
    plane = _sun_synchronous(scenario) if is_sun_synchronous else (user.inclination_deg, user.raan_deg)
    angles = (*plane, user.argument_of_perigee_deg, user.mean_anomaly_deg)
    state = state_from_elements(user.semi_major_axis_km * 1e3, user.eccentricity, *map(math.radians, angles))
    spacecraft = user.model_dump(include={"mass_kg", "area_m2", "drag_coefficient", "reflectivity"})
    forces = ForceModel(**truth.model_dump(), **spacecraft)
    epoch = Epoch.parse(scenario.run.epoch_utc)
    legs = fly(epoch, state, duration + COAST_S, forces, user.burns)
    return Trajectory(epoch, [_coast(state, 0.0, -COAST_S), *legs])


def _sun_synchronous(scenario: Scenario) -> tuple[float, float]:
    """In degrees: the inclination at which J2 turns the node once a year, and the node."""
    user, year = scenario.user, Epoch.parse(scenario.run.epoch_utc).julian_year
    axis_m = user.semi_major_axis_km * 1e3
    oblateness = EARTH_J2 * (GRAVITY_RADIUS / axis_m / (1 - user.eccentricity**2)) ** 2
    cosine = -_SUN_RATE / (1.5 * oblateness * math.sqrt(EARTH_GM / axis_m**3))
    if cosine < -1:
        raise InputError(
            "user.node_local_time_h: no orbit as high as user.semi_major_axis_km is sun-synchronous"
        )
    mean_sun_deg = _MEAN_SUN_AT_J2000_DEG + math.degrees(_SUN_RATE) * (year - 2000) * 365.25 * DAY_S
    return math.degrees(math.acos(cosine)), mean_sun_deg + 15 * (user.node_local_time_h - 12)


def _from_file(scenario: Scenario) -> Trajectory:
    user, run = scenario.user, scenario.run
    start = Epoch.parse(user.trajectory_start_utc) if user.trajectory_start_utc else None
    epoch = Epoch.parse(run.epoch_utc)
    files = OrbitFiles(user.trajectory_file, epoch, run.table_frame)
    trajectory = files.trajectory(user.trajectory_name or None, start, run.duration_s + COAST_S)
    with error_context(files.source):
        _check_cover(trajectory, run.duration_s)
    if start is None and epoch not in (trajectory.epoch, Epoch.parse(RunSection().epoch_utc)):
        notify_once(
            f"The arc starts at the orbit file's first epoch, {trajectory.epoch.iso()} UTC, and not at "
            "run.epoch_utc. To start elsewhere, set user.trajectory_start_utc."
        )
    if files.is_element_set(trajectory.name):
        notify_once(
            f"{files.source}: SGP4 leaves out most of the gravity field, so the receiver's force model does "
            "not fit this truth, and the orbit's errors will exceed its covariance."
        )
    return trajectory


def _check_cover(trajectory: Trajectory, duration_s: float) -> None:
    if trajectory.start_s > MARGIN_S or trajectory.end_s <= 0:
        first, last = trajectory.epoch.isos([trajectory.start_s, trajectory.end_s])
        raise InputError(f"covers {first} to {last} UTC; set user.trajectory_start_utc within that")
    if trajectory.end_s < duration_s:
        raise InputError(f"covers {trajectory.end_s:g} s, but run.duration_s = {duration_s:g}")
    if not trajectory.covers(0.0, duration_s):
        starts = [part.t[0] for part in trajectory.segments if part.t[0] > 0]
        after = next(start for start in starts if not trajectory.covers(0.0, start))
        raise InputError(
            f"has a gap or a flagged manoeuvre within run.duration_s = {duration_s:g}; shorten the arc, or "
            f"set user.trajectory_start_utc to {(trajectory.epoch + after).iso()} or later"
        )


def _extended(trajectory: Trajectory) -> Trajectory:
    """The orbit between the gaps on either side of its epoch, with a coast before and after it."""
    segments = [p for p in trajectory.segments if trajectory.covers(min(p.t[-1], 0.0), max(p.t[0], 0.0))]
    start_s, end_s = segments[0].t[0], segments[-1].t[-1]
    before = _coast(segments[0](start_s), start_s, -COAST_S)
    after = _coast(segments[-1](end_s), end_s, COAST_S)
    return replace(trajectory, segments=[before, *segments, after])


def _coast(state: Floats, time_s: float, reach_s: float) -> BSpline:
    """A segment under J2 alone. It leaves the margin in which the orbit's own spline is extrapolated."""
    first_s = math.copysign(2 * MARGIN_S, reach_s)
    spans = node_times(min(first_s, reach_s), max(first_s, reach_s), _NODE_STEP_S)
    return spline_through(time_s + spans, propagate_j2(state, spans))


def orbit_period(trajectory: Trajectory) -> float:
    """The period of the osculating orbit at the epoch, in seconds."""
    radius, speed = np.linalg.norm(trajectory.states(0.0).reshape(2, 3), axis=1)
    semi_major_axis = 1 / abs(2 / radius - speed**2 / EARTH_GM)
    return math.tau * math.sqrt(semi_major_axis**3 / EARTH_GM)


def beacon_orbits(scenario: Scenario, epoch: Epoch) -> Constellation:
    """The Walker pattern, or the satellites of a file."""
    plan, run = scenario.constellation, scenario.run
    if not plan.orbit_file:
        shape = (plan.satellites, plan.planes, plan.phasing, plan.altitude_km * 1e3)
        return walker(epoch, run.duration_s + ALMANAC_LEAD_S, *shape, math.radians(plan.inclination_deg))
    files = OrbitFiles(plan.orbit_file, epoch, run.table_frame)
    constellation = files.constellation(epoch, run.duration_s)
    if (count := len(constellation.ids)) > MAX_SATELLITES:
        raise InputError(f"{files.source}: holds {count} satellites; the limit is {MAX_SATELLITES}")
    return constellation
