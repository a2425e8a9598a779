"""The whole chain: clock, fixes, faults and orbit."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.dynamics.forces import ForceModel, check_duration
from ccns_nav.dynamics.trajectory import Trajectory
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.estimation.clock import Clock, blind_clock, estimate_clock
from ccns_nav.estimation.faults import Fault, faulty_rows
from ccns_nav.estimation.orbit import Orbit
from ccns_nav.estimation.orbit_from_fixes import fit_orbit_to_fixes, smooth_fixes
from ccns_nav.estimation.orbit_from_sightings import fit_orbit_to_sightings
from ccns_nav.positioning.fixes import Fixes, FixMethod, solve_fixes, still_fixes
from ccns_nav.sightings import Attitudes, Sightings

_ROUGH_EPOCHS = 600
_ROUGH_STEP_S = 10.0
_SPAN_MARGIN_S = 1.0


@dataclass(frozen=True)
class NavigationOptions:
    """How to navigate. Attitudes are used, by the fixes and by the orbit, only with the inertial method."""

    fix_method: FixMethod = "inertial"
    orbit_method: Literal["sightings", "fixes"] = "sightings"
    forces: ForceModel = field(default_factory=ForceModel)
    ephemeris_sigma_m: float = 10.0
    estimate_clock: bool = True

    def __post_init__(self) -> None:
        if self.orbit_method not in ("sightings", "fixes"):
            raise NavError(f"orbit_method: {self.orbit_method!r} is neither sightings nor fixes")
        if not 0 <= self.ephemeris_sigma_m < np.inf:
            raise NavError(f"ephemeris_sigma_m: {self.ephemeris_sigma_m} is not a length")


@dataclass(frozen=True, eq=False)
class Solution:
    """What `navigate` found. Times are true times if there is a clock, and the receiver's if not."""

    fixes: Fixes
    orbit: Orbit | None
    clock: Clock | None
    """None if it was not asked for, or no emission time was decoded."""
    faults: list[Fault]
    failure: str = ""
    """Why there is no orbit."""


def navigate(
    epoch: Epoch,
    epoch_times: ArrayLike,
    sightings: Sightings,
    attitudes: Attitudes | None = None,
    options: NavigationOptions | None = None,
    progress: Callable[[float], None] | None = None,
) -> Solution:
    """Find the clock, a fix for each of the epoch times, the beacons that mislead, and the orbit.

    Too little data is no error: the solution then has no orbit, and says why.

    Parameters
    ----------
    progress
        Called now and then with the fraction done.
    """
    options, report = options or NavigationOptions(), progress or (lambda fraction: None)
    times, sigma = np.asarray(epoch_times, float), options.ephemeris_sigma_m
    attitudes = attitudes if options.fix_method == "inertial" else None
    clock = blind_clock(sightings) if options.estimate_clock else None
    orbit, failure, steps = None, "", itertools.count(1)
    faults: list[Fault] = []
    try:
        orbit = _rough(epoch, *_corrected(clock, times, sightings, attitudes), sigma)
        for _ in range(2):
            clock = clock and estimate_clock(sightings, clock, orbit.trajectory.states)
            _, seen, aimed = _corrected(clock, times, sightings, attitudes)
            fit = fit_orbit_to_sightings(
                orbit, seen, aimed, options.forces, sigma, clock, lambda: report(1 - 0.7 ** next(steps))
            )
            orbit, faults, clock = fit.orbit, faults + fit.faults, fit.clock
            if fit.faults:
                sightings = sightings[~faulty_rows(sightings, fit.faults)]
            # A misplaced beacon has the wrong light time too, so the clock is found again without it.
            if not (fit.faults and clock):
                break
    except NavError as error:
        orbit, failure = None, str(error)

    motion = orbit.trajectory.states if orbit else None
    corrected = _corrected(clock, times, sightings, attitudes)
    fixes = solve_fixes(*corrected, method=options.fix_method, ephemeris_sigma_m=sigma, motion=motion)
    if orbit and options.orbit_method == "fixes":
        try:
            span = orbit.trajectory.start_s, orbit.trajectory.end_s
            orbit = fit_orbit_to_fixes(epoch, fixes, options.forces, span=span)
        except NavError as error:
            orbit, failure = None, str(error)
    report(1.0)
    return Solution(fixes, orbit, clock, faults, failure)


def rough_orbit(
    epoch: Epoch,
    epoch_times: ArrayLike,
    sightings: Sightings,
    attitudes: Attitudes | None = None,
    ephemeris_sigma_m: float = 10.0,
) -> Trajectory | None:
    """A quick orbit, good to a few hundred metres and about 1 m/s; None if the data give none.

    It is a function of the receiver's own time, so that it goes with the sightings as they are.
    """
    clock = blind_clock(sightings)
    times = np.asarray(epoch_times, float)
    try:
        orbit = _rough(epoch, *_corrected(clock, times, sightings, attitudes), ephemeris_sigma_m)
    except NavError:
        return None
    nodes = orbit.node_times
    shown = nodes + clock.offset_s + clock.drift * nodes if clock else nodes
    return Trajectory.through(epoch, shown, orbit.trajectory.states(nodes))


def _corrected(
    clock: Clock | None, times: np.ndarray, sightings: Sightings, attitudes: Attitudes | None
) -> tuple[np.ndarray, Sightings, Attitudes | None]:
    if clock is None:
        return times, sightings, attitudes
    return clock.true_time(times), clock.correct(sightings), clock.correct_attitudes(attitudes)


def _rough(
    epoch: Epoch,
    times: np.ndarray,
    sightings: Sightings,
    attitudes: Attitudes | None,
    ephemeris_sigma_m: float,
) -> Orbit:
    """An orbit over all the times through fixes at some of them."""
    seen = np.unique(sightings.time_s[sightings.usable])
    if not len(seen):
        raise NavError("no beacon was seen")
    first, last = min(times.min(initial=np.inf), seen[0]), max(times.max(initial=-np.inf), seen[-1])
    check_duration(last - first)
    step = min((seen[-1] - seen[0]) / _ROUGH_EPOCHS, _ROUGH_STEP_S)
    sample = seen[np.unique(seen // step, return_index=True)[1]] if step else seen
    # A rough clock misplaces the beacons by up to this much.
    fixes = still_fixes(sample, sightings, attitudes, np.hypot(ephemeris_sigma_m, 30.0))
    return smooth_fixes(epoch, fixes, (first - _SPAN_MARGIN_S, last + _SPAN_MARGIN_S))
