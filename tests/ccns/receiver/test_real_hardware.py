"""From pixels, with cameras that are slow, few or slightly wrong, and with faults at a given time."""

import numpy as np
import pytest
from astropy.coordinates import get_sun
from astropy.time import Time

import ccns
from ccns.world import World
from ccns_nav import format_oem
from tests.ccns.receiver.test_receiver import SMALL

# Cameras of the same kind as cubesat's, with fewer pixels and more beacons.
FEW_PIXELS = {"sensor.width_px": 768, "sensor.height_px": 768, "constellation.satellites": 252}
FEW_PIXELS |= {"truth.gravity_degree": 20, "filter.gravity_degree": 20, "sky.limiting_mag": 8}


def sound_run(name, settings, **options):
    result = ccns.run(ccns.load_scenario(name, settings), workers=1, **options)
    summary = result.summary
    assert (summary["false_ids"], summary["protection_violations"], summary["burns"]) == (0, 0, [])
    assert summary["verdict"] != "failed"
    assert summary["orbit_nees"] < 16
    return result


def test_a_wrong_rig_that_drifts_is_as_good_as_a_flawless_one():
    arc = SMALL | {"run.duration_s": 60}
    flaws = {
        "rig_errors.mounting_arcsec": 300,
        "rig_errors.thermal_arcsec": 20,
        "rig_errors.focal_percent": 0.1,
    }
    flawless, flawed = (sound_run("default", arc | each).summary for each in ({}, flaws))
    assert flawed["fix_rms_m"] < 1.25 * flawless["fix_rms_m"]
    assert 1.5 < flawed["measurement_nees"] < 2.6
    assert flawed["excluded_beacons"] == []


def test_a_warm_start_needs_no_message_and_its_recording_navigates_alike(tmp_path):
    result = sound_run("cubesat", FEW_PIXELS | {"run.duration_s": 150}, out=tmp_path / "run", record=True)
    used = result.realtime["time_s"][result.realtime["beacons"] > 0]
    assert used[0] - result.measurements["time_s"][0] < 30
    again = ccns.navigate(tmp_path / "run", workers=1)
    assert again.orbit.states(100.0) == pytest.approx(result.orbit.states(100.0), abs=1e-3)

    table = tmp_path / "run" / "measurements.ecsv"
    with pytest.raises(ccns.InputError, match="--prior"):
        ccns.navigate(table, settings={"receiver.prior_error_km": 2})
    truth = World(ccns.load_scenario(tmp_path / "run" / "scenario.toml")).trajectory
    (tmp_path / "rough.oem").write_text(format_oem(truth, np.arange(0.0, 300, 30), name="rough"))
    warm = ccns.navigate(table, prior=tmp_path / "rough.oem")
    assert warm.realtime["time_s"][warm.realtime["beacons"] > 0][0] == pytest.approx(used[0], abs=0.1)


def test_a_cold_start_locks_on_beacons_among_drifting_stars_and_hot_pixels():
    settings = {"sensor.width_px": 384, "sensor.height_px": 384, "sensor.fov_deg": 3.8, "run.duration_s": 15}
    settings |= {"receiver.prior_error_km": 0, "constellation.satellites": 252, "truth.gravity_degree": 20}
    settings |= {"sky.sun": False, "sky.moon": False, "detector.hot_pixel_fraction": 3e-4}
    world = World(ccns.load_scenario("cubesat", settings))
    time = np.array([7.0])
    lines = world.constellation.states(time)[0, :, :3] - world.trajectory.states(time)[0, :3]
    x, y, z = world.scene.attitudes(time)[0] @ lines[np.argsort(np.linalg.norm(lines, axis=1))[:6]].T
    settings["array.ring_counts"] = [1] * 6
    settings["array.ring_tilts_deg"] = np.degrees(np.arctan2(np.hypot(x, y), z)).tolist()
    settings["array.ring_azimuths_deg"] = (np.degrees(np.arctan2(y, x)) % 360).tolist()
    receiver = ccns.Receiver(*ccns.open_frames(ccns.load_scenario("cubesat", settings)), workers=1)
    list(receiver)
    assert sum(track.signal.locks > 1 for track in receiver._front_end.tracker.tracks) >= 5


def test_a_slow_camera_whose_shutter_is_mostly_closed_is_not_misled_about_the_time():
    settings = {"sensor.frame_rate_hz": 12, "run.duration_s": 140, "clock.offset_s": 0.04}
    assert sound_run("default", SMALL | settings).summary["realtime_nees"] < 16


def test_timed_faults_are_survived_and_reported():
    arc = SMALL | {"run.duration_s": 90}
    seen = ccns.run(ccns.load_scenario("default", arc | {"run.duration_s": 30}), workers=1).measurements
    first, second, *_ = np.argsort(-np.bincount(seen["beacon_id"]), kind="stable").tolist()
    events = [
        {"kind": "spoofer", "start_s": 0, "id": first},
        {"kind": "jammer", "start_s": 30, "duration_s": 15, "id": second},
        {"kind": "outage", "start_s": 45, "duration_s": 10, "id": 0},
        {"kind": "camera", "start_s": 60, "id": 1},
    ]
    result = sound_run("default", arc | {"faults.events": events})
    assert [(fault["met"], fault["caught"]) for fault in result.summary["planted_faults"]] == [
        (True, True)
    ] * 4
    assert result.realtime["beacons"][-1] > 1


def test_a_sun_synchronous_orbit_keeps_its_local_time():
    settings = {"user.node_local_time_h": 10.5, "run.duration_s": 86400, "truth.gravity_degree": 2}
    states = World(ccns.load_scenario("cubesat", settings)).trajectory.states(np.array([0.0, 86400]))
    poles = np.cross(states[:, :3], states[:, 3:])
    nodes = np.degrees(np.arctan2(poles[:, 0], -poles[:, 1]))
    # On 21 February the true Sun is 13.6 minutes of time ahead of the mean one in right ascension.
    mean_sun = get_sun(Time("2022-02-21")).ra.deg - 13.6 / 4
    assert (12 + (nodes[0] - mean_sun) / 15) % 24 == pytest.approx(10.5, abs=0.02)
    assert nodes[1] - nodes[0] == pytest.approx(360 / 365.25, abs=0.03)


def test_cameras_are_placed_by_azimuth_and_tilt():
    settings = {"array.ring_tilts_deg": [30.0, 90.0], "array.ring_azimuths_deg": [90.0, 180.0]}
    boresights = World(ccns.load_scenario("cubesat", settings)).a_priori.rig.mountings[:, 2]
    assert boresights == pytest.approx(np.array([[0, 0.5, 0.75**0.5], [-1, 0, 0]]), abs=1e-12)


@pytest.mark.parametrize(("rate_hz", "chip_s"), [(2, 1.0), (10, 0.2), (50, 0.04), (200, 0.04)])
def test_the_chip_follows_the_camera(rate_hz, chip_s):
    settings = {"sensor.frame_rate_hz": rate_hz, "sensor.exposure_s": 0.005}
    assert ccns.load_scenario("default", settings).chip_s == chip_s
