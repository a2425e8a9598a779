import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from scipy.spatial.transform import Rotation

from ccns import InputError, load_scenario
from ccns.scenario.a_priori import ErrorLevels, read_a_priori
from ccns.scenario.navigation import navigation_options
from ccns.world import World
from ccns.world.broadcast import EphemerisErrors
from ccns_imaging.io import FrameFolder, Windows, gyro_rates
from ccns_imaging.sky import ARCSEC

SMALL = {
    "sensor.width_px": 96,
    "sensor.height_px": 64,
    "array.ring_counts": [3],
    "array.ring_tilts_deg": [30.0],
    "constellation.satellites": 12,
    "truth.gravity_degree": 8,
    "run.duration_s": 100.0,
}
SPINNING = {"user.attitude": "inertial", "user.spin_deg_per_s": [1.0, -2.0, 0.5], "motion.smear": True}


def world_of(settings):
    return World(load_scenario(settings=SMALL | settings))


def ephemeris_errors(**settings):
    scenario = load_scenario(
        settings={f"constellation.ephemeris_{key}": value for key, value in settings.items()}
    )
    return EphemerisErrors(scenario, 200, 1000, 20.0)


def test_the_drift_has_its_size_and_correlation_time_in_any_order_of_reading():
    errors = ephemeris_errors(error_m=0.0, drift_m=2.0, drift_time_s=400.0)
    last = errors.of_message(1399)
    history = np.array([errors.of_message(message) for message in range(1000, 1400)])
    assert np.array_equal(history[-1], last)
    assert history[0].std() == pytest.approx(2, rel=0.1)
    assert history.std() == pytest.approx(2, rel=0.03)
    assert np.mean(history[20:] * history[:-20]) / history.var() == pytest.approx(np.exp(-1), abs=0.03)
    steps = np.diff(history, axis=0).std(axis=(1, 2))
    assert steps == pytest.approx(2 * np.sqrt(2 * (1 - np.exp(-0.05))), rel=0.15)


def test_the_step_is_new_in_each_message_on_top_of_the_fixed_error():
    fixed = ephemeris_errors().of_message(1000)
    first, second = (ephemeris_errors(step_m=0.3).of_message(message) - fixed for message in (1000, 1001))
    assert first.std() == pytest.approx(0.3, rel=0.1)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.15


def test_each_beacons_clock_moves_its_chips():
    many, times = {"constellation.satellites": 120}, np.array([0.0, 90.0])
    right, wrong = (world_of(many | {"beacon.clock_error_us": us}).scene.state(times) for us in (0.0, 100.0))
    early, late = (wrong.beacon_chip_phase - right.beacon_chip_phase) * 0.04
    assert early.std() == pytest.approx(100e-6, rel=0.2)
    assert late == pytest.approx(early, abs=1e-6)


def test_a_late_sensor_sees_the_next_frame_and_says_so():
    late, punctual = (world_of(SPINNING | {"rig_errors.late_sensors": which}) for which in ([1], []))
    for sensor, frame in ((0, 3199), (1, 3200)):
        expected = punctual.renderer.expected_electrons(sensor, frame)
        np.testing.assert_allclose(late.renderer.expected_electrons(sensor, 3199), expected, rtol=1e-4)
    assert late.frames.time_tags(np.arange(3), np.array([5]))[:, 0] == pytest.approx([0.11, 0.13, 0.11])
    with pytest.raises(InputError, match="late_sensors: 3"):
        _ = world_of({"rig_errors.late_sensors": [3]}).frames


def test_windows_of_sensors_with_their_own_times_and_mountings_are_crops():
    errors = {"rig_errors.trigger_offset_ms": 5.0, "rig_errors.thermal_arcsec": 500.0, "sky.lit_earth": True}
    frames = world_of(SPINNING | errors).frames
    request = Windows(
        np.array([2, 0, 2]), np.array([[3, 4], [50, 9], [80, 40]]), 13, 13, np.array([3199, 3200])
    )
    counts = frames.read_windows(request).counts
    for n, k in np.ndindex(3, 2):
        x, y = request.corners[n]
        whole = frames.read_frame(request.sensors[n], request.frames[k])
        assert np.array_equal(counts[n, k], whole[y : y + 13, x : x + 13])


def test_each_mounting_swings_once_an_orbit():
    world = world_of(
        {"rig_errors.thermal_arcsec": 10.0, "run.duration_s": 5700.0, "user.attitude": "inertial"}
    )
    rig, attitude = world.renderer.rig, world.scene.attitudes(np.zeros(1))[0]
    frames = np.linspace(0, 5677 * 50, 5).astype(int)  # Kepler's third law gives 5677 s
    matrices = [
        rig.mountings[s].T @ world.renderer.sensor_from_inertial(s, f) @ attitude.T
        for f in frames
        for s in (0, 1)
    ]
    swings = Rotation.from_matrix(matrices).as_rotvec().reshape(5, 6) / ARCSEC
    assert np.sqrt(np.mean(swings[:4] ** 2, axis=0)) == pytest.approx(10, rel=0.01)
    assert swings[4] == pytest.approx(swings[0], abs=0.05)
    assert swings[2] == pytest.approx(-swings[0], abs=0.05)
    assert np.abs(swings[0, :3] - swings[0, 3:]).max() > 1


