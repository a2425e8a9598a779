"""The scene, sampled at fixed knots. Whatever is read first, a frame is interpolated from the same values."""

import math
import threading
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Bits, Bools, Floats, Ints
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import cubic_weights
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.render.scene import LARGEST_TURN, Scene, SceneState, Turning
from ccns_imaging.sky.model import Sky
from ccns_imaging.sky.targets import SpaceObjects, Targets

VELOCITY, DISCS, EARTH, BODY_COLUMNS = 9, 12, 22, 27
"""Columns of `Knots.body`: the attitude, the velocity, then `Bodies.discs`, which ends with the Earth."""
RADIUS, RADIANCE, DISC_COLUMNS = 3, 4, 5
"""Columns of one disc, after its direction."""
RATE, PHASE, SOURCE_COLUMNS = 3, 4, 5
"""Columns of a source in `Knots.sources`: the direction, electrons per second while lit, the chip phase."""

_MOST_KNOTS = 512  # in a chunk
_CHUNKS_KEPT = 8
_ROUNDING_S = 1e-6


class Knots(NamedTuple):
    """Samples at the times (first + i) × step_s. Sources are all that shine, but for the stars.

    Chip c of source s is `chips[chip_offsets[s] + c]`; in a zero chip it keeps `unlit[s]` of its light.
    """

    first: int
    step_s: float
    body: Floats
    sources: Floats
    unlit: Floats
    chips: Bits
    chip_offsets: Ints


class Chunk(NamedTuple):
    """The knots of a run of frames."""

    knots: Knots
    source_ids: Ints  # (sources,) as in the labels, as are `kinds`
    kinds: np.ndarray
    stray_light_e: Floats  # (knots, sensors) stray electrons per pixel and exposure
    sees_disc: Bools  # (sensors,) whether a body's disc may be in the frame
    turn_rate: float  # `Turning.rate`

    def stray_light_at(self, sensors: Ints, times: Floats) -> Floats:
        """Stray electrons per pixel (n, k) in n sensors, each at its own k times."""
        place = times / self.knots.step_s - self.knots.first
        before = place.astype(int)
        early, late = (self.stray_light_e[knot, sensors[:, None]] for knot in (before, before + 1))
        return early + (late - early) * (place - before)


class Schedule(NamedTuple):
    """When frames are taken, in true seconds: frame i is centred on `start_s` + (i + ½) × `period_s`.

    All that it sees lies within `reach_s` of that. The knots keep one step for `span_s`.
    """

    frame_count: int
    start_s: float
    period_s: float
    reach_s: float
    span_s: float


