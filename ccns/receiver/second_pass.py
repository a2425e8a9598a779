"""The second pass: the whole arc's measurements, made consistent with hindsight, for the batch orbit."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calibration import RigCalibration
from ccns.receiver.front_end import FrontEnd, is_usable_row
from ccns.receiver.schedule import burst
from ccns.receiver.velocity import VelocityHistory
from ccns.scenario.a_priori import APrioriData, ErrorLevels
from ccns.scenario.navigation import unmeasured_errors
from ccns.support.progress import Progress
from ccns_core.arrays import Bools, Floats
from ccns_imaging.beacons import Track, TrackRecord
from ccns_imaging.camera import Rig
from ccns_imaging.stars import Blocks
from ccns_nav import Attitudes, Epoch, NavigationOptions, Sightings, Solution, navigate
from ccns_nav.sightings import join


@dataclass(frozen=True)
class Observations:
    """All that navigation needs, whichever front end made it.

    `sightings` may hold rows that cannot be used: `usable` marks the others.
    """

    name: str
    epoch: Epoch
    epoch_times: Floats
    duration_s: float
    sightings: Sightings
    usable: Bools
    attitudes: Attitudes | None
    ephemeris_sigma_m: float
    error_levels: ErrorLevels


@dataclass(frozen=True)
class FrontEndRecord:
    """What our own front end knows besides."""

    measurements: np.ndarray  # a MEASUREMENT record for each sighting
    rig: Rig
    calibration: RigCalibration | None
    tracks: list[TrackRecord]
    message_blocks: dict[int, list[int]]  # by track, the blocks in which its messages were decoded
    needs_messages: bool
    first_burst: range  # the frames of the first search, for the report
    first_identified: Track | None  # a track, for the report
    chip_s: float
    blocks: Blocks


@dataclass(frozen=True)
class SecondPass:
    """What `Receiver.finish` finds with hindsight.

    Attributes
    ----------
    solution : Solution
        The fixes, the clock and the batch orbit.
    """

    _observations: Observations  # These two are for a run's scores and report, and may change in form.
    _work: FrontEndRecord
    solution: Solution


def review(
    front_end: FrontEnd, a_priori: APrioriData, velocity: VelocityHistory, block_count: int, duration_s: float
) -> tuple[Observations, FrontEndRecord]:
    """Solve the attitudes and the rig again, and add the blocks from before each beacon's ID and message."""
    periods, calibration = front_end.attitude.calibration.review(velocity.with_hindsight)
    attitudes = front_end.attitude.review(periods, velocity.with_hindsight)
    rig = periods[len(periods) // 2].alignment.rig if calibration is None else calibration.rig
    rows = front_end.tracker.measurements()
    parts = np.split(rows, np.searchsorted(rows["block"], [period.blocks.start for period in periods[1:]]))
    sightings = join(
        [front_end.sightings(part, period.alignment) for part, period in zip(parts, periods, strict=True)]
    )
    observations = Observations(
        name=a_priori.name,
        epoch=a_priori.epoch,
        epoch_times=front_end.blocks.epochs(np.arange(block_count)),
        duration_s=duration_s,
        sightings=sightings,
        usable=is_usable_row(rows, sightings),
        attitudes=attitudes,
        ephemeris_sigma_m=a_priori.ephemeris_sigma_m,
        error_levels=unmeasured_errors(a_priori),
    )
    work = FrontEndRecord(
        measurements=rows,
        rig=rig,
        calibration=calibration,
        tracks=front_end.tracker.records(),
        message_blocks=front_end.ephemerides.message_blocks,
        needs_messages=front_end.ephemerides.needs_messages,
        first_burst=burst(front_end.blocks, 0, a_priori.chip_s),
        first_identified=front_end.tracker.first_identified,
        chip_s=a_priori.chip_s,
        blocks=front_end.blocks,
    )
    return observations, work


def solve(observations: Observations, options: NavigationOptions, progress: Progress) -> Solution:
    """Fixes, clock and orbit from the whole arc."""
    return navigate(
        observations.epoch,
        observations.epoch_times,
        observations.sightings[observations.usable],
        observations.attitudes,
        options,
        partial(progress, "Fitting the orbit"),
    )
