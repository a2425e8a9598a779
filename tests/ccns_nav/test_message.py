import numpy as np
import pytest

from ccns_nav import NavError
from ccns_nav.message import PAYLOAD_BITS, decode_ephemeris, encode_ephemeris


def test_the_bits_are_as_specified():
    bits = "".join(map(str, encode_ephemeris(2**18 + 5, [1, -0.125, 0, 1, 0, -1])))
    fields = [(5, 18), (8, 30), (2**30 - 1, 30), (0, 30), (256, 22), (0, 22), (2**22 - 256, 22)]
    assert bits == "".join(f"{value:0{width}b}" for value, width in fields)
    assert len(bits) == PAYLOAD_BITS == 174


def test_any_state_and_count_come_back():
    rng = np.random.default_rng(0)
    for _ in range(200):
        count, state = int(rng.integers(-1e8, 1e8)), rng.uniform(-1, 1, 6) * np.repeat([6.7e7, 8100], 3)
        near_count = count + rng.integers(-130_000, 130_000)
        decoded_count, decoded_state = decode_ephemeris(encode_ephemeris(count, state), near_count)
        assert decoded_count == count
        assert np.all(np.abs(decoded_state - state) <= np.repeat([2**-4, 2**-9], 3))


@pytest.mark.parametrize("state", [[7e7, 0, 0, 0, 0, 0], [0, 0, 0, 0, -9000, 0], [np.nan] * 6])
def test_a_state_that_does_not_fit_is_refused(state):
    with pytest.raises(NavError, match="within"):
        encode_ephemeris(0, state)