class Timeline:
    """Samples a scene on demand, and keeps the last few chunks.

    Each span of frames has a step between knots that suits its fastest turn, and one with many knots is cut
    into chunks. Neither depends on the number of frames, so a shorter arc is the start of a longer one.
    """

    def __init__(
        self, scene: Scene, instrument: Instrument, sky: Sky, objects: SpaceObjects, schedule: Schedule
    ) -> None:
        self._scene, self._instrument, self._sky, self._objects = scene, instrument, sky, objects
        self._schedule, self._frames_per_span = schedule, max(1, int(schedule.span_s / schedule.period_s))
        self._turnings = lru_cache(_CHUNKS_KEPT)(self._turning)
        self._chunks = lru_cache(_CHUNKS_KEPT)(self._sample)
        self._lock = threading.Lock()

    def times(self, frames: Ints) -> Floats:
        """The true time of each frame's middle."""
        return (frames + 0.5) * self._schedule.period_s + self._schedule.start_s

    def runs(self, frames: Ints) -> Iterator[tuple[slice, Chunk]]:
        """Split frames into runs that share a chunk."""
        numbers, start = frames.tolist(), 0
        while start < len(numbers):
            held = self._chunk_frames(numbers[start])
            end = next((k for k in range(start, len(numbers)) if numbers[k] not in held), len(numbers))
            yield slice(start, end), self.chunk(numbers[start])
            start = end

    def chunk(self, frame: int) -> Chunk:
        """The chunk that holds a frame."""
        with self._lock:
            return self._chunks(self._chunk_frames(int(frame)))

    def _chunk_frames(self, frame: int) -> range:
        span, within = divmod(frame, self._frames_per_span)
        size = max(1, int(_MOST_KNOTS * self._turnings(span).step_s / self._schedule.period_s))
        first = frame - within % size
        return range(first, min(first + size, (span + 1) * self._frames_per_span, self._schedule.frame_count))

    def _turning(self, span: int) -> Turning:
        first = span * self._frames_per_span
        return self._scene.turning(*self._exposed(range(first, first + self._frames_per_span)))

    def _exposed(self, frames: range) -> tuple[float, float]:
        """The first and the last instant that these frames see."""
        first, last = self.times(np.array([frames[0], frames[-1]]))
        return first - self._schedule.reach_s - _ROUNDING_S, last + self._schedule.reach_s + _ROUNDING_S

    def _sample(self, frames: range) -> Chunk:
        turn_rate, step_s = self._turnings(frames[0] // self._frames_per_span)
        start, end = self._exposed(frames)
        first = math.floor(start / step_s) - 1
        times = np.arange(first, math.floor(end / step_s) + 3, dtype=float) * step_s
        state, instrument = self._scene.state(times), self._instrument
        bodies = state.sun_direction, state.moon_direction, state.earth_direction, state.earth_radius
        discs = self._sky.bodies.discs(*bodies)
        body = np.hstack([state.body_from_inertial.reshape(-1, 9), state.velocity, discs.reshape(-1, 15)])

        targets: list[Targets] = [self._objects, *self._sky.targets]
        sources, beacons = self._sources(times, state, targets), len(self._scene.beacon_ids)
        ids = np.concatenate([self._scene.beacon_ids, *(group.ids for group in targets)])
        kinds = np.array(["beacon"] * beacons + [group.kind for group in targets for _ in group.ids], str)
        shining = np.flatnonzero(sources[..., RATE].any(axis=0))
        chips, offsets = self._chips(shining, sources[..., PHASE], beacons)
        sources = np.ascontiguousarray(sources[:, shining]).reshape(len(times), -1)
        unlit = np.where(shining < beacons, 0.0, self._objects.steady_fraction)
        knots = Knots(first, step_s, body, sources, unlit, chips, offsets)

        boresights = instrument.rig.mountings[:, 2] @ state.body_from_inertial
        stray = self._sky.bodies.stray_flux(discs, boresights) * instrument.zero_magnitude_e(self._sky)
        apart = np.arccos(np.clip(boresights @ discs[..., :3].transpose(0, 2, 1), -1, 1))
        field = instrument.pixel_angles[:, 1] / np.sqrt(instrument.fields[:, 2])
        field += 2 * LARGEST_TURN + 10 * instrument.motion.jitter
        radii = discs[:, None, :, 3]
        sees_disc = np.asarray(np.any((radii > 0) & (apart < radii + field[:, None]), axis=(0, 2)))
        stray_light_e = stray / instrument.rig.sizes.prod(axis=1)
        return Chunk(knots, ids[shining], kinds[shining], stray_light_e, sees_disc, turn_rate)

    def _sources(self, times: Floats, state: SceneState, targets: list[Targets]) -> Floats:
        """The samples (knots, sources, columns) of the beacons, and then of the targets."""
        telescope = self._instrument.telescope
        rates = state.beacon_irradiance * telescope.responsivity
        groups = [np.dstack([state.beacon_directions, rates, state.beacon_chip_phase])]
        for group in targets:
            directions, fluxes = group.seen(times, state.velocity)
            if group.distant:
                towards_earth = np.einsum("nmi,ni->nm", directions, state.earth_direction)
                fluxes = fluxes * (towards_earth <= np.cos(state.earth_radius)[:, None])
            rates = fluxes * self._sky.zero_point * telescope.effective_area_m2
            # For a steady source any phase will do, since every chip is lit.
            phases = self._objects.phases(times) if group is self._objects else times[:, None]
            groups.append(np.dstack([directions, rates, np.broadcast_to(phases, rates.shape)]))
        return np.hstack(groups)

    def _chips(self, sources: Ints, phases: Floats, beacons: int) -> tuple[Bits, Ints]:
        """`Knots.chips` and `Knots.chip_offsets`."""
        firsts = np.floor(phases[:, sources].min(axis=0)).astype(np.int64)
        counts = np.floor(phases[:, sources].max(axis=0)).astype(np.int64) + 1 - firsts
        chips = [np.zeros(0, np.uint8)]
        for source, first, count in np.column_stack([sources, firsts, counts]).tolist():
            if source < beacons:
                chips.append(self._scene.chips(source, first, count))
            elif source < beacons + self._sky.space_objects.count:
                chips.append(self._objects.chips(source - beacons, first, count))
            else:
                chips.append(np.ones(count, np.uint8))
        return np.concatenate(chips).astype(np.uint8), np.cumsum(counts) - counts - firsts


Stencil = tuple[int, tuple[float, float, float, float]]


@helper(inline=True)
def stencil_at(knots: Knots, time: float) -> Stencil:
    """The knot before a time, and the cubic's weights of the four around it."""
    place = time / knots.step_s
    before = math.floor(place)
    return before - knots.first, cubic_weights(place - before)


@helper(inline=True)
def interpolate(samples: Floats, stencil: Stencil, column: int) -> float:
    """One column of `Knots.body` or `Knots.sources` at the stencil's time."""
    i, (a, b, c, d) = stencil
    early = a * samples[i - 1, column] + b * samples[i, column]
    return early + c * samples[i + 1, column] + d * samples[i + 2, column]
