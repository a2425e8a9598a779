"""The search for beacons when nothing says where they are."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ccns.receiver.schedule import ReadoutBudget, SensorSweep, burst
from ccns.scenario.a_priori import APrioriData
from ccns_core.memory import require_memory, workers_that_fit
from ccns_imaging.beacons import BeaconTracker, find_candidates, flux_variance
from ccns_imaging.camera import Rig
from ccns_imaging.io import FrameSource
from ccns_imaging.stars import ORBIT_RATE, AttitudePath, Blocks
from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.geometry import length

# The chance that noise in one pixel becomes a candidate. A deep search is twice as long, and leaves more
# to the tracker, which sees a whole second of each candidate.
_QUICK_FALSE_ALARM, _DEEP_FALSE_ALARM = 1e-7, 1e-5
# A quick search finds lights with this SNR in a frame. Once one has been seen, few searches need be deep.
_QUICK_SNR, _DEEP_SEARCH_EVERY = 7.0, 5
_MOST_CANDIDATES, _FEWEST_CANDIDATES = 250, 12
_WIDE_PSF_PX = 3.0  # past this, fewer candidates are tried, since the area of a window grows with its square
_CANDIDATE_SIGMA_PX = 0.3
_FIRST_REST_BLOCKS, _REST_BLOCKS_PER_SENSOR = 3, 12
_SEARCH_BYTES_PER_PX = 90  # measured: 48 for the frames of a deep search, and the rest for its maps
# The user that sees a beacon move fastest.
_USER_ALTITUDE_M, _USER_SPEED_M_S, _LEAST_RANGE_M = 600e3, 7700.0, 1000e3


class ColdStart:
    """Looks for blinking lights in bursts of full frames, and hands them to a tracker."""

    def __init__(
        self, source: FrameSource, a_priori: APrioriData, blocks: Blocks, budget: ReadoutBudget, workers: int
    ) -> None:
        require_search_memory(a_priori.rig)
        self._source, self._blocks, self._chip_s, self._workers = source, blocks, a_priori.chip_s, workers
        self._sensors = range(len(a_priori.rig.sensors))
        longest_rest = _REST_BLOCKS_PER_SENSOR * len(self._sensors)
        self._sweep = SensorSweep(a_priori.rig, budget, _FIRST_REST_BLOCKS, longest_rest)
        self._rate_sigma = _fastest_beacon_rate(a_priori) / 3

    def search(self, block: int, attitude: AttitudePath, tracker: BeaconTracker) -> None:
        """Search those sensors whose turn it is, if any, in the last frames of this block."""
        if not self._sweep.is_due(block, lambda: list(self._sensors)):
            return
        passes, rig = self._sweep.passes, tracker.rig
        seen_e = tracker.first_identified.signal.level if tracker.first_identified else 0.0
        noise_e = math.sqrt(flux_variance(0.0, rig.readout.variance_e2, rig.sensors[0].psf_sigma_px))
        is_deep = passes > 1 and (seen_e < _QUICK_SNR * noise_e or passes % _DEEP_SEARCH_EVERY == 0)
        frames = burst(self._blocks, block, self._chip_s, length=1 + is_deep)
        sensors = list(iter(lambda: self._sweep.take(block, len(frames)), None))
        if not sensors:
            return
        false_alarm = _DEEP_FALSE_ALARM if is_deep else _QUICK_FALSE_ALARM
        search_sensor = partial(
            find_candidates, self._source, rig, frames=frames, attitude=attitude, false_alarm=false_alarm
        )
        with ThreadPoolExecutor(workers_that_fit(self._workers, _search_bytes(rig))) as pool:
            found = list(pool.map(search_sensor, sensors))
        for sensor, candidates in zip(sensors, found, strict=True):
            if candidates.column_offsets.any():
                tracker.windows.column_offsets[sensor] = candidates.column_offsets
            if len(candidates.hot_pixels):
                tracker.windows.hot_pixels[sensor] = candidates.hot_pixels

        directions = np.concatenate([candidates.directions for candidates in found])
        strongest = np.argsort(-np.concatenate([candidates.strengths for candidates in found]), kind="stable")
        age_s = (self._blocks.duration_s + len(frames) * frames.step * self._blocks.frame_period_s) / 2
        sigma = self._rate_sigma * age_s + _CANDIDATE_SIGMA_PX / rig.lenses[0, 0]
        area = max(rig.sensors[0].psf_sigma_px / _WIDE_PSF_PX, 1.0) ** 2
        for direction in directions[strongest[: max(round(_MOST_CANDIDATES / area), _FEWEST_CANDIDATES)]]:
            tracker.cue(direction, np.zeros(3), sigma, self._rate_sigma)


def require_search_memory(rig: Rig) -> None:
    """Refuse sensors too large to be searched even one at a time."""
    width, height = max(rig.sizes.tolist(), key=math.prod)
    work = f"sensor.width_px, sensor.height_px: searching frames of {width} x {height} pixels"
    require_memory(_search_bytes(rig), work, "choose a smaller sensor")


def _search_bytes(rig: Rig) -> int:
    return _SEARCH_BYTES_PER_PX * int(rig.sizes.prod(axis=1).max())


def _fastest_beacon_rate(a_priori: APrioriData) -> float:
    """The most rad/s at which a beacon may cross the sky of any user in low orbit."""
    states = a_priori.almanac.states(0.0)
    ranges = np.maximum(length(states[:, :3]) - EARTH_RADIUS - _USER_ALTITUDE_M, _LEAST_RANGE_M)
    return float(max(((length(states[:, 3:]) + _USER_SPEED_M_S) / ranges).max(), 1.5 * ORBIT_RATE))
