"""A user's own receiver in place of ours."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ccns.receiver.receiver import ReceiverState
from ccns.receiver.second_pass import Observations, SecondPass
from ccns.runs.estimates import Estimates, packed, unpacked
from ccns.scenario.a_priori import APrioriData
from ccns.support.progress import Progress
from ccns_core.errors import InputError
from ccns_imaging.io import FrameSource
from ccns_nav import FilterEstimate, FilterFlag, Fixes, Orbit, Sightings, Solution, Trajectory

ReceiverFactory = Callable[[FrameSource, APrioriData], Iterable[Any]]


def from_own_receiver(
    factory: ReceiverFactory, source: FrameSource, a_priori: APrioriData, progress: Progress
) -> Estimates:
    """It is handed what ours is: the frames and the a-priori data."""
    duration_s, log = source.frame_count * a_priori.rig.readout.frame_period_s, []
    with _naming_the_cause():
        receiver = factory(source, a_priori)
        for state in _checked(receiver):
            log.append(packed(state))
            progress("Reading frames", min(state.tag_s / duration_s, 1.0))
        progress("Reading frames", 1.0)
        found = receiver.finish() if hasattr(receiver, "finish") else None
        if isinstance(found, SecondPass):
            if len(log) != len(found._observations.epoch_times):
                raise InputError("to finish with the second pass of ours, yield one state for each of ours")
            return Estimates(unpacked(log), found._observations, found._work, found.solution, [])
        orbit = None if found is None else _orbit_through(found, a_priori)

    realtime, nothing = unpacked(log), np.empty(0)
    unseen = Sightings(*[nothing] * 9)
    levels = a_priori.ephemeris_sigma_m, a_priori.error_levels
    observations = Observations(
        a_priori.name, a_priori.epoch, nothing, duration_s, unseen, unseen.known, None, *levels
    )
    fixes = Fixes(nothing, np.empty((0, 3)), np.empty((0, 3, 3)), np.empty((0, 3)), nothing, nothing)
    failure = "" if orbit or np.isfinite(realtime["state"][:, 0]).any() else "the receiver gave no position"
    return Estimates(realtime, observations, None, Solution(fixes, orbit, None, [], failure), [])


@contextmanager
def _naming_the_cause() -> Iterator[None]:
    try:
        yield
    except (SystemError, MemoryError):  # A kernel turns Ctrl-C into the first.
        raise
    except InputError as error:
        raise InputError(f"receiver: {error}") from error
    except Exception as error:  # The user's code may raise anything.
        places = traceback.extract_tb(error.__traceback__)
        theirs = [f"{Path(p.filename).name}, line {p.lineno}: " for p in places[1:] if p.filename != __file__]
        raise InputError(f"receiver: {''.join(theirs[:1])}{type(error).__name__}: {error}") from error


def _checked(items: Iterable[Any]) -> Iterator[ReceiverState]:
    last_s = -np.inf
    for item in items:
        state = item if isinstance(item, ReceiverState) else _state_of(item)
        vector, covariance = state.estimate.state, state.estimate.covariance
        if not last_s < state.tag_s < np.inf:
            raise InputError(f"time_s: {state.tag_s:g} is not later than the one before")
        if (np.shape(vector), np.shape(covariance)) != ((6,), (6, 6)):
            raise InputError("a state must be 6 numbers, in GCRF, m and m/s, and its covariance 6 by 6")
        spread, last_s = covariance[:3, :3], state.tag_s
        if np.isfinite(vector[0]) and not (np.isfinite(spread).all() and np.linalg.eigvalsh(spread)[0] > 0):
            raise InputError(f"at {last_s:g} s, the position's covariance is not positive definite")
        yield state


def _state_of(item: Any) -> ReceiverState:
    if not isinstance(item, tuple) or len(item) != 3:
        raise InputError(f"expected a ReceiverState or (time_s, state, covariance), not {item!r:.60}")
    # Copies, since a filter often changes its arrays in place.
    time_s, state, covariance = float(item[0]), np.array(item[1], float), np.array(item[2], float)
    flags = FilterFlag.NO_SOLUTION if np.isnan(state).all() else FilterFlag(0)
    estimate = FilterEstimate(time_s, flags, (), None, state, covariance)
    return ReceiverState(time_s, estimate, np.full(3, np.nan), np.nan)


def _orbit_through(items: Iterable[Any], a_priori: APrioriData) -> Orbit | None:
    if not len(nodes := unpacked([packed(state) for state in _checked(items)])):
        return None
    times, states, covariances = (nodes[name].copy() for name in ("time_s", "state", "covariance"))
    if len(times) < 2 or not np.isfinite(states.sum() + covariances.sum()):
        raise InputError("finish: an orbit takes two states or more, with no NaN")
    trajectory = Trajectory.through(a_priori.epoch, times, states)
    return Orbit(trajectory, times, covariances, residual_rms=np.nan, used=len(times), rejected=0)
