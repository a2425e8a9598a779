"""The sequential filter as its users see it: one epoch in, one estimate out."""

import copy
import enum
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ccns_nav.constants import EARTH_GM
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.estimation.faults import Fault
from ccns_nav.estimation.options import NavigationOptions
from ccns_nav.estimation.sequential.innovations import NoiseLevel
from ccns_nav.estimation.sequential.kalman import DRAG, DRIFT, OFFSET, POSITION, VELOCITY
from ccns_nav.estimation.sequential.start import ORBITAL_SPEED_SIGMA, Observation, Starter
from ccns_nav.estimation.sequential.tracker import OrbitTracker
from ccns_nav.sightings import Attitudes, Sightings

_MOST_CONTRADICTIONS = 5


class FilterFlag(enum.IntFlag):
    """What to know about a `FilterEstimate`."""

    NO_SOLUTION = 1
    """The filter has not started. The state is NaN."""
    NO_VELOCITY = 2
    """A first fix. The velocity is NaN."""
    PREDICTED = 4
    """No sighting was used at this epoch."""
    MANEUVER = 8
    """A burn was found within the last minute."""
    BEACON_EXCLUDED = 16
    """A sighting of this epoch was left out, as an outlier or as that of a faulty beacon."""
    RESET = 32
    """The filter had diverged, and started again or widened its covariance at this epoch."""
    INCONSISTENT = 64
    """Most of the latest sightings contradict the orbit. The covariance is widened to cover them, and the
    protection level is infinite."""


@dataclass(frozen=True, eq=False)
class FilterEstimate:
    """What the filter knows at one epoch. What it does not know is NaN.

    Attributes
    ----------
    time_s : float
        The system time of the epoch, in seconds; the receiver's own time while the clock is unknown.
    flags : FilterFlag
        The filter's status.
    faults : tuple of Fault
        The beacons excluded so far.
    body_from_inertial : ndarray or None
        The attitude (3, 3) that was given, or else solved for from two or more beacons.
    state, covariance : ndarray
        GCRF position and velocity (6,) at `time_s` in m and m/s, and their covariance (6, 6).
    clock_offset_s, clock_drift, clock_sigma_s : float
        The receiver's clock less system time at this epoch, its rate, and the offset's sigma.
    drag_coefficient : float
        For the assumed mass and area.
    protection_m : float
        The position's error exceeds this with a probability under 10⁻⁷, allowing for one burn or one
        faulty beacon that has not been found yet. Infinite if there is no such bound.
    beacons : int
        How many sightings were used.
    """

    time_s: float
    flags: FilterFlag
    faults: tuple[Fault, ...]
    body_from_inertial: np.ndarray | None
    state: np.ndarray = field(default_factory=lambda: np.full(6, np.nan))
    covariance: np.ndarray = field(default_factory=lambda: np.full((6, 6), np.nan))
    clock_offset_s: float = math.nan
    clock_drift: float = math.nan
    clock_sigma_s: float = math.nan
    drag_coefficient: float = math.nan
    protection_m: float = math.inf
    beacons: int = 0


