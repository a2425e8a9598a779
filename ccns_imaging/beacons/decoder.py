"""From soft chips to an ID and messages. No answer is better than a wrong one."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ccns_core.arrays import Bits, Floats
from ccns_core.jit import kernel
from ccns_imaging.beacons import code

# For chips as likely lit as dark, Ville's inequality bounds the chance that any of the
# 256 × 600 hypotheses ever gains this much evidence by 153,600 / 2⁴⁸ = 5e-10.
EVIDENCE_BITS = 48.0
# Where a signal is expected, that chance is shared out so that one header proves it: these bits are asked of
# the expected ID and offset, of that ID at another offset, and of all the rest.
_EXPECTED_BITS, _SAME_ID_BITS, _UNEXPECTED_BITS = 31.3, 42.3, 52.0
_LEAD_BITS = 24.0
_CONTRADICTION_BITS = 30.0
_MOST_TRUST = 0.98


@dataclass(frozen=True)
class Message:
    """A payload that passed its CRC, and the number, in the decoder's count, of its first chip."""

    payload: Bits
    first_chip: int


class Decoder:
    """Follows one light.

    Attributes
    ----------
    beacon_id : None until the headers prove it.
    offset : once they have, the place in a message of chip 0.
    evidence_bits : log2 of the odds of the likeliest ID and offset, up to then.
    contradicted : whether later headers have disproved it, as when a track slips to another light.
    """

    def __init__(self) -> None:
        self.beacon_id: int | None = None
        self.evidence_bits = 0.0
        self.contradicted = False
        self._soft = np.zeros(2 * code.MESSAGE_CHIPS)
        self._settled = 0
        self._evidence = np.zeros((0, code.ID_COUNT), np.float32)
        self.offset = 0
        self._doubt = 0.0
        self._message_start = 0

    def expect(self, beacon_id: int, offset: int) -> None:
        """Before the first chip, give a head start to one ID, and most to one place in its message."""
        needed = np.full((code.MESSAGE_CHIPS, code.ID_COUNT), _UNEXPECTED_BITS, np.float32)
        needed[:, beacon_id] = _SAME_ID_BITS
        needed[offset % code.MESSAGE_CHIPS, beacon_id] = _EXPECTED_BITS
        self._evidence = EVIDENCE_BITS - needed

    def feed(self, first_chip: int, log_odds: Floats) -> list[Message]:
        """Take ln(P(lit) / P(dark)) of consecutive chips, and return the messages that they complete.

        Chips are numbered from 0. The last of each call counts as unfinished: the next call may
        add to it. Chips that are skipped count as erased.
        """
        end = first_chip + len(log_odds)
        if end > len(self._soft):
            self._soft = np.concatenate([self._soft, np.zeros(end)])
        self._soft[first_chip:end] += log_odds
        start, self._settled = self._settled, max(self._settled, end - 1)
        trust = _trust(self._soft[start : self._settled])
        if self.beacon_id is None:
            self._identify(start, trust)
        else:
            self._verify(self.beacon_id, start, trust)
        return [] if self.beacon_id is None or self.contradicted else self._decode(self.beacon_id)

    def is_header(self, chips: Floats) -> np.ndarray:
        """Which of these chip numbers fall in a header, once the ID is known."""
        return code.IS_HEADER[(np.floor(chips).astype(int) + self.offset) % code.MESSAGE_CHIPS]

    def _identify(self, start: int, trust: Floats) -> None:
        if not len(self._evidence):
            self._evidence = np.zeros((code.MESSAGE_CHIPS, code.ID_COUNT), np.float32)
        _weigh_headers(self._evidence, _header_signs(), start, trust)
        scores = self._evidence.ravel()
        best = int(scores.argmax())
        self.evidence_bits = float(scores[best])
        if scores[best] >= EVIDENCE_BITS and np.count_nonzero(scores > scores[best] - _LEAD_BITS) == 1:
            self.offset, self.beacon_id = divmod(best, code.ID_COUNT)
            self._message_start = -self.offset
            self._evidence = self._evidence[:0].copy()

    def _verify(self, beacon_id: int, start: int, trust: Floats) -> None:
        gained = _evidence_for(beacon_id, _header_signs(), start + self.offset, trust)
        self._doubt = max(0.0, self._doubt - gained)
        self.contradicted |= self._doubt > _CONTRADICTION_BITS

    def _decode(self, beacon_id: int) -> list[Message]:
        """Any half of a message's length holds all its bits, so each is tried until it passes or ends."""
        messages = []
        while (first := self._message_start) + code.HALF_CHIPS <= self._settled:
            soft, end = np.zeros(code.MESSAGE_CHIPS), min(self._settled, first + code.MESSAGE_CHIPS)
            soft[max(-first, 0) : end - first] = self._soft[max(first, 0) : end]
            if (payload := decode_message(beacon_id, soft)) is not None:
                messages.append(Message(payload, first))
            elif end < first + code.MESSAGE_CHIPS:
                break
            self._message_start += code.MESSAGE_CHIPS
        return messages


