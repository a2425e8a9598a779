"""Batch navigation: clock, fixes, faults and orbit."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.dynamics.forces import check_duration
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.estimation.arc import BurnEstimate
from ccns_nav.estimation.batch import BatchEstimator
from ccns_nav.estimation.clock import Clock, estimate_clock, initial_clock
from ccns_nav.estimation.faults import Fault, faulty_rows
from ccns_nav.estimation.options import NavigationOptions, first_sigma_m, snapshot_sigma_m
from ccns_nav.estimation.orbit import Orbit
from ccns_nav.estimation.orbit_from_fixes import refit_to_fixes, smooth_fixes
from ccns_nav.estimation.search import search
from ccns_nav.estimation.sequential.filter import SequentialFilter
from ccns_nav.positioning.fixes import Fixes, fix_epochs, solve_fixes
from ccns_nav.sightings import Attitudes, Sightings

_PRELIMINARY_EPOCHS = 600
_PRELIMINARY_STEP_S = 10.0
_SPAN_MARGIN_S = 1.0
_FILTER_VARIANCE_FACTOR = 100.0  # about how many of the filter's estimates share their error


@dataclass(frozen=True, eq=False)
class Solution:
    """What `navigate` found. Times are true times if there is a clock, and the receiver's if not.

    Attributes
    ----------
    fixes : one row for each epoch.
    orbit : None if there was too little to fit.
    clock : None if it was not asked for, or no emission time was decoded.
    faults : the beacons that were left out.
    failure : why there is no orbit.
    """

    fixes: Fixes
    orbit: Orbit | None
    clock: Clock | None
    faults: list[Fault]
    failure: str = ""

    @property
    def burns(self) -> list[BurnEstimate]:
        """The manoeuvres that were found, in order of time."""
        return self.orbit.burns if self.orbit else []


def navigate(
    epoch: Epoch,
    epoch_times: ArrayLike,
    sightings: Sightings,
    attitudes: Attitudes | None = None,
    options: NavigationOptions | None = None,
    progress: Callable[[float], None] | None = None,
) -> Solution:
    """Estimate the clock, a fix at each epoch, the faulty beacons, the burns and the orbit from a whole arc.

    Parameters
    ----------
    epoch : Epoch
        The instant from which times count.
    epoch_times : array_like
        The times (n,) at which a fix is wanted, in seconds after the epoch, as tagged in `sightings`.
    sightings : Sightings
        The lines of sight to beacons.
    attitudes : Attitudes, optional
        The attitudes from stars.
    options : NavigationOptions, optional
        Methods, forces and priors.
    progress : callable, optional
        Called now and then with the fraction done.

    Returns
    -------
    Solution
        Too little data is no error: the solution then has no orbit, and says why.

    Examples
    --------
    >>> import ccns_nav as nav
    >>> epoch = nav.Epoch.parse("2022-02-21T00:00:00")
    >>> times = np.arange(30.0)
    >>> start = nav.state_from_elements(6878e3, 0.0, 0.5, 0.0, 0.0, 0.0)
    >>> user = nav.propagate(epoch, start, 30, nav.ForceModel()).states(times)
    >>> beacons = nav.walker(epoch, 30, 54, 6, 1, 5000e3, 1.0).states(times)
    >>> body = nav.apparent(user[:, None], beacons).direction @ nav.rac_axes(user).mT
    >>> at, which = np.nonzero(body[..., 0] > 0.2)
    >>> noise, untimed = np.tile(1e-10 * np.eye(3), (len(at), 1, 1)), np.full(len(at), np.nan)
    >>> sightings = nav.Sightings(
    ...     times[at], which + 1, which, body[at, which], noise, beacons[at, which], at >= 0, untimed, untimed
    ... )
    >>> orbit = nav.navigate(epoch, times, sightings).orbit
    >>> bool(np.abs(orbit.trajectory.states(times) - user).max() < 0.1)
    True
    """
    options, report = options or NavigationOptions(), progress or (lambda fraction: None)
    times, sigma = np.asarray(epoch_times, float), snapshot_sigma_m(options)
    attitudes = attitudes if options.fix_method == "inertial" else None
    clock = initial_clock(sightings) if options.estimate_clock else None
    orbit, failure, steps = None, "", itertools.count(1)
    faults: list[Fault] = []
    try:
        orbit = _preliminary(epoch, *_corrected(clock, times, sightings, attitudes), options)
        for _ in range(2):
            if clock:
                clock = estimate_clock(sightings, clock, orbit.trajectory, options.beacon_clock_sigma_s)
            _, seen, stars = _corrected(clock, times, sightings, attitudes)
            fit = BatchEstimator(orbit, seen, stars, options, clock, lambda: report(1 - 0.7 ** next(steps)))
            fit, found = search(fit.refitted(), seen)
            orbit, faults, clock = fit.orbit(), faults + found, fit.clock()
            sightings = sightings[~faulty_rows(sightings, found)]
            # A misplaced beacon has the wrong light time too, so the clock is found again without it.
            if not (found and clock):
                break
    except NavError as error:
        orbit, failure = None, str(error)

    motion = orbit.trajectory.states if orbit else None
    corrected = _corrected(clock, times, sightings, attitudes)
    if orbit:  # The fixes have the errors that the orbit's residuals showed.
        ephemeris_m = math.sqrt(max(orbit.ephemeris_sigma_m**2 - options.ephemeris_drift_m**2, 0.0))
        slow_rad = math.hypot(options.mounting_drift_rad, orbit.slow_error_rad)
        sigma = snapshot_sigma_m(replace(options, ephemeris_sigma_m=ephemeris_m, mounting_drift_rad=slow_rad))
    fixes = solve_fixes(*corrected, method=options.fix_method, ephemeris_sigma_m=sigma, motion=motion)
    if orbit and options.orbit_method == "fixes":
        try:
            orbit = refit_to_fixes(orbit, fixes, options.forces)
        except NavError as error:
            orbit, failure = None, str(error)
    report(1.0)
    return Solution(fixes, orbit, clock, faults, failure)


def _corrected(
    clock: Clock | None, times: np.ndarray, sightings: Sightings, attitudes: Attitudes | None
) -> tuple[np.ndarray, Sightings, Attitudes | None]:
    if clock is None:
        return times, sightings, attitudes
    return clock.true_time(times), clock.correct(sightings), clock.correct_attitudes(attitudes)


def _preliminary(
    epoch: Epoch,
    times: np.ndarray,
    sightings: Sightings,
    attitudes: Attitudes | None,
    options: NavigationOptions,
) -> Orbit:
    """An orbit over all the times, through a sample of fixes. If those are few, a filter fills the gaps."""
    seen = np.unique(sightings.time_s[sightings.usable])
    if not len(seen):
        raise NavError("no beacon was seen")
    first, last = min(times.min(initial=np.inf), seen[0]), max(times.max(initial=-np.inf), seen[-1])
    check_duration(last - first)
    step = min((seen[-1] - seen[0]) / _PRELIMINARY_EPOCHS, _PRELIMINARY_STEP_S)
    sample = seen[np.unique(seen // step, return_index=True)[1]] if step else seen
    sigma = first_sigma_m(options)
    fixes = fix_epochs(sample, sightings, attitudes, "inertial", sigma, None)
    if fixes.found.mean() < 0.5:
        live = SequentialFilter(epoch, replace(options, ephemeris_sigma_m=sigma, estimate_clock=False))
        sightings = sightings[np.isin(sightings.time_s, sample)]
        sightings = replace(sightings, known=np.ones(len(sightings), bool))
        for row, (time, found) in enumerate(zip(sample, fixes.found, strict=True)):
            attitude = attitudes and attitudes[np.flatnonzero(attitudes.time_s == time)[:1]]
            estimate = live.update(time, sightings[sightings.time_s == time], attitude)
            if estimate.beacons and not found:
                fixes.position[row] = estimate.state[:3]
                fixes.covariance[row] = estimate.covariance[:3, :3] * _FILTER_VARIANCE_FACTOR
    return smooth_fixes(epoch, fixes, (first - _SPAN_MARGIN_S, last + _SPAN_MARGIN_S))
