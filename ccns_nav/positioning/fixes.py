"""Single-point fixes, one for each epoch."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.errors import NavError
from ccns_nav.geometry import apparent_line, dot
from ccns_nav.positioning.initial_orbit import determine_initial_orbit
from ccns_nav.positioning.inner_products import cofactors, inner_product_variance, solve_inner_products
from ccns_nav.positioning.views import by_epoch
from ccns_nav.positioning.weighted import adjust_robustly
from ccns_nav.sightings import Attitudes, Sightings

FixMethod = Literal["inertial", "weighted", "paper"]
StateFunction = Callable[[np.ndarray], np.ndarray]
"""Approximate user states (n, 6) at times (n,)."""

LARGEST_DILUTION = 100.0
"""A fix is singular if its error is this many times that of one line of sight at its beacon."""


class FixFlag(enum.IntFlag):
    """Why an epoch has no fix (the first four), or what to know about the one that it has."""

    TOO_FEW_BEACONS = 1
    AMBIGUOUS = 2
    """Three beacons fit two places, or none, and the other fixes do not say which."""
    SINGULAR = 4
    INCONSISTENT = 8
    """The sightings disagree, and leaving some out does not help."""
    OUTLIER_REMOVED = 16
    NO_ATTITUDE = 32
    """The inertial method fell back on the weighted one."""
    NO_VELOCITY = 64
    """With no other fix to give a velocity, aberration is left in and the covariance widened."""


@dataclass(frozen=True, eq=False)
class Fixes:
    """One row for each epoch. Position, covariance and DOP are NaN in gaps.

    Attributes
    ----------
    time_s : (n,) seconds after the epoch.
    position, covariance : (n, 3) in GCRF and metres, and (n, 3, 3).
    axis_dop : (n, 3) Eq. 30's XDOP, YDOP and ZDOP, in metres for a unit error of the inner products.
    beacons : (n,) how many were used.
    flags : (n,) `FixFlag` values as integers.
    """

    time_s: np.ndarray
    position: np.ndarray
    covariance: np.ndarray
    axis_dop: np.ndarray
    beacons: np.ndarray
    flags: np.ndarray

    @property
    def found(self) -> np.ndarray:
        """Which epochs have a fix."""
        return np.isfinite(self.position[:, 0])

    @property
    def dop(self) -> np.ndarray:
        """Eq. 29's PDOP, whatever the method; NaN with fewer than three beacons."""
        return np.linalg.norm(self.axis_dop, axis=1)


def solve_fixes(
    epoch_times: ArrayLike,
    sightings: Sightings,
    attitudes: Attitudes | None = None,
    *,
    method: FixMethod = "inertial",
    ephemeris_sigma_m: float = 10.0,
    motion: StateFunction | None = None,
) -> Fixes:
    """Solve each epoch for the user's GCRF position, with no prior. Times are taken as system time.

    Parameters
    ----------
    epoch_times, sightings, attitudes : array_like, Sightings, Attitudes
        As in `ccns_nav.navigate`.
    method : {"inertial", "weighted", "paper"}
        "paper" is Algorithm 1, whose covariance is too small. "weighted" also needs three beacons and
        no attitude, and has a true covariance. "inertial" adds the attitudes, so that two beacons do.
    ephemeris_sigma_m : float
        The error of a broadcast position on each axis.
    motion : callable, optional
        Gives approximate states (n, 6) at times (n,), for aberration and to settle three-beacon
        ambiguity. By default a first round of fixes supplies them.

    Returns
    -------
    Fixes
        One row for each of `epoch_times`, with flags that explain the gaps.
    """
    if method not in get_args(FixMethod):
        raise NavError(f"method: {method!r} is not one of {', '.join(get_args(FixMethod))}")
    times = np.asarray(epoch_times, float)
    sightings = sightings if sightings.known.all() else sightings[sightings.known]
    attitudes = attitudes if method == "inertial" else None
    if motion is None:
        first = fix_epochs(times, sightings, attitudes, "inertial", ephemeris_sigma_m, None)
        initial = determine_initial_orbit(times, first.position)
        motion = initial.states if initial else None
    return fix_epochs(times, sightings, attitudes, method, ephemeris_sigma_m, motion)


def fix_epochs(
    times: np.ndarray,
    sightings: Sightings,
    attitudes: Attitudes | None,
    method: FixMethod,
    ephemeris_sigma_m: float,
    motion: StateFunction | None,
) -> Fixes:
    """`solve_fixes` on all the sightings. Without `motion` aberration is left in, which costs some 100 m."""
    count = len(times)
    blanks = [np.full((count, *shape), np.nan) for shape in ((3,), (3, 3), (3,))]
    flags = np.full(count, int(FixFlag.TOO_FEW_BEACONS))
    fixes = Fixes(times, blanks[0], blanks[1], blanks[2], np.zeros(count, int), flags)
    for views in by_epoch(times, sightings, attitudes):
        approximate = motion(views.time_s) if motion else np.full((len(views.time_s), 6), np.nan)
        solution = adjust_robustly(views, approximate, ephemeris_sigma_m)
        position, covariance, used = solution.position, solution.covariance, solution.used
        velocity = np.nan_to_num(approximate[:, 3:])
        lines, _ = apparent_line(np.hstack([position, velocity])[:, None], views.beacon_state)
        beacons = position[:, None] + lines
        singular = solution.dilution > LARGEST_DILUTION
        cofactor = cofactors(beacons, used, position)
        if method == "paper":
            runs = solve_inner_products(views.direction[:, None], beacons[:, None], used, position, cofactor)
            position = runs[:, 0]
            noise = views.variances + (ephemeris_sigma_m**2 / dot(lines, lines))[..., None]
            covariances = views.tangents.mT @ (noise[..., None] * views.tangents)
            variance = inner_product_variance(views.direction, covariances, used)
            covariance = variance[:, None, None] * cofactor

        causes = {
            FixFlag.TOO_FEW_BEACONS: solution.freedom < 0,
            FixFlag.AMBIGUOUS: np.isnan(solution.position[:, 0]) & (solution.freedom == 0),
            FixFlag.INCONSISTENT: (solution.excess() > 1) & ~singular,
            FixFlag.SINGULAR: singular | np.isnan(position[:, 0]),
        }
        flags = np.select(list(causes.values()), [int(flag) for flag in causes], 0)
        found = flags == 0
        repaired = (used != views.used).any(axis=1) | (solution.has_attitude != views.has_attitude)
        flags[found & repaired] |= FixFlag.OUTLIER_REMOVED
        flags[found & ~solution.has_attitude & (method == "inertial")] |= FixFlag.NO_ATTITUDE
        flags[found & (motion is None)] |= FixFlag.NO_VELOCITY

        fixes.flags[views.index], fixes.beacons[views.index] = flags, used.sum(axis=1)
        rows = views.index[found]
        fixes.position[rows], fixes.covariance[rows] = position[found], covariance[found]
        fixes.axis_dop[rows] = np.sqrt(np.linalg.diagonal(cofactor[found]))
    return fixes
