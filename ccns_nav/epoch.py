"""Instants, exact to the microsecond and safe across leap seconds."""

import bisect
import calendar
import functools
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.constants import DAY_S
from ccns_nav.dates import in_iso_order
from ccns_nav.errors import NavError

_MICRO = 1_000_000
_ORIGIN = datetime(2000, 1, 1)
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
    """An instant. Adding seconds gives another; the difference of two is elapsed SI seconds."""

    microseconds: int
    """Of TAI since 2000-01-01T00:00:00 TAI."""

    @classmethod
    def parse(cls, text: str, scale: str = "UTC") -> "Epoch":
        """Read an ISO 8601 date and time, by month or by day of the year, in one of `TIME_SCALES`.

        A date with its year last is taken too, if it can mean only one day.

        Raises
        ------
        NavError
            If the text is no such time, as with a 60th second where there was no leap second.
        """
        found = _ISO.fullmatch(in_iso_order(text.strip()[:200]))
        if not found:
            raise NavError(f"{text[:60]!r} is not a time such as 2022-02-21T00:00:00")
        field = {key: int(value or 0) for key, value in found.groupdict().items() if key != "sign"}
        if field["year"] not in _YEARS:
            raise NavError(f"{text!r}: the year must be from {_YEARS[0]} to {_YEARS[-1]}")
        try:
            minute = _day_of(field, bool(found["ordinal"])).replace(
                hour=field["hour"], minute=field["minute"]
            )
        except ValueError as error:
            raise NavError(f"{text!r}: {error}") from None
        zone = timedelta(hours=field["zone_hour"], minutes=field["zone_minute"])
        start = _count(minute + zone if found["sign"] == "-" else minute - zone)
        first, following = (label - _ahead_of_tai(label, scale) for label in (start, start + 60 * _MICRO))
        if field["second"] * _MICRO >= following - first:
            raise NavError(f"{text!r}: that minute of {scale} has no second {field['second']}")
        fraction = round(float(f"0.{found['fraction'] or 0}") * _MICRO)
        return cls(first + field["second"] * _MICRO + fraction)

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
        """The date and time to the microsecond, such as 2016-12-31T23:59:60.500000."""
        if scale.upper() != "UTC":
            return _label(self.microseconds + _ahead_of_tai(0, scale))
        labels, starts, behind = _leap_seconds()
        era = max(bisect.bisect_right(starts, self.microseconds) - 1, 0)
        count = self.microseconds - behind[era]
        if era + 1 < len(labels) and count >= labels[era + 1]:
            return _label(count - _MICRO).replace(":59.", ":60.")
        return _label(count)

    def isos(self, times: ArrayLike) -> list[str]:
        """UTC dates and times of instants given in seconds after this one."""
        return [(self + time).iso() for time in np.ravel(times)]

    @property
    def system_seconds(self) -> float:
        """Seconds of TAI since 2000-01-01T00:00:00 TAI: the time that the constellation keeps."""
        return self.microseconds / _MICRO

    @property
    def julian_year(self) -> float:
        """The Julian epoch, such as 2022.14."""
        day, fraction = self.julian_date(0.0)
        return 2000 + (day - 2451545 + float(fraction)) / 365.25

    def julian_date(self, times: ArrayLike, scale: str = "TT") -> tuple[float, np.ndarray]:
        """The two-part Julian date, as ERFA takes it, of seconds after this instant; not for UTC."""
        day, rest = divmod(self.microseconds + _MICROSECONDS_AHEAD_OF_TAI[scale], DAY_S * _MICRO)
        return _ORIGIN_JD + day, (rest / _MICRO + np.asarray(times, float)) / DAY_S

    @property
    def tai_minus_utc(self) -> float:
        """Leap seconds so far; past the end of ERFA's table, its last value."""
        _, starts, behind = _leap_seconds()
        return behind[max(bisect.bisect_right(starts, self.microseconds) - 1, 0)] / _MICRO


def _day_of(field: dict[str, int], by_ordinal: bool) -> datetime:
    if not by_ordinal:
        return datetime(field["year"], field["month"], field["day"])
    if not 1 <= field["ordinal"] <= 365 + calendar.isleap(field["year"]):
        raise ValueError(f"that year has no day {field['ordinal']}")
    return datetime.fromordinal(date(field["year"], 1, 1).toordinal() + field["ordinal"] - 1)


def _count(moment: datetime) -> int:
    return (moment - _ORIGIN) // timedelta(microseconds=1)


def _label(count: int) -> str:
    return (_ORIGIN + timedelta(microseconds=count)).isoformat(timespec="microseconds")


def _ahead_of_tai(count: int, scale: str) -> int:
    """Microseconds by which a scale's clock leads TAI when it shows `count`."""
    if scale.upper() == "UTC":
        labels, _, behind = _leap_seconds()
        return -behind[max(bisect.bisect_right(labels, count) - 1, 0)]
    if scale.upper() not in _MICROSECONDS_AHEAD_OF_TAI:
        raise NavError(f"time scale {scale!r} is not one of {', '.join(TIME_SCALES)}")
    return _MICROSECONDS_AHEAD_OF_TAI[scale.upper()]


@functools.cache
def _leap_seconds() -> tuple[list[int], list[int], list[int]]:
    """For each era of UTC, in microseconds: its start as UTC shows it, its start in TAI, and TAI − UTC."""
    import erfa

    table = [row for row in erfa.leap_seconds.get() if row["year"] >= _YEARS[0]]
    labels = [_count(datetime(row["year"], row["month"], 1)) for row in table]
    behind = [round(row["tai_utc"] * _MICRO) for row in table]
    return labels, [label + lag for label, lag in zip(labels, behind, strict=True)], behind
