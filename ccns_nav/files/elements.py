"""Element sets for SGP4: two-line elements, and CCSDS Orbit Mean-Elements Messages in their four forms.

ccsds-ndm-py is not used: catalogues leave out keywords that it requires, and it has no JSON or CSV.
Nor is brahe's SGP4: it has the constants of WGS 84, and so is 30 m off elements that were fitted with WGS 72.
"""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sgp4.alpha5 import from_alpha5
from sgp4.api import SGP4_ERRORS, WGS72, Satrec
from sgp4.io import compute_checksum

from ccns_core.errors import error_context
from ccns_core.tables import read_table
from ccns_nav.constants import DAY_S
from ccns_nav.dynamics.engine import utc_mjd
from ccns_nav.dynamics.frames import frame_named, to_gcrf
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.files.ccsds import is_xml, parse_time, parse_xml, xml_elements, xml_values

TLE_LINE = re.compile(r"^[ \t]*1 [ \dA-Z]{4}\d[A-Z ] .{8} [ \d]{5}\.", re.MULTILINE | re.IGNORECASE)
OMM_KEYWORD = re.compile(r"MEAN[_ ]MOTION|MEAN_ELEMENT_THEORY", re.IGNORECASE)

_RANGES = {
    "MEAN_MOTION": (0.05, 18.0),  # revolutions a day, from near the Moon's distance to the ground
    "ECCENTRICITY": (0.0, 0.999),
    "INCLINATION": (0.0, 180.0),
    "RA_OF_ASC_NODE": (-360.0, 360.0),
    "ARG_OF_PERICENTER": (-360.0, 360.0),
    "MEAN_ANOMALY": (-360.0, 360.0),
    "BSTAR": (-100.0, 100.0),
}
_SGP4_NAMES = ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE")
_FIXED = {
    "CENTER_NAME": ("EARTH",),
    "MEAN_ELEMENT_THEORY": _SGP4_NAMES,
    "EPHEMERIS_TYPE": ("0", "2", "3", *_SGP4_NAMES),  # 4 is SGP4-XP, whose elements mean something else
}
_REQUIRED = ("EPOCH", *_RANGES)
_OPTIONAL = ("OBJECT_NAME", "OBJECT_ID", "NORAD_CAT_ID", "REF_FRAME", "TIME_SYSTEM", *_FIXED)
_TLE_COLUMNS = 68  # without the checksum
_FIRST_TLE_YEAR = 57
_SGP4_ORIGIN_MJD = 33281  # 1949-12-31
_MINUTES_A_DAY = 1440


@dataclass(frozen=True)
class ElementSet:
    """One satellite's mean elements at one epoch."""

    name: str
    number: str
    """In the satellite catalogue; empty if the file gives none."""
    epoch: Epoch
    values: dict[str, float]
    """By OMM keyword, in degrees and revolutions a day."""

    def states(self, epoch: Epoch, times: np.ndarray) -> np.ndarray:
        """GCRF states (n, 6) by SGP4. Raises `NavError` where it fails, as it does after re-entry."""
        motion, eccentricity, *angles, drag = (self.values[keyword] for keyword in _RANGES)
        inclination, node, perigee, anomaly = map(math.radians, angles)
        days = utc_mjd(self.epoch) - _SGP4_ORIGIN_MJD
        per_minute = motion * math.tau / _MINUTES_A_DAY
        model = Satrec()
        model.sgp4init(
            WGS72, "i", 0, days, drag, 0.0, 0.0, eccentricity, perigee, inclination, anomaly, per_minute, node
        )
        fractions = model.jdsatepochF + (times + (epoch - self.epoch)) / DAY_S
        errors, positions, velocities = model.sgp4_array(np.full(len(times), model.jdsatepoch), fractions)
        if errors.any():
            when, cause = epoch + times[errors > 0][0], SGP4_ERRORS[errors[errors > 0][0]]
            raise NavError(f"{self.name}: SGP4 fails at {when.iso()} UTC: {cause}")
        return to_gcrf("TEME", epoch, times, np.hstack([positions, velocities]) * 1e3)


