"""The orbit straight from the lines of sight, with a search for faulty beacons and for burns."""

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
        faults += found
        fit.allowed = fit.allowed & ~faulty_rows(sightings, found)
        fit = fit.refitted()
    # Where all the ephemerides prove worse than stated, the worst of a few is no fault.
    certain = [
        f for f in faults if f.reason != "bad ephemeris" or f.size_m > _FAULT_SIGMAS * fit.ephemeris_sigma
    ]
    if fit.ephemeris_sigma > fit.stated_sigma and len(certain) < len(faults):
        faults, fit.allowed = certain, sightings.usable & ~faulty_rows(sightings, certain)
        fit = fit.refitted()
    if clock:
        offset, drift = fit.shared[CLOCK].tolist()
        clock = Clock(
            clock.offset_s + offset, clock.drift + drift, fit.solution.shared_covariance[CLOCK, CLOCK]
        )
    return SightingsFit(fit.orbit(), faults, clock)