class SequentialFilter:
    """A causal estimate of orbit, clock, drag and the beacons' ephemeris errors, with a protection level.

    It needs no prior. It starts from two fixes, from passes of single beacons, or from `options.prior`. It
    carries on with one beacon or none, follows burns, excludes faulty beacons, and starts again if it has
    diverged.

    Parameters
    ----------
    epoch : Epoch
        The instant from which times count.
    options : NavigationOptions, optional
        Forces and priors.

    Examples
    --------
    >>> import ccns_nav as nav
    >>> user = np.array([7e6, 0, 0, 0, 7500, 0])
    >>> beacons = np.array([[9e6, 6e6, 0, 0, 0, 6e3], [9e6, 0, 6e6, 0, 6e3, 0], [9e6, -6e6, 0, 0, 0, 6e3]])
    >>> seen, noise = nav.apparent(user, beacons).direction, np.tile(1e-10 * np.eye(3), (3, 1, 1))
    >>> ids, untimed = [1, 2, 3], [np.nan] * 3
    >>> sightings = nav.Sightings([0, 0, 0], ids, ids, seen, noise, beacons, [True] * 3, untimed, untimed)
    >>> attitude = nav.Attitudes([0], [np.eye(3)], [1e-12 * np.eye(3)])
    >>> estimate = nav.SequentialFilter(nav.Epoch.parse("2022-02-21T00:00:00")).update(0, sightings, attitude)
    >>> estimate.flags.name, bool(np.linalg.norm(estimate.state[:3] - user[:3]) < estimate.protection_m)
    ('NO_VELOCITY', True)
    """

    def __init__(self, epoch: Epoch, options: NavigationOptions | None = None) -> None:
        self._epoch, self._options = epoch, options or NavigationOptions()
        self._starter = Starter(epoch, self._options)
        self._tracker: OrbitTracker | None = None
        self._before_gap: OrbitTracker | None = None  # as it was when the sightings last ceased
        self._faults: tuple[Fault, ...] = ()
        self._noise = NoiseLevel()
        self._time_s = -math.inf

    def update(
        self, time_s: float, sightings: Sightings, attitude: Attitudes | None = None
    ) -> FilterEstimate:
        """Take the next epoch.

        Parameters
        ----------
        time_s : float
            Seconds after the epoch, by the receiver's clock. Epochs may have any spacing.
        sightings : Sightings
            This epoch's rows, which may be none.
        attitude : Attitudes, optional
            This epoch's attitude, as one row. Without it the attitude is eliminated.

        Returns
        -------
        FilterEstimate
            It depends on this call and the earlier ones alone.

        Raises
        ------
        NavError
            If the time does not increase, or a row belongs to another epoch.
        """
        observation, flags = self._checked(float(time_s), sightings, attitude), FilterFlag(0)
        if self._faults and self._excluded(sightings).any():
            flags = FilterFlag.BEACON_EXCLUDED
        tracker = self._tracker
        self._before_gap = None if len(observation.sightings) else self._before_gap or copy.deepcopy(tracker)
        if tracker is not None:
            if self._follow(tracker, observation):
                if tracker.contradictions < _MOST_CONTRADICTIONS:
                    return self._estimate(tracker, observation, flags)
                # With too few beacons for a new start, the old orbit is all there is to go on.
                if not any(Starter(self._epoch, replace(self._options, prior=None)).add(observation)):
                    flags |= FilterFlag.RESET if tracker.widen(observation.sightings) else 0
                    return self._estimate(tracker, observation, flags | FilterFlag.INCONSISTENT)
            self._tracker, self._before_gap, self._starter = None, None, Starter(self._epoch, self._options)
            flags |= FilterFlag.RESET
        return self._start(observation, flags)

    def recall(self, sightings: Sightings, attitudes: Attitudes) -> None:
        """Offer earlier sightings, whose ephemerides have come in since.

        A message may take most of a pass. A filter that has not started may start from these sightings. One
        that has goes back over those that fall in the present gap, during which it was given none.

        Parameters
        ----------
        sightings : Sightings
            Rows of epochs that were passed to `update` already. They replace all that it kept of those.
        attitudes : Attitudes
            The attitudes of those epochs.
        """
        sightings = sightings[sightings.usable & ~self._excluded(sightings)]
        observations = [
            Observation(time_s, sightings[rows], attitudes[k : k + 1])
            for k, time_s in enumerate(attitudes.time_s.tolist())
            if time_s <= self._time_s and (rows := sightings.time_s == time_s).any()
        ]
        if self._tracker is None:
            self._starter.observations = observations
        elif tracker := copy.deepcopy(self._before_gap):
            missed = [old for old in observations if old.time_s > tracker.kalman.time_s]
            if missed and self._catch_up(tracker, missed):
                self._before_gap = None

    def _checked(self, time_s: float, sightings: Sightings, attitude: Attitudes | None) -> Observation:
        """The epoch without what cannot be used."""
        if not self._time_s < time_s < math.inf:
            raise NavError(f"time_s: {time_s} does not follow the last epoch, {self._time_s}")
        if len(sightings):
            usable = sightings.usable & sightings.known & (sightings.covariance.trace(axis1=1, axis2=2) > 0)
            if (sightings.time_s[usable] != time_s).any():
                raise NavError(f"sightings: time_s: not every row is of the epoch at {time_s} s")
            usable &= ~self._excluded(sightings)
            sightings = sightings if usable.all() else sightings[usable]
        if attitude is not None and attitude.time_s.tolist() not in ([], [time_s]):
            raise NavError(f"attitude: time_s: expected one row, of the epoch at {time_s} s")
        self._time_s = time_s
        if attitude is not None:
            finite = math.isfinite(attitude.body_from_inertial.sum() + attitude.covariance.sum())
            if not (finite and len(attitude.time_s) and self._options.fix_method == "inertial"):
                attitude = None
        return Observation(time_s, sightings, attitude)

    def _excluded(self, sightings: Sightings) -> np.ndarray:
        rows = np.zeros(len(sightings), bool)
        for fault in self._faults:
            in_its_tracks = fault.reason == "bad ephemeris" or sightings.track == fault.tracks[0]
            rows |= (sightings.beacon_id == fault.beacon_id) & in_its_tracks
        return rows

    def _follow(self, tracker: OrbitTracker, observation: Observation) -> bool:
        """Update a running filter. Returns false if it has to start again."""
        needs_clock = self._options.estimate_clock and not tracker.kalman.has_clock
        sightings = observation.sightings
        if needs_clock and np.isfinite(sightings.emission_s + sightings.emission_sigma_s).any():
            return False
        try:
            self._faults += tuple(tracker.update(*observation))
        except NavError:
            return False
        if sigma := tracker.understated_sigma_m():
            self._options = replace(self._options, ephemeris_sigma_m=sigma)
            self._faults = tuple(fault for fault in self._faults if fault.reason != "bad ephemeris")
        return sigma is None

    def _catch_up(self, tracker: OrbitTracker, observations: list[Observation], keep: bool = True) -> bool:
        """Run a tracker through past epochs. If it agrees with the last, it takes over."""
        try:
            faults = [fault for old in observations for fault in tracker.update(*old)]
        except NavError:
            return False
        agrees = bool(tracker.innovations and tracker.innovations.used.any()) and not tracker.contradictions
        if agrees and keep:
            self._tracker = tracker
            self._faults += tuple({(fault.beacon_id, fault.tracks): fault for fault in faults}.values())
        return agrees

    def _start(self, observation: Observation, flags: FilterFlag) -> FilterEstimate:
        for kalman, observations, has_velocity in self._starter.add(observation):
            if self._catch_up(tracker := OrbitTracker(kalman, self._noise), observations, keep=has_velocity):
                flags |= 0 if has_velocity else FilterFlag.NO_VELOCITY
                return self._estimate(tracker, observation, flags)
        flags |= FilterFlag.NO_SOLUTION
        return FilterEstimate(observation.time_s, flags, self._faults, observation.rotation)

    def _estimate(self, tracker: OrbitTracker, observation: Observation, flags: FilterFlag) -> FilterEstimate:
        kalman, found = tracker.kalman, tracker.innovations
        rotation, used = observation.rotation, 0
        if found is not None:
            rotation, used = found.body_from_inertial, 0 if found.disagree else int(found.used.sum())
            if found.rejected.any():
                flags |= FilterFlag.BEACON_EXCLUDED
        if not used:
            flags |= FilterFlag.PREDICTED
        if tracker.thrusting:
            flags |= FilterFlag.MANEUVER
        if tracker.contradictions:
            flags |= FilterFlag.INCONSISTENT

        # The state is dated by the estimated clock, whose error therefore moves it along the orbit.
        position, offset_variance = kalman.mean[POSITION], kalman.covariance[OFFSET, OFFSET]
        dating = np.eye(6, OFFSET + 1)
        dating[POSITION, OFFSET] = kalman.mean[VELOCITY]
        dating[VELOCITY, OFFSET] = -EARTH_GM * position / (position @ position) ** 1.5
        covariance = dating @ kalman.covariance[: OFFSET + 1, : OFFSET + 1] @ dating.T
        if FilterFlag.NO_VELOCITY in flags:
            covariance[POSITION, POSITION] += ORBITAL_SPEED_SIGMA**2 * offset_variance * np.eye(3)
        state, covariance, protection = tracker.mixture.orbit(covariance)
        if FilterFlag.INCONSISTENT in flags:
            covariance[POSITION, POSITION] += tracker.miss_m(observation.sightings) ** 2 * np.eye(3)
        if FilterFlag.NO_VELOCITY in flags:
            state[VELOCITY] = np.nan

        forces = self._options.forces
        drag_coefficient = forces.drag_coefficient if forces.drag else math.nan
        return FilterEstimate(
            time_s=float(kalman.time_s - kalman.mean[OFFSET]),
            flags=flags,
            faults=self._faults,
            body_from_inertial=rotation,
            state=state,
            covariance=covariance,
            clock_offset_s=float(kalman.mean[OFFSET]),
            clock_drift=float(kalman.mean[DRIFT]),
            clock_sigma_s=math.sqrt(offset_variance),
            drag_coefficient=float(drag_coefficient * (1 + kalman.mean[DRAG])),
            protection_m=math.inf if FilterFlag.INCONSISTENT in flags else protection,
            beacons=used,
        )
