"""A plain NumPy camera, so that the tracker is checked against something other than our renderer."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.special import ndtr

from ccns_imaging.beacons import BeaconTracker, code
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Readout, Rig, Sensor
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io.source import WindowPixels
from ccns_imaging.stars import AttitudePath, Blocks

WIDTH, HEIGHT, FOCAL = 200, 48, 1910.0


@dataclass
class PlainCamera:
    beacon_id: int = 41
    start: tuple = (12.3, 20.6)
    speed: tuple = (3.1, 0.2)
    electrons: float = 400.0
    first_phase: float = 123.37
    chips_per_s: float = 25.0
    line_time_s: float = 0.0
    stars: list = field(default_factory=list)  # (x, y, electrons) at t = 0
    star_speed: tuple = (-2.0, 0.3)
    hot_pixels: list = field(default_factory=list)
    hits: dict = field(default_factory=dict)
    lost: tuple = ()
    shake_px: float = 0.0  # the amplitude of a 5 Hz pitch and a 3 Hz yaw, which move the whole image
    lag_s: float = 0.0  # of the real exposures behind the nominal ones, as their tags tell
    seed: int = 0
    frame_count: int = 3000
    first_tag_s: float = 0.01

    def __post_init__(self):
        self.payloads = np.random.default_rng(self.seed).integers(0, 2, (4, code.PAYLOAD_BITS), np.uint8)
        chips = np.concatenate([code.encode_message(self.beacon_id, p) for p in self.payloads])
        self._lit_so_far = np.concatenate([[0], np.cumsum(chips)])
        camera = Camera(WIDTH, HEIGHT, FOCAL, FOCAL, (WIDTH - 1) / 2, (HEIGHT - 1) / 2)
        self.rig = Rig((Sensor(camera, np.eye(3)),), Readout(line_time_s=self.line_time_s))
        self.blocks = Blocks(self.first_tag_s, 0.02)

    def position(self, time):
        return np.array(self.start) + np.multiply.outer(time, self.speed)

    def shake(self, time):
        return self.shake_px * np.sin(2 * np.pi * np.multiply.outer(time, [3.0, 5.0]))

    def attitude(self, block):
        """The true path: near the axis, a turn (a, b, 0) moves the image by (-b, a) focal lengths."""
        epoch = float(self.blocks.epochs(block))
        if not self.shake_px:
            return AttitudePath.uniform(epoch, np.eye(3), np.zeros(3))
        knots = np.linspace(-0.5, 0.5, 101)
        x, y = self.shake(epoch + knots).T / FOCAL
        return AttitudePath(epoch, np.eye(3), knots, np.column_stack([y, -x, 0 * x]))

    def time_tags(self, sensors, frames):
        return np.tile(self.first_tag_s + 0.02 * frames + self.lag_s, (len(sensors), 1))

    def phase(self, time):
        return self.first_phase + self.chips_per_s * time

    def read_frame(self, sensor, frame):
        if frame in self.lost:
            raise MissingFrameError("lost")
        return self._draw(0, 0, WIDTH, HEIGHT, np.array([frame]))[0]

    def read_windows(self, windows):
        counts = np.array(
            [self._draw(x, y, windows.width, windows.height, windows.frames) for x, y in windows.corners]
        )
        present = np.tile(~np.isin(windows.frames, self.lost), (len(counts), 1))
        return WindowPixels(counts * present[..., None, None], present)

    def _draw(self, left, top, width, height, frames):
        def spot(centres, electrons):
            across = np.diff(ndtr((np.arange(width + 1) + left - 0.5 - centres[:, :1]) / 0.6))
            down = np.diff(ndtr((np.arange(height + 1) + top - 0.5 - centres[:, 1:]) / 0.6))
            return np.reshape(electrons, (-1, 1, 1)) * down[:, :, None] * across[:, None, :]

        tags = self.time_tags([0], frames)[0]
        times = tags + (self.position(tags)[:, 1] - (HEIGHT - 1) / 2) * self.line_time_s
        opened, closed = (
            np.interp(self.phase(times + s), np.arange(2401), self._lit_so_far) for s in (-0.01, 0.01)
        )
        instants = times[:, None] + np.linspace(-0.0099, 0.0099, 100)
        shining = np.diff(self._lit_so_far)[self.phase(instants).astype(int) % 2400] + 1e-9
        lit_times = np.average(instants, 1, shining)
        mean = 6.6 + spot(
            self.position(lit_times) + self.shake(lit_times),
            self.electrons * (closed - opened) / (0.02 * self.chips_per_s),
        )
        for x, y, electrons in self.stars:
            centres = np.array([x, y]) + np.outer(tags, self.star_speed) + self.shake(tags)
            if left - 8 < centres[0, 0] < left + width + 8:
                mean += spot(centres, electrons)
        extras = [(np.ones(len(frames), bool), *pixel) for pixel in self.hot_pixels]
        for chosen, x, y, electrons in extras + [(frames == frame, *hit) for frame, hit in self.hits.items()]:
            if 0 <= x - left < width and 0 <= y - top < height:
                mean[chosen, y - top, x - left] += electrons
        rng = np.random.default_rng([self.seed, frames[0], left, top])
        return (
            np.rint(100 + rng.poisson(mean) + rng.normal(0, 6, mean.shape)).clip(0, 65535).astype(np.uint16)
        )

    def track(self, blocks, centroider=None, source=None, cue_at=None):
        """Cue a tracker as a cold start would, and return its messages and its measurements."""
        tracker = BeaconTracker(source or self, self.rig, self.blocks, 0.04, centroider)
        pixel = np.array([cue_at or self.position(0.0)])
        tracker.cue(self.rig.unproject(np.zeros(1, int), pixel)[0], np.zeros(3), 1.2 / FOCAL, 2.0 / FOCAL)
        steps = [tracker.step(block, self.attitude(block)) for block in range(blocks)]
        return [reception for step in steps for reception in step.receptions], tracker.measurements()

    def errors(self, rows):
        epochs = self.blocks.epochs(rows["block"])
        return rows["pixel"] - self.position(epochs) - self.shake(epochs)

    def nees(self, rows):
        errors = self.errors(rows)
        return np.einsum("ni,nij,nj->n", errors, np.linalg.inv(rows["covariance"]), errors)


@pytest.fixture
def plain_camera():
    return PlainCamera


@pytest.fixture
def star_field():
    """As many stars, and as bright, as the catalogue puts in a default frame."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        count = 320 * HEIGHT // 100
        electrons = 90 * rng.uniform(size=count) ** -0.9
        return list(zip(rng.uniform(0, 320, count), rng.uniform(-8, HEIGHT, count), electrons, strict=True))

    return draw
