"""Which images a set holds. Each follows from the recipe and its own index, and from no other image."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.scenario.flight_plan import MAX_DURATION_S
from ccns.scenario.ranges import Range, draw_values, parse_values
from ccns.scenario.unused import NO_ORBITS, why_unused
from ccns.sets.effect import Effect, apply_effect
from ccns.sets.pointings import Pointings, checked_pointings, read_pointings
from ccns.sets.scenes import given_scene, middle_s, random_scene, with_beacons, with_streaks
from ccns.support.seeds import stream
from ccns.world import World
from ccns.world.cameras import build_renderer, nominal_rig, true_rig
from ccns.world.targets import targets_of
from ccns_core.arrays import Pixels
from ccns_core.errors import InputError
from ccns_imaging.camera import Camera
from ccns_imaging.io import MAX_FRAMES, frame_stem
from ccns_imaging.render import Renderer, SourceLabels
from ccns_nav import Epoch

POINTINGS = ("sequence", "random")
PARTS = ("train", "val", "test")
_YEAR_S = 365.25 * 86400
_CATALOG_STEP_S = 7 * 86400.0  # between dates of the catalogue; the fastest star moves 0.2 arcsec in it
_PSF_WIDTH = "optics.psf_sigma_px"
_IN_THE_PSF_TABLE = ("optics.", "sensor.fill_factor")
_OUTSIDE_THE_PSF_TABLE = ("optics.vignetting", "optics.coma_px")
_CORNERS_CHECKED = 256  # All the corners of eight ranges; more than that are sampled.


@dataclass(frozen=True)
class PlannedImage:
    """All that is needed to render one image. The set's `frame` is the renderer's `renderer_frame`.

    The renderer's times count from `epoch`, which is `start_s` after the scenario's.
    `draw_number` keys all that is random in it, and `part` is empty unless the set is split.
    """

    sensor: int
    frame: int
    scenario: Scenario
    drawn: dict[str, Any]
    epoch: Epoch
    renderer: Renderer
    renderer_frame: int
    effect: Effect | None
    part: str
    draw_number: int
    start_s: float = 0.0
    is_in_orbit: bool = True

    @property
    def tag_s(self) -> float:
        """Mid-exposure on the receiver's clock, after the epoch."""
        return float(self.renderer.time_tags(np.array([self.sensor]), np.array([self.renderer_frame]))[0, 0])

    @property
    def camera(self) -> Camera:
        return self.renderer.rig.sensors[self.sensor].camera

    def labelled(self, mask: bool = False) -> tuple[Pixels, SourceLabels]:
        """The counts, and the truth about their sources."""
        counts, sources = self.renderer.labelled_frame(self.sensor, self.renderer_frame, mask)
        if self.effect is not None:
            generator = stream(self.scenario.run.seed, f"effect {self.sensor}", self.draw_number)
            counts = apply_effect(self.effect, counts, self.scenario.detector.bits, generator)
        return counts, sources


