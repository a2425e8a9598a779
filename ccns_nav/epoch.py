"""Instants, exact to the microsecond and safe across leap seconds.

Astropy's `Time` takes ten times as long as ERFA to parse each line of an orbit file. ERFA's bare ufuncs,
unlike their wrappers, do not warn of years past its table of leap seconds.
"""

import functools
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import overload

import erfa
import numpy as np
from numpy.typing import ArrayLike

from ccns_core.dates import in_iso_order
from ccns_core.errors import error_context
from ccns_nav.constants import DAY_S
from ccns_nav.errors import NavError

_MICRO = 1_000_000
_ORIGIN_JD = 2451544.5
_YEARS = range(1972, 2200)  # UTC has stepped by whole seconds only since 1972
_MICROSECONDS_AHEAD_OF_TAI = {"TAI": 0, "TT": 32_184_000, "GPS": -19_000_000}
TIME_SCALES = ("UTC", *_MICROSECONDS_AHEAD_OF_TAI)

_ISO = re.compile(
    r"(?P<year>\d{4})(?:[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)|-(?P<ordinal>\d{3}))"
    r"(?:(?:T| +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{0,30}))?)?)?"
    r" *(?:Z|UTC|(?P<sign>[+-])(?P<zone_hour>[01]\d)(?::?(?P<zone_minute>[0-5]\d))?)?",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True, order=True)
class Epoch:
    """An instant. Adding seconds gives another; the difference of two is elapsed SI seconds.

    Parameters
    ----------
    microseconds : int
        Of TAI since 2000-01-01T00:00:00 TAI. `Epoch.parse` makes an epoch from a date.

    Examples
    --------
    >>> start = Epoch.parse("2016-12-31T23:59:59")
    >>> (start + 1.5).iso()
    '2016-12-31T23:59:60.500000'
    >>> Epoch.parse("2017-01-01") - start
    2.0
    """

    microseconds: int

    @classmethod
    def parse(cls, text: str, scale: str = "UTC") -> "Epoch":
        """Read an ISO 8601 date and time, by month or by day of the year.

        Parameters
        ----------
        text : str
            Such as "2022-02-21T06:30:00" or "2022-052T06:30Z", from 1972 to 2199. A date with its year
            last is taken too, if it can mean only one day.
        scale : {"UTC", "TAI", "TT", "GPS"}
            The time scale of the text.

        Returns
        -------
        Epoch

        Raises
        ------
        NavError
            If the text is no such time, as with a 60th second where there was no leap second.
        """
        written = text.strip()[:200]
        with error_context(repr(written[:60]), NavError):
            if not (found := _ISO.fullmatch(written) or _ISO.fullmatch(in_iso_order(written))):
                raise NavError("not a time such as 2022-02-21T00:00:00")
            scale, minute, second = _known(scale), _minute_of(found), int(found["second"] or 0)
            whole = _tai_count(minute, scale) + second * _MICRO
            if second >= 60 and whole >= _tai_count(minute + timedelta(minutes=1), scale):
                raise NavError(f"that minute of {scale} has no second {second}")
        return cls(whole) + float(f"0.{found['fraction'] or 0}")

    def __add__(self, seconds: float) -> "Epoch":
        return Epoch(self.microseconds + round(float(seconds) * _MICRO))

    @overload
    def __sub__(self, other: "Epoch") -> float: ...
    @overload
    def __sub__(self, other: float) -> "Epoch": ...
    def __sub__(self, other: "Epoch | float") -> "float | Epoch":
        if isinstance(other, Epoch):
            return (self.microseconds - other.microseconds) / _MICRO
        return self + -other

    def __repr__(self) -> str:
        return f"Epoch.parse({self.iso()!r})"

    def iso(self, scale: str = "UTC") -> str:
        """The date and time to the microsecond, in ISO 8601.

        Parameters
        ----------
        scale : {"UTC", "TAI", "TT", "GPS"}
            The time scale of the text.

        Returns
        -------
        str
            Such as "2016-12-31T23:59:60.500000".
        """
        return _labels([self.microseconds], _known(scale))[0]

    def isos(self, times: ArrayLike) -> list[str]:
        """UTC dates and times of later instants.

        Parameters
        ----------
        times : array_like
            Seconds after this instant.

        Returns
        -------
        list of str
            One for each time, as `iso` writes it.
        """
        return _labels([(self + time).microseconds for time in np.ravel(times)], "UTC")

    @property
    def system_seconds(self) -> float:
        """Seconds of TAI since 2000-01-01T00:00:00 TAI: the time that the constellation keeps."""
        return self.microseconds / _MICRO

    @property
    def julian_year(self) -> float:
        """The Julian epoch, such as 2022.14."""
        day, fraction = self.julian_date(0.0)
        return 2000 + (day - erfa.DJ00 + float(fraction)) / erfa.DJY

    def julian_date(self, times: ArrayLike, scale: str = "TT") -> tuple[float, np.ndarray]:
        """The two-part Julian date, as ERFA takes it.

        Parameters
        ----------
        times : array_like
            Seconds after this instant.
        scale : {"TT", "TAI", "GPS"}
            The time scale of the date.

        Returns
        -------
        day : float
            The Julian date of the midnight before this instant.
        fraction : ndarray
            Days since then, for each time.
        """
        day, rest = divmod(self.microseconds + _MICROSECONDS_AHEAD_OF_TAI[scale], DAY_S * _MICRO)
        return _ORIGIN_JD + day, (rest / _MICRO + np.asarray(times, float)) / DAY_S

    @property
    def tai_minus_utc(self) -> float:
        """Leap seconds so far; past the end of ERFA's table, its last value."""
        *utc, _ = erfa.ufunc.taiutc(*self.julian_date(0.0, "TAI"))
        return float(erfa.ufunc.dat(*erfa.ufunc.jd2cal(*utc)[:4])[0])


