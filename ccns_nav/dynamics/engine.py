"""brahe, loaded on first use with the data that it ships or the user names, and never from the network."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ccns_core.errors import error_context
from ccns_core.text import read_text
from ccns_nav.constants import DAY_S
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once

EOP_VARIABLE = "CCNS_EOP_FILE"
SPACE_WEATHER_VARIABLE = "CCNS_SPACE_WEATHER_FILE"

_MJD_OF_2000 = 51544
_LAST_MJD = 124_593  # 2200-01-01
_FINALS_WIDTH = 187  # brahe knows the layout by it, though editors add or strip spaces at the end
_LARGEST_POLE_OFFSET_RAD = 5e-8  # 10 mas. Offsets from IAU 2000 are under 1, and from IAU 1980 about 100.
_MAX_DATA_BYTES = 64 * 2**20


@functools.cache
def engine() -> ModuleType:
    """The brahe module, with Earth orientation and space weather in place."""
    os.environ["BRAHE_NETWORK_MODE"] = "offline"
    import brahe

    orientation = _users_data(
        EOP_VARIABLE,
        "an IERS finals2000A or EOP 20 C04 file",
        lambda path: brahe.FileEOPProvider.from_file(path, True, "Hold"),
    )
    if orientation:
        days = np.linspace(orientation.mjd_min(), orientation.mjd_max(), 100)
        if max(abs(orientation.get_dxdy(day)[0]) for day in days) > _LARGEST_POLE_OFFSET_RAD:
            raise NavError(
                f"{EOP_VARIABLE}: {os.environ[EOP_VARIABLE]}: its pole offsets are too large for dX and dY, "
                "and so are those of IAU 1980, as in finals.all; take finals2000A.all"
            )
    weather = _users_data(
        SPACE_WEATHER_VARIABLE,
        "a CSSI space weather file, such as CelesTrak's SW-All.txt",
        lambda path: brahe.FileSpaceWeatherProvider.from_file(path, "Hold"),
    )
    brahe.set_global_eop_provider(orientation or brahe.FileEOPProvider.from_default_standard(True, "Hold"))
    brahe.set_global_space_weather_provider(weather or brahe.FileSpaceWeatherProvider.from_default_file())
    return brahe


def engine_epoch(epoch: Epoch) -> Any:
    """The same instant as a brahe epoch."""
    brahe = engine()
    seconds, microseconds = divmod(epoch.microseconds, 1_000_000)
    origin = brahe.Epoch.from_datetime(2000, 1, 1, 0, 0, 0.0, 0.0, brahe.TimeSystem.TAI)
    return origin + float(seconds) + microseconds * 1e-6


def utc_mjd(epoch: Epoch) -> float:
    """The modified Julian date in UTC, by which Earth orientation is tabulated."""
    return _MJD_OF_2000 + (epoch.system_seconds - epoch.tai_minus_utc) / DAY_S


def note_data_limits(first: Epoch, last: Epoch, *, drag: bool = False) -> None:
    """Say once what is assumed if an arc leaves the Earth orientation data, or drag the space weather."""
    brahe = engine()
    orientation = brahe.get_global_eop_mjd_min(), brahe.get_global_eop_mjd_max()
    last_daily = max(brahe.get_global_sw_mjd_last_observed(), brahe.get_global_sw_mjd_last_daily_predicted())
    weather = brahe.get_global_sw_mjd_min(), last_daily
    needed = [orientation, weather] if drag else [orientation]
    if any(utc_mjd(first) < start or utc_mjd(last) > end for start, end in needed):
        notify_once(
            f"Earth orientation data cover {_days(*orientation)}, and daily space weather {_days(*weather)}. "
            "Outside the first, UT1 − UTC and polar motion keep their nearest values and there are no new "
            "leap seconds, so Earth-fixed axes may be some arcseconds off. Outside the second, drag follows "
            f"a monthly forecast or the nearest values. Name newer files in {EOP_VARIABLE} and "
            f"{SPACE_WEATHER_VARIABLE}."
        )


def _days(*mjds: float) -> str:
    return " to ".join(Epoch(round((mjd - _MJD_OF_2000) * DAY_S * 1e6)).iso("TAI")[:10] for mjd in mjds)


def _users_data(variable: str, expected: str, load: Callable[[str], Any]) -> Any:
    """brahe's provider for the file that an environment variable names, or None if it names none."""
    if not (path := os.environ.get(variable)):
        return None
    with error_context(variable, NavError), tempfile.TemporaryDirectory() as folder:
        # brahe takes a path, and plain ASCII whose columns it cuts by the byte.
        plain = Path(folder, "data.txt")
        text = read_text(path, _MAX_DATA_BYTES, error_type=NavError)
        lines = [line.rstrip().ljust(_FINALS_WIDTH) for line in text.split("\n") if line.strip()]
        plain.write_text("\n".join(lines) + "\n", "ascii", "replace")
        try:
            provider = load(str(plain))
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Rust is not an Exception.
            cause = str(error).replace(f": {plain}", "")[:200]
            raise NavError(f"{path}: not {expected}: {cause}") from None
        if not provider.len() or not 0 < provider.mjd_min() <= provider.mjd_max() < _LAST_MJD:
            raise NavError(f"{path}: not {expected}: it holds no usable dates")
    return provider
