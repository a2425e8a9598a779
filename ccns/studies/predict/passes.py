"""Which beacons the receiver would track, from when it could use them, and how well it would measure them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccns.runs.no_orbit import SEARCH_CHIP_SNR
from ccns.runs.true_sky import TrueSky
from ccns.studies.link.budget import frames_per_chip
from ccns.world import World
from ccns.world.visibility import View
from ccns_core.arrays import Floats, Ints
from ccns_imaging.beacons import (
    HEADER_CHIPS,
    MESSAGE_CHIPS,
    SUBFRAME_CHIPS,
    directions_and_jacobians,
    flux_variance,
)
from ccns_imaging.centroid import centroid_bound
from ccns_imaging.stars import Blocks
from ccns_nav import Constellation, Sightings, apparent
from ccns_nav.geometry import apply

_NOISE_OVER_BOUND = 1.17  # as frames show: the fit must also find the starlight under the beacon
_RIG_ERROR_PX = 0.0005  # what self-calibration leaves, as frames show
_HALF_MESSAGE_SNR = 6.0  # below this chip SNR, half a message seldom decodes alone
_SEARCH_WAIT_BLOCKS = 6  # for each sensor: half of the rest between two searches
_STARS_NEEDED, _STAR_SNR = 10, 5.0  # in one frame, to be identified
_WIDTH_STEP = 0.02  # spots are grouped by the logarithm of their width


class Passes(NamedTuple):
    """The sky, and what the receiver makes of it.

    `sightings` have no noise, and the covariance of one block. `rows` are their records in `sky.best`.
    `start_s` is when the filter starts; NaN for never.
    """

    sky: TrueSky
    sightings: Sightings
    rows: np.ndarray
    has_stars: bool
    start_s: float


def block_s(world: World) -> float:
    """The time in which the receiver makes one measurement of each beacon."""
    return Blocks(0.0, 1 / world.scenario.sensor.frame_rate_hz).duration_s


def expected_passes(world: World, times: Floats, step_s: float) -> Passes:
    """The sightings at evenly spaced times. A pass that ends before its ID or message is read gives none."""
    frames = frames_per_chip(world.scenario)
    sky, has_stars = TrueSky.at(world, times, step_s), _sees_stars(world)
    rows = sky.best[sky.best["view"] == View.CLEAR]
    seen = ideal_sightings(world, times, rows["step"], rows["satellite"])
    found_s, known_s, start_s = _acquisition(world, seen, rows["chip_snr"], step_s, has_stars)
    is_known = seen.time_s >= known_s
    used = (seen.time_s >= found_s) & np.isin(seen.track, seen.track[is_known])

    rig, scenario = world.renderer.rig, world.scenario
    bound_px, groups = np.empty(len(rows)), np.round(np.log(rows["width"]) / _WIDTH_STEP)
    for group in np.unique(groups):
        own = rows[alike := groups == group]
        bound_px[alike] = centroid_bound(own["electrons"], own["width"].mean(), own["pixel_variance"])
    lit_frames = block_s(world) / rig.readout.frame_period_s / 2
    per_px = directions_and_jacobians(rig, np.ascontiguousarray(rows["sensor"]), rows["pixel"])[1]
    noise = per_px * (_NOISE_OVER_BOUND * bound_px / math.sqrt(lit_frames))[:, None, None]
    # Every other chip begins with an edge, which the light of one frame dates.
    frame_snr = rows["chip_snr"] / math.sqrt(frames)
    edges = block_s(world) / scenario.chip_s / 2
    sightings = replace(
        seen,
        covariance=noise @ noise.mT,
        known=is_known,
        emission_sigma_s=rig.readout.frame_period_s / frame_snr / math.sqrt(edges),
        slow_sigma=_RIG_ERROR_PX / rig.lenses[rows["sensor"], 0],
    )
    return Passes(sky, sightings[used], rows[used], has_stars, start_s)


def ideal_sightings(world: World, times: Floats, steps: Ints, satellites: Ints) -> Sightings:
    """The true directions of these satellites, at the times of these steps. A track is an unbroken pass."""
    order, track = np.lexsort((steps, satellites)), np.empty(len(steps), int)
    after_gap = np.diff(steps[order], prepend=0) != 1
    track[order] = np.cumsum(after_gap | (np.diff(satellites[order], prepend=-1) != 0))
    beacons = states_of(world.constellation, satellites, times[steps])
    seen = apparent(world.trajectory.states(times)[steps], beacons)
    return Sightings(
        time_s=times[steps],
        beacon_id=satellites + 1,
        track=track,
        direction=apply(world.scene.attitudes(times)[steps], seen.direction),
        covariance=np.zeros((len(steps), 3, 3)),
        beacon_state=beacons,
        known=np.ones(len(steps), bool),
        emission_s=times[steps] - seen.light_time_s,
        emission_sigma_s=np.zeros(len(steps)),
    )


def states_of(constellation: Constellation, satellites: Ints, times: Floats) -> Floats:
    """(n, 6) each of n satellites at its own time."""
    states = np.empty((len(times), 6))
    for satellite in np.unique(satellites):
        own = satellites == satellite
        states[own] = constellation.trajectories[satellite].states(times[own])
    return states


def _acquisition(
    world: World, seen: Sightings, chip_snr: Floats, step_s: float, has_stars: bool
) -> tuple[Floats, Floats, float]:
    """For each sighting, when its light is found and when it can be used; and when the filter starts.

    With an orbit, a light is found as it enters. Until then it has to be strong enough for a search.
    """
    scenario, (_, firsts, own) = world.scenario, np.unique(seen.track, return_index=True, return_inverse=True)
    entry_s = np.maximum(seen.time_s[firsts] - step_s / 2, block_s(world))[own]
    snr = (np.bincount(own, chip_snr) / np.bincount(own))[own]

    def read_s(found_s: Floats, headers: int) -> Floats:
        """The end of the next header, or of as much of one message as decodes."""
        period, length = MESSAGE_CHIPS, np.where(snr < _HALF_MESSAGE_SNR, MESSAGE_CHIPS, MESSAGE_CHIPS // 2)
        slack = period - length
        if scenario.receiver.ephemerides == "uploaded":
            period, length = SUBFRAME_CHIPS, np.array(HEADER_CHIPS + (headers - 1) * SUBFRAME_CHIPS)
            slack = np.array(0)
        found = (world.epoch.system_seconds + found_s) / scenario.chip_s
        chips = np.maximum(found, np.ceil((found - slack) / period) * period) + length
        return chips * scenario.chip_s - world.epoch.system_seconds

    def first(times: Floats, rank: int = 1) -> float:
        return float(np.sort(times)[rank - 1]) if len(times) >= rank else math.inf

    search_s = _SEARCH_WAIT_BLOCKS * len(world.renderer.rig.sensors) * block_s(world)
    wait_s = search_s * (entry_s > step_s + block_s(world))
    found_s = np.where(snr < SEARCH_CHIP_SNR, np.inf, entry_s + wait_s)
    if scenario.receiver.prior_error_km and has_stars:
        found_s = entry_s
        start_s = first(seen.time_s[seen.time_s >= read_s(entry_s, 1)])
    else:
        is_read = seen.time_s >= read_s(found_s, 2)
        epochs, counts = np.unique(seen.time_s[is_read], return_counts=True)
        start_s = first(epochs[counts >= (2 if has_stars else 3)])
        if has_stars:  # Two passes of single beacons do as well as a fix.
            begun = np.unique(seen.track[is_read], return_index=True)[1]
            start_s = min(start_s, first(seen.time_s[is_read][begun], 2))
        found_s = np.minimum(found_s, np.maximum(entry_s, start_s))
    if start_s == math.inf:
        return found_s, np.full(len(seen), np.inf), math.nan
    return found_s, read_s(found_s, 1), start_s


def _sees_stars(world: World) -> bool:
    """Whether the receiver takes its attitude from stars, and a typical frame shows enough of them."""
    instrument, sky = world.renderer.instrument, world.renderer.sky
    magnitudes = sky.catalog.magnitudes[: np.searchsorted(sky.catalog.magnitudes, sky.limiting_mag)]
    sky_shares = instrument.solid_angles * instrument.rig.sizes.prod(axis=1) / (4 * math.pi)
    rank = round(_STARS_NEEDED / sky_shares.max())
    if world.scenario.receiver.fix_method != "inertial" or rank >= len(magnitudes):
        return False
    electrons = instrument.zero_magnitude_e(sky) * 10 ** (-0.4 * magnitudes[rank])
    variance = instrument.background_e(sky)[0] + instrument.rig.readout.variance_e2
    return bool(electrons > _STAR_SNR * math.sqrt(flux_variance(electrons, variance, instrument.widths[0])))
