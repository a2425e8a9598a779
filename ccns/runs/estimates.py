"""What a receiver finds in an arc: second by second, and then with hindsight."""

import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccns.receiver.receiver import Receiver, ReceiverState, replay
from ccns.receiver.second_pass import FrontEndRecord, Observations, solve
from ccns.runs.checkpoints import STATE_NAME, Checkpoints
from ccns.runs.position_errors import PositionErrors
from ccns.scenario.a_priori import APrioriData, write_a_priori
from ccns.scenario.navigation import navigation_options, with_prior
from ccns.scenario.receiver import ReceiverSettings
from ccns.support.parallel import core_count
from ccns.support.progress import Progress
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.errors import InputError
from ccns_core.wahba import solve_wahba
from ccns_imaging.camera import Rig
from ccns_imaging.centroid import Centroider
from ccns_imaging.io import FrameFolder, FrameSource, Recorder, Recording
from ccns_imaging.sky import ARCSEC, StarCatalog
from ccns_nav import Almanac, Attitudes, Orbit, SequentialFilter, Solution, Trajectory, apparent
from ccns_nav.geometry import apply, displaced, tangents

_ORBIT_STEP_S = 10.0
# The fields of a `ReceiverState` and of its estimate.
_STATE = np.dtype(
    [
        *((name, float) for name in ("tag_s", "time_s", "attitude_sigma", "protection_m")),
        *((name, float) for name in ("clock_offset_s", "clock_drift", "clock_sigma_s")),
        ("state", float, 6),
        ("covariance", float, (6, 6)),
        ("body_from_inertial", float, (3, 3)),
        ("body_rate", float, 3),
        ("beacons", np.int64),
        ("flags", np.int64),
    ]
)


@dataclass(frozen=True)
class Estimates:
    """No truth is in here.

    `realtime` has a record for each of the receiver's states. `work` is None for a measurement table.
    `problems` are those of the input.
    """

    realtime: np.ndarray
    observations: Observations
    work: FrontEndRecord | None
    solution: Solution
    problems: list[str]

    @property
    def has_sightings(self) -> bool:
        """False for a user's receiver that gives states alone."""
        return len(self.observations.epoch_times) > 0

    @property
    def located(self) -> np.ndarray:
        """The real-time states that have a position."""
        return self.realtime[np.isfinite(self.realtime["state"][:, 0])]

    @property
    def star_attitudes(self) -> Attitudes:
        """One for each sighting; NaN where the stars gave none."""
        times, stars = self.observations.sightings.time_s, self.observations.attitudes
        matrices = np.full((2, len(times), 3, 3), np.nan)
        if stars is not None:
            found = np.isin(times, stars.time_s)
            rows = np.searchsorted(stars.time_s, times[found])
            matrices[:, found] = stars.body_from_inertial[rows], stars.covariance[rows]
        return Attitudes(times, *matrices)

    @property
    def usable_counts(self) -> Ints:
        """How many usable sightings each epoch has."""
        times, seen = self.observations.epoch_times, self.observations.sightings
        epochs = np.searchsorted(times, seen.time_s[self.observations.usable])
        return np.bincount(epochs, minlength=len(times))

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
        fixes, rows, orbit = self.solution.fixes, self.realtime, self.solution.orbit
        series = {
            "fix": (fixes.time_s, fixes.position, fixes.covariance),
            "realtime": (rows["time_s"], rows["state"], rows["covariance"]),
        }
        if orbit is not None:
            times = self.orbit_times
            series["orbit"] = times, orbit.trajectory.states(times), orbit.covariances(times)
        found = {name: PositionErrors.against(reference, *each) for name, each in series.items()}
        return {name: errors for name, errors in found.items() if errors}

    def residuals(self, rows: Bools, expected: Floats, attitudes: Floats) -> tuple[Floats, Floats]:
        """These sightings less GCRF directions, across the line of sight in arcsec (n, 2), with covariances.

        The error of an attitude from stars is in both. `attitudes` stand in where the stars gave none.
        """
        seen, stars = self.observations.sightings[rows], self.star_attitudes[rows]
        attitudes = np.where(np.isnan(stars.body_from_inertial), attitudes, stars.body_from_inertial)
        across = tangents(seen.direction) / ARCSEC
        by_turn = np.cross(seen.direction[:, None], across)
        of_attitudes = by_turn @ np.nan_to_num(stars.covariance) @ by_turn.mT
        covariance = across @ seen.covariance @ across.mT + of_attitudes
        return apply(across, seen.direction - apply(attitudes, expected)), covariance

    def orbit_residuals(self, orbit: Orbit) -> tuple[Floats, Floats]:
        """Of the sightings that were used."""
        seen, clock = self.observations.sightings[self.used], self.solution.clock
        seen = clock.correct(seen) if clock else seen
        errors = [orbit.ephemeris_errors.get(beacon, np.zeros(3)) for beacon in seen.beacon_id.tolist()]
        beacons = displaced(seen.beacon_state, -np.reshape(errors, (-1, 3)))
        expected = apparent(orbit.trajectory.states(seen.time_s), beacons).direction

        # Without stars, each epoch takes the attitude that fits its own sightings best.
        _, epochs = np.unique(seen.time_s, return_inverse=True)
        profiles = np.zeros((epochs.max(initial=0) + 1, 3, 3))
        np.add.at(profiles, epochs, seen.direction[:, :, None] * expected[:, None, :])
        return self.residuals(self.used, expected, solve_wahba(profiles).body_from_inertial[epochs])


