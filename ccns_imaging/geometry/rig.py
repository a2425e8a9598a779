"""A rig: cameras on one body that are read together. The world has a true one, the receiver a belief."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.errors import ImagingError
from ccns_imaging.files import fields_of, read_document, write_document
from ccns_imaging.geometry.camera import Camera, project_point, unproject_point
from ccns_imaging.jit import kernel

RIG_FORMAT, RIG_VERSION = "ccns-rig", 1


@dataclass(frozen=True)
class Readout:
    """Timing and signal chain, as a data sheet gives them.

    A frame's time tag is the mid-exposure of its centre row; row y is exposed
    `(y - (height - 1) / 2) * line_time_s` later. Counts at or above `saturation_adu` are clipped.
    """

    exposure_s: float = 0.02
    frame_period_s: float = 0.02
    line_time_s: float = 0.0
    gain_e_per_adu: float = 1.0
    bias_adu: float = 100.0
    read_noise_e: float = 6.0
    saturation_adu: float = 65535.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            may_be_zero = name in ("line_time_s", "bias_adu", "read_noise_e")
            if not math.isfinite(value) or value < 0 or (value == 0 and not may_be_zero):
                raise ImagingError(f"{name}: {value} is not a possible value")

    @property
    def variance_e2(self) -> float:
        """Of a pixel that holds no charge: read noise and quantisation."""
        return self.read_noise_e**2 + self.gain_e_per_adu**2 / 12


@dataclass(frozen=True, eq=False)
class Sensor:
    """One camera, its mounting, and the width of the Gaussian that best matches its PSF."""

    camera: Camera
    sensor_from_body: Floats
    psf_sigma_px: float = 0.6

    def __post_init__(self) -> None:
        matrix = self.sensor_from_body
        if not (
            matrix.shape == (3, 3)
            and np.abs(matrix).max() < 2
            and np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-8)
            and np.linalg.det(matrix) > 0
        ):
            raise ImagingError("sensor_from_body: not a rotation matrix")
        if not 0 < self.psf_sigma_px < 100:
            raise ImagingError(f"psf_sigma_px: {self.psf_sigma_px} is outside 0 to 100")


@dataclass(frozen=True, eq=False)
class Rig:
    """Sensors that share one clock and one kind of readout."""

    sensors: tuple[Sensor, ...]
    readout: Readout = Readout()

    def __post_init__(self) -> None:
        if not self.sensors:
            raise ImagingError("sensors: a rig needs at least one")

    @cached_property
    def lenses(self) -> Floats:
        """`Camera.lens` of every sensor."""
        return np.array([sensor.camera.lens for sensor in self.sensors])

    @cached_property
    def mountings(self) -> Floats:
        """`sensor_from_body` of every sensor."""
        return np.array([sensor.sensor_from_body for sensor in self.sensors])

    @cached_property
    def sizes(self) -> Ints:
        """(width, height) of every sensor."""
        return np.array([(sensor.camera.width, sensor.camera.height) for sensor in self.sensors])

    def project(self, sensors: Ints, directions: Floats) -> Floats:
        """Pixels (n, 2) of body directions (n, 3), each in its own sensor."""
        return _project(self.lenses, self.mountings, sensors, np.ascontiguousarray(directions))

    def unproject(self, sensors: Ints, pixels: Floats) -> Floats:
        """Body directions (n, 3) of pixels (n, 2), each in its own sensor."""
        return _unproject(self.lenses, self.mountings, sensors, np.ascontiguousarray(pixels))

    def margins(self, directions: Floats) -> Floats:
        """How many pixels inside each sensor's edge each body direction falls: (n, sensors), < 0 outside."""
        return _margins(self.lenses, self.mountings, self.sizes, np.ascontiguousarray(directions))

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        sensors = [
            {
                "camera": asdict(sensor.camera),
                "sensor_from_body": sensor.sensor_from_body.tolist(),
                "psf_sigma_px": sensor.psf_sigma_px,
            }
            for sensor in self.sensors
        ]
        return {"readout": asdict(self.readout), "sensors": sensors}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Rig":
        """The inverse of `to_dict`."""
        try:
            sensors = tuple(
                Sensor(
                    Camera(**item["camera"]), np.array(item["sensor_from_body"], float), item["psf_sigma_px"]
                )
                for item in content["sensors"]
            )
            return cls(sensors, Readout(**content["readout"]))
        except OverflowError:
            raise ImagingError("holds a number too large for floating point") from None


def write_rig(path: Path, rig: Rig) -> None:
    """Store a rig as versioned JSON."""
    write_document(path, RIG_FORMAT, RIG_VERSION, rig.to_dict())


def read_rig(path: Path) -> Rig:
    """Read what `write_rig` wrote."""
    with fields_of(path):
        return Rig.from_dict(read_document(path, RIG_FORMAT, RIG_VERSION))


def ring_mountings(counts: Sequence[int], tilts: Sequence[float]) -> list[Floats]:
    """`sensor_from_body` for rings of evenly spaced sensors, tilted from body +z, each with its x outward."""
    return [
        Rotation.from_euler("ZY", [2 * math.pi * k / count, tilt]).as_matrix().T
        for count, tilt in zip(counts, tilts, strict=True)
        for k in range(count)
    ]


@kernel
def _to_pixel(lens: Floats, m: Floats, d: Floats) -> tuple[float, float]:
    return project_point(
        lens,
        m[0, 0] * d[0] + m[0, 1] * d[1] + m[0, 2] * d[2],
        m[1, 0] * d[0] + m[1, 1] * d[1] + m[1, 2] * d[2],
        m[2, 0] * d[0] + m[2, 1] * d[1] + m[2, 2] * d[2],
    )


@kernel
def _project(lenses: Floats, mountings: Floats, sensors: Ints, directions: Floats) -> Floats:
    pixels = np.empty((len(sensors), 2))
    for i, s in enumerate(sensors):
        pixels[i, 0], pixels[i, 1] = _to_pixel(lenses[s], mountings[s], directions[i])
    return pixels


@kernel
def _unproject(lenses: Floats, mountings: Floats, sensors: Ints, pixels: Floats) -> Floats:
    directions = np.empty((len(sensors), 3))
    for i, s in enumerate(sensors):
        x, y, z = unproject_point(lenses[s], pixels[i, 0], pixels[i, 1])
        for k in range(3):
            directions[i, k] = mountings[s, 0, k] * x + mountings[s, 1, k] * y + mountings[s, 2, k] * z
    return directions


@kernel
def _margins(lenses: Floats, mountings: Floats, sizes: Ints, directions: Floats) -> Floats:
    margins = np.full((len(directions), len(lenses)), -np.inf)
    for i in range(len(directions)):
        for s in range(len(lenses)):
            x, y = _to_pixel(lenses[s], mountings[s], directions[i])
            if not math.isnan(x):
                margins[i, s] = min(min(x, sizes[s, 0] - 1 - x), min(y, sizes[s, 1] - 1 - y)) + 0.5
    return margins
