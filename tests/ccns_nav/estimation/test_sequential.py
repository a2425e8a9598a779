from dataclasses import replace

import numpy as np
import pytest

import ccns_nav as nav
from ccns_nav import FilterFlag

LASTING = {
    "ephemeris_drift_m": 5.0,
    "ephemeris_drift_time_s": 600.0,
    "ephemeris_step_m": 2.0,
    "beacon_clock_sigma_s": 1e-4,
    "mounting_drift_rad": 1e-6,
}


def raised(run, flag):
    return run.times[(run.flags & flag) > 0]


@pytest.mark.parametrize("lasting", [{}, LASTING])
def test_the_covariance_is_true_and_the_protection_level_holds_over_many_arcs(fly, lasting):
    runs = [
        fly(120, step_s=6, seed=seed, clock=(0.5, 1e-6), lasting=lasting).filter(seed % 2 == 0, **lasting)
        for seed in range(20)
    ]
    assert 2 < np.mean([run.nees for run in runs]) < 4.2
    assert all(run.protected and run.last.faults == () for run in runs)
    assert np.median([run.protection / run.error for run in runs]) < 10


def test_a_poorly_calibrated_sensor_leaves_the_covariances_true_if_its_error_is_stated_as_slow(fly):
    sigma, nees = 2e-5, []
    for seed in range(12):
        flight = fly(240, step_s=4, seed=seed)
        seen = flight.sightings
        is_poor = seen.direction[:, 0] > 0
        error = np.cross(np.random.default_rng(seed).normal(0, sigma, 3), seen.direction) * is_poor[:, None]
        across = (np.eye(3) - seen.direction[:, :, None] * seen.direction[:, None]) * is_poor[:, None, None]
        as_noise = replace(
            seen, direction=seen.direction + error, covariance=seen.covariance + sigma**2 * across
        )
        for flight.sightings in (as_noise, replace(as_noise, slow_sigma=sigma * is_poor)):
            nees.append([flight.filter().nees[-1], flight.orbit_errors(flight.navigate().orbit)[1]])
    unstated, stated = np.reshape(nees, (-1, 2, 2)).mean(axis=0)
    assert (stated < 4.5).all()
    assert (unstated > 2 * stated).all()


def test_a_burn_is_noticed_and_followed(fly):
    run = fly(900, step_s=2, burns=((500, 0, 0.6, -0.8, 0),)).filter()
    assert 500 < raised(run, FilterFlag.MANEUVER)[0] < 600
    assert run.error[run.times > 680].max() < 15
    assert run.protected
    assert run.last.faults == ()


@pytest.mark.parametrize(("size", "onset_s"), [(300, 0), (2000, 0), (150, 200)])
def test_a_bad_ephemeris_is_excluded_and_never_exceeds_the_protection_level(fly, size, onset_s):
    flight = fly(400, step_s=4)
    bad = int(np.bincount(flight.sightings.beacon_id).argmax())
    faulty = fly(400, step_s=4, bad_ephemeris=(bad, size * np.array([0.6, -0.48, 0.64]))).sightings
    states = np.where(faulty.time_s[:, None] < onset_s, flight.sightings.beacon_state, faulty.beacon_state)
    flight.sightings = replace(faulty, beacon_state=states)
    run = flight.filter()
    assert [(fault.beacon_id, fault.reason) for fault in run.last.faults] == [(bad, "bad ephemeris")]
    assert run.protected
    assert run.error[-1] < 25


def test_one_beacon_keeps_the_filter_going(fly):
    flight = fly(600, step_s=4)
    whole = flight.sightings
    errors = []
    for lone in (np.bincount(whole.beacon_id).argmax(), -1):
        flight.sightings = whole[(whole.time_s < 20) | (whole.beacon_id == lone)]
        run = flight.filter()
        assert run.protected
        assert run.nees[-1] < 12
        errors.append(run.error[-1])
    assert run.flags[-1] == FilterFlag.PREDICTED
    assert errors[0] < errors[1] / 5


def test_one_beacon_at_a_time_starts_the_filter_and_the_batch_orbit(fly):
    flight = fly(1200, step_s=10)
    seen = flight.sightings
    flight.sightings = seen[np.unique(seen.time_s, return_index=True)[1]]
    run, solution = flight.filter(), flight.navigate(forces=nav.ForceModel(20))
    assert not solution.fixes.found.any()
    assert run.protected
    assert run.error[-1] < 100
    rms, nees = flight.orbit_errors(solution.orbit)
    assert rms < 100
    assert nees < 12


def test_an_epoch_out_of_order_is_refused(fly):
    flight = fly(60, step_s=6)
    live, (first, second, *_) = nav.SequentialFilter(flight.epoch), flight.epochs()
    live.update(*second)
    with pytest.raises(nav.NavError, match="does not follow"):
        live.update(*first)
    with pytest.raises(nav.NavError, match="not every row"):
        live.update(30, first[1])


def test_a_lone_beacon_with_a_bad_ephemeris_leaves_the_covariance_true(fly):
    whole = fly(600, step_s=6).sightings
    bad = int(np.bincount(whole.beacon_id).argmax())
    flight = fly(600, step_s=6, bad_ephemeris=(bad, [1200, -1000, 1200]))
    seen = flight.sightings
    flight.sightings = seen[(seen.time_s > 200) == (seen.beacon_id == bad)]
    run = flight.filter()
    assert len(raised(run, FilterFlag.RESET)) == 1
    assert run.protected
    assert run.nees.max() < 20
