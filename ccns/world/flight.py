"""An orbit and an attitude that another simulator gives, sample by sample."""

from bisect import bisect
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_nav import Epoch
from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.dynamics import propagate_j2
from ccns_nav.geometry import length

_ROUNDING = 1e-5  # of a rotation that was printed, or kept in single precision


class Flight:
    """It coasts and turns steadily from the sample before, plus the cubic that meets the sample after."""

    def __init__(self, epoch: Epoch) -> None:
        self.epoch = epoch
        # The time, the state, the attitude, the rate, and the turn since the sample before.
        self._samples: list[tuple[float, Floats, Floats, Floats, Floats]] = []

    def add(self, time_s: float, state: ArrayLike, attitude: ArrayLike, rate: ArrayLike) -> None:
        state, rate = _numbers("state", state, 6), _numbers("body_rate", rate, 3)
        attitude = _numbers("body_from_inertial", attitude, 3, 3)
        if length(state[:3]) < EARTH_RADIUS:
            raise InputError("state: is inside the Earth; it must be in m and m/s")
        if np.abs(attitude @ attitude.T - np.eye(3)).max() > _ROUNDING or np.linalg.det(attitude) < 0:
            raise InputError("body_from_inertial: is not a rotation")
        turn = np.zeros(3)
        if self._samples:
            last_s, _, last_attitude, last_rate, _ = self._samples[-1]
            if time_s <= last_s:
                raise InputError(f"time_s: {time_s:g} is not later than the last, {last_s:g}")
            turn, step_s = Rotation.from_matrix(last_attitude @ attitude.T).as_rotvec(), time_s - last_s
            allowed = length(turn) / 2 + length(rate - last_rate) * step_s + _ROUNDING
            if length(turn - (last_rate + rate) / 2 * step_s) > allowed:
                raise InputError(
                    f"body_rate: at {time_s:g} s, it does not match the change of attitude. It must be in "
                    "rad/s about the body's axes, and the matrix must map inertial vectors to the body's"
                )
        self._samples.append((time_s, state, attitude, rate, turn))

    def states(self, times: Floats) -> Floats:
        (start_s, start, *_), (end_s, end, *_), share = self._around(times)
        miss = end - propagate_j2(start, end_s - start_s)
        shift = _cubic(share, miss[:, :3], miss[:, 3:] * (end_s - start_s)[:, None])
        return propagate_j2(start, times - start_s) + np.hstack([shift, share * miss[:, 3:]])

    def attitudes(self, times: Floats) -> Floats:
        (start_s, _, start, rate, _), (end_s, *_, end_rate, turn), share = self._around(times)
        step_s = (end_s - start_s)[:, None]
        bend = _cubic(share, turn - rate * step_s, (end_rate - rate) * step_s)
        return Rotation.from_rotvec(-rate * (times - start_s)[:, None] - bend).as_matrix() @ start

    def _around(self, times: Floats) -> tuple[list[Floats], list[Floats], Floats]:
        """The samples before and after each time, or else the nearest twice; and its share of the step."""
        first, last = (bisect(self._samples, time, key=itemgetter(0)) for time in (times.min(), times.max()))
        columns = [np.array(c) for c in zip(*self._samples[max(first - 1, 0) : last + 1], strict=True)]
        later = np.searchsorted(columns[0], times, side="right")
        before, after = ([c.take(rows, axis=0, mode="clip") for c in columns] for rows in (later - 1, later))
        share = (times - before[0]) / np.where(after[0] > before[0], after[0] - before[0], np.inf)
        return before, after, share[:, None]


def _cubic(share: Floats, end: Floats, end_slope: Floats) -> Floats:
    """Hermite's, from zero with no slope."""
    return share**2 * ((3 - 2 * share) * end + (share - 1) * end_slope)


def _numbers(name: str, values: ArrayLike, *shape: int) -> Floats:
    numbers = np.array(values, float)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise InputError(f"{name}: expected finite numbers of shape {shape}, and got {values!r:.80}")
    return numbers