def test_the_gyro_reads_the_body_rate_with_its_noise_and_bias():
    frames, spin = np.arange(5000), np.radians(SPINNING["user.spin_deg_per_s"])
    assert gyro_rates(world_of({}).frames, frames) is None

    def errors(random_walk, bias, seed=0):
        gyro = {
            "gyro.enabled": True,
            "gyro.random_walk_deg_per_sqrt_h": random_walk,
            "gyro.bias_deg_per_h": bias,
        }
        source = world_of(SPINNING | gyro | {"run.seed": seed}).frames
        rates = gyro_rates(source, frames)
        assert gyro_rates(source, frames[300:303]) == pytest.approx(rates[300:303], abs=1e-14)
        return (rates - spin) / ARCSEC

    assert np.abs(errors(0.0, 0.0)).max() < 0.01
    # 0.1°/√h is 6 arcsec/√s, and 1°/h is 1 arcsec/s.
    angles_in_a_second = errors(0.1, 0.0).reshape(100, 50, 3).mean(axis=1)
    assert angles_in_a_second.std() == pytest.approx(6, rel=0.12)
    biases = np.array([errors(0.0, 10.0, seed) for seed in range(5)])
    assert biases.std(axis=1).max() < 0.01
    assert biases.std() == pytest.approx(10, rel=0.5)


def test_the_gyro_feels_the_jitter_that_moves_the_stars():
    perfect = {"gyro.enabled": True, "gyro.random_walk_deg_per_sqrt_h": 0.0, "gyro.bias_deg_per_h": 0.0}
    renderer = world_of(perfect | {"motion.jitter_arcsec": 30.0, "motion.jitter_hz": 0.5}).renderer
    before, after = (
        renderer.rig.mountings[0].T @ renderer.sensor_from_inertial(0, frame) for frame in (10, 30)
    )
    turn = np.trapezoid(renderer.gyro_rates(np.arange(10, 31)), dx=0.02, axis=0)
    assert turn == pytest.approx(Rotation.from_matrix(before @ after.T).as_rotvec(), abs=0.1 * ARCSEC)


def test_a_sequence_carries_tags_gyro_and_error_levels_and_its_truth_follows(tmp_path, ccns_command):
    times = np.linspace(0, 1, 11)
    attitude = Rotation.from_rotvec(np.outer(times, [0.05, 0, 0]))
    np.savetxt(tmp_path / "q.csv", np.column_stack([times, attitude.as_quat()]), header="time_s qx qy qz qw")
    settings = SMALL | {
        "array.ring_tilts_deg": [0.0],
        "clock.offset_s": -0.25,
        "rig_errors.trigger_offset_ms": 5.0,
        "constellation.ephemeris_step_m": 0.3,
        "gyro.enabled": True,
    }
    flags = [f"--set={name}={json.dumps(value)}" for name, value in settings.items()]
    out = tmp_path / "set"
    status, _, error = ccns_command(
        "render", "--out", out, "--frames=2", "--attitude", tmp_path / "q.csv", *flags
    )
    assert status == 0, error

    a_priori = read_a_priori(out)
    assert a_priori.error_levels == ErrorLevels(ephemeris_drift_time_s=1800, ephemeris_step_m=0.3)
    assert navigation_options(a_priori.settings, 10.0, a_priori.error_levels).ephemeris_step_m == 0.3
    assert a_priori.gyro_bias_rad_per_s == pytest.approx(0.1 * ARCSEC)
    source = FrameFolder(out, a_priori.rig)
    assert source.gyro_rates(np.arange(2)) == pytest.approx(np.tile([-0.05, 0, 0], (2, 1)), abs=1e-4)
    tags = source.time_tags(np.arange(3), np.arange(2))
    assert np.ptp(tags[:, 0]) > 1e-3
    for row in Table.read(out / "truth" / "images.ecsv"):
        tag = tags[row["sensor"], row["frame"]]
        assert (Time(fits.getval(out / row["file"], "DATE-AVG")) - Time("2022-02-21")).sec == pytest.approx(
            tag, abs=1e-6
        )
        assert row["time_s"] == pytest.approx(tag + 0.25, abs=1e-8)
    # Every boresight is the body's z, which leaves the pole at 0.05 rad/s. Aberration is the same for all.
    rows = Table.read(out / "truth" / "images.ecsv")
    assert np.ptp(rows["dec_deg"] + np.degrees(0.05 * rows["time_s"])) < 0.2 / 3600
