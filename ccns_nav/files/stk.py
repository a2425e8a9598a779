"""STK ephemeris files (.e) of Cartesian positions, with or without velocities."""

import re

import erfa
import numpy as np

from ccns_core.errors import error_context
from ccns_nav.constants import DAY_S
from ccns_nav.dynamics.frames import frame_named, needs_frame_epoch
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.records import LARGEST_NUMBER, LONGEST_S, Records, parse_dates

STK_STAMP = re.compile(r"^[ \t]*stk\.v\.\d", re.MULTILINE | re.IGNORECASE)

_LAYOUT = re.compile(r"ephemeris(eci|ecf)?timepos(vel)?(acc)?")
_METRES = {"meters": 1.0, "kilometers": 1e3, "feet": 0.3048, "kilofeet": 304.8, "nauticalmiles": 1852.0}
_METRES |= {"m": 1.0, "km": 1e3, "ft": 0.3048}
_SECONDS = {"epsec": 1.0, "epmin": 60.0, "ephr": 3600.0, "epday": DAY_S}
_DATE_SCALES = {"utcg": "UTC", "iso-ymd": "UTC", "iso-yd": "UTC", "taig": "TAI", "tdtg": "TT", "gpsg": "GPS"}


def parse_stk(text: str) -> list[Records]:
    """The one satellite's records. A time that comes twice, as at a burn, starts a new segment."""
    uncommented = (" ".join(line.partition("#")[0].split()) for line in text.split("\n"))
    lines = [(number, line) for number, line in enumerate(uncommented, 1) if line]
    start = next((k for k, (_, line) in enumerate(lines) if line.lower().startswith("ephemeris")), None)
    if start is None:
        raise NavError("this STK file holds no ephemeris, such as EphemerisTimePosVel")
    keywords = {key.lower(): value for key, _, value in (line.partition(" ") for _, line in lines[:start])}
    heading = lines[start][1].partition(" ")[0]
    if not (layout := _LAYOUT.fullmatch(heading.lower())):
        raise NavError(f"{heading[:40]} is not supported; export EphemerisTimePosVel")
    body = lines[start + 1 :]
    end = next((k for k, (_, line) in enumerate(body) if line[0].isalpha()), None)
    if end is None or not body[end][1].lower().startswith(("end", "begin", "covariance", "stateerror")):
        place = "its end" if end is None else f"line {body[end][0]}"
        raise NavError(f"expected END Ephemeris at {place}; the file may be cut short")
    if not end:
        return []
    if (stated := keywords.get("numberofephemerispoints", str(end))) != str(end):
        notify_once(
            f"An STK file's NumberOfEphemerisPoints is {stated[:20]}, but it holds {end}; all are used."
        )

    if keywords.get("centralbody", "earth").lower() != "earth":
        raise NavError(f"CentralBody: the orbit is about {keywords['centralbody']}; only Earth is supported")
    if keywords.get("timescale", "tai").lower() != "tai":
        raise NavError(f"TimeScale: {keywords['timescale'][:40]} is not supported; only TAI is")
    width = 3 * (1 + bool(layout[2]) + bool(layout[3]))
    rows = [(number, _cells(number, line, width)) for number, line in body[:end]]
    epoch, times = _times(keywords, [(number, cells[0]) for number, cells in rows])
    states = np.full((len(rows), 6), np.nan)
    states[:, :width] = [[_number(number, cell) for cell in cells[1:]][:6] for number, cells in rows]
    unit = keywords.get("distanceunit", "meters").lower()
    if unit not in _METRES:
        raise NavError(f"DistanceUnit: {unit[:40]} is not one of {', '.join(_METRES)}")
    label = keywords.get("coordinatesystem", "J2000" if layout[1] == "eci" else "Fixed")
    with error_context("CoordinateSystem", NavError):
        frame = "GCRF" if label.lower() == "inertial" else frame_named(label, has_epoch=True)
    if frame in ("MOD", "TOD", "TEME"):
        frozen = needs_frame_epoch(label)
        date = _date(keywords, "CoordinateSystemEpoch").julian_date(0) if frozen else epoch.julian_date(times)
        frame, states = "EME2000", (states.reshape(-1, 2, 3) @ _fk5_from_j2000(frame, date)).reshape(-1, 6)
    return [Records("", frame, epoch, times, states * _METRES[unit])]


def _fk5_from_j2000(frame: str, date: tuple[float, np.ndarray]) -> np.ndarray:
    """STK's axes of date follow the precession of IAU 1976 and nutation of IAU 1980, metres from today's."""
    if frame == "MOD":
        return erfa.pmat76(*date)
    return erfa.rz(erfa.eqeq94(*date) if frame == "TEME" else 0.0, erfa.pnm80(*date))


def _cells(number: int, line: str, width: int) -> list[str]:
    """The time, which may hold spaces, and then the `width` numbers of the state."""
    cells = line.rsplit(" ", width)
    if len(cells) <= width:
        raise NavError(f"line {number}: expected a time and {width} numbers, and found {line[:60]!r}")
    return cells


def _times(keywords: dict[str, str], cells: list[tuple[int, str]]) -> tuple[Epoch, np.ndarray]:
    form = keywords.get("timeformat", "epsec").lower()
    if form in _SECONDS:
        times = np.array([_number(number, cell, LONGEST_S / _SECONDS[form]) for number, cell in cells])
        return _date(keywords, "ScenarioEpoch"), np.round(times * _SECONDS[form], 9)
    if form not in _DATE_SCALES:
        raise NavError(f"TimeFormat: {form[:40]} is not one of {', '.join([*_SECONDS, *_DATE_SCALES])}")
    lines, texts = zip(*cells, strict=True)
    return parse_dates(texts, lines, _DATE_SCALES[form])


def _date(keywords: dict[str, str], keyword: str) -> Epoch:
    with error_context(keyword, NavError):
        if keyword.lower() not in keywords:
            raise NavError("missing")
        return Epoch.parse(keywords[keyword.lower()].upper().removesuffix("UTCG"))


def _number(line: int, text: str, largest: float = LARGEST_NUMBER) -> float:
    try:
        if abs(value := float(text.replace("_", "?"))) < largest:
            return value
    except ValueError:
        pass
    raise NavError(f"line {line}: expected a time and a state as numbers, and found {text[:60]!r}")