def parse_tle(text: str) -> list[ElementSet]:
    """Element sets of two lines, each with or without a line for its name before it."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    sets, name = [], ""
    remaining = iter(lines)
    for number, line in remaining:
        if line.startswith(("1 ", "2 ")) and len(line) > _TLE_COLUMNS / 2:
            _, second = next(remaining, (0, ""))
            with error_context(f"the element set at line {number}", NavError):
                sets.append(_element_set(_tle_keywords(line, second) | {"OBJECT_NAME": name}))
            name = ""
        elif not line.startswith("#"):
            name = line.removeprefix("0 ")
    return sets


def parse_omm(text: str, path: Path) -> list[ElementSet]:
    """The element sets of one message or many, as KVN, XML, JSON or CSV."""
    if is_xml(text):
        omms = xml_elements(parse_xml(text), "OMM")
        messages = [xml_values(segment) for omm in omms for segment in xml_elements(omm, "SEGMENT")]
    elif text.lstrip().startswith(("[", "{")):
        messages = _json_messages(text)
    elif re.search(r"^[ \t]*EPOCH[ \t]*=", text, re.MULTILINE | re.IGNORECASE):
        messages = _kvn_messages(text)
    else:
        table = read_table(path, dict.fromkeys(_REQUIRED, str), dict.fromkeys(_OPTIONAL, str))
        messages = [{key: str(table[key][row]) for key in table.columns} for row in range(len(table))]
    sets = []
    for number, message in enumerate(messages, 1):
        with error_context(f"element set {number}", NavError):
            sets.append(_element_set({_keyword(key): value for key, value in message.items()}))
    return sets


def _tle_keywords(first: str, second: str) -> dict[str, str]:
    for number, line in enumerate((first, second), 1):
        if not line.startswith(f"{number} ") or len(line) < _TLE_COLUMNS or not line.isascii():
            raise NavError(f"expected its line {number}, of 69 columns, and found {line[:70]!r}")
        stated, checksum = line[_TLE_COLUMNS : _TLE_COLUMNS + 1].strip(), compute_checksum(line)
        if stated not in ("", str(checksum)):
            raise NavError(f"its line {number} ends in the checksum {stated}, but adds up to {checksum}")
    if first[2:7] != second[2:7]:
        raise NavError(f"its lines are of two satellites, {first[2:7]} and {second[2:7]}")
    if not (date := re.fullmatch(r"([ \d]\d) *(\d+)(\.\d+)", first[18:32], re.ASCII)):
        raise NavError(f"columns 19-32: {first[18:32]!r} is not a year and a day")
    year = int(date[1]) + (1900 if int(date[1]) >= _FIRST_TLE_YEAR else 2000)
    epoch = Epoch.parse(f"{year}-{int(date[2]):03}") + float(date[3]) * DAY_S
    return {
        "NORAD_CAT_ID": first[2:7],
        "EPOCH": epoch.iso(),
        "BSTAR": f"{first[53]}.{first[54:59].replace(' ', '0')}e{first[59:61].strip() or 0}",
        "EPHEMERIS_TYPE": first[62],
        "INCLINATION": second[8:16],
        "RA_OF_ASC_NODE": second[17:25],
        "ECCENTRICITY": f".{second[26:33].replace(' ', '0')}",
        "ARG_OF_PERICENTER": second[34:42],
        "MEAN_ANOMALY": second[43:51],
        "MEAN_MOTION": second[52:63],
    }


def _json_messages(text: str) -> list[dict[str, str]]:
    try:
        content: Any = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise NavError(f"not valid JSON: {error}") from None
    messages = content if isinstance(content, list) else [content]
    if not all(isinstance(message, dict) for message in messages):
        raise NavError("an OMM in JSON is an object of keywords, or a list of them")
    return [
        {k: str(v) for k, v in message.items() if isinstance(v, str | int | float)} for message in messages
    ]


def _kvn_messages(text: str) -> list[dict[str, str]]:
    """A keyword that comes again starts the next message."""
    messages: list[dict[str, str]] = [{}]
    for line in text.split("\n"):
        key, equals, value = line.partition("=")
        key = _keyword(key)
        if equals and not key.startswith(("COMMENT", "#")):
            if key in messages[-1]:
                messages.append({})
            messages[-1][key] = value.partition("[")[0] if key in _RANGES else value
    return messages


def catalogue_number(text: str) -> str:
    """Without leading zeros, and in digits if it is in the Alpha-5 form, where A0001 is 100001."""
    is_alpha5 = re.fullmatch(r"[A-HJ-NP-Z][0-9]{4}", text.upper())
    return str(from_alpha5(text.upper())) if is_alpha5 else text.lstrip("0")


def _keyword(text: str) -> str:
    return "_".join(text.upper().split())


def _element_set(keywords: dict[str, str]) -> ElementSet:
    """Catalogues leave out the centre, frame, time system and theory, which are always the same."""
    given = {key: value.strip() for key, value in keywords.items() if value.strip()}
    for key in given.keys() & {"EPHEMERIS_TYPE", "NORAD_CAT_ID"}:  # as a data frame writes whole numbers
        given[key] = given[key].removesuffix(".0")
    for key, allowed in _FIXED.items():
        if given.get(key, allowed[0]).upper() not in allowed:
            raise NavError(f"{key}: {given[key][:40]} is not supported; SGP4 elements have {allowed[0]}")
    with error_context("REF_FRAME", NavError):
        if frame_named(given.get("REF_FRAME", "TEME")) != "TEME":
            raise NavError(f"SGP4 elements are in TEME, not {given['REF_FRAME']}")
    if missing := [key for key in _REQUIRED if key not in given]:
        raise NavError(f"{missing[0]}: missing")
    with error_context("EPOCH", NavError):
        epoch = parse_time(given["EPOCH"], given.get("TIME_SYSTEM", "UTC"))
    number = catalogue_number(given.get("NORAD_CAT_ID", ""))
    name = given.get("OBJECT_NAME") or number or given.get("OBJECT_ID", "")
    return ElementSet(name, number, epoch, {key: _number(key, given[key]) for key in _RANGES})


def _number(keyword: str, text: str) -> float:
    """No element reaches 1000, so a comma can only be a decimal mark."""
    low, high = _RANGES[keyword]
    try:
        value = float(text.replace(",", ".").replace("−", "-").replace("_", "?"))
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise NavError(f"{keyword}: {text[:40]!r} is not a number from {low:g} to {high:g}")
    return value