def decode_message(beacon_id: int, log_odds: Floats) -> Bits | None:
    """The payload of one message's 600 soft chips, or None if its CRC fails. Zero marks an erased chip."""
    data = log_odds[~code.IS_HEADER] * (1.0 - 2.0 * code.scrambler())
    if np.count_nonzero(data) < code.CODED_BITS - code.TAIL_BITS:
        return None
    word = _viterbi(data.reshape(2, code.CODED_BITS), _branch_signs())
    payload, crc = word[: code.PAYLOAD_BITS], word[code.PAYLOAD_BITS : -code.TAIL_BITS]
    return payload if np.array_equal(crc, code.checksum(beacon_id, payload)) else None


@kernel(fast=True)
def _trust(log_odds: Floats) -> Floats:
    """P(lit) - P(dark), kept short of certainty."""
    trust = np.empty(len(log_odds))
    for chip in range(len(trust)):
        trust[chip] = min(max(math.tanh(log_odds[chip] / 2), -_MOST_TRUST), _MOST_TRUST)
    return trust


@kernel(fast=True)
def _evidence_for(beacon_id: int, signs: np.ndarray, place: int, trust: Floats) -> float:
    """The bits that chips from a place in the message on add for one ID."""
    bits = 0.0
    for chip in range(len(trust)):
        bits += math.log2(1 + trust[chip] * signs[(place + chip) % code.MESSAGE_CHIPS, beacon_id])
    return bits


@cache
def _header_signs() -> np.ndarray:
    """(place in the message, ID): +1 for a lit header chip, -1 for a dark one, 0 between headers."""
    return np.ascontiguousarray(((2.0 * code.header_chips() - 1) * code.IS_HEADER).T, np.float32)


@cache
def _branch_signs() -> Floats:
    """(2, 128): each output as ±1, for each content of the register, whose top bit is the newest."""
    return 2.0 * (np.bitwise_count(np.arange(128) & np.array(code.GENERATORS)[:, None]) & 1) - 1


@kernel(fast=True)
def _weigh_headers(evidence: np.ndarray, signs: np.ndarray, start: int, trust: Floats) -> None:
    """Add, for each offset and ID, log2 of the odds of these chips against random ones."""
    length = len(signs)
    means, swings = np.empty(len(trust), np.float32), np.empty(len(trust), np.float32)
    for k in range(len(trust)):
        lit, dark = math.log2(1 + trust[k]), math.log2(1 - trust[k])
        means[k], swings[k] = (lit + dark) / 2, (lit - dark) / 2
    for offset in range(length):
        first = (start + offset) % length
        for k in range(len(trust)):
            place = first + k if first + k < length else (first + k) % length
            if signs[place, 0] != 0:
                mean, swing = means[k], swings[k]
                for i in range(evidence.shape[1]):
                    evidence[offset, i] += mean + swing * signs[place, i]


@kernel
def _viterbi(soft: Floats, signs: Floats) -> Bits:
    steps = soft.shape[1]
    score, following = np.full(64, -np.inf), np.empty(64)
    score[0] = 0.0
    oldest_bit = np.empty((steps, 64), np.uint8)
    for step in range(steps):
        for state in range(64):
            even, odd = 2 * state, 2 * state + 1
            by_even = score[even & 63] + soft[0, step] * signs[0, even] + soft[1, step] * signs[1, even]
            by_odd = score[odd & 63] + soft[0, step] * signs[0, odd] + soft[1, step] * signs[1, odd]
            oldest_bit[step, state] = by_odd > by_even
            following[state] = max(by_even, by_odd)
        score, following = following, score
    bits = np.empty(steps, np.uint8)
    state = 0
    for step in range(steps - 1, -1, -1):
        bits[step] = state >> 5
        state = (2 * state + oldest_bit[step, state]) & 63
    return bits
