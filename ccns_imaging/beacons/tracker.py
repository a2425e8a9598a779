"""Tracks that follow every beacon in view, from sensor to sensor.

A track's direction is inertial, so the body's motion does not disturb it.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.beacons.beacon_fit import LEVEL, PHASE, POSITION, VELOCITY, BeaconFit
from ccns_imaging.beacons.beacon_windows import BeaconWindow, WindowReader, pixel_paths
from ccns_imaging.beacons.code import MESSAGE_CHIPS, SUBFRAME_CHIPS
from ccns_imaging.beacons.direction_filter import DIRECTION, RATE, DirectionFilter
from ccns_imaging.beacons.measurements import MEASUREMENT, Quality, directions_and_jacobians, judge
from ccns_imaging.beacons.signal_lock import Expectation, SignalLock, SpotPrediction
from ccns_imaging.beacons.spot import FrameTiming
from ccns_imaging.beacons.stack import Centroid, centroid_stacks
from ccns_imaging.beacons.tracks import Loss, Reception, Track, TrackRecord
from ccns_imaging.camera.rig import Rig
from ccns_imaging.centroid import Centroider
from ccns_imaging.io.source import FrameSource
from ccns_imaging.stars.attitude_path import AttitudePath
from ccns_imaging.stars.blocks import Blocks

_LEAST_MARGIN_PX, _COMFORTABLE_MARGIN_PX = 2.0, 8.0
# Factors on the cost of a track's present sensor: it is kept while it works, and left after two misses.
_WORKING_COST, _FAILING_COST = 0.8, 4.0
_BLINDED_GLARE_E = 1e9
_BLINDING_SNR = 10.0  # a light with fewer electrons than this many sigmas of the glare is lost in it
_GLARE_MEMORY = 0.98  # the share that is left after a block
_HANDOVER_SIGMA_PX = 0.5
_LEAST_SIGMA_PX, _LEAST_SPEED_SIGMA_PX_S = 0.005, 0.02
_LARGEST_HALF_SIDE = 100
_STARS_PER_STERADIAN, _MOST_PASSING_STARS = 4e4, 0.15  # over one pixel in a block
_CHIP_DRIFT = 0.4  # PSF sigmas in a chip; a slower star cancels in the search's second differences
_SAME_LIGHT_PX = 3.0
_SAME_LIGHT_WIDTHS, _CROWDED_WIDTHS = 2.0, 8.0
_MOST_MISSES, _MOST_UNIDENTIFIED_MISSES = 8, 3
_FAINT_SIGMA_PX, _TRUSTED_MISSES, _TRUSTED_SIGMAS = 0.1, 2, 4.0
_PATIENCE_MESSAGES = 1.5  # for an ID
_SLIP_SUBFRAMES = 3  # how long a wrong ID may go unnoticed


class BeaconBlock(NamedTuple):
    """One block's MEASUREMENT records of identified beacons, and the messages completed in it."""

    rows: np.ndarray
    receptions: list[Reception]


