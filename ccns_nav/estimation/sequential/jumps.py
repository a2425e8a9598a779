"""Hypotheses that three of the filter's states jumped at some past time: a burn, or a new bad ephemeris.

The filter runs as if nothing had jumped. For each hypothesis it also carries the error that a unit jump
would have left in its states, and what the innovations since then say of the jump's size. This is the
generalised likelihood ratio test of Willsky and Jones (1976).
"""

import numpy as np
from scipy.linalg.blas import dgemm

BURN = -1
"""Stands for a beacon's ID in the hypotheses of a burn."""

_BURN_SLOTS, _BEACON_SLOTS = 24, 36
_SLOTS = _BURN_SLOTS + _BEACON_SLOTS
_OLDEST_BURN_S = 3000.0  # outlasts the gaps between passes with few cameras
_BEACON_INTERVAL_S = 20.0
_FIRST_VELOCITY = 3
_IDENTITY = np.eye(3)


class Jumps:
    """A fixed number of hypotheses. Each stands for all the onsets in `span_s`, which is 0 in a free slot."""

    def __init__(self, states: int) -> None:
        self.beacon_id = np.full(_SLOTS, BURN)
        self.onset_s, self.span_s = np.zeros((2, _SLOTS))
        self.sensitivity = np.zeros((states, 3 * _SLOTS))
        """True state less estimate, for a unit jump on each axis of each hypothesis."""
        self.information, self.score = np.zeros((_SLOTS, 3, 3)), np.zeros((_SLOTS, 3))
        """The normal equations of each jump."""
        self._beacons_allowed_s, self._next_beacon_slot = -np.inf, 0

    def clear(self) -> None:
        """Forget every hypothesis, as the estimate to which they refer has changed."""
        self.span_s[:] = 0

    def allow_burn(self, time_s: float, span_s: float) -> None:
        """Add the hypothesis that the velocity jumps now."""
        slot = _free_burn_slot(self.onset_s[:_BURN_SLOTS], self.span_s[:_BURN_SLOTS], time_s)
        self._open(slot, BURN, _FIRST_VELOCITY, time_s, span_s)

    def allow_ephemeris_steps(self, time_s: float, beacon_ids: list[int], columns: np.ndarray) -> None:
        """Now and then, add the hypotheses that each of these beacons' errors jumps now."""
        if time_s < self._beacons_allowed_s + _BEACON_INTERVAL_S:
            return
        self._beacons_allowed_s = time_s
        for beacon, states in zip(beacon_ids, columns, strict=True):
            self._open(_BURN_SLOTS + self._next_beacon_slot, beacon, states[0], time_s, _BEACON_INTERVAL_S)
            self._next_beacon_slot = (self._next_beacon_slot + 1) % _BEACON_SLOTS

    def observe(self, jacobian: np.ndarray, innovation: np.ndarray, gain: np.ndarray) -> None:
        """Follow an update of the filter; see `KalmanState.correct`."""
        signature = jacobian @ self.sensitivity
        by_slot = signature.T.reshape(_SLOTS, 3, -1)
        self.information += by_slot @ by_slot.mT.copy()
        self.score += (innovation @ signature).reshape(_SLOTS, 3)
        self.sensitivity = less_product(self.sensitivity, gain, signature)

    def _open(self, slot: int, beacon_id: int, first: int, time_s: float, span_s: float) -> None:
        """`first` is the index of the first of the three states that jump."""
        self.beacon_id[slot], self.onset_s[slot], self.span_s[slot] = beacon_id, time_s, span_s
        self.information[slot], self.score[slot] = 0, 0
        self.sensitivity[:, 3 * slot : 3 * slot + 3] = 0
        self.sensitivity[first : first + 3, 3 * slot : 3 * slot + 3] = _IDENTITY


def less_product(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix − leftᵀ right, in the matrix's own memory where its layout allows."""
    return dgemm(-1.0, right.T, left.T, 1.0, matrix.T, 0, 1, True).T


def _free_burn_slot(onset_s: np.ndarray, span_s: np.ndarray, now_s: float) -> int:
    """A slot to reuse. If none is free, the two onsets that are closest for their age become one."""
    if not span_s.all():
        return int(span_s.argmin())
    order = onset_s.argsort()
    if now_s - onset_s[order[0]] > _OLDEST_BURN_S:
        return int(order[0])
    older, newer = order[:-1], order[1:]
    pair = np.argmin((span_s[older] + span_s[newer]) / (now_s - onset_s[older]))
    kept, freed = older[pair], newer[pair]
    # The onset that stands for more time survives.
    if span_s[freed] > span_s[kept]:
        kept, freed = freed, kept
    span_s[kept] += span_s[freed]
    return int(freed)
