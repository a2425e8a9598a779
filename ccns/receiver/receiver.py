"""The receiver: one second of frames in, and what it then knows out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from calibration.stars import Alignment
from ccns.receiver.front_end import FrontEnd
from ccns.receiver.second_pass import Observations, SecondPass, review, solve
from ccns.receiver.velocity import VelocityHistory
from ccns.scenario.a_priori import APrioriData
from ccns.scenario.navigation import receiver_options
from ccns.support.parallel import core_count, plain_interrupts
from ccns.support.progress import Progress, silent
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.io import FrameSource
from ccns_nav import Attitudes, FilterEstimate, FilterFlag, NavigationOptions, SequentialFilter
from ccns_nav.estimation import prior_orbit
from ccns_nav.sightings import join

_MOST_RECALLED = 2000  # blocks


@dataclass(frozen=True, eq=False)
class ReceiverState:
    """What a receiver knows once it has read a second of frames. It holds at the middle of that second.

    Attributes
    ----------
    tag_s : float
        That instant on the receiver's own clock, in seconds after the epoch.
    estimate : FilterEstimate
        The orbit, clock and attitude, with the covariance, the protection level and the flags.
    body_rate : ndarray (3,)
        In rad/s about the body's axes; NaN unless stars gave it.
    attitude_sigma : float
        The error of the attitude from stars, in radians RMS on each axis; NaN if there is none.
    """

    tag_s: float
    estimate: FilterEstimate
    body_rate: Floats
    attitude_sigma: float


class Receiver:
    """A causal receiver: it reads one second of frames at a time, and never a later frame.

    Call `step` for each second, or iterate over the receiver until the frames run out.

    Parameters
    ----------
    source : FrameSource
        The frames. Its `frame_count` may grow between steps, as a live camera's does.
    a_priori : APrioriData
        What the receiver is told beforehand. `open_frames` gives both.
    centroider : str, optional
        A built-in name or ``module:function``, in place of the one in the settings.
    workers : int, optional
        Threads for full frames; all cores by default. It changes no result.

    Examples
    --------
    >>> source, a_priori = open_frames(load_scenario("default", {"run.duration_s": 25}))
    >>> *_, last = Receiver(source, a_priori)
    >>> last.tag_s, last.estimate.beacons
    (24.5, 7)
    """

    def __init__(
        self,
        source: FrameSource,
        a_priori: APrioriData,
        centroider: str | None = None,
        workers: int | None = None,
    ) -> None:
        self._source, self._a_priori = source, a_priori
        centroider = centroider or a_priori.settings.receiver.centroider
        self._front_end = FrontEnd(source, a_priori, centroider, workers or core_count())
        if a_priori.settings.receiver.ephemerides == "uploaded" and a_priori.uploaded is None:
            raise InputError("receiver.ephemerides: none were uploaded with these frames; use broadcast")
        self._options = receiver_options(a_priori)
        self._filter = SequentialFilter(a_priori.epoch, self._options)
        self._velocity = VelocityHistory(a_priori.epoch)
        self._unused: list[tuple[np.ndarray, Alignment, Attitudes]] = []
        self._block = 0

    @property
    def steps_ready(self) -> int:
        """How many more times `step` can be called on the frames that the source holds now."""
        return self._source.frame_count // self._front_end.blocks.frames_each - self._block

    def __iter__(self) -> Iterator[ReceiverState]:
        while self.steps_ready > 0:
            yield self.step()

    @plain_interrupts()
    def step(self) -> ReceiverState:
        """Read the next second of frames, or the next 24 frames if those last longer.

        Returns
        -------
        ReceiverState

        Raises
        ------
        InputError
            If the source does not hold those frames yet.
        """
        if self.steps_ready < 1:
            raise InputError(f"frame_count: {self._source.frame_count} frames hold no further whole second")
        front_end, block = self._front_end, self._block
        tag_s = float(front_end.blocks.epochs(block))
        attitude, (rows, receptions) = front_end.measure(block, self._velocity)
        alignment = front_end.attitude.calibration.alignment
        stars, body_rate = None, np.full(3, np.nan)
        if attitude.covariance is not None:
            stars = Attitudes(np.array([tag_s]), attitude.path.at(0.0)[None], attitude.covariance[None])
            body_rate = attitude.path.rate
        if receptions and self._unused:
            self._recall()
        estimate = self._filter.update(tag_s, front_end.usable_sightings(rows, alignment), stars)
        if estimate.beacons:
            self._unused.clear()
        elif len(rows) and stars:
            self._unused = [*self._unused[-_MOST_RECALLED:], (rows, alignment, stars)]
        best = estimate
        if FilterFlag.NO_SOLUTION in estimate.flags and (prior := prior_orbit(self._options, tag_s)):
            best = replace(estimate, state=prior[0], covariance=np.diag(prior[1] ** 2))
        self._velocity.add(tag_s, best)
        front_end.look_ahead(block, attitude, best)
        self._block += 1
        return ReceiverState(tag_s, estimate, body_rate, attitude.sigma)

    def finish(self, progress: Progress = silent) -> SecondPass:
        """Go over all that was measured again, with what is known now, and fit the batch orbit.

        Parameters
        ----------
        progress : callable, optional
            Called with the name of a stage and the fraction of it that is done.

        Returns
        -------
        SecondPass
        """
        duration_s = self._source.frame_count * self._front_end.blocks.frame_period_s
        progress("Refining attitudes", 0.0)
        observations, work = review(self._front_end, self._a_priori, self._velocity, self._block, duration_s)
        progress("Refining attitudes", 1.0)
        return SecondPass(observations, work, solve(observations, receiver_options(self._a_priori), progress))

    def _recall(self) -> None:
        """A message may end a short pass, whose earlier sightings the filter has yet to use."""
        parts = [self._front_end.usable_sightings(rows, alignment) for rows, alignment, _ in self._unused]
        columns = zip(*(vars(stars).values() for *_, stars in self._unused), strict=True)
        self._filter.recall(join(parts), Attitudes(*map(np.concatenate, columns)))


def replay(
    observations: Observations, options: NavigationOptions, sequential: SequentialFilter, first: int
) -> Iterator[ReceiverState]:
    """The states of a receiver whose front end had made these measurements, from epoch number `first` on."""
    sightings = observations.sightings[observations.usable & observations.sightings.known]
    sightings = sightings[np.argsort(sightings.time_s, kind="stable")]
    attitudes = observations.attitudes if options.fix_method == "inertial" else None
    times = [] if attitudes is None else attitudes.time_s.tolist()
    attitude_rows = {time: row for row, time in enumerate(times)}
    ends = np.searchsorted(sightings.time_s, observations.epoch_times, side="right").tolist()
    epochs = zip(observations.epoch_times.tolist(), [0, *ends], ends, strict=False)
    for tag_s, start, end in islice(epochs, first, None):
        stars, attitude_sigma = None, np.nan
        if attitudes is not None and (row := attitude_rows.get(tag_s)) is not None:
            stars = attitudes[row : row + 1]
            attitude_sigma = float(np.sqrt(stars.covariance[0].trace() / 3))
        estimate = sequential.update(tag_s, sightings[start:end], stars)
        yield ReceiverState(tag_s, estimate, np.full(3, np.nan), attitude_sigma)
