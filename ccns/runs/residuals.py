"""How far the lines of sight lie from the truth, or from the batch orbit."""

import numpy as np

from ccns.runs.estimates import Estimates
from ccns_core.arrays import Bools, Floats
from ccns_core.wahba import solve_wahba
from ccns_imaging.sky import ARCSEC
from ccns_nav import Orbit, apparent
from ccns_nav.geometry import apply, displaced, tangents


def residuals(
    estimates: Estimates, rows: Bools, expected: Floats, attitudes: Floats
) -> tuple[Floats, Floats]:
    """These sightings less GCRF directions, across the line of sight in arcsec (n, 2), and their covariance.

    The error of an attitude from stars is in both. `attitudes` stand in where the stars gave none.
    """
    seen, stars = estimates.observations.sightings[rows], estimates.star_attitudes[rows]
    attitudes = np.where(np.isnan(stars.body_from_inertial), attitudes, stars.body_from_inertial)
    across = tangents(seen.direction) / ARCSEC
    by_turn = np.cross(seen.direction[:, None], across)
    covariance = across @ seen.covariance @ across.mT + by_turn @ np.nan_to_num(stars.covariance) @ by_turn.mT
    return apply(across, seen.direction - apply(attitudes, expected)), covariance


def orbit_residuals(estimates: Estimates, orbit: Orbit) -> tuple[Floats, Floats]:
    """Of the sightings that were used. It needs no truth."""
    seen, clock = estimates.observations.sightings[estimates.used], estimates.solution.clock
    seen = clock.correct(seen) if clock else seen
    errors = [orbit.ephemeris_errors.get(beacon, np.zeros(3)) for beacon in seen.beacon_id.tolist()]
    beacons = displaced(seen.beacon_state, -np.reshape(errors, (-1, 3)))
    expected = apparent(orbit.trajectory.states(seen.time_s), beacons).direction

    # Without stars, each epoch takes the attitude that fits its own sightings best.
    _, epochs = np.unique(seen.time_s, return_inverse=True)
    profiles = np.zeros((epochs.max(initial=0) + 1, 3, 3))
    np.add.at(profiles, epochs, seen.direction[:, :, None] * expected[:, None, :])
    return residuals(estimates, estimates.used, expected, solve_wahba(profiles).body_from_inertial[epochs])
