"""brahe, loaded on first use with the data that it ships, and never from the network."""

import functools
import os
from types import ModuleType
from typing import Any

from ccns_nav.constants import DAY_S
from ccns_nav.epoch import Epoch
from ccns_nav.errors import notify_once

_MJD_OF_2000 = 51544


@functools.cache
def engine() -> ModuleType:
    """The brahe module, with Earth orientation and space weather in place."""
    os.environ["BRAHE_NETWORK_MODE"] = "offline"
    import brahe

    brahe.set_global_eop_provider(brahe.FileEOPProvider.from_default_standard(True, "Hold"))
    brahe.set_global_space_weather_provider(brahe.FileSpaceWeatherProvider.from_default_file())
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


def note_data_limits(first: Epoch, last: Epoch) -> None:
    """Say once what is assumed if an arc leaves the bundled Earth orientation data."""
    start, end = engine().get_global_eop_mjd_min(), engine().get_global_eop_mjd_max()
    if utc_mjd(first) < start or utc_mjd(last) > end:
        days = [Epoch(round((mjd - _MJD_OF_2000) * DAY_S * 1e6)).iso("TAI")[:10] for mjd in (start, end)]
        notify_once(
            f"Earth orientation data cover {days[0]} to {days[1]}. Outside that, UT1 − UTC and polar motion "
            "keep their nearest values and there are no new leap seconds, so Earth-fixed axes may be some "
            "arcseconds off."
        )
