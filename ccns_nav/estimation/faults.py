"""Faulty beacons: a bad ephemeris, or a light that sends another satellite's ID."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ccns_nav.geometry import apply, dot, length, quadratic, rac_axes
from ccns_nav.sightings import Sightings

LEAST_SIGHTINGS = 5
LEAST_SIZE_M = 50.0  # a smaller error is not told from the rig's, and is estimated rather than left out
LARGEST_HONEST_ERROR_M = 100e3
_LARGEST_OFFSET_M, _UNEXPLAINED_SHARE = 2000e3, 1e-3  # beyond either, an offset does not explain a track
# An offset along the line of sight shows only if that turns by so many radians: at all, or above the noise.
_ANY_TURN, _CLEAR_TURN = 1e-4, 1e-2
_BIAS_CHI_SQUARE = 35.0  # of three degrees of freedom: one in ten million


@dataclass(frozen=True)
class Fault:
    """A beacon that was left out.

    Attributes
    ----------
    beacon_id : the ID that the light sent.
    tracks : the values of `Sightings.track` that it concerns.
    reason : "bad ephemeris" or "borrowed ID".
    size_m : how far the light was from its broadcast position; along the line of sight this is poorly known.
    """

    beacon_id: int
    tracks: tuple[int, ...]
    reason: Literal["bad ephemeris", "borrowed ID"]
    size_m: float


def faulty_rows(sightings: Sightings, faults: list[Fault]) -> np.ndarray:
    """Which sightings belong to the faults."""
    rows = np.zeros(len(sightings), bool)
    for fault in faults:
        rows |= (sightings.beacon_id == fault.beacon_id) & np.isin(sightings.track, fault.tracks)
    return rows


def gross_faults(
    sightings: Sightings, tested: np.ndarray, outlier: np.ndarray, seen: np.ndarray, lines: np.ndarray
) -> list[Fault]:
    """Name the tracks whose sightings are mostly outliers.

    A track within 100 km of its broadcast position, or one that a fixed offset in the beacon's own axes
    explains, has a bad ephemeris, and all that beacon's tracks go. Any other is some other light, as is one
    that is seen while another with its ID is in the right place.

    `seen` holds each sighting's measured GCRF direction, and `lines` its predicted vector to the beacon.
    """
    faults = []
    for beacon in np.unique(sightings.beacon_id[outlier]):
        own = np.flatnonzero(sightings.beacon_id == beacon)
        tracks = np.unique(sightings.track[own]).tolist()
        agreeing_times = sightings.time_s[own[tested[own] & ~outlier[own]]]
        misses, displaced = {}, []
        for track in tracks:
            rows = own[(sightings.track[own] == track) & tested[own]]
            if len(rows) >= LEAST_SIGHTINGS and outlier[rows].mean() > 0.5:
                rows = rows[outlier[rows]]
                miss = float(np.median(length(seen[rows] * length(lines[rows])[:, None] - lines[rows])))
                offset, left = _fixed_offset(sightings.beacon_state[rows], seen[rows], lines[rows], _ANY_TURN)
                is_unexplained = left > _UNEXPLAINED_SHARE * miss or offset > _LARGEST_OFFSET_M
                has_double = np.isin(sightings.time_s[rows], agreeing_times).any()
                if has_double or (miss > LARGEST_HONEST_ERROR_M and is_unexplained):
                    misses[track] = miss
                else:
                    displaced.append(rows)
        if misses:
            typical_miss = float(np.median([*misses.values()]))
            faults.append(Fault(int(beacon), tuple(misses), "borrowed ID", typical_miss))
        if displaced:
            rows = np.concatenate(displaced)
            offset, _ = _fixed_offset(sightings.beacon_state[rows], seen[rows], lines[rows], _CLEAR_TURN)
            if offset > LEAST_SIZE_M:
                honest = tuple(track for track in tracks if track not in misses)
                faults.append(Fault(int(beacon), honest, "bad ephemeris", offset))
    return faults


def worst_ephemeris(
    sightings: Sightings,
    ids: np.ndarray,
    errors: np.ndarray,
    covariances: np.ndarray,
    prior_sigma_m: float,
    stated_sigma_m: float,
) -> list[Fault]:
    """The beacon whose estimated error (n, 3) is least likely under the prior, if it fails the test.

    With prior Σ₀ and posterior Σ, bᵀ (Σ₀ − Σ)⁻¹ b is the likelihood ratio for an error of any size. It is
    judged by the stated sigma, since one bad beacon may have widened the prior.
    """
    explained = prior_sigma_m**2 * np.eye(3) - covariances
    statistic = quadratic(np.linalg.pinv(explained, rtol=1e-3, hermitian=True), errors)
    # Only the directions in which it is well measured, and so seldom the line of sight.
    size = length(apply(np.linalg.pinv(explained, rtol=0.3, hermitian=True), errors)) * prior_sigma_m**2
    spread = (stated_sigma_m / prior_sigma_m) ** 2
    worst = np.argmax(statistic)
    if statistic[worst] < _BIAS_CHI_SQUARE * spread or size[worst] < LEAST_SIZE_M:
        return []
    tracks = np.unique(sightings.track[sightings.beacon_id == ids[worst]]).tolist()
    return [Fault(int(ids[worst]), tuple(tracks), "bad ephemeris", float(size[worst]))]


def _fixed_offset(
    beacon_states: np.ndarray, seen: np.ndarray, lines: np.ndarray, least_turn: float
) -> tuple[float, float]:
    """The size of the offset in a beacon's own axes that best puts it on the lines seen, and the RMS left."""
    across = np.eye(3) - seen[:, :, None] * seen[:, None]
    design, miss = (across @ rac_axes(beacon_states).mT).reshape(-1, 3), apply(across, lines).ravel()
    offset = np.linalg.lstsq(design, miss, rcond=least_turn)[0]
    left = miss - design @ offset
    return float(length(offset)), float(np.sqrt(dot(left, left) / len(seen)))
