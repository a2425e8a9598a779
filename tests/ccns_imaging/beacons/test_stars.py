"""The star tracker, on frames that NumPy draws through SciPy's rotations."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from ccns_imaging.camera import Camera, Readout, Rig, Sensor, ring_mountings
from ccns_imaging.io import WindowPixels
from ccns_imaging.sky import ARCSEC, StarCatalog
from ccns_imaging.stars import AttitudePath, Blocks, StarTracker

BLOCKS = Blocks(0.01, 0.02)
STILL = np.zeros(3)


class StarCameras:
    """Three cameras that turn by `turn(times)`, a rotation vector in body axes. A star is 20,000 e-."""

    frame_count, first_tag_s = 1000, 0.01

    def __init__(self, turn, line_time_s=0.0, lags_s=(0.0, 0.0, 0.0), lost=()):
        self.turn, self.lags_s, self.lost = turn, np.array(lags_s), lost
        camera = Camera.from_fov(1024, 1024, np.radians(30))
        sensors = tuple(Sensor(camera, mounting) for mounting in ring_mountings([3], [0.8]))
        self.rig = Rig(sensors, Readout(line_time_s=line_time_s))
        self.rng = np.random.default_rng(0)
        self.directions = Rotation.random(900, rng=self.rng).apply([0, 0, 1.0])

    def attitude(self, times):
        return Rotation.from_rotvec(-self.turn(np.asarray(times)))

    def time_tags(self, sensors, frames):
        return 0.01 + 0.02 * frames + self.lags_s[sensors, None]

    def pixels(self, sensor, direction, times):
        x, y, z = (self.attitude(times).apply(direction) @ self.rig.mountings[sensor].T).T
        return 511.5 + self.rig.lenses[sensor, 0] * np.column_stack([x / z, y / z])

    def read_windows(self, windows):
        mean = np.full((len(windows.sensors), len(windows.frames), windows.height, windows.width), 6.6)
        for k, (sensor, corner) in enumerate(zip(windows.sensors, windows.corners, strict=True)):
            times = self.time_tags([sensor], windows.frames)[0]
            axis = self.rig.unproject(np.array([sensor]), corner[None] + 0.0)[0]
            star = self.directions[(self.attitude(times[0]).apply(self.directions) @ axis).argmax()]
            rows = self.pixels(sensor, star, times)[:, 1]
            x, y = (
                self.pixels(sensor, star, times + (rows - 511.5) * self.rig.readout.line_time_s) - corner
            ).T
            across = np.diff(ndtr((np.arange(windows.width + 1) - 0.5 - x[:, None]) / 0.6))
            down = np.diff(ndtr((np.arange(windows.height + 1) - 0.5 - y[:, None]) / 0.6))
            mean[k] += 2e4 * down[:, :, None] * across[:, None]
        counts = np.rint(100 + self.rng.poisson(mean) + self.rng.normal(0, 6, mean.shape)).astype(np.uint16)
        present = np.tile(~np.isin(windows.frames, self.lost), (len(counts), 1))
        return WindowPixels(counts * present[..., None, None], present)

    def tracker(self):
        count = len(self.directions)
        catalog = StarCatalog(np.arange(count), self.directions, np.full(count, 4.0))
        return StarTracker(self, self.rig, BLOCKS, catalog, np.arange(count), np.zeros(3, bool))

    def errors_arcsec(self, path):
        found = Rotation.from_matrix([path.at(time) for time in BLOCKS.times])
        return (found * self.attitude(path.epoch_s + BLOCKS.times).inv()).magnitude() / ARCSEC


def spin(deg_per_s, start_s=0.0):
    return lambda times: np.multiply.outer(np.maximum(times - start_s, 0), np.radians(deg_per_s))


def shake(times):
    return 40 * ARCSEC * np.sin(2 * np.pi * np.multiply.outer(times, [3.0, 5.0, 4.0]))


def expecting(rate=STILL):
    return AttitudePath.uniform(0.5, Rotation.from_rotvec(-0.5 * rate).as_matrix(), rate)


def test_a_steady_body_gets_a_uniform_path_and_honest_star_positions():
    cameras, pulls = StarCameras(spin([0, 0.06, 0])), []
    tracker = cameras.tracker()
    for _ in range(4):
        path, rows, _ = tracker.measure(0, expecting(np.radians([0, 0.06, 0])), STILL, is_locked=True)
        true = [cameras.pixels(row["sensor"], cameras.directions[row["star"]], [0.5])[0] for row in rows]
        pulls.append((rows["pixel"] - true) / np.sqrt(rows["sigma"] ** 2 - 0.002**2)[:, None])
    assert path.is_uniform
    assert np.degrees(path.rate) == pytest.approx([0, 0.06, 0], abs=1e-4)
    assert np.std(np.concatenate(pulls)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("cameras", "limit_arcsec"),
    [
        (StarCameras(shake), 0.3),
        (StarCameras(shake, line_time_s=1e-5), 3.0),
        (StarCameras(spin([0.6, 0, 0.8], start_s=0.3)), 0.3),
        (StarCameras(spin([0, 0, 1.0]), line_time_s=1e-5, lags_s=(0.0, 0.02, -0.003)), 0.3),
        (StarCameras(spin([1.0, 0, 0]), lost=(7, 20, 21, 22, 23, 24)), 0.3),
    ],
    ids=["jitter", "jitter and rolling shutter", "sudden slew", "late cameras", "lost frames"],
)
def test_unexpected_motion_is_followed_in_every_frame(cameras, limit_arcsec):
    path = cameras.tracker().measure(0, expecting(), STILL, is_locked=True).path
    assert not path.is_uniform
    assert np.sqrt(np.mean(cameras.errors_arcsec(path) ** 2)) < limit_arcsec


def test_the_rate_is_found_from_a_burst():
    cameras = StarCameras(spin([1.0, -2.0, 1.5]))
    still = AttitudePath.uniform(0.5, cameras.attitude(0.77).as_matrix(), STILL)
    path = cameras.tracker().start(np.arange(38, 50), still, STILL)
    assert np.degrees(path.rate) == pytest.approx([1.0, -2.0, 1.5], abs=0.02)


def test_a_wrong_attitude_gives_nothing():
    wrong = AttitudePath.uniform(0.5, Rotation.from_rotvec([0.05, 0, 0]).as_matrix(), STILL)
    assert StarCameras(spin([0, 0, 0])).tracker().measure(0, wrong, STILL, is_locked=True) is None
