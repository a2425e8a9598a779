import pickle

import numpy as np
import pytest
from astropy.time import Time
from astropy.utils import iers

from ccns_nav import Epoch, NavError


@pytest.mark.parametrize("scale", ["UTC", "TAI", "TT"])
def test_dates_agree_with_astropy(scale):
    rng = np.random.default_rng(0)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        origin = Time("2000-01-01T00:00:00", scale="tai")
        for microseconds in rng.integers(-8e14, 7e14, 30).tolist():
            theirs = Time(Epoch(microseconds).iso(scale), scale=scale.lower())
            assert (theirs - origin).sec == pytest.approx(microseconds / 1e6, abs=3e-7)
            assert Epoch.parse(Epoch(microseconds).iso(scale), scale) == Epoch(microseconds)
            assert Epoch(microseconds).julian_year == pytest.approx(theirs.tt.jyear, abs=1e-10)


def test_gps_time_began_at_utc_and_has_no_leaps():
    assert Epoch.parse("1980-01-06", "GPS") == Epoch.parse("1980-01-06")
    assert Epoch.parse("2022-02-21") - Epoch.parse("2022-02-21", "GPS") == 18


def test_an_arc_runs_through_a_leap_second():
    start = Epoch.parse("2016-12-31T23:59:59")
    labels = start.isos([0.999999, 1, 1.5, 2])
    assert labels == [
        "2016-12-31T23:59:59.999999",
        "2016-12-31T23:59:60.000000",
        "2016-12-31T23:59:60.500000",
        "2017-01-01T00:00:00.000000",
    ]
    assert [Epoch.parse(label) - start for label in labels] == [0.999999, 1, 1.5, 2]


def test_a_microsecond_survives_arithmetic_text_and_pickling():
    first = Epoch.parse("2150-06-01T12:00:00.000001")
    second = pickle.loads(pickle.dumps(Epoch.parse((first + 1e-6).iso())))
    assert second - first == 1e-6
    assert second - 1e-6 == first


@pytest.mark.parametrize(
    "text",
    [
        "2022-02-21 06:30",
        " 2022-052T06:30:00.000Z ",
        "2022/2/21 6:30:00 UTC",
        "2022-02-21t06:30:00,0000001z",
        "2022-02-21T08:30:00+02:00",
        "2022-02-20T23:00:00-0730",
    ],
)
def test_spellings_of_one_instant(text):
    assert Epoch.parse(text) == Epoch.parse("2022-02-21T06:30:00")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2022", "day or its month first"),
        ("2022-02-30", "day"),
        ("2022-366", "no day 366"),
        ("2022-02-21T24:00", "hour"),
        ("2017-12-31T23:59:60", "no second 60"),
        ("1960-01-01", "from 1972"),
    ],
)
def test_impossible_times_are_named(text, cause):
    with pytest.raises(NavError, match=cause):
        Epoch.parse(text)


def test_mangled_text_is_read_or_refused():
    rng, read = np.random.default_rng(1), 0
    for _ in range(2000):
        letters = list("2016-12-31T23:59:60.25+00:00")
        letters[rng.integers(len(letters))] = rng.choice(list("0123456789-:.T ٣"))
        try:
            epoch = Epoch.parse("".join(letters))
        except NavError:
            continue
        read += 1
        assert Epoch.parse(epoch.iso()) == epoch
    assert 100 < read < 1900
