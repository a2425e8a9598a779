"""What the decoded messages say: where each beacon is, and when its light left."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from ccns.scenario.a_priori import APrioriData
from ccns_core.arrays import Bools, Floats
from ccns_imaging.beacons import MESSAGE_CHIPS, Reception
from ccns_nav.dynamics import propagate_j2
from ccns_nav.message import decode_ephemeris

# The agreed motion model stays within a few decimetres of a real orbit for this long.
_LONGEST_AGE_S = 150.0


class Announced(NamedTuple):
    """For n measurements: beacon states (n, 6), and when the light left (n,); NaN with no message near.

    `known` marks those made after their message came in; the others borrow the first one that follows.
    """

    states: Floats
    known: Bools
    emission_s: Floats


class _Entry(NamedTuple):
    block: float
    time_s: float
    chip_zero_s: float
    state: Floats


_NO_MESSAGE = [_Entry(np.inf, np.nan, np.nan, np.full(6, np.nan))]


class Ephemerides:
    """Messages by track, so that one light never speaks for another that claims the same ID."""

    def __init__(self, a_priori: APrioriData) -> None:
        self._chip_s, self._system_s = a_priori.chip_s, a_priori.epoch.system_seconds
        self._entries: dict[int, list[_Entry]] = {}

    def add(self, reception: Reception, time_s: float) -> None:
        """File a message received at about `time_s`."""
        message_s = MESSAGE_CHIPS * self._chip_s
        ephemeris = decode_ephemeris(reception.message.payload, (self._system_s + time_s) / message_s)
        start_s = ephemeris.count * message_s - self._system_s
        chip_zero_s = start_s - reception.message.first_chip * self._chip_s
        entry = _Entry(reception.block, start_s + message_s / 2, chip_zero_s, ephemeris.state)
        self._entries.setdefault(reception.track, []).append(entry)

    def message_blocks(self) -> dict[int, list[int]]:
        """By track, the blocks in which its messages were decoded."""
        return {track: [int(entry.block) for entry in entries] for track, entries in self._entries.items()}

    def announced(self, rows: np.ndarray, times: Floats) -> Announced:
        """What the newest message of its own track says of each MEASUREMENT record."""
        chosen = []
        for track, block in zip(rows["track"].tolist(), rows["block"].tolist(), strict=True):
            entries = self._entries.get(track, _NO_MESSAGE)
            chosen.append(entries[max(bisect_right(entries, block, key=lambda entry: entry.block) - 1, 0)])
        ages = times - [entry.time_s for entry in chosen]
        ages[np.abs(ages) >= _LONGEST_AGE_S] = np.nan
        states = propagate_j2(np.reshape([entry.state for entry in chosen], (-1, 6)), ages)
        known = rows["block"] >= [entry.block for entry in chosen]
        return Announced(
            states, known, rows["chip_phase"] * self._chip_s + [entry.chip_zero_s for entry in chosen]
        )
