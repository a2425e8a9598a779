"""The visibility model and the timed faults, against drawn frames."""

import numpy as np
import pytest
from scipy.ndimage import center_of_mass

import ccns
from ccns.world import World
from ccns.world.visibility import View, beacons_in_field
from ccns_core.errors import InputError
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import Windows

SMALL = {
    "run.duration_s": 35,
    "truth.gravity_degree": 4,
    "filter.gravity_degree": 4,
    "array.ring_counts": [3],
    "array.ring_tilts_deg": [40],
    "sensor.fov_deg": 50,
    "sensor.width_px": 256,
    "sensor.height_px": 240,
    "sky.limiting_mag": 5,
    "beacon.power_w": 400,
}
STARLESS = {"sky.limiting_mag": -30}
DURING = set(range(50, 103))  # the frames that the light of the second second reaches


def small(changes):
    return ccns.load_scenario("default", SMALL | changes)


def first_in_field(world, frame):
    return beacons_in_field(world, np.array([world.renderer.true_time(frame)]))


def glare(body, leak):
    return {f"sky.{body}": True, "sky.baffle_angles_deg": [0, 180], "sky.baffle_leaks": [leak, leak]}


def test_places_light_and_noise_are_those_of_the_frames():
    world = World(small(STARLESS | glare("sun", 1e-9) | {"optics.vignetting": 0.3}))
    rows = first_in_field(world, 30)
    frames = np.array([[world.renderer.expected_electrons(s, f) for f in range(20, 40)] for s in range(3)])
    assert len(rows) >= 2
    is_accounted_for = np.zeros((3, 240, 256), bool)
    for row in rows:
        x, y = np.rint(row["pixel"]).astype(int)
        is_accounted_for[row["sensor"], y - 3 : y + 4, x - 3 : x + 4] = True
        spot = frames[row["sensor"], :, y - 3 : y + 4, x - 3 : x + 4]
        assert np.ptp(spot.sum(axis=(1, 2))) == pytest.approx(row["electrons"], rel=0.01)
        variance = spot[:, 3, 3].min() + world.renderer.rig.readout.variance_e2
        assert row["pixel_variance"] == pytest.approx(variance, rel=0.01)
    assert np.ptp(frames, axis=1)[~is_accounted_for].max() < 5


@pytest.mark.parametrize(
    ("changes", "view"),
    [({}, View.CLEAR), (glare("moon", 1), View.MOON), (glare("lit_earth", 1e-3), View.EARTH)],
)
def test_what_blinds_a_beacon_is_named(changes, view):
    rows = beacons_in_field(World(small(changes | {"run.duration_s": 5000})), np.arange(0, 5000, 2.0))
    assert set(rows["view"]) == {View.CLEAR, view}
    assert rows["step"].max() > 2000


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"array.ring_tilts_deg": [180]}, "out of view"),
        (glare("sun", 1e-3), "blinded by the Sun"),
        ({"beacon.power_w": 20}, "too faint"),
        ({"beacon.power_w": 1e8}, "saturated"),
        ({"run.duration_s": 5}, "too short"),
        ({"faults.events": [{"kind": "outage"}]}, "outage"),
    ],
)
def test_a_run_with_no_orbit_gives_the_true_cause_alone(changes, cause):
    summary = ccns.run(small(changes), workers=1).summary
    assert summary["verdict"] == "failed"
    words = ("out of view", "blinded by the Sun", "too faint", "saturated", "too short", "outage")
    assert [word for word in words if word in summary["no_orbit_cause"]] == [cause]


@pytest.fixture(scope="module")
def healthy():
    world = World(small(STARLESS))
    return world, first_in_field(world, 75)[0]


def with_event(kind, number):
    event = {"kind": kind, "id": int(number), "start_s": 1, "duration_s": 1}
    return World(small(STARLESS | {"faults.events": [event]}))


def light_added(world, healthy_world, sensor):
    """(frames, height, width) over the first three seconds."""
    charges = [[w.renderer.expected_electrons(sensor, f) for f in range(150)] for w in (world, healthy_world)]
    return np.subtract(*charges)


