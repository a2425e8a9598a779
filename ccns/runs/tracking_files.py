"""The measurements as other programs exchange them: a TDM of angles, and an OEM of the beacons' orbits."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccns.receiver.second_pass import Observations, solve
from ccns.runs.estimates import Estimates
from ccns.runs.measurement_table import observations_from
from ccns.runs.tables import BEACON_STATE
from ccns.scenario.navigation import navigation_options
from ccns.scenario.receiver import ReceiverSettings
from ccns.support.progress import silent
from ccns_core.arrays import Floats
from ccns_core.errors import InputError, error_context
from ccns_core.files import write_text
from ccns_core.tables import TextTable
from ccns_imaging.sky import ARCSEC
from ccns_nav import Sightings, TrackingAngles, Trajectory, format_tdm, read_tdm
from ccns_nav.dynamics import propagate_j2
from ccns_nav.files import OrbitFiles, format_ephemerides
from ccns_nav.geometry import aberrated, apply

ANGLES_NAME, BEACONS_NAME = TRACKING_NAMES = "measurements.tdm", "beacons.oem"

_OWN_NAME = re.compile(r"BEACON-(\d{1,9})", re.IGNORECASE | re.ASCII)
_PASS_GAP_S = 10.0
_PADDING_S = 1.0  # gives even a pass of one sighting enough states to interpolate
_ABERRATION_ARCSEC = 5.3  # the most, at the speed of a low orbit
_LARGEST_SIGMA_ARCSEC = 3600.0
_SGP4_DRIFT = {"ephemeris_drift_m": 300.0, "ephemeris_drift_time_s": 1800.0}  # the waves that SGP4 leaves out


def write_tracking_files(folder: Path, estimates: Estimates, accuracies: dict[str, float]) -> None:
    """Write nothing unless the stars gave an attitude, since only then is there a right ascension."""
    observations, solution, stars = estimates.observations, estimates.solution, estimates.star_attitudes
    seen = observations.sightings
    kept = np.flatnonzero(np.isfinite(stars.covariance[:, 0, 0]) & observations.usable)
    # A TDM has one pair of angles for a beacon at a time, though two tracks may follow it.
    kept = kept[np.unique(np.column_stack([seen.beacon_id, seen.time_s])[kept], axis=0, return_index=True)[1]]
    if not len(kept):
        return
    seen = seen[kept] if solution.clock is None else solution.clock.correct(seen[kept])
    sigmas = {"sigma_arcsec": _rms_arcsec(seen.covariance, axes=2)}
    sigmas["attitude_sigma_arcsec"] = _rms_arcsec(stars.covariance[kept], axes=3)
    text = format_tdm(
        observations.epoch,
        seen.time_s,
        seen.beacon_id,
        apply(stars.body_from_inertial[kept].mT, seen.direction),
        name=observations.name,
        comments=[f"{name} = {value:.6g}" for name, value in (sigmas | accuracies).items() if value],
        velocities=None if solution.orbit is None else _velocities(solution.orbit.trajectory, seen.time_s),
    )
    write_text(folder / ANGLES_NAME, text)
    note = f"The orbits that the beacons broadcast, errors included, for the angles in {ANGLES_NAME}."
    write_text(folder / BEACONS_NAME, format_ephemerides(observations.epoch, _passes(seen), [note]))


def _rms_arcsec(covariances: Floats, axes: int) -> float:
    return float(np.sqrt(np.trace(covariances, axis1=1, axis2=2).mean() / axes) / ARCSEC)


def _velocities(trajectory: Trajectory, times: Floats) -> Floats:
    nearest = times.clip(trajectory.start_s, trajectory.end_s)
    return propagate_j2(trajectory.states(nearest), times - nearest)[:, 3:]


def _passes(seen: Sightings) -> Iterator[tuple[int, Floats, Floats]]:
    """The ID, times and states of each run of one beacon's sightings, which are in order of ID and time."""
    breaks = (np.diff(seen.beacon_id) != 0) | (np.diff(seen.time_s) > _PASS_GAP_S)
    for rows in np.split(np.arange(len(seen)), np.flatnonzero(breaks) + 1):
        times = np.round(seen.time_s[rows], 6)  # as the file gives them
        times = np.concatenate([times[:1] - _PADDING_S, times, times[-1:] + _PADDING_S])
        sources = np.pad(rows, 1, "edge")
        states = propagate_j2(seen.beacon_state[sources], times - seen.time_s[sources])
        yield int(seen.beacon_id[rows[0]]), times, states