class BeaconTracker:
    """Measures each light that it has been pointed at, once a block.

    Attributes
    ----------
    rig : the receiver's belief, which may be replaced by a better one.
    tracks : those now followed. Their directions hold at the coming block's epoch.
    first_identified : the first track to be named, whose light curve a report shows.
    """

    def __init__(
        self, source: FrameSource, rig: Rig, blocks: Blocks, chip_s: float, centroider: Centroider | None
    ) -> None:
        self.rig = rig
        self.tracks: list[Track] = []
        self.first_identified: Track | None = None
        self.windows = WindowReader(source, rig)
        self._blocks, self._chip_s, self._centroider = blocks, chip_s, centroider
        self._pixel = 1 / float(rig.lenses[:, 0].mean())
        self._glare = np.zeros(len(rig.sensors))
        self._started = 0
        self._closed: list[TrackRecord] = []
        self._rows = bytearray()
        self._receptions: list[Reception] = []

    def cue(
        self,
        direction: Floats,
        rate: Floats,
        sigma: float,
        rate_sigma: float,
        clearance: float = 0.0,
        expected: Expectation | None = None,
    ) -> None:
        """Look for a light in the coming block, unless one is followed within `clearance` radians of it."""
        near = _SAME_LIGHT_PX * self._pixel + clearance
        if all(math.dist(track.direction.state[DIRECTION], direction) > near for track in self.tracks):
            path = DirectionFilter(direction, rate, sigma, rate_sigma)
            self.tracks.append(Track(self._started, path, SignalLock(expected)))
            self._started += 1

    def change_frame(self, assumed: AttitudePath, found: AttitudePath) -> None:
        """Carry over the lights held under an assumed attitude, now that stars give the real one."""
        turn = found.at(0.0).T @ assumed.at(0.0)
        spin = found.at(0.0).T @ (found.rate - assumed.rate)
        for track in self.tracks:
            if not track.misses:
                track.direction.transform(turn, spin, _HANDOVER_SIGMA_PX * self._pixel)

    def step(self, block: int, attitude: AttitudePath, flags: int = 0) -> BeaconBlock:
        """Read and measure one block, through which the body followed `attitude`. All rows get `flags`."""
        self._glare *= _GLARE_MEMORY
        self._receptions = []
        for track in self.tracks:
            track.misses += 1
            track.loss = Loss.LEFT_FIELD
        found = self._measure_all(block, attitude)
        rows = np.array([row for _, row in found], MEASUREMENT)
        rows["flags"] |= flags
        self._untangle([track for track, _ in found], rows)
        self._rows += rows.tobytes()
        for track in [track for track in self.tracks if self._is_over(track)]:
            self._close(track)
        for track in self.tracks:
            self._advance(track)
        named = [track.number for track in self.tracks if track.beacon_id is not None]
        rows = rows[[number in named for number in rows["track"].tolist()]]
        if len(rows) and self.first_identified is None:
            self.first_identified = next(track for track in self.tracks if track.beacon_id is not None)
        return BeaconBlock(rows, self._receptions)

    def records(self) -> list[TrackRecord]:
        """Every identified track so far."""
        return self._closed + [_record(track, None) for track in self.tracks if track.beacon_id is not None]

    def measurements(self) -> np.ndarray:
        """Every MEASUREMENT so far, with those that a track made before it was identified."""
        rows = np.frombuffer(bytes(self._rows), MEASUREMENT).copy()
        ids, last_trusted = np.full(self._started, -1), np.full(self._started, -1)
        slip_blocks = math.ceil(_SLIP_SUBFRAMES * SUBFRAME_CHIPS * self._chip_s / self._blocks.duration_s)
        for record in self.records():
            ids[record.number] = record.beacon_id
            last_trusted[record.number] = record.last_block - slip_blocks * (record.loss == Loss.CONTRADICTED)
        rows["beacon_id"] = ids[rows["track"]]
        rows = rows[rows["block"] <= last_trusted[rows["track"]]]
        return rows[np.lexsort((rows["beacon_id"], rows["block"]))]

    def _measure_all(self, block: int, attitude: AttitudePath) -> list[tuple[Track, tuple]]:
        """Each track that was measured, with its row."""
        in_view = self._choose_sensors(attitude)
        if not in_view:
            return []
        derotate = not (attitude.is_uniform and attitude.is_steady(1 / self._pixel)) or self._stars_flicker(
            math.hypot(*attitude.rate), is_searching=not all(track.signal.locks for track in in_view)
        )
        sensors = np.array([track.sensor for track in in_view])
        states = np.array([track.direction.state for track in in_view])
        paths = pixel_paths(self.rig, sensors, states, attitude, derotate)
        halves = np.array([self._half_side(track, path) for track, path in zip(in_view, paths, strict=True)])
        fitted = []
        for half in sorted(set(halves.tolist())):
            group = np.flatnonzero(halves == half)
            frames = self._blocks.frames(block)
            windows = self.windows.read(
                self.rig, sensors[group], frames, states[group], paths[group], attitude, half, derotate
            )
            for k, window in zip(group.tolist(), windows, strict=True):
                if (fit := self._fit(block, in_view[k], window)) is not None:
                    fitted.append((in_view[k], window, fit))
        self._update_directions(fitted, attitude)
        fitted = [(track, window, fit) for track, window, fit in fitted if not track.is_doubtful]
        centroids: list[Centroid | None]
        if self._centroider is None:
            centroids = [(fit.values[POSITION], fit.covariance[POSITION, POSITION]) for *_, fit in fitted]
        else:
            centroids = centroid_stacks(self._centroider, [(window.patch, fit) for _, window, fit in fitted])
        return [
            (track, self._row(block, track, window, fit, centroid))
            for (track, window, fit), centroid in zip(fitted, centroids, strict=True)
            if centroid is not None
        ]

    def _stars_flicker(self, rate: float, is_searching: bool) -> bool:
        """Whether stars that drift through the pixels could pass for chips, or draw a search to them."""
        sigma = self.rig.sensors[0].psf_sigma_px * self._pixel
        passing = rate * self._blocks.duration_s * 6 * sigma * _STARS_PER_STERADIAN
        return passing > _MOST_PASSING_STARS or (is_searching and rate * self._chip_s > _CHIP_DRIFT * sigma)

    def _choose_sensors(self, attitude: AttitudePath) -> list[Track]:
        """Give each track the darkest sensor that holds it well through the block."""
        if not self.tracks:
            return []
        directions = np.array([track.direction.state[:1] for track in self.tracks])
        times = np.tile(self._blocks.duration_s * np.array([0.0, -0.5, 0.5]), (len(directions), 1))
        margins = self.rig.margins(attitude.to_body(directions, times).reshape(-1, 3))
        margins = margins.reshape(len(directions), 3, -1)
        noise = self.rig.readout.variance_e2 + self._glare
        costs = noise * (1 + 2 * _COMFORTABLE_MARGIN_PX / np.maximum(margins.min(axis=1), _LEAST_MARGIN_PX))
        costs[margins[:, 0] < _LEAST_MARGIN_PX] = np.inf
        in_view = []
        for track, cost in zip(self.tracks, costs, strict=True):
            if track.sensor >= 0:
                cost[track.sensor] *= _FAILING_COST if track.misses > 2 else _WORKING_COST
            best = int(cost.argmin())
            if cost[best] < np.inf:
                if track.sensor not in (-1, best):
                    track.direction.widen(_HANDOVER_SIGMA_PX * self._pixel)
                track.sensor = best
                in_view.append(track)
        return in_view

    def _half_side(self, track: Track, path: Floats) -> int:
        speed = max(abs(path[1, 0]), abs(path[1, 1])) + 3 * track.direction.rate_sigma / self._pixel
        spot = 4 * self.rig.sensors[track.sensor].psf_sigma_px + 1.5
        half = speed * self._blocks.duration_s / 2 + 3 * track.direction.sigma / self._pixel + spot
        # Few distinct sizes mean few reads.
        return min(math.ceil(half) | 1, _LARGEST_HALF_SIDE)

    def _fit(self, block: int, track: Track, window: BeaconWindow) -> BeaconFit | None:
        """Measure and decode one light, or note why it cannot be."""
        patch, readout = window.patch, self.rig.readout
        if not window.was_read:
            track.loss = Loss.NO_FRAMES
            return None
        is_saturated = not (patch.usable.item(0) or patch.usable.any())
        glare = _BLINDED_GLARE_E if is_saturated else patch.variance - readout.variance_e2
        self._glare[track.sensor] = glare
        is_blinded = is_saturated or 0 < track.signal.level < _BLINDING_SNR * math.sqrt(glare)
        track.loss = Loss.BLINDED if is_blinded else Loss.FADED
        if is_saturated:
            return None

        timing = FrameTiming(window.times, window.times / self._chip_s, readout.exposure_s / self._chip_s)
        prediction = SpotPrediction(
            window.path,
            track.direction.sigma / self._pixel,
            max(track.direction.rate_sigma / self._pixel, _LEAST_SPEED_SIGMA_PX_S),
            self.rig.sensors[track.sensor].psf_sigma_px,
        )
        if (found := track.signal.measure(patch, timing, prediction)) is None:
            return None
        fit, messages = found
        track.is_doubtful = _is_doubtful(fit, prediction, track.misses)
        track.misses, track.loss, track.last_block = 0, None, block
        if track.beacon_id is not None:
            if track.identified_block < 0:
                track.identified_block = block
            for message in messages:
                self._receptions.append(Reception(message, track.number, track.beacon_id, block))
        return fit

    def _row(
        self, block: int, track: Track, window: BeaconWindow, fit: BeaconFit, centroid: Centroid
    ) -> tuple:
        """The fields of a MEASUREMENT."""
        fields = {
            "block": block,
            "track": track.number,
            "beacon_id": -1 if track.beacon_id is None else track.beacon_id,
            "sensor": track.sensor,
            "pixel": centroid[0] + window.corner,
            "covariance": centroid[1],
            "electrons": fit.values[LEVEL],
            "lit_frames": fit.lighting.shares.sum(),
            "chip_phase": fit.values[PHASE],
            "chip_phase_sigma": math.sqrt(fit.covariance[PHASE, PHASE]),
            "flags": judge(window, fit, self.rig.sensors[track.sensor]),
        }
        return tuple(fields[name] for name in MEASUREMENT.names or ())

    def _update_directions(
        self, fitted: list[tuple[Track, BeaconWindow, BeaconFit]], attitude: AttitudePath
    ) -> None:
        if not fitted:
            return
        sensors: Ints = np.array([track.sensor for track, _, _ in fitted])
        pixels = np.array([fit.values[POSITION] + window.corner for _, window, fit in fitted])
        directions, jacobians = directions_and_jacobians(self.rig, sensors, pixels)
        body_from_inertial = attitude.at(0.0)
        inertial = zip(fitted, directions @ body_from_inertial, body_from_inertial.T @ jacobians, strict=True)
        for (track, window, fit), direction, jacobian in inertial:
            variances = fit.covariance.diagonal() * self._pixel**2
            rate_variance = max(variances[VELOCITY])
            # Only a velocity that this block decided, and not one that its prior did, is news.
            if track.direction.rate_sigma**2 > 4 * rate_variance:
                rate = track.direction.state[RATE] + jacobian @ (fit.values[VELOCITY] - window.path[1])
                track.direction.observe(RATE, rate, rate_variance)
            variance = max(*variances[POSITION], (_LEAST_SIGMA_PX * self._pixel) ** 2)
            track.direction.observe(DIRECTION, direction, variance)

    def _untangle(self, seen: list[Track], rows: np.ndarray) -> None:
        """Of two tracks on one light drop the younger, and flag the rows of two lights that overlap."""
        width = self.rig.sensors[0].psf_sigma_px * self._pixel
        directions = [track.direction.state[DIRECTION].tolist() for track in seen]
        for i, j in itertools.combinations(range(len(seen)), 2):
            gap = math.dist(directions[i], directions[j]) / width
            if gap >= _CROWDED_WIDTHS:
                continue
            older, younger = sorted((seen[i], seen[j]), key=lambda track: track.number)
            if gap < _SAME_LIGHT_WIDTHS and younger.beacon_id in (None, older.beacon_id):
                if younger in self.tracks:
                    self.tracks.remove(younger)
            elif older.beacon_id is not None and younger.beacon_id is not None:
                rows["flags"][[i, j]] |= Quality.CROWDED

    def _is_over(self, track: Track) -> bool:
        signal = track.signal
        if track.beacon_id is not None:
            return track.misses > _MOST_MISSES or signal.decoder.contradicted
        patience = _PATIENCE_MESSAGES * MESSAGE_CHIPS * self._chip_s / self._blocks.duration_s
        return track.misses > min(signal.locks, _MOST_UNIDENTIFIED_MISSES) or signal.locks > patience

    def _close(self, track: Track) -> None:
        self.tracks.remove(track)
        if track.beacon_id is not None:
            loss = Loss.CONTRADICTED if track.signal.decoder.contradicted else track.loss
            self._closed.append(_record(track, loss))

    def _advance(self, track: Track) -> None:
        track.direction.advance(self._blocks.duration_s)
        if track.misses:
            track.direction.widen(_HANDOVER_SIGMA_PX * self._pixel)
        if track.signal.phase is not None:
            track.signal.phase += self._blocks.duration_s / self._chip_s


def _is_doubtful(fit: BeaconFit, prediction: SpotPrediction, misses: int) -> bool:
    """Noise on a star can pass for a faint light, so one is trusted only where it was just expected."""
    sigma = math.sqrt(fit.position_variance)
    if sigma < _FAINT_SIGMA_PX:
        return False
    miss = math.dist(fit.values[POSITION], prediction.path[0])
    return misses > _TRUSTED_MISSES or miss > _TRUSTED_SIGMAS * math.hypot(sigma, prediction.sigma)


def _record(track: Track, loss: Loss | None) -> TrackRecord:
    assert track.beacon_id is not None
    return TrackRecord(track.number, track.beacon_id, track.identified_block, track.last_block, loss)