@dataclass(frozen=True)
class Recipe:
    """`frames` frames of each of `sensors`, numbered frame by frame. Make one with `checked_recipe`.

    `pointing` is "sequence", "random" or "given"; frames go round the given `pointings` in turn.
    `split` counts the frames in each of `PARTS`, which follow one another.
    """

    scenario: Scenario
    frames: int
    sensors: tuple[int, ...]
    pointing: str
    draws: dict[str, str]
    pointings: Pointings | None = None
    effect: Effect | None = None
    split: tuple[int, ...] | None = None

    def __len__(self) -> int:
        return self.frames * len(self.sensors)

    @property
    def parts(self) -> dict[str, range]:
        """The frames of each part that has any. A set that is not split is one part with no name."""
        if not self.split:
            return {"": range(self.frames)}
        bounds = itertools.pairwise(itertools.accumulate(self.split, initial=0))
        return {part: range(*ends) for part, ends in zip(PARTS, bounds, strict=True) if range(*ends)}

    @property
    def choices(self) -> dict[str, Range | list[Any]]:
        """What each drawn setting is drawn from."""
        return {name: parse_values(self.scenario, name, text) for name, text in self.draws.items()}

    @property
    def _draws_psf_width_alone(self) -> bool:
        """Whether images differ in their PSF's width, and in nothing else that its table depends on."""
        others = set(self.draws) - {_PSF_WIDTH, *_OUTSIDE_THE_PSF_TABLE}
        return _PSF_WIDTH in self.draws and not any(name.startswith(_IN_THE_PSF_TABLE) for name in others)

    @property
    def largest_size(self) -> tuple[int, int]:
        """The width and height of the largest image that may be drawn."""
        extremes = _extreme_scenarios(self.scenario, self.pointing, self.draws)
        sizes = (nominal_rig(extreme).sizes[list(self.sensors)] for extreme in extremes)
        return max(((width, height) for each in sizes for width, height in each.tolist()), key=math.prod)

    def place(self, index: int) -> tuple[int, int]:
        """The sensor and the frame of an image."""
        frame, position = divmod(index, len(self.sensors))
        return self.sensors[position], frame

    def stem(self, index: int) -> str:
        return frame_stem(*self.place(index))

    def _part_and_number(self, frame: int) -> tuple[str, int]:
        """Each part has random numbers of its own, so no two share an image, whatever their sizes."""
        part, frames = next(item for item in self.parts.items() if frame in item[1])
        return part, PARTS.index(part or "train") * MAX_FRAMES + frame - frames.start

    def drawn(self, frame: int) -> dict[str, Any]:
        """The drawn settings: new for each pointing, and the same through a sequence."""
        draw_number = 0 if self.pointing == "sequence" else self._part_and_number(frame)[1]
        return draw_values(self.choices, self.scenario.run.seed, draw_number)

    def world(self) -> World:
        """The world of a sequence, whose arc is long enough for it."""
        scenario = changed(self.scenario, self.drawn(0)) if self.draws else self.scenario
        return _world(json.dumps(scenario.model_dump()), self.frames)

    def image(self, index: int) -> PlannedImage:
        sensor, frame = self.place(index)
        drawn = self.drawn(frame)
        part, number = self._part_and_number(frame)
        plan = partial(PlannedImage, sensor, frame, effect=self.effect, part=part, draw_number=number)
        if self.pointing == "sequence":
            world = self.world()
            return plan(world.scenario, drawn, world.epoch, world.renderer, frame)
        scenario = changed(self.scenario, drawn) if drawn else self.scenario
        epoch = Epoch.parse(scenario.run.epoch_utc)
        rig = true_rig(scenario)
        sensors = [rig.sensors[each] for each in self.sensors]
        generator = stream(self.scenario.run.seed, "pointing", number)
        start_s = 0.0
        if self.pointings:
            row = {name: float(values[frame % len(values)]) for name, values in self.pointings.items()}
            start_s = row["time_s"] - middle_s(scenario) if "time_s" in row else 0.0
            scene = given_scene(scenario, epoch + start_s, sensors[0], row, generator)
        else:
            scene = random_scene(scenario, epoch, sensors, generator)
        noise_seed = int(generator.integers(2**63))
        scene = with_beacons(scene, scenario, sensors, generator)
        year = epoch.julian_year + round(start_s / _CATALOG_STEP_S) * _CATALOG_STEP_S / _YEAR_S
        targets = targets_of(scenario, epoch, start_s=start_s)
        scene, targets = with_streaks(scene, targets, scenario, sensors, stream(noise_seed, "streaks"))
        renderer = build_renderer(
            scenario,
            scene,
            year,
            1,
            noise_seed,
            start_s=scenario.clock.offset_s,
            shares_psf_table=self._draws_psf_width_alone,
            targets=targets,
            rig=rig,
        )
        return plan(scenario, drawn, epoch + start_s, renderer, 0, start_s=start_s, is_in_orbit=False)


