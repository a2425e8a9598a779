import numpy as np
import pytest

from ccns_imaging.beacons import code
from ccns_imaging.beacons.decoder import Decoder, decode_message
from ccns_imaging.beacons.margin import THRESHOLD_CHIP_SNR
from ccns_imaging.errors import ImagingError


def payload(rng):
    return rng.integers(0, 2, code.PAYLOAD_BITS, np.uint8)


def soft(chips, snr, rng):
    return snr * (snr * (chips - 0.5) + rng.normal(size=len(chips)))


def listen(log_odds):
    decoder, messages = Decoder(), []
    for first in range(0, len(log_odds), 25):
        messages += [(first + 25, m) for m in decoder.feed(first, log_odds[first : first + 25])]
    return decoder, messages


def test_crc_has_the_published_check_value():
    bits = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert np.packbits(code.crc24(bits)).tobytes().hex() == "cde703"


def test_headers_differ_in_twelve_chips_as_the_extended_bch_code_promises():
    words = 2.0 * code.header_chips()[:, code.IS_HEADER].reshape(-1, 32) - 1
    distances = (32 - words @ words.T) / 2
    assert distances[~np.eye(len(words), dtype=bool)].min() == 12


def test_chips_follow_the_specification():
    bits = payload(np.random.default_rng(0))
    word = [*bits, *code.checksum(77, bits), *[0] * 6]
    register, first, second = [0] * 7, [], []
    for bit in word:
        register = [int(bit), *register[:-1]]
        first.append(sum(register[k] for k in (0, 1, 2, 3, 6)) % 2)
        second.append(sum(register[k] for k in (0, 2, 3, 5, 6)) % 2)
    data = code.encode_message(77, bits).reshape(6, 100)[:, 32:].ravel()
    assert (data ^ code.scrambler()).tolist() == first + second


def test_duty_is_near_one_half_even_for_an_empty_payload():
    duties = [code.encode_message(i, np.zeros(code.PAYLOAD_BITS, np.uint8)).mean() for i in range(256)]
    assert min(duties) > 0.42
    assert max(duties) < 0.58


@pytest.mark.parametrize("seed", range(12))
def test_any_start_gives_the_id_and_a_message_within_one_message_length(seed):
    rng = np.random.default_rng(seed)
    beacon, start = int(rng.integers(256)), int(rng.integers(600))
    payloads = [payload(rng) for _ in range(4)]
    chips = np.concatenate([code.encode_message(beacon, p) for p in payloads])[start:]
    decoder, messages = listen(soft(chips, 11.0, rng))
    assert decoder.beacon_id == beacon
    assert messages[0][0] <= 625
    assert len(messages) >= 3
    for _, message in messages:
        assert np.array_equal(message.payload, payloads[(message.first_chip + start) // 600])
        assert (message.first_chip + start) % 600 == 0


@pytest.mark.parametrize("start", [1, 90, 150, 270])
def test_any_half_of_a_message_decodes(start):
    rng = np.random.default_rng(start)
    bits = payload(rng)
    _, messages = listen(soft(code.encode_message(7, bits)[start : start + 301], 11.0, rng))
    assert np.array_equal(messages[0][1].payload, bits)


def test_errors_and_erasures_are_corrected():
    rng = np.random.default_rng(1)
    bits = payload(rng)
    received = soft(code.encode_message(9, bits), 4.0, rng)
    received[140:165] = 0
    assert np.count_nonzero((received > 0) != code.encode_message(9, bits)) > 15
    assert np.array_equal(decode_message(9, received), bits)
    assert decode_message(10, received) is None


def test_the_stated_threshold_is_where_half_the_messages_decode():
    rng = np.random.default_rng(2)
    bits = payload(rng)
    results = [
        decode_message(3, soft(code.encode_message(3, bits), THRESHOLD_CHIP_SNR, rng)) for _ in range(300)
    ]
    decoded = [r for r in results if r is not None]
    assert 0.35 < len(decoded) / 300 < 0.65
    assert all(np.array_equal(r, bits) for r in decoded)


@pytest.mark.parametrize("seed", range(12))
def test_a_weak_or_slipping_signal_gives_the_right_id_or_none(seed):
    rng = np.random.default_rng(seed)
    beacon = int(rng.integers(256))
    chips = np.concatenate([code.encode_message(beacon, payload(rng)) for _ in range(2)])
    chips = np.delete(chips, rng.integers(0, len(chips), seed))
    assert listen(soft(chips, rng.uniform(1, 8), rng))[0].beacon_id in (beacon, None)


def test_lights_that_carry_no_code_stay_unknown():
    rng = np.random.default_rng(3)
    steps = np.arange(1000)
    for chips in (
        rng.integers(0, 2, 1000),
        steps * 0,
        steps * 0 + 1,
        steps % 2,
        steps % 7 == 0,
        steps // 50 % 2,
    ):
        assert listen(soft(chips, 10.0, rng))[0].beacon_id is None


def test_a_track_that_slips_to_another_beacon_is_contradicted():
    rng = np.random.default_rng(4)
    own, other = code.encode_message(5, payload(rng)), code.encode_message(6, payload(rng))
    assert not listen(soft(np.tile(own, 2), 10.0, rng))[0].contradicted
    assert listen(soft(np.concatenate([own, other[:75]]), 10.0, rng))[0].contradicted


def test_an_impossible_id_is_refused():
    with pytest.raises(ImagingError, match="beacon_id: 256"):
        code.encode_message(256, np.zeros(code.PAYLOAD_BITS, np.uint8))


@pytest.mark.parametrize(("sent", "late", "chips_needed"), [(77, 0, 33), (77, 3, 133), (78, 0, 133)])
def test_one_header_proves_only_the_signal_that_was_expected(sent, late, chips_needed):
    rng = np.random.default_rng(3)
    log_odds = soft(code.encode_message(sent, payload(rng)), 10, rng)
    decoder = Decoder()
    decoder.expect(77, late)
    decoder.feed(0, log_odds[:33])
    assert decoder.beacon_id == (sent if chips_needed == 33 else None)
    decoder.feed(33, log_odds[33:133])
    assert (decoder.beacon_id, decoder.offset) == (sent, 0)


def test_an_expectation_does_not_raise_the_odds_of_a_false_id():
    """By Ville's inequality they are the sum of 2^-(bits still needed) over the hypotheses."""
    decoder = Decoder()
    decoder.expect(77, 123)
    assert np.exp2(decoder._evidence.astype(float) - 48).sum() <= 256 * 600 / 2**48
