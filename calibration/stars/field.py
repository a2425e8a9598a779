"""What an error in a rig does to the directions of its pixels: measured against a truth, or predicted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.stars.model import pixel_jacobians
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.wahba import solve_wahba
from ccns_imaging.camera import Camera, Rig
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky import ARCSEC

# Points over the frame, as shares of its sides: ample for a distortion of the seventh order.
_GRID: Floats = (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 12


@dataclass(frozen=True, eq=False)
class MountingErrors:
    """How S sensors differ from the truth, in radians, less the rotation that they have in common.

    Attributes
    ----------
    pointing : (S, 3) the rotation, about the sensor's axes, that best carries the true directions of its
        pixels onto the believed ones. This is the misalignment that a measurement suffers.
    raw : (S, 3) the error of `sensor_from_body` alone. A tilt and a shift of the principal point move the
        pixels almost alike, so this can be large where `pointing` is small.
    direction_rms : (S,) the whole error in a pixel's direction, per axis, as an RMS over the frame.
    """

    pointing: Floats
    raw: Floats
    direction_rms: Floats

    def summary(self) -> dict[str, float]:
        """Figures over all sensors.

        Returns
        -------
        dict : `mounting_rms_arcsec` and `mounting_worst_arcsec` from `pointing`, `raw_mounting_rms_arcsec`
            and `direction_rms_arcsec`. Each RMS is per axis.
        """
        figures = {
            "mounting_rms_arcsec": np.mean(self.pointing**2),
            "mounting_worst_arcsec": np.max(np.sum(self.pointing**2, axis=1)),
            "raw_mounting_rms_arcsec": np.mean(self.raw**2),
            "direction_rms_arcsec": np.mean(self.direction_rms**2),
        }
        return {name: float(np.sqrt(square) / ARCSEC) for name, square in figures.items()}


def mounting_errors(
    rig: Rig, true_rig: Rig, sensors: Sequence[int] | Ints | Bools | None = None
) -> MountingErrors:
    """Compare a rig with the truth.

    Parameters
    ----------
    rig, true_rig : with the same number and size of sensors.
    sensors : those to compare, as indices or a mask; by default all.

    Returns
    -------
    MountingErrors : for each of those sensors, in radians.

    Examples
    --------
    >>> believed, true = (Rig((Sensor(Camera.from_fov(800, 600, fov), np.eye(3)),)) for fov in (0.5, 0.5001))
    >>> round(mounting_errors(believed, true).summary()["direction_rms_arcsec"])
    5
    """
    if not np.array_equal(rig.sizes, true_rig.sizes):
        raise ImagingError("true_rig: differs from the rig in the number or size of its sensors")
    chosen = np.arange(len(rig.sensors))[slice(None) if sensors is None else np.asarray(sensors)]
    if not len(chosen):
        raise ImagingError("sensors: none chosen")
    believed, true = _paired_directions(rig, true_rig, chosen)
    common = common_turn(rig, true_rig, chosen)
    true = true @ common.T
    turns = Rotation.from_matrix(solve_wahba(believed.mT @ true).body_from_inertial).as_rotvec()
    mountings = rig.mountings[chosen]
    return MountingErrors(
        pointing=np.einsum("sij,sj->si", mountings, turns),
        raw=Rotation.from_matrix(mountings @ common @ true_rig.mountings[chosen].mT).as_rotvec(),
        direction_rms=np.sqrt(np.square(believed - true).sum(axis=(1, 2)) / true.any(axis=2).sum(axis=1) / 2),
    )


def common_turn(rig: Rig, other: Rig, sensors: Ints) -> Floats:
    """The rotation (3, 3) that best carries the directions of these sensors' pixels from `other` to `rig`."""
    ours, theirs = _paired_directions(rig, other, sensors)
    return solve_wahba((ours.mT @ theirs).sum(axis=0)).body_from_inertial


def _paired_directions(rig: Rig, other: Rig, sensors: Ints) -> Floats:
    """(2, S, n, 3) the directions of a grid of the sensors' pixels in each rig; 0 where either has none."""
    pixels: Floats = (_GRID * rig.sizes[sensors, None] - 0.5).reshape(-1, 2)
    pair = np.array([each.unproject(np.repeat(sensors, len(_GRID)), pixels) for each in (rig, other)])
    return np.where(np.isfinite(pair).all(axis=0), pair, 0.0).reshape(2, len(sensors), -1, 3)


def direction_gram(camera: Camera) -> Floats:
    """G (12, 12): a change δ of the parameters turns the pixels by a mean square of δᵀ G δ rad²."""
    directions = camera.unproject(_GRID * (camera.width, camera.height) - 0.5)
    directions = directions[np.isfinite(directions[:, 0])]
    jacobians = pixel_jacobians(camera, directions)
    # The smallest rotation that moves a star as the parameters do is its angular displacement.
    angles = np.linalg.pinv(jacobians[:, :, :3]) @ jacobians
    return np.einsum("nai,naj->ij", angles, angles) / len(angles)
