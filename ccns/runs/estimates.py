"""What a receiver finds in an arc: second by second, and then with hindsight."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ccns.receiver.receiver import Receiver, ReceiverState, replay
from ccns.receiver.second_pass import FrontEndRecord, Observations, solve
from ccns.runs.checkpoints import STATE_NAME, Checkpoints
from ccns.runs.position_errors import PositionErrors
from ccns.runs.realtime import Realtime, RealtimeLog
from ccns.scenario.a_priori import APrioriData, write_a_priori
from ccns.scenario.navigation import navigation_options, with_prior
from ccns.scenario.receiver import ReceiverSettings
from ccns.support.parallel import core_count
from ccns.support.progress import Progress
from ccns_core.arrays import Bools, Floats
from ccns_core.errors import InputError
from ccns_imaging.camera import Rig
from ccns_imaging.centroid import Centroider
from ccns_imaging.io import FrameSource, Recorder
from ccns_imaging.sky import StarCatalog
from ccns_nav import Almanac, SequentialFilter, Solution, Trajectory

_ORBIT_STEP_S = 10.0


@dataclass(frozen=True)
class Estimates:
    """No truth is in here. `work` is None for a measurement table. `problems` are those of the input."""

    realtime: Realtime
    observations: Observations
    work: FrontEndRecord | None
    solution: Solution
    problems: list[str]

    @property
    def has_sightings(self) -> bool:
        """False for a user's receiver that gives states alone."""
        return len(self.observations.epoch_times) > 0

    @property
    def used(self) -> Bools:
        """The usable sightings, but for those of beacons that were left out."""
        faulty_tracks = [track for fault in self.solution.faults for track in fault.tracks]
        return self.observations.usable & ~np.isin(self.observations.sightings.track, faulty_tracks)

    @property
    def orbit_times(self) -> Floats:
        """Where the orbit is written and scored: every 10 s of the arc, and at its end."""
        if self.solution.orbit is None:
            return np.empty(0)
        trajectory = self.solution.orbit.trajectory
        return orbit_steps(max(trajectory.start_s, 0.0), min(trajectory.end_s, self.observations.duration_s))

    def errors(self, reference: Trajectory) -> dict[str, PositionErrors]:
        """Of "fix", "realtime" and "orbit", where there are any, at the times that the receiver states."""
        fixes, rows, orbit = self.solution.fixes, self.realtime.rows, self.solution.orbit
        series = {
            "fix": (fixes.time_s, fixes.position, fixes.covariance),
            "realtime": (rows["time_s"], rows["state"], rows["covariance"]),
        }
        if orbit is not None:
            times = self.orbit_times
            series["orbit"] = times, orbit.trajectory.states(times), orbit.covariances(times)
        return {
            k: errors for k, each in series.items() if (errors := PositionErrors.against(reference, *each))
        }


def orbit_steps(start_s: float, end_s: float) -> Floats:
    return np.append(np.arange(start_s, end_s - 1e-3, _ORBIT_STEP_S), end_s)


class _Workers(int):
    """A number of threads, which a resumed run chooses anew."""


# What a resumed run makes again, as opposed to what it has learnt.
_GIVEN = (APrioriData, StarCatalog, Rig, Centroider, Path, _Workers, type(threading.Lock()))


@dataclass
class _Reading:
    """All that changes while frames are read, and so all that a checkpoint holds."""

    receiver: Receiver
    recorder: Recorder | None
    log: RealtimeLog = field(default_factory=RealtimeLog)
    problems: list[str] = field(default_factory=list)


def from_frames(
    source: FrameSource,
    a_priori: APrioriData,
    centroider: str,
    workers: int | None,
    progress: Progress,
    checkpoints: Checkpoints | None = None,
    *,
    recording: Path | None = None,
    problems: Callable[[], list[str]] = list,
) -> Estimates:
    """Step a receiver through all its frames, and make the second pass.

    `recording` is a folder to keep the pixels in. `problems` gives those that the source has met so far.
    """
    checkpoints = checkpoints or Checkpoints()
    recorder = None if recording is None else Recorder(source, recording, a_priori.rig)
    receiver = Receiver(recorder or source, a_priori, centroider, _Workers(workers or core_count()))
    reading = checkpoints.resume(
        _Reading(receiver, recorder), lambda part: part is source or isinstance(part, _GIVEN)
    )
    receiver, recorder, log = reading.receiver, reading.recorder, reading.log
    if recording is not None:
        _prepare_recording(recording, a_priori, is_resumed=len(log) > 0)

    earlier_problems = reading.problems
    for _ in _logged(iter(receiver), log, len(log) + receiver.steps_ready, "Reading frames", progress):
        if checkpoints.is_due:
            reading.problems = _merged(earlier_problems, problems())
            checkpoints.save(reading)
    found = receiver.finish(progress)
    if recorder is not None:
        recorder.close()
    problems_met = _merged(earlier_problems, problems())
    return Estimates(log.table(), found._observations, found._work, found.solution, problems_met)


def from_measurements(
    observations: Observations,
    problems: list[str],
    settings: ReceiverSettings,
    progress: Progress,
    checkpoints: Checkpoints,
    prior: Almanac | None = None,
) -> Estimates:
    """The same for the measurements of any front end."""
    options = navigation_options(settings, observations.ephemeris_sigma_m, observations.error_levels)
    options = with_prior(options, settings, prior)
    fresh = SequentialFilter(observations.epoch, options), RealtimeLog()
    sequential, log = checkpoints.resume(fresh, lambda part: False)
    states = replay(observations, options, sequential, len(log))
    for _ in _logged(states, log, len(observations.epoch_times), "Filtering", progress):
        if checkpoints.is_due:
            checkpoints.save((sequential, log))
    return Estimates(log.table(), observations, None, solve(observations, options, progress), problems)


def _logged(
    states: Iterator[ReceiverState], log: RealtimeLog, count: int, stage: str, progress: Progress
) -> Iterator[None]:
    """Log and report each state, and pause after it."""
    progress(stage, len(log) / max(count, 1))
    for state in states:
        log.add(state)
        progress(stage, len(log) / count)
        yield


def _prepare_recording(folder: Path, a_priori: APrioriData, is_resumed: bool) -> None:
    """Files that were written after the last checkpoint are written again, the same."""
    if not is_resumed:
        write_a_priori(folder, a_priori)
    elif not folder.is_dir():
        raise InputError(f"{folder}: has gone since the work began; delete {STATE_NAME} to start again")


def _merged(earlier: list[str], later: list[str]) -> list[str]:
    return list(dict.fromkeys([*earlier, *later]))
