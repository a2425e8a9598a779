import numpy as np
import pytest

from ccns.scenario import Scenario
from ccns.scenario.ranges import Range, parse_values, split_settings
from ccns_core.errors import InputError

SCENARIO = Scenario()


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("beacon.power_w", "40, 89.5,40", [40, 89.5]),
        ("beacon.power_w", "0.1:0.4:4", [0.1, 0.2, 0.3, 0.4]),
        ("beacon.power_w", "1e1:1000:3:log", [10, 100, 1000]),
        ("detector.bits", "8:10:5", [8, 9, 10]),
        ("optics.psf", "gaussian, airy", ["gaussian", "airy"]),
        ("sky.sun", "True,false", [True, False]),
        ("array.ring_counts", "[1,8,12],[1,6,9]", [[1, 8, 12], [1, 6, 9]]),
        ("run.epoch_utc", "2022-02-21T00:00:00,2023-01-01", ["2022-02-21T00:00:00", "2023-01-01"]),
    ],
)
def test_spellings(name, text, values):
    assert parse_values(SCENARIO, name, text) == values


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("beacon.powr_w", "1,2", "did you mean beacon.power_w"),
        ("power_w", "1,2", "did you mean beacon.power_w"),
        ("beacon.power_w", "", "no values"),
        ("beacon.power_w", "5:1", "lower to a higher"),
        ("beacon.power_w", "0:5:log", "above zero"),
        ("beacon.power_w", "1:5:99999999", "counts the values"),
        ("beacon.power_w", "1,nan", "finite"),
        ("detector.bits", "8.5:12", "whole numbers"),
    ],
)
def test_mistakes_are_named(name, text, message):
    with pytest.raises(InputError, match=message):
        parse_values(SCENARIO, name, text)


def test_a_setting_may_be_given_once():
    with pytest.raises(InputError, match="twice"):
        split_settings("--vary", ["beacon.power_w=1", "Beacon.Power_W=2"])


def test_draws_fill_their_range_evenly():
    generator = np.random.default_rng(0)
    bits, powers = (
        parse_values(SCENARIO, "detector.bits", "8:10"),
        parse_values(SCENARIO, "beacon.power_w", "1:1e4:log"),
    )
    counts = np.bincount([bits.draw(generator) for _ in range(3000)])
    np.testing.assert_allclose(counts[8:], [1000] * 3, rtol=0.1)
    decades = np.bincount(np.log10([powers.draw(generator) for _ in range(4000)]).astype(int))
    np.testing.assert_allclose(decades, [1000] * 4, rtol=0.1)


def test_any_text_gives_values_or_a_refusal():
    generator = np.random.default_rng(1)
    pieces = [
        *"0159::,,.-e[]{}\"'=# \n",
        "log",
        "1e999",
        "1e-320",
        "inf",
        "true",
        "12:00:00",
        *["1:", "2:", "7"] * 4,
    ]
    ranges = 0
    for _ in range(3000):
        text = "".join(generator.choice(pieces, generator.integers(1, 7)))
        try:
            values = parse_values(SCENARIO, "beacon.power_w", text)
        except InputError:
            continue
        if isinstance(values, Range):
            ranges += 1
            assert values.low <= values.draw(generator) <= values.high
        else:
            assert values, text
    assert ranges
