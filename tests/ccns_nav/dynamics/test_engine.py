import gzip
from datetime import date, timedelta
from pathlib import Path

import astropy_iers_data
import numpy as np
import pytest

import ccns_nav as nav
from ccns_nav.dynamics.engine import EOP_VARIABLE, SPACE_WEATHER_VARIABLE, engine
from ccns_nav.dynamics.frames import ut1_minus_utc
from ccns_nav.errors import notify_once

STATE = nav.state_from_elements(6678e3, 0.001, 0.9, 1.0, 0.0, 0.8)


@pytest.fixture
def supply(tmp_path, monkeypatch):
    def supply(variable, content):
        (tmp_path / variable).write_bytes(content)
        monkeypatch.setenv(variable, str(tmp_path / variable))
        engine.cache_clear()

    notify_once.cache_clear()
    yield supply
    monkeypatch.undo()
    engine.cache_clear()
    engine()


def space_weather(flux):
    """Ten days of January 2045 in the CSSI layout."""
    rows = [
        f"{day.year:4}{day.month:3}{day.day:3} 2880  1{' 20' * 8} 160{'   7' * 9} 0.3 1 100"
        f"{flux:6.1f} 0{f'{flux:6.1f}' * 5}\n"
        for day in (date(2045, 1, 1) + timedelta(days) for days in range(10))
    ]
    head = "DATATYPE CssiSpaceWeather\nVERSION 1.2\nNUM_OBSERVED_POINTS 10\nBEGIN OBSERVED\n"
    return (head + "".join(rows) + "END OBSERVED\n").encode()


def test_one_notice_names_both_kinds_of_data(caplog):
    notify_once.cache_clear()
    for _ in range(2):
        nav.propagate(nav.Epoch.parse("2060-01-01"), STATE, 60, nav.ForceModel(2))
    (notice,) = caplog.messages
    assert all(word in notice for word in ("Earth orientation", "space weather", EOP_VARIABLE))


def test_the_users_space_weather_sets_the_drag(supply):
    def drag_m():
        epoch = nav.Epoch.parse("2045-01-07")
        ends = [
            nav.propagate(epoch, STATE, 600, nav.ForceModel(2, drag)).states(600.0) for drag in (True, False)
        ]
        return np.linalg.norm(ends[0] - ends[1])

    supply(SPACE_WEATHER_VARIABLE, space_weather(70))
    quiet = drag_m()
    supply(SPACE_WEATHER_VARIABLE, space_weather(250))
    assert drag_m() > 3 * quiet


def test_the_users_earth_orientation_is_used(supply):
    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()[17000:17020]
    changed = " \r\n \r\n".join(line[:58] + " 0.5000000" + line[68:] for line in lines)
    supply(EOP_VARIABLE, gzip.compress(changed.encode("utf-16")))
    epoch = nav.Epoch.parse("2000-01-01") + (float(lines[10][7:15]) - 51544) * 86400
    assert ut1_minus_utc(epoch) == pytest.approx(0.5)


def test_earth_orientation_by_the_nutation_of_1980_is_refused(supply):
    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()[17000:17020]
    supply(EOP_VARIABLE, "\n".join(line[:97] + " -108.886" + line[106:] for line in lines).encode())
    with pytest.raises(nav.NavError, match=r"IAU 1980.*take finals2000A\.all"):
        engine()


@pytest.mark.parametrize("content", [b"", b"no data\n" * 30])
@pytest.mark.parametrize("variable", [EOP_VARIABLE, SPACE_WEATHER_VARIABLE])
def test_a_file_of_another_kind_is_named(supply, variable, content):
    supply(variable, content)
    with pytest.raises(nav.NavError, match=f"{variable}: .*: not a"):
        engine()
