"""A rig: cameras on one body that are read together. The world has a true one, the receiver a belief."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats, Ints
from ccns_core.files import fields_of, read_document, write_document
from ccns_imaging.camera.projection import Camera, project_all, unproject_all
from ccns_imaging.errors import ImagingError

RIG_FORMAT, RIG_VERSION = "ccns-rig", 2

# What the products of a mounting's axes may be off by: less in direction than in length.
_TOLERANCES = 1e-8 + 1e-5 * np.eye(3)


@dataclass(frozen=True)
class Readout:
    """A camera's timing and signal chain, as a data sheet gives them.

    Parameters
    ----------
    exposure_s, frame_period_s : float
        The exposure, and the time from one frame to the next. A frame's time tag is the mid-exposure of
        its centre row.
    line_time_s : float
        Rolling shutter: row y is exposed ``(y - (height - 1) / 2) * line_time_s`` after the centre row.
    gain_e_per_adu : float
        Electrons per count.
    bias_adu : float
        The counts of an empty pixel.
    read_noise_e : float
        Read noise, RMS, in electrons.
    saturation_adu : float
        Counts at or above this are clipped.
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
    """One camera of a rig.

    Parameters
    ----------
    camera : Camera
        Its lens and detector size.
    sensor_from_body : ndarray (3, 3)
        Its mounting: the rotation that takes a vector from the body's axes to the camera's.
    psf_sigma_px : float
        The sigma of the Gaussian that best matches its PSF, in pixels.
    """

    camera: Camera
    sensor_from_body: Floats
    psf_sigma_px: float = 0.6

    def __post_init__(self) -> None:
        matrix = self.sensor_from_body
        with np.errstate(all="ignore"):
            is_rigid = matrix.shape == (3, 3) and (abs(matrix @ matrix.T - np.eye(3)) <= _TOLERANCES).all()
        if not (is_rigid and np.linalg.det(matrix) > 0):
            raise ImagingError("sensor_from_body: not a rotation matrix")
        if not 0 < self.psf_sigma_px < 100:
            raise ImagingError(f"psf_sigma_px: {self.psf_sigma_px} is outside 0 to 100")


@dataclass(frozen=True, eq=False)
class Rig:
    """Cameras on one body that share a clock and a kind of readout.

    Parameters
    ----------
    sensors : tuple of Sensor
        A sensor's number is its place here.
    readout : Readout
        The timing and signal chain of all of them.

    Examples
    --------
    >>> rig = Rig((Sensor(Camera.from_fov(640, 480, 0.5), np.eye(3)),))
    >>> rig.project(np.array([0]), np.array([[0.0, 0.0, 1.0]])).tolist()
    [[319.5, 239.5]]
    """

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
        """Find where directions fall, each on its own sensor.

        Parameters
        ----------
        sensors : ndarray (n,) of int
            The sensor of each direction.
        directions : ndarray (n, 3)
            In the body's axes.

        Returns
        -------
        ndarray (n, 2)
            Pixels (x, y); NaN behind the camera or outside the lens model.
        """
        return project_all(self.lenses, self.mountings, sensors, np.ascontiguousarray(directions))

    def unproject(self, sensors: Ints, pixels: Floats) -> Floats:
        """Find the directions that pixels see, each on its own sensor.

        Parameters
        ----------
        sensors : ndarray (n,) of int
            The sensor of each position.
        pixels : ndarray (n, 2)
            Positions (x, y).

        Returns
        -------
        ndarray (n, 3)
            Unit vectors in the body's axes.
        """
        return unproject_all(self.lenses, self.mountings, sensors, np.ascontiguousarray(pixels))

    def margins(self, directions: Floats) -> Floats:
        """Find how far inside each sensor's edge directions fall.

        Parameters
        ----------
        directions : ndarray (n, 3)
            In the body's axes.

        Returns
        -------
        ndarray (n, sensors)
            In pixels; negative outside.
        """
        count = len(self.sensors)
        sensors = np.arange(count * len(directions)) % count
        pixels = self.project(sensors, np.repeat(directions, count, axis=0)).reshape(-1, count, 2)
        inside = np.minimum(pixels, self.sizes - 1 - pixels) + 0.5
        return np.fmax(np.minimum(inside[..., 0], inside[..., 1]), -np.inf)

    def to_dict(self) -> dict[str, Any]:
        """Describe the rig in plain values.

        Returns
        -------
        dict
            As `rig.json` holds it.
        """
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
        """Make a rig from plain values.

        Parameters
        ----------
        content : dict
            As `to_dict` gives it.

        Returns
        -------
        Rig
            The rig that it describes.
        """
        try:
            sensors = []
            for item in content["sensors"]:
                camera, mounting = Camera(**item["camera"]), np.array(item["sensor_from_body"], float)
                sensors.append(Sensor(camera, mounting, item["psf_sigma_px"]))
            return cls(tuple(sensors), Readout(**content["readout"]))
        except OverflowError:
            raise ImagingError("holds a number too large for floating point") from None


def write_rig(path: Path, rig: Rig) -> None:
    """Store a rig as versioned JSON."""
    write_document(path, RIG_FORMAT, RIG_VERSION, rig.to_dict())


def read_rig(path: Path) -> Rig:
    """Read what `write_rig` wrote."""
    with fields_of(path, ImagingError):
        return Rig.from_dict(read_document(path, RIG_FORMAT, RIG_VERSION))


def ring_mountings(
    counts: Sequence[int], tilts: Sequence[float], azimuths: Sequence[float] = ()
) -> list[Floats]:
    """`sensor_from_body` for rings of evenly spaced sensors, tilted from body +z, each with its x outward."""
    angles = [
        (first + 2 * math.pi * k / count, tilt)
        for count, tilt, first in zip(counts, tilts, azimuths or [0.0] * len(counts), strict=True)
        for k in range(count)
    ]
    return list(Rotation.from_euler("ZY", angles).as_matrix().swapaxes(1, 2))
