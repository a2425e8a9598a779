"""How far the lines of sight lie from the batch orbit, by beacon and by sensor. It needs no truth."""

from typing import NamedTuple

import numpy as np

from ccns.runs.estimates import Estimates
from ccns.runs.measurement_table import attitude_rows
from ccns_core.arrays import Floats, Ints
from ccns_core.wahba import solve_wahba
from ccns_imaging.sky import ARCSEC
from ccns_nav import Orbit, Sightings, apparent
from ccns_nav.geometry import apply, displaced, dot, quadratic


class Residuals(NamedTuple):
    """For each beacon or sensor: its RMS residual on each axis, and what its covariances predict."""

    labels: Ints
    rms_arcsec: Floats
    expected_arcsec: Floats


def residuals_by_group(estimates: Estimates, orbit: Orbit) -> dict[str, Residuals]:
    """Of all usable sightings but those of beacons that were left out."""
    observations, solution, used = estimates.observations, estimates.solution, estimates.used
    sightings = observations.sightings[used]
    predicted = _predicted(solution.clock.correct(sightings) if solution.clock else sightings, orbit)

    # Without stars, each epoch takes the attitude that fits its own sightings best.
    _, epochs = np.unique(sightings.time_s, return_inverse=True)
    profiles = np.zeros((epochs.max(initial=0) + 1, 3, 3))
    np.add.at(profiles, epochs, sightings.direction[:, :, None] * predicted[:, None, :])
    body_from_inertial = solve_wahba(profiles).body_from_inertial[epochs]
    variances = np.linalg.trace(sightings.covariance) / 2
    if (attitudes := observations.attitudes) is not None and len(attitudes.time_s):
        rows, found = attitude_rows(attitudes, sightings.time_s)
        body_from_inertial[found], turns = (
            attitudes.body_from_inertial[rows[found]],
            attitudes.covariance[rows[found]],
        )
        # A turn about the line of sight does not move it.
        variances[found] += (np.linalg.trace(turns) - quadratic(turns, sightings.direction[found])) / 2

    residuals = sightings.direction - apply(body_from_inertial, predicted)
    squares = dot(residuals, residuals) / 2
    groups = {"Beacon ID": sightings.beacon_id}
    if estimates.work is not None:
        groups["Sensor"] = estimates.work.measurements["sensor"][used]
    return {name: _grouped(labels, squares, variances) for name, labels in groups.items()}


def _predicted(sightings: Sightings, orbit: Orbit) -> Floats:
    errors = [orbit.ephemeris_errors.get(beacon, np.zeros(3)) for beacon in sightings.beacon_id.tolist()]
    beacons = displaced(sightings.beacon_state, -np.reshape(errors, (-1, 3)))
    return apparent(orbit.trajectory.states(sightings.time_s), beacons).direction


def _grouped(labels: Ints, squares: Floats, variances: Floats) -> Residuals:
    members, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    rms, expected = (np.sqrt(np.bincount(index, values) / counts) / ARCSEC for values in (squares, variances))
    return Residuals(members, rms, expected)
