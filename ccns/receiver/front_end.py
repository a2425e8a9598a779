"""The front end: from one block of pixels to an attitude and identified lines of sight."""

import numpy as np

from calibration.stars import Alignment
from ccns.receiver.aiding import AcquisitionAiding
from ccns.receiver.attitude import AttitudeEstimator, BlockAttitude
from ccns.receiver.cold_start import ColdStart
from ccns.receiver.ephemerides import Ephemerides
from ccns.receiver.schedule import ReadoutBudget
from ccns.receiver.velocity import VelocityHistory
from ccns.scenario.a_priori import APrioriData
from ccns_core.errors import InputError
from ccns_imaging.beacons import UNUSABLE, BeaconBlock, BeaconTracker, Quality, directions_and_jacobians
from ccns_imaging.centroid import get_centroider
from ccns_imaging.io import FrameSource
from ccns_imaging.stars import Blocks
from ccns_nav import FilterEstimate, Sightings

_CUE_INTERVAL_S = 3.0
_LONGEST_SILENCE_S = 120.0  # with beacons expected for this long and none heard, the aiding may be wrong
# Lights that, once decoded, give a fix and a check on it.
_ENOUGH_WITH_STARS, _ENOUGH_WITHOUT_STARS = 3, 4


class FrontEnd:
    """Measures block after block, and keeps what a second pass will need."""

    def __init__(self, source: FrameSource, a_priori: APrioriData, centroider: str, workers: int) -> None:
        period = a_priori.rig.readout.frame_period_s
        if a_priori.chip_s < 2 * period * (1 - 1e-9):
            raise InputError(
                f"beacon.chip_s: a chip of {a_priori.chip_s:g} s must last two frames of {period:g} s; "
                "0 follows the camera, from sensor.frame_rate_hz = 2 up"
            )
        self.blocks = Blocks(source.first_tag_s, period)
        self._chip_s = a_priori.chip_s
        pixels_per_s = a_priori.settings.receiver.readout_mpx_per_s * 1e6
        self._budget = ReadoutBudget(pixels_per_s * self.blocks.duration_s)
        self.attitude = AttitudeEstimator(source, a_priori, self.blocks, self._budget)
        other_centroider = None if centroider == "fit" else get_centroider(centroider)
        self.tracker = BeaconTracker(source, a_priori.rig, self.blocks, a_priori.chip_s, other_centroider)
        self.ephemerides = Ephemerides(a_priori)
        self._cold_start = ColdStart(source, a_priori, self.blocks, self._budget, workers)
        self._aiding = AcquisitionAiding(a_priori)
        self._blocks_per_cue = max(round(_CUE_INTERVAL_S / self.blocks.duration_s), 1)
        self._silence_s = 0.0

    def measure(self, block: int, velocity: VelocityHistory) -> tuple[BlockAttitude, BeaconBlock]:
        """Stars first, since the beacons' windows follow the attitude."""
        self._budget.next_block()
        calibration, tracker = self.attitude.calibration, self.tracker
        calibration.prepare(block, velocity.with_hindsight, velocity.is_known)
        attitude = self.attitude.step(block, velocity.latest(float(self.blocks.epochs(block))))
        tracker.rig = calibration.alignment.rig
        if attitude.assumed is not None:
            tracker.change_frame(attitude.assumed, attitude.path)
        beacons = tracker.step(block, attitude.path, 0 if attitude.is_followed else Quality.UNSTEADY)
        for reception in beacons.receptions:
            self.ephemerides.add(reception, attitude.path.epoch_s)
        self.ephemerides.date(tracker.tracks, block, attitude.path.epoch_s + self.blocks.duration_s)
        if len(beacons.rows):
            self._silence_s = 0.0
        return attitude, beacons

    def look_ahead(self, block: int, attitude: BlockAttitude, estimate: FilterEstimate) -> None:
        """Choose where to look for new beacons in the next block."""
        has_stars = attitude.covariance is not None
        self._aiding.update(estimate, attitude.path, has_stars)
        if block % self._blocks_per_cue == 0:
            sensors = self._aiding.cue(self.tracker, attitude.path, self.blocks.duration_s)
            # A sensor that shows no stars while others do is blind, and its silence says nothing.
            if len(sensors) and (not has_stars or self.attitude.sees_stars[sensors].any()):
                self._silence_s += self._blocks_per_cue * self.blocks.duration_s
        if self._aiding.is_ready and self._silence_s <= _LONGEST_SILENCE_S:
            return
        enough = _ENOUGH_WITH_STARS if has_stars else _ENOUGH_WITHOUT_STARS
        if sum(track.signal.locks > 0 for track in self.tracker.tracks) < enough:
            self._cold_start.search(block, attitude.path, self.tracker)

    def usable_sightings(self, rows: np.ndarray, alignment: Alignment) -> Sightings:
        """Those of `sightings` that are sound, and have an ephemeris."""
        sightings = self.sightings(rows, alignment)
        is_usable = is_usable_row(rows, sightings)
        return sightings if is_usable.all() else sightings[is_usable]

    def sightings(self, rows: np.ndarray, alignment: Alignment) -> Sightings:
        """MEASUREMENT records as lines of sight through a rig, with the error that it adds."""
        times, sensors = self.blocks.epochs(rows["block"]), np.ascontiguousarray(rows["sensor"])
        directions, jacobians = directions_and_jacobians(alignment.rig, sensors, rows["pixel"])
        slow_sigmas = alignment.direction_sigmas(sensors, directions) if len(rows) else np.zeros(0)
        slow_sigmas = np.hypot(slow_sigmas, self.attitude.calibration.unknown_aberration)
        across = np.eye(3) - directions[:, :, None] * directions[:, None, :]
        covariances = jacobians @ rows["covariance"] @ jacobians.mT + slow_sigmas[:, None, None] ** 2 * across
        states, known, emission_s = self.ephemerides.announced(rows, times)
        return Sightings(
            time_s=times,
            beacon_id=rows["beacon_id"],
            track=rows["track"],
            direction=directions,
            covariance=covariances,
            beacon_state=states,
            known=known,
            emission_s=emission_s,
            emission_sigma_s=rows["chip_phase_sigma"] * self._chip_s,
            slow_sigma=slow_sigmas,
        )


def is_usable_row(rows: np.ndarray, sightings: Sightings) -> np.ndarray:
    """Which MEASUREMENT records are sound, and have an ephemeris in their sightings."""
    return (rows["flags"] & int(UNUSABLE) == 0) & np.isfinite(sightings.beacon_state[:, 0])
