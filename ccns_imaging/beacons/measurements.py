"""What the front end delivers: one pixel measurement for each beacon in each block."""

from enum import IntFlag

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.beacons.beacon_fit import BLENDED_SHARE, POSITION, VELOCITY, BeaconFit
from ccns_imaging.beacons.beacon_windows import BeaconWindow
from ccns_imaging.camera.rig import Rig, Sensor


class Quality(IntFlag):
    """What was wrong with a measurement. Its covariance allows for all but the last three."""

    BLENDED = 1  # starlight under the spot exceeds a fifth of the beacon's
    EDGE = 2  # part of the spot fell off the sensor
    GAPS = 4  # samples near the spot were lost, saturated or hit by a particle
    POOR_FIT = 8  # the residuals are too large to be noise
    OUTSHONE = 16  # a much brighter star lies under the spot, and the fit is poor
    CROWDED = 32  # another beacon's light overlaps
    UNSTEADY = 64  # the body was turning or shaking, and no stars showed how


UNUSABLE = Quality.OUTSHONE | Quality.CROWDED | Quality.UNSTEADY

_OUTSHONE_SHARE = 2.0
_POOR_CHI2 = 1.6

MEASUREMENT = np.dtype(
    [
        ("block", np.int64),
        ("track", np.int64),
        ("beacon_id", np.int64),
        ("sensor", np.int64),
        ("pixel", float, 2),
        ("covariance", float, (2, 2)),
        ("electrons", float),
        ("lit_frames", float),
        ("chip_phase", float),
        ("chip_phase_sigma", float),
        ("flags", np.int64),
    ]
)
"""Pixel and chip phase hold at the block's epoch, whatever the shutter. Each track counts its own chips."""


def judge(window: BeaconWindow, fit: BeaconFit, sensor: Sensor) -> int:
    """The `Quality` flags that a fit earns by itself."""
    x, y = fit.values[POSITION].tolist()
    column, row = x + window.corner.item(0), y + window.corner.item(1)
    margin = min(column, row, sensor.camera.width - 1 - column, sensor.camera.height - 1 - row) + 0.5
    reach = max(map(abs, fit.values[VELOCITY].tolist())) * window.times.item(-1) + 3 * sensor.psf_sigma_px
    near_spot = window.patch.usable[max(int(y) - 2, 0) : int(y) + 4, max(int(x) - 2, 0) : int(x) + 4]
    flags = 0
    if margin < reach:
        flags |= Quality.EDGE
    if np.count_nonzero(near_spot) < near_spot.size:
        flags |= Quality.GAPS
    if fit.blend > BLENDED_SHARE:
        flags |= Quality.BLENDED
    if fit.chi2 > _POOR_CHI2:
        flags |= Quality.POOR_FIT | (Quality.OUTSHONE if fit.blend > _OUTSHONE_SHARE else 0)
    return int(flags)


def directions_and_jacobians(rig: Rig, sensors: Ints, pixels: Floats) -> tuple[Floats, Floats]:
    """Body directions (n, 3) of pixels (n, 2), and their derivatives (n, 3, 2) in x and y."""
    step = 1e-3
    probes = pixels[:, None, :] + np.array([[0.0, 0.0], [step, 0.0], [0.0, step]])
    seen = rig.unproject(np.repeat(sensors, 3), probes.reshape(-1, 2)).reshape(-1, 3, 3)
    return seen[:, 0], (seen[:, 1:] - seen[:, :1]).transpose(0, 2, 1) / step