def read_tracking_files(
    path: Path,
    beacons: str | Path | None,
    sigma_arcsec: float | None,
    settings: ReceiverSettings,
    convention: str | None = None,
) -> Observations:
    """The angles of a TDM, with the orbits in `beacons`, or else in the `beacons.oem` beside it."""
    angles = read_tdm(path, convention)
    stated = dict(angles.stated)
    if sigma_arcsec is not None:
        stated["sigma_arcsec"] = sigma_arcsec
    if "sigma_arcsec" not in stated:
        raise InputError(f"{path}: it states no accuracy; give each angle's error in arcsec with --sigma")
    if not 0 < stated["sigma_arcsec"] <= _LARGEST_SIGMA_ARCSEC:
        raise InputError(f"{path}: sigma: must be above 0, and at most {_LARGEST_SIGMA_ARCSEC:g} arcsec")
    states, element_error_m = _states(angles, OrbitFiles(beacons_file(path, beacons), angles.epoch))
    if element_error_m and settings.filter.ephemeris_sigma_m < 0:
        stated |= {"ephemeris_sigma_m": element_error_m, **_SGP4_DRIFT}

    meta = stated | {"name": angles.observer, "epoch_utc": angles.epoch.iso()}
    x, y, z = angles.direction.T
    columns = {
        "time_s": angles.time_s,
        "beacon_id": _ids(angles.target),
        "ra_deg": np.degrees(np.arctan2(y, x)),
        "dec_deg": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "sigma_arcsec": np.full(len(x), stated["sigma_arcsec"]),
        **dict(zip(BEACON_STATE, states.T, strict=True)),
    }
    observations = observations_from(path, TextTable(columns, np.arange(1, len(x) + 1), meta))
    return observations if angles.has_aberration else _with_aberration(observations, settings, path)


def beacons_file(path: Path, beacons: str | Path | None) -> str | Path:
    if beacons is not None:
        return beacons
    if not (beside := path.with_name(BEACONS_NAME)).is_file():
        raise InputError(f"{path}: no {BEACONS_NAME} lies beside it; give the targets' orbits with --beacons")
    return beside


def _ids(targets: np.ndarray) -> np.ndarray:
    """Our own beacons keep their IDs. Other targets are numbered from 1, in the order of their names."""
    names, rows = np.unique(targets, return_inverse=True)
    own = [int(found[1]) for name in names if (found := _OWN_NAME.fullmatch(name))]
    return np.array(own)[rows] if len(set(own)) == len(names) else rows + 1


def _states(angles: TrackingAngles, files: OrbitFiles) -> tuple[Floats, float]:
    """The target's state in each row, and the error of the worst element set; 0 if there is none."""
    states, error_m, duration_s = np.empty((len(angles.time_s), 6)), 0.0, float(angles.time_s.max())
    for target in dict.fromkeys(angles.target.tolist()):
        rows = angles.target == target
        orbit = files.trajectory(target, angles.epoch, duration_s)
        with error_context(files.source):
            states[rows] = orbit.states(angles.time_s[rows])
        if files.is_element_set(orbit.name):
            error_m = max(error_m, files.element_error_m(orbit.name, angles.epoch, duration_s))
    return states, error_m


def _with_aberration(observations: Observations, settings: ReceiverSettings, path: Path) -> Observations:
    """The navigator wants directions as seen. A first orbit, some 100 m off, gives the velocity for them."""
    seen = observations.sightings
    across = np.eye(3) - seen.direction[:, :, None] * seen.direction[:, None, :]
    widened = replace(seen, covariance=seen.covariance + (_ABERRATION_ARCSEC * ARCSEC) ** 2 * across)
    options = navigation_options(settings, observations.ephemeris_sigma_m, observations.error_levels)
    solution = solve(replace(observations, sightings=widened), options, silent)
    if solution.orbit is None:
        raise InputError(f"{path}: its angles give no orbit, and so no aberration: {solution.failure}")
    directions = aberrated(seen.direction, _velocities(solution.orbit.trajectory, seen.time_s))
    return replace(observations, sightings=replace(seen, direction=directions))
