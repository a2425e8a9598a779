"""Where each beacon is, from its messages or from the ground, and when its light left."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from ccns.scenario.a_priori import APrioriData
from ccns_core.arrays import Bools, Floats
from ccns_imaging.beacons import MESSAGE_CHIPS, Reception, Track
from ccns_nav.dynamics import propagate_j2
from ccns_nav.message import decode_ephemeris

# The agreed motion model stays within a few decimetres of a real orbit for this long. A slow signal's next
# message may come later than that.
_LONGEST_AGE_S, _LONGEST_AGE_MESSAGES = 150.0, 1.5
_LARGEST_CLOCK_ERROR_S = 32.0


class _Entry(NamedTuple):
    block: float
    time_s: float
    chip_zero_s: float
    state: Floats


_NO_STATE = np.full(6, np.nan)
_NO_MESSAGE = [_Entry(np.inf, np.nan, np.nan, _NO_STATE)]


class Ephemerides:
    """Messages by track, so that one light never speaks for another that claims the same ID.

    Attributes
    ----------
    message_blocks : by track, the blocks in which its messages were decoded.
    needs_messages : whether a first light is of no use until its message has been read.
    """

    def __init__(self, a_priori: APrioriData) -> None:
        self._chip_s, self._system_s = a_priori.chip_s, a_priori.epoch.system_seconds
        self._message_s = MESSAGE_CHIPS * a_priori.chip_s
        self._uploaded = a_priori.uploaded if a_priori.settings.receiver.ephemerides == "uploaded" else None
        self._entries: dict[int, list[_Entry]] = {}
        self.message_blocks: dict[int, list[int]] = {}
        # The receiver's clock less a light's time of emission, to well within half a message.
        self._lead_s = 0.0 if self._message_s > 2 * _LARGEST_CLOCK_ERROR_S else None
        self.needs_messages = self._uploaded is None or self._lead_s is None

    def add(self, reception: Reception, time_s: float) -> None:
        """File a message received at about `time_s`."""
        near_count = (self._system_s + time_s) / self._message_s
        count, state = decode_ephemeris(reception.message.payload, near_count)
        start_s = count * self._message_s - self._system_s
        chip_zero_s = start_s - reception.message.first_chip * self._chip_s
        entry = _Entry(reception.block, start_s + self._message_s / 2, chip_zero_s, state)
        self._entries.setdefault(reception.track, []).append(entry)
        self.message_blocks.setdefault(reception.track, []).append(reception.block)

    def date(self, tracks: list[Track], block: int, next_epoch_s: float) -> None:
        """With uploaded ephemerides, date the chips of identified lights from their headers alone.

        A header gives the place in a message. Which message that is follows from the receiver's clock.
        """
        if self._uploaded is None:
            return
        for track in tracks:
            if track.beacon_id is None or track.signal.phase is None:
                continue
            counted_s = next_epoch_s - track.signal.phase * self._chip_s
            if track.number in self._entries:
                self._lead_s = counted_s - self._entries[track.number][-1].chip_zero_s
            elif self._lead_s is not None:
                within_s = track.signal.decoder.offset * self._chip_s - self._system_s
                messages = round((counted_s - self._lead_s - within_s) / self._message_s)
                chip_zero_s = messages * self._message_s + within_s
                self._entries[track.number] = [_Entry(block, np.nan, chip_zero_s, _NO_STATE)]

    def announced(self, rows: np.ndarray, times: Floats) -> tuple[Floats, Bools, Floats]:
        """The `beacon_state`, `known` and `emission_s` of `Sightings`, for MEASUREMENT records.

        Each takes its track's newest message, or else borrows the first that follows; NaN if there is none.
        """
        chosen = []
        for track, block in zip(rows["track"].tolist(), rows["block"].tolist(), strict=True):
            entries = self._entries.get(track, _NO_MESSAGE)
            chosen.append(entries[max(bisect_right(entries, block, key=lambda entry: entry.block) - 1, 0)])
        emission_s = rows["chip_phase"] * self._chip_s + [entry.chip_zero_s for entry in chosen]
        if self._uploaded is not None:
            states = self._uploaded.states_of(rows["beacon_id"], times)
            states[np.isnan(emission_s)] = np.nan
        else:
            ages = times - [entry.time_s for entry in chosen]
            ages[np.abs(ages) >= max(_LONGEST_AGE_S, _LONGEST_AGE_MESSAGES * self._message_s)] = np.nan
            states = propagate_j2(np.reshape([entry.state for entry in chosen], (-1, 6)), ages)
        return states, rows["block"] >= [entry.block for entry in chosen], emission_s