def checked_recipe(
    scenario: Scenario,
    frames: int | None,
    sensors: Sequence[int] | None,
    pointing: str | Path | Sequence[Any] | Pointings,
    draws: Mapping[str, str],
    effect: Effect | None = None,
    split: Sequence[float] | None = None,
) -> Recipe:
    """A recipe whose every image can be made.

    By default a sequence has all sensors, and others the first; and there is a frame for each given pointing.
    """
    pointings = None
    if isinstance(pointing, dict):
        pointings = checked_pointings(pointing)
    elif not (isinstance(pointing, str) and pointing in POINTINGS):
        pointings = read_pointings(pointing, Epoch.parse(scenario.run.epoch_utc))
    pointing = "given" if pointings else str(pointing)
    if split is not None and pointing == "sequence":
        raise InputError("split: a sequence's frames are nearly alike; split a set of random pointings")
    if frames is None and pointings:
        frames = len(next(iter(pointings.values())))
    if frames is None:
        frames = sum(split_counts(split, None) or [1])
    if not (isinstance(frames, Integral) and 1 <= frames <= MAX_FRAMES):
        raise InputError(f"frames: {frames!r} is not a whole number from 1 to {MAX_FRAMES:,}")
    draws = {name.lower(): text for name, text in draws.items()}
    extremes = _extreme_scenarios(scenario, pointing, draws)
    count = min(len(nominal_rig(extreme).sensors) for extreme in extremes)
    if sensors is None:
        sensors = range(count) if pointing == "sequence" else [0]
    if not len(sensors) or not all(isinstance(s, Integral) and 0 <= s < count for s in sensors):
        raise InputError(f"sensors: {list(sensors)} must be among the rig's sensors, 0 to {count - 1}")
    if pointing == "sequence" and any(event.kind == "camera" for event in scenario.faults.events):
        raise InputError("faults.events: a set has every frame; for a camera that fails, use run --record")
    if pointing == "sequence" and frames > MAX_DURATION_S * min(e.sensor.frame_rate_hz for e in extremes):
        raise InputError(f"frames: {frames:,} last longer than the limit of {MAX_DURATION_S:,} s")
    chosen, counts = tuple(sorted({int(s) for s in sensors})), split_counts(split, frames)
    return Recipe(scenario, int(frames), chosen, pointing, draws, pointings, effect, counts)


def split_counts(split: Sequence[float] | None, frames: int | None) -> tuple[int, ...] | None:
    """The frames in each part, from its share of `frames`. Without those, the shares are the counts."""
    if split is None:
        return None
    if not (len(split) == len(PARTS) and min(split) >= 0 and 0 < sum(split) < math.inf):
        raise InputError(f"split: {split!r:.80} is not three sizes (train, val, test), such as 80,10,10")
    ends = np.cumsum([0, *split]) * (frames / sum(split) if frames else 1)
    counts = np.diff([round(end) for end in ends])
    if np.count_nonzero(counts) < np.count_nonzero(split):
        raise InputError(f"split: {split!r} leaves a part with no frame; give more frames")
    return tuple(counts.tolist())


def _extreme_scenarios(scenario: Scenario, pointing: str, draws: Mapping[str, str]) -> list[Scenario]:
    """The corners of the ranges, so that an impossible draw is refused before the first image."""
    ends = []
    for name, text in draws.items():
        if not isinstance(text, str):
            raise InputError(f'draws: {name}: needs text such as "0.4:1.2" or "1,2,4", not {text!r}')
        options = parse_values(scenario, name, text)
        reason = why_unused(scenario, name, pointing) or ""
        if NO_ORBITS in reason and not any(other in reason for other in draws):
            raise InputError(f"{name}: cannot be drawn: {reason}")
        ends.append([options.at(0), options.at(1)] if isinstance(options, Range) else options)
    if math.prod(map(len, ends)) <= _CORNERS_CHECKED:
        corners = list(itertools.product(*ends))
    else:
        generator = stream(0, "corners")
        corners = [tuple(end[generator.integers(len(end))] for end in ends) for _ in range(_CORNERS_CHECKED)]
    return [changed(scenario, dict(zip(draws, corner, strict=True))) for corner in corners]


@lru_cache(maxsize=2)
def _world(scenario_json: str, frames: int) -> World:
    """Kept for the life of a worker, which is sent the same recipe with every batch.

    The JSON is Python's own, since pydantic's refuses a file name that is not UTF-8.
    """
    scenario = Scenario.model_validate(json.loads(scenario_json))
    duration = frames / scenario.sensor.frame_rate_hz
    if not scenario.user.attitude_file:  # which then need cover only the frames
        duration = max(scenario.run.duration_s, duration)
    return World(changed(scenario, {"run.duration_s": duration}))