def _minute_of(found: re.Match[str]) -> datetime:
    """The date, hour and minute of a match of `_ISO`, with its time zone taken out."""
    field = {key: int(value or 0) for key, value in found.groupdict().items() if key != "sign"}
    year = field["year"]
    if year not in _YEARS:
        raise NavError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    try:
        if found["ordinal"]:
            day = datetime(year, 1, 1) + timedelta(days=field["ordinal"] - 1)
            if day.year != year:
                raise ValueError(f"that year has no day {field['ordinal']}")
        else:
            day = datetime(year, field["month"], field["day"])
        minute = day.replace(hour=field["hour"], minute=field["minute"])
    except ValueError as error:
        raise NavError(str(error)) from None
    zone = timedelta(hours=field["zone_hour"], minutes=field["zone_minute"])
    return minute + zone if found["sign"] == "-" else minute - zone


@functools.lru_cache(maxsize=16)
def _tai_count(minute: datetime, scale: str) -> int:
    """The value of `Epoch.microseconds` when a scale's clock shows that minute."""
    *date, _ = erfa.ufunc.dtf2d(scale.encode(), *minute.timetuple()[:6])
    day, fraction = erfa.ufunc.utctai(*date)[:2] if scale == "UTC" else date
    return round((day - _ORIGIN_JD + fraction) * DAY_S) * _MICRO - _MICROSECONDS_AHEAD_OF_TAI.get(scale, 0)


def _known(scale: str) -> str:
    if scale.upper() not in TIME_SCALES:
        raise NavError(f"time scale {scale!r} is not one of {', '.join(TIME_SCALES)}")
    return scale.upper()


def _labels(microseconds: list[int], scale: str) -> list[str]:
    days, rest = np.divmod(
        np.array(microseconds, int) + _MICROSECONDS_AHEAD_OF_TAI.get(scale, 0), DAY_S * _MICRO
    )
    date = _ORIGIN_JD + days, rest / (DAY_S * _MICRO)
    *calendar, clocks, _ = erfa.ufunc.d2dtf(
        scale.encode(), 6, *(erfa.ufunc.taiutc(*date)[:2] if scale == "UTC" else date)
    )
    readings = zip(np.transpose(calendar).tolist(), clocks.tolist(), strict=True)
    return ["{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:06}".format(*day, *clock) for day, clock in readings]
