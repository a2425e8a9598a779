"""Errors of which the estimators are not told, and starts from very few sightings."""

from dataclasses import replace

import numpy as np
import pytest

import ccns_nav as nav
from ccns_nav.dynamics import make_almanac
from tests.ccns_nav.conftest import ARCSEC, BORESIGHTS, LIGHT


def with_wrong_focal_lengths(flight):
    """Each direction is 0.04% too far from the axis of its camera."""
    seen = flight.sightings.direction
    axes = BORESIGHTS[(seen @ BORESIGHTS.T).argmax(axis=1)]
    seen = seen + 4e-4 * (seen - axes * (seen * axes).sum(axis=1, keepdims=True))
    seen /= np.linalg.norm(seen, axis=1, keepdims=True)
    return replace(flight, sightings=replace(flight.sightings, direction=seen))


@pytest.mark.parametrize("flaw", ["mountings", "focal lengths"])
def test_the_orbit_learns_slow_errors_and_blames_nothing_else(fly, flaw):
    ratios, nees = [], []
    for seed in range(10, 13):
        if flaw == "mountings":
            flight = fly(360, step_s=3, seed=seed, lasting={"mounting_drift_rad": 5 * ARCSEC})
        else:
            flight = with_wrong_focal_lengths(fly(360, step_s=3, seed=seed))
        solution = flight.navigate(forces=LIGHT)
        assert (solution.burns, solution.faults) == ([], [])
        assert solution.orbit.slow_error_rad > ARCSEC
        rms, each = flight.orbit_errors(solution.orbit)
        ratios.append(rms / flight.fix_errors(solution.fixes)[0])
        nees.append(each)
    assert np.mean(ratios) < 1
    assert np.mean(nees) < 8


def test_very_poor_ephemerides_that_are_stated_still_give_an_orbit(fly):
    flight = fly(40, ephemeris_m=1000)
    assert flight.orbit_errors(flight.navigate(forces=LIGHT, ephemeris_sigma_m=1000).orbit)[1] < 12


def test_ephemerides_six_times_worse_than_stated_mislead_neither_orbit(fly):
    nees = []
    for seed in range(5):
        flight = fly(100, seed=seed, ephemeris_m=60)
        live = flight.filter()
        assert live.protected
        assert flight.navigate(forces=LIGHT).faults == []
        nees.append(np.nanmean(live.nees[50:]))
    assert np.mean(nees) < 6.6


def short_passes(flight, starts):
    """One beacon for 100 s from each start, which is too little for an orbit."""
    seen, kept = flight.sightings, np.zeros(len(flight.sightings), bool)
    for start in starts:
        during = (seen.time_s >= start) & (seen.time_s < start + 100)
        kept |= during & (seen.beacon_id == np.bincount(seen.beacon_id[during]).argmax())
    return replace(flight, sightings=seen[kept])


def test_a_cold_start_joins_passes_of_single_beacons(fly):
    flight = short_passes(fly(3600, step_s=4), [0, 1700, 3400])
    live = flight.filter()
    assert np.isnan(live.error[live.times < 1700]).all()
    assert live.error[-1] < 300
    assert live.protected
    rms, nees = flight.orbit_errors(flight.navigate(forces=LIGHT).orbit)
    assert rms < 300
    assert nees < 12


def test_a_warm_start_uses_its_first_sighting(fly):
    flight = short_passes(fly(3600, step_s=4), [0, 1700, 3400])
    prior = make_almanac(nav.Constellation([flight.truth]), 3600, [2000, -2000, 2000], 240)
    live = flight.filter(prior=prior, prior_sigma_m=2000)
    assert np.isfinite(live.error).all()
    assert live.error.max() < 15e3
    assert live.error[-1] < 300
    assert live.protected


def test_one_bad_ephemeris_on_a_short_arc_is_not_taken_for_poor_ones_all_round(fly):
    victim = int(np.unique(fly(200, step_s=2, seed=2).sightings.beacon_id)[2])
    flight = fly(200, step_s=2, seed=2, bad_ephemeris=(victim, [0, 200, 200]))
    solution = flight.navigate(forces=LIGHT)
    assert [fault.beacon_id for fault in solution.faults] == [victim]
    assert flight.orbit_errors(solution.orbit)[0] < 25


def test_a_running_filter_goes_back_over_a_pass_whose_ephemeris_came_at_its_end(fly):
    flight = short_passes(fly(3600, step_s=4), [0, 1700, 3400])
    flight.times = flight.times[flight.times < 3500]
    *earlier, last = flight.epochs()
    prompt, late, forgetful = (
        nav.SequentialFilter(flight.epoch, nav.NavigationOptions(forces=LIGHT)) for _ in range(3)
    )
    for time, seen, attitude in earlier:
        if len(seen) or time % 120 == 0:
            prompt.update(time, seen, attitude)
            for live in (late, forgetful):
                live.update(time, seen if time < 3400 else seen[:0], attitude)
    late.recall(flight.sightings, flight.attitudes)
    best, recalled, poor = (live.update(*last) for live in (prompt, late, forgetful))
    assert recalled.state == pytest.approx(best.state, abs=0.5)
    assert recalled.covariance[:3, :3].trace() == pytest.approx(best.covariance[:3, :3].trace(), rel=0.05)
    assert poor.covariance[:3, :3].trace() > 2 * best.covariance[:3, :3].trace()