def own_light(world, row):
    """A beacon's electrons in the frames 54 to 97."""
    x, y = np.rint(row["pixel"]).astype(int)
    frames = np.array([world.renderer.expected_electrons(row["sensor"], f) for f in range(54, 98)])
    light = frames[:, y - 4 : y + 5, x - 4 : x + 5].sum(axis=(1, 2))
    return light - light.min()


def test_an_outage_darkens_its_beacon_for_its_time(healthy):
    world, row = healthy
    lost = -light_added(with_event("outage", row["satellite"] + 1), world, row["sensor"]).sum(axis=(1, 2))
    assert set(np.flatnonzero(lost)) <= DURING
    assert lost[54:98] == pytest.approx(own_light(world, row), abs=0.01 * row["electrons"])


@pytest.mark.parametrize(("kind", "offset_px", "brightness"), [("jammer", 2, 20), ("spoofer", 20, 1)])
def test_an_intruder_shines_beside_its_victim_for_its_time(healthy, kind, offset_px, brightness):
    world, row = healthy
    faulty = with_event(kind, row["satellite"] + 1)
    added = light_added(faulty, world, row["sensor"])
    curve = added.sum(axis=(1, 2))
    assert set(np.flatnonzero(curve)) <= DURING
    assert curve.max() == pytest.approx(brightness * row["electrons"], rel=0.05)
    y, x = center_of_mass(added.sum(axis=0))
    assert np.hypot(*([x, y] - row["pixel"])) == pytest.approx(offset_px, rel=0.25)

    frame, (left, top) = int(curve.argmax()), (int(x) - 2, int(y) - 2)
    window = Windows(np.array([row["sensor"]]), np.array([[left, top]]), 5, 5, np.array([frame]))
    whole = faulty.frames.read_frame(row["sensor"], frame)
    assert np.array_equal(
        faulty.frames.read_windows(window).counts[0, 0], whole[top : top + 5, left : left + 5]
    )

    assert (np.corrcoef(own_light(world, row), curve[54:98])[0, 1] > 0.99) == (kind == "spoofer")


def test_a_dead_camera_gives_no_frames_for_its_time(healthy):
    frames = with_event("camera", 1).frames
    windows = Windows(np.arange(3), np.zeros((3, 2), int), 4, 4, np.arange(150))
    pixels, usual = frames.read_windows(windows), healthy[0].frames.read_windows(windows)
    assert np.argwhere(~pixels.present).tolist() == [[1, frame] for frame in range(50, 100)]
    assert np.array_equal(pixels.counts, usual.counts * pixels.present[..., None, None])
    assert np.array_equal(frames.read_frame(1, 100), healthy[0].frames.read_frame(1, 100))
    with pytest.raises(MissingFrameError):
        frames.read_frame(1, 99)


def test_timed_faults_are_reported_and_their_recording_gives_the_same_orbit(tmp_path):
    events = [{"kind": "camera", "id": 1, "duration_s": 3}, {"kind": "outage", "start_s": 55}]
    result = ccns.run(
        small({"run.duration_s": 60, "faults.events": events}), tmp_path, record=True, workers=1
    )
    assert [(fault["met"], fault["caught"]) for fault in result.summary["planted_faults"]] == [
        (True, True)
    ] * 2
    assert "Failure of camera 1" in (tmp_path / "report.html").read_text()
    assert ccns.load_scenario(tmp_path / "scenario.toml").faults == small({"faults.events": events}).faults
    again = ccns.navigate(tmp_path / "recording", workers=1)
    assert np.array_equal(again.orbit.states(30.0), result.orbit.states(30.0))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"kind": "camera", "id": 3}, "faults.events: camera 3 is not among the sensors, 0 to 2"),
        ({"kind": "outage", "id": 55}, "faults.events.0.id: 55 is not among the 54 satellites"),
        ({"kind": "jammer"}, "a jammer needs the id of a satellite"),
        ({"kind": "flood"}, "spoofer"),
        ({"kind": "outage", "duration_s": 0}, "duration_s"),
    ],
)
def test_a_bad_event_is_refused(event, message):
    with pytest.raises(InputError, match=message):
        ccns.run(small({"faults.events": [event]}))
