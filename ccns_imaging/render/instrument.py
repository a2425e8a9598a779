"""Everything about the true cameras."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera.detector.model import ColourMosaic, Detector
from ccns_imaging.camera.detector.pattern import PixelMaps
from ccns_imaging.camera.optics.psf import Optics
from ccns_imaging.camera.optics.psf_table import PsfTable, shared_table, tabulate_grid, tabulate_psf
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Rig
from ccns_imaging.errors import ImagingError
from ccns_imaging.link import Telescope
from ccns_imaging.sky.catalog import ARCSEC
from ccns_imaging.sky.model import Sky

_FRAMES_PER_DRAW = 256


@dataclass(frozen=True)
class Gyro:
    """Along each of the body's axes: its angle random walk in rad/√s and its RMS bias in rad/s."""

    random_walk: float
    bias: float

    def errors(self, key: np.uint64, frames: Ints, period_s: float) -> Floats:
        """The error (k, 3) of the mean rate over each frame period, which depends on no other frame."""
        draws, places = np.divmod(frames, _FRAMES_PER_DRAW)
        noise = np.empty((len(frames), 3))
        for draw in np.unique(draws).tolist():
            normals = np.random.default_rng([int(key), 1 + draw]).normal(size=(_FRAMES_PER_DRAW, 3))
            noise[draws == draw] = normals[places[draws == draw]]
        bias = np.random.default_rng([int(key), 0]).normal(0, self.bias, 3)
        return bias + noise * self.random_walk / math.sqrt(period_s)


@dataclass(frozen=True)
class BodyMotion:
    """Whether sources smear along their paths, and the body's vibration: radians RMS per axis."""

    smear: bool = False
    jitter: float = 0.0
    jitter_hz: float = 5.0


@dataclass(frozen=True, eq=False)
class SensorDifferences:
    """Why the sensors of one rig do not all see one attitude in a frame."""

    delays_s: Floats  # (sensors,) how late each is triggered, on the rig's clock
    swings: Floats  # (sensors, 3, 3) each body axis's sine wave: amplitude in rad, angular frequency, phase


@dataclass(frozen=True, eq=False)
class Instrument:
    """A rig, with what a data sheet leaves out. `pupil_areas` (sensors,) are relative to the telescope's.

    `shares_psf_table` is for one of many instruments that differ in the PSF's width: see `shared_table`.
    """

    rig: Rig
    telescope: Telescope = field(default_factory=Telescope)
    optics: Optics = field(default_factory=Optics)
    detector: Detector = field(default_factory=Detector)
    motion: BodyMotion = BodyMotion()
    differences: SensorDifferences | None = None
    gyro: Gyro | None = None
    maps: PixelMaps = field(default_factory=PixelMaps)
    pupil_areas: Floats | None = None
    mosaic: ColourMosaic | None = None
    shares_psf_table: bool = False

    @cached_property
    def is_even(self) -> bool:
        """Whether every pixel of every sensor turns light into charge alike."""
        detector, arrays = self.detector, (self.maps.flat, self.maps.dark_e_per_s, self.pupil_areas)
        flaws = detector.prnu, detector.dsnu, detector.hot_pixel_fraction, detector.dead_pixel_fraction
        is_plain = all(array is None for array in arrays) and not (self.optics.vignetting or self.mosaic)
        return is_plain and not any(flaws)

    @cached_property
    def fields(self) -> Floats:
        """(sensors, 3) the principal point, and 1 / r² of the corner farthest from it."""
        centres = self.rig.lenses[:, 2:4]
        farthest = np.maximum(centres + 0.5, self.rig.sizes - 0.5 - centres)
        return np.column_stack([centres, 1 / np.sum(farthest**2, axis=1)])

    @cached_property
    def widths(self) -> Floats:
        """The PSF's width on each sensor's axis, in pixels."""
        return np.array([sensor.psf_sigma_px for sensor in self.rig.sensors], float)

    @cached_property
    def pixel_angles(self) -> Floats:
        """(sensors, 2) the least and the greatest angle that a step of one pixel spans."""
        return np.array([_pixel_angles(sensor.camera) for sensor in self.rig.sensors])

    @cached_property
    def solid_angles(self) -> Floats:
        """The solid angle of a pixel on each sensor's axis, which all its pixels are given."""
        return 1 / (self.rig.lenses[:, 0] * self.rig.lenses[:, 1])

    @cached_property
    def psf_table(self) -> PsfTable:
        """The PSF, for every width that occurs."""
        widest = float(self.widths.max()) * (1 + self.optics.corner_growth)
        side = math.sqrt(self.telescope.fill_factor) if self.detector.subpixel_fill else 1.0
        if self.optics.grid:
            if self.widths.min() < widest or self.optics.coma_px:
                raise ImagingError("psf_grid: goes with neither coma nor PSF widths that differ")
            return tabulate_grid(self.optics.grid, widest, side)
        tabulate = shared_table if self.shares_psf_table else tabulate_psf
        table = tabulate(self.optics.psf, float(self.widths.min()), widest, side)
        return table._replace(coma_px=float(self.optics.coma_px))

    def zero_magnitude_e(self, sky: Sky) -> float:
        """Electrons in one exposure from magnitude 0 on the axis."""
        return sky.zero_point * self.telescope.effective_area_m2 * self.rig.readout.exposure_s

    def background_e(self, sky: Sky) -> Floats:
        """Electrons in one exposure from the sky's background, in a pixel of each sensor."""
        return self.zero_magnitude_e(sky) * 10 ** (-0.4 * sky.background_mag) * self.solid_angles / ARCSEC**2


@lru_cache(maxsize=1024)
def _pixel_angles(camera: Camera) -> tuple[float, float]:
    grid = np.meshgrid(np.linspace(-1, camera.width, 9), np.linspace(-1, camera.height, 9))
    pixels = np.stack(grid, axis=-1).reshape(-1, 1, 2) + np.array([[0, 0], [1, 0], [0, 1]])
    directions = camera.unproject(pixels)
    if np.isnan(directions).any():
        raise ImagingError(f"distortion: {list(camera.distortion)} folds the image over inside the frame")
    angles = np.linalg.svd(directions[:, 1:] - directions[:, :1], compute_uv=False)
    return float(f"{angles.min():.3g}"), 1.1 * max(float(angles.max()), 1 / camera.fx, 1 / camera.fy)
