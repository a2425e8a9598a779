"""The pixels about each predicted beacon, as patches in which it follows a smooth path among still stars."""

from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.beacons.derotation import TAPS, TAPS_BEFORE, UNSHIFTED, lanczos_shifts
from ccns_imaging.beacons.patch import Patch, make_patch
from ccns_imaging.camera.rig import Rig
from ccns_imaging.io.source import FrameSource
from ccns_imaging.stars.attitude_path import AttitudePath
from ccns_imaging.stars.cutouts import exposure_times, read_cutouts

# A parabola's value, slope and curvature, from its values at −1, 0 and 1 s.
_PROBE_TIMES = np.array([-1.0, 0.0, 1.0])
_PARABOLA_FROM_PROBES = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])


class BeaconWindow(NamedTuple):
    """One light's pixels in one block."""

    patch: Patch
    times: Floats  # (frames,) of the light's own row, after the block's epoch
    path: Floats  # (3, 2) the predicted position, velocity and acceleration in the patch
    corner: Ints  # (2,) the sensor's pixel at which the patch begins, at the epoch
    was_read: bool  # whether any of the frames was to be had


def pixel_paths(rig: Rig, sensors: Ints, states: Floats, attitude: AttitudePath, derotate: bool) -> Floats:
    """(n, 3, 2) position, velocity and acceleration in pixels, of lights with inertial states (n, 3, 3).

    With `derotate`, they are those in a camera that keeps the attitude of the epoch.
    """
    times = _PROBE_TIMES[None].repeat(len(sensors), axis=0)
    directions = attitude.to_body(_powers(times) @ states, np.zeros_like(times) if derotate else times)
    return _PARABOLA_FROM_PROBES @ _project(rig, sensors, directions)


class WindowReader:
    """Reads and cleans the windows of one source.

    Attributes
    ----------
    column_offsets : each sensor's fixed pattern in electrons, to be set once it is known.
    hot_pixels : likewise, each sensor's (m, 2). De-rotation would make them move, so it leaves them out.
    """

    def __init__(self, source: FrameSource, rig: Rig) -> None:
        self._source = source
        self.column_offsets = [np.zeros(width) for width in rig.sizes[:, 0]]
        self.hot_pixels = [np.empty((0, 2), np.int64) for _ in rig.sensors]

    def read(
        self,
        rig: Rig,
        sensors: Ints,
        frames: Ints,
        states: Floats,
        paths: Floats,
        attitude: AttitudePath,
        half_side: int,
        derotate: bool,
    ) -> list[BeaconWindow]:
        """Windows of one size about lights with inertial states (n, 3, 3) and their `pixel_paths`."""
        times = exposure_times(self._source, rig, sensors, frames, paths[:, :1, 1]) - attitude.epoch_s
        origins = np.rint(paths[:, 0]).astype(np.int64) - half_side
        corners = np.repeat(origins[:, None], len(frames), axis=1)
        side, shifts = 2 * half_side + 1, [UNSHIFTED] * len(sensors)
        if derotate:
            rows = _project(rig, sensors, attitude.to_body(_powers(times) @ states, times))[..., 1]
            times = exposure_times(self._source, rig, sensors, frames, np.nan_to_num(rows)) - attitude.epoch_s
            pixels = _project(rig, sensors, attitude.to_body(_powers(times) @ states, times))
            offsets = np.nan_to_num(pixels - _powers(times) @ paths)
            corners += np.floor(offsets).astype(np.int64) - TAPS_BEFORE
            side += TAPS - 1
            shifts = [lanczos_shifts(*each) for each in zip(offsets, times, strict=True)]

        counts, present = read_cutouts(self._source, rig, sensors, frames, corners, side)
        windows, columns = [], corners[..., :1] + np.arange(side)
        was_read = np.count_nonzero(present, axis=1) > 0
        for k, sensor in enumerate(sensors.tolist()):
            if derotate and len(hot := self.hot_pixels[sensor]):
                _saturate(counts[k], corners[k], hot)
            pattern = self.column_offsets[sensor].take(columns[k], mode="clip")
            patch = make_patch(counts[k], present[k], rig.readout, pattern, shifts[k])
            path = paths[k].copy()
            path[0] -= origins[k]
            windows.append(BeaconWindow(patch, times[k], path, origins[k], bool(was_read[k])))
        return windows


def _saturate(counts: Pixels, corners: Ints, pixels: Ints) -> None:
    """Make some of a sensor's pixels (m, 2) unusable in squares (frames, side, side) at these corners."""
    side = counts.shape[1]
    is_near = ((pixels >= corners.min(axis=0)) & (pixels < corners.max(axis=0) + side)).all(axis=1)
    places = pixels[is_near] - corners[:, None]
    frame, pixel = np.nonzero(((places >= 0) & (places < side)).all(axis=2))
    counts[frame, places[frame, pixel, 1], places[frame, pixel, 0]] = np.iinfo(np.uint16).max


def _powers(times: Floats) -> Floats:
    """1, t and t²/2 along a new last axis."""
    powers = np.ones((*times.shape, 3))
    powers[..., 1], powers[..., 2] = times, times**2 / 2
    return powers


def _project(rig: Rig, sensors: Ints, directions: Floats) -> Floats:
    """Pixels (n, k, 2) of body directions (n, k, 3)."""
    count, each, _ = directions.shape
    return rig.project(np.repeat(sensors, each), directions.reshape(-1, 3)).reshape(count, each, 2)
