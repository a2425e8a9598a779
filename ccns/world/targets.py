"""The planets and the user's own targets that a scenario asks for."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import ClassVar

import erfa
import numpy as np
from numpy.polynomial.polynomial import polyval

from ccns.scenario import Scenario
from ccns.world.sky import camera_band, file_version
from ccns.world.source_tables import read_targets
from ccns_core.arrays import Floats, Ints
from ccns_core.errors import error_context
from ccns_imaging.sky import Appearance, DriftingTargets, Targets, aberrate, direction_of, matt_phase
from ccns_nav import Constellation, Epoch, Trajectory, apparent
from ccns_nav.dynamics import sun_position
from ccns_nav.files import OrbitFiles
from ccns_nav.geometry import dot, hidden_by_earth, length, unit

_STANDARD_RANGE_M = 1e6  # with a phase angle of 90°, where observers state a satellite's magnitude
_NEAREST_M = 1.0

# By order from the Sun: V at 1 au from it and from the observer, as a polynomial in the phase angle, and the
# widest such angle, in degrees. Mallama and Hilton 2018, Astronomy and Computing 25, 10.
_PHASE_CURVES = {
    1: ((-0.613, 6.3280e-2, -1.6336e-3, 3.3644e-5, -3.4265e-7, 1.6893e-9, -3.0334e-12), 170.0),
    2: ((-4.384, -1.044e-3, 3.687e-4, -2.814e-6, 8.938e-9), 163.7),
    4: ((-1.601, 2.267e-2, -1.302e-4), 180.0),
    5: ((-9.395, -3.7e-4, 6.16e-4), 180.0),
    6: ((-8.914, 0.026), 180.0),
    7: ((-7.110,), 180.0),
    8: ((-7.00,), 180.0),
}
_SATURN = 6
_RING_POLE = direction_of(*np.radians([40.589, 83.537]))
_RING_MAG = -1.825  # times the sine of the rings' tilt


def targets_of(
    scenario: Scenario, epoch: Epoch, observer: Trajectory | None = None, start_s: float = 0.0
) -> tuple[Targets, ...]:
    """For a scene whose time 0 is `start_s` after the epoch. Targets in orbit need an observer in orbit."""
    sky, sunlight_mag = scenario.sky, camera_band(scenario).sunlight_mag
    groups: list[Targets] = [Planets(epoch + start_s, observer, sunlight_mag)] if sky.planets else []
    last_id = 0
    if sky.target_file:
        with error_context("sky.target_file"):
            listed = _listed_targets(*file_version(sky.target_file))
        groups.append(replace(listed, fluxes=listed.fluxes * 10 ** (-0.4 * sunlight_mag), time_s=-start_s))
        last_id = int(listed.ids.max())
    if sky.target_orbit_file and observer:
        with error_context("sky.target_orbit_file"):
            files = OrbitFiles(sky.target_orbit_file, epoch, scenario.run.table_frame)
            orbits = files.constellation(epoch, scenario.run.duration_s)
        ids = last_id + 1 + np.array([files.names.index(name) for name in orbits.names])
        groups.append(OrbitingTargets(ids, orbits, observer, 10 ** (-0.4 * (sky.target_mag + sunlight_mag))))
    return tuple(groups)


@lru_cache(maxsize=1)
def _listed_targets(path: Path, _modified: int) -> DriftingTargets:
    return read_targets(path)


@dataclass(frozen=True, eq=False)
class OrbitingTargets:
    """`Targets`: matt spheres in sunlight, dark in the Earth's shadow. `flux` is at the standard range."""

    ids: Ints
    orbits: Constellation
    observer: Trajectory
    flux: float
    kind: ClassVar[str] = "target"
    distant: ClassVar[bool] = False

    def seen(self, times: Floats, velocities: Floats) -> Appearance:
        user, states = self.observer.states(times)[:, None], self.orbits.states(times)
        # A file of every satellite holds the observer too. It is put out of sight, at the Earth's centre.
        states = np.where(length(states[..., :3] - user[..., :3])[..., None] < _NEAREST_M, 0.0, states)
        places, sun = states[..., :3], sun_position(self.observer.epoch, times)[:, None]
        view = apparent(user, states)
        phases = np.arccos(np.clip(-dot(view.direction, unit(sun - places)), -1, 1))
        at_quadrature = self.flux * (_STANDARD_RANGE_M / view.range_m) ** 2
        fluxes = at_quadrature * matt_phase(phases) / matt_phase(np.pi / 2)
        is_dark = hidden_by_earth(places, sun) | hidden_by_earth(user[..., :3], places)
        return view.direction, np.where(is_dark, 0.0, fluxes)


@dataclass(frozen=True)
class Planets:
    """`Targets`, seen from a trajectory or else from the Earth's centre. `sunlight_mag` is the band's."""

    epoch: Epoch
    observer: Trajectory | None
    sunlight_mag: float
    kind: ClassVar[str] = "planet"
    distant: ClassVar[bool] = True
    ids: ClassVar[Ints] = np.array(list(_PHASE_CURVES))

    def seen(self, times: Floats, velocities: Floats) -> Appearance:
        here = self.observer.states(times)[:, :3] if self.observer else 0.0
        observer_au = (here - sun_position(self.epoch, times))[:, None] / erfa.DAU
        day, fractions = self.epoch.julian_date(times)
        states = erfa.plan94(day, fractions[:, None], self.ids)
        light_days = length(states["p"] - observer_au) / erfa.DC
        from_sun = states["p"] - states["v"] * light_days[..., None]
        lines = from_sun - observer_au
        magnitudes = _v_magnitudes(from_sun, lines) + self.sunlight_mag
        return aberrate(unit(lines), velocities[:, None]), 10 ** (-0.4 * magnitudes)


def _v_magnitudes(from_sun: Floats, from_observer: Floats) -> Floats:
    """(n, planets) from their positions (n, planets, 3), in au."""
    phases_deg = np.degrees(np.arccos(np.clip(dot(unit(from_sun), unit(from_observer)), -1, 1)))
    magnitudes = 5 * np.log10(length(from_sun) * length(from_observer))
    for column, (number, (coefficients, widest_deg)) in enumerate(_PHASE_CURVES.items()):
        magnitudes[:, column] += polyval(np.minimum(phases_deg[:, column], widest_deg), coefficients)
        if number == _SATURN:
            magnitudes[:, column] += _RING_MAG * np.abs(unit(from_observer[:, column]) @ _RING_POLE)
    return magnitudes
