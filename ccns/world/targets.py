"""The planets and the user's own targets that a scenario asks for."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import ClassVar

import numpy as np

from ccns.scenario import Scenario
from ccns.world.planets import Planets
from ccns.world.sky import camera_band, file_version
from ccns.world.source_tables import read_targets
from ccns_core.arrays import Floats, Ints
from ccns_core.errors import error_context
from ccns_imaging.sky import Appearance, DriftingTargets, Targets, matt_phase
from ccns_nav import Constellation, Epoch, Trajectory, apparent
from ccns_nav.dynamics import sun_position
from ccns_nav.files import OrbitFiles
from ccns_nav.geometry import dot, hidden_by_earth, length, unit

_STANDARD_RANGE_M = 1e6  # with a phase angle of 90°, where observers state a satellite's magnitude
_NEAREST_M = 1.0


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
        ids = last_id + 1 + np.array([list(files.names).index(name) for name in orbits.names])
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
        fluxes = (
            self.flux * (_STANDARD_RANGE_M / view.range_m) ** 2 * matt_phase(phases) / matt_phase(np.pi / 2)
        )
        is_dark = hidden_by_earth(places, sun) | hidden_by_earth(user[..., :3], places)
        return view.direction, np.where(is_dark, 0.0, fluxes)