def orbit_steps(start_s: float, end_s: float) -> Floats:
    return np.append(np.arange(start_s, end_s - 1e-3, _ORBIT_STEP_S), end_s)


class _Workers(int):
    """A number of threads, which a resumed run chooses anew."""


# What a resumed run makes again, as opposed to what it has learnt.
_GIVEN = (APrioriData, StarCatalog, Rig, Centroider, Path, _Workers, type(threading.Lock()))


def from_frames(
    source: FrameSource,
    a_priori: APrioriData,
    centroider: str,
    workers: int | None,
    progress: Progress,
    checkpoints: Checkpoints | None = None,
    recording: Path | None = None,
    stored: Recording | FrameFolder | None = None,
) -> Estimates:
    """Step a receiver through all its frames, and make the second pass.

    `recording` is a folder to keep the pixels in. `stored` lists the problems that the source has met.
    """
    checkpoints = checkpoints or Checkpoints()
    recorder = None if recording is None else Recorder(source, recording, a_priori.rig)
    receiver = Receiver(recorder or source, a_priori, centroider, _Workers(workers or core_count()))
    fresh: tuple[Receiver, Recorder | None, list[bytes], list[str]] = receiver, recorder, [], []
    receiver, recorder, log, earlier = checkpoints.resume(
        fresh, lambda part: part is source or isinstance(part, _GIVEN)
    )
    if recording is not None and not log:
        write_a_priori(recording, a_priori)
    elif recording is not None and not recording.is_dir():
        raise InputError(f"{recording}: has gone since the work began; delete {STATE_NAME} to start again")

    def met() -> list[str]:
        return list(dict.fromkeys(earlier + (stored.problems if stored else [])))

    count = len(log) + receiver.steps_ready
    progress("Reading frames", len(log) / max(count, 1))
    for state in receiver:
        log.append(packed(state))
        progress("Reading frames", len(log) / count)
        checkpoints.save_if_due(lambda: (receiver, recorder, log, met()))
    found = receiver.finish(progress)
    if recorder is not None:
        recorder.close()
    return Estimates(unpacked(log), found._observations, found._work, found.solution, met())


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
    fresh: tuple[SequentialFilter, list[bytes]] = SequentialFilter(observations.epoch, options), []
    sequential, log = checkpoints.resume(fresh, lambda part: False)
    progress("Filtering", len(log) / len(observations.epoch_times))
    for state in replay(observations, options, sequential, len(log)):
        log.append(packed(state))
        progress("Filtering", len(log) / len(observations.epoch_times))
        checkpoints.save_if_due(lambda: (sequential, log))
    return Estimates(unpacked(log), observations, None, solve(observations, options, progress), problems)


def packed(state: ReceiverState) -> bytes:
    """A week of states takes little memory as bytes, and a checkpoint little time."""
    fields = vars(state) | vars(state.estimate)
    values = tuple(np.nan if fields[name] is None else fields[name] for name in _STATE.names or ())
    return np.array(values, _STATE).tobytes()


def unpacked(log: list[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(log), _STATE)
