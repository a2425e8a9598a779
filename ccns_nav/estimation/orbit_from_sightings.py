"""The orbit straight from the lines of sight, with a search for faulty beacons and for burns."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

from ccns_nav.estimation.batch import BatchEstimator
from ccns_nav.estimation.burn_search import with_burns
from ccns_nav.estimation.clock import Clock
from ccns_nav.estimation.faults import Fault, faulty_rows
from ccns_nav.estimation.options import NavigationOptions
from ccns_nav.estimation.orbit import Orbit
from ccns_nav.estimation.residuals import CLOCK
from ccns_nav.sightings import Attitudes, Sightings

_MOST_FAULTS = 20
_FAULT_SIGMAS = 10.0


@dataclass(frozen=True, eq=False)
class SightingsFit:
    """An orbit, with what it showed of the beacons and the clock on the way."""

    orbit: Orbit
    faults: list[Fault]
    clock: Clock | None


def fit_orbit_to_sightings(
    preliminary: Orbit,
    sightings: Sightings,
    attitudes: Attitudes | None,
    options: NavigationOptions,
    clock: Clock | None = None,
    on_iteration: Callable[[], None] = lambda: None,
) -> SightingsFit:
    """Refine a preliminary orbit on sightings whose times `clock`, if there is one, has already corrected.

    Raises
    ------
    NavError
        If the sightings do not determine an orbit.
    """
    fit = BatchEstimator(preliminary, sightings, attitudes, options, clock, on_iteration).refitted()
    faults: list[Fault] = []
    for _ in range(_MOST_FAULTS):
        # Burns first: the beacons in view during a burn that is not modelled would look faulty.
        fit = with_burns(fit)
        found = fit.find_faults()
        if not found:
            break
        rest = copy.copy(fit)
        rest.allowed = fit.allowed & ~faulty_rows(sightings, found)
        rest = rest.refitted()
        # Where the errors prove larger than stated, the worst beacon must stand far out from the rest.
        is_usual = (
            f.reason == "bad ephemeris" and f.size_m < _FAULT_SIGMAS * rest.beacon_sigma_m for f in found
        )
        if fit.beacon_sigma_m > fit.stated_sigma and all(is_usual):
            break
        faults, fit = faults + found, rest
    if clock:
        offset, drift = fit.shared[CLOCK].tolist()
        clock = Clock(
            clock.offset_s + offset, clock.drift + drift, fit.solution.shared_covariance[CLOCK, CLOCK]
        )
    return SightingsFit(fit.orbit(), faults, clock)
