"""Plain tables of orbital states. The columns are in docs/reference/orbit-files.md."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.errors import error_context
from ccns_core.tables import TextTable, read_table
from ccns_nav.dynamics.frames import frame_named
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.records import LONGEST_S, Records, in_agreeing_unit, parse_dates

_POSITION = ["x", "y", "z"]
_VELOCITY = ["vx", "vy", "vz"]
_DATES = {"time_utc": "UTC", "time_tai": "TAI", "time_tt": "TT", "time_gps": "GPS"}
_TEXTS = [*_DATES, "time", "name", "frame"]
_ALIASES = {
    "time_s": ["t_s", "seconds"],
    "time": ["epoch", "date", "datetime", "timestamp", "t"],
    "name": ["satellite", "object_name", "sat", "beacon_id", "id"],
    "frame": ["ref_frame"],
    **{name: [f"epoch_{scale}", f"date_{scale}", scale] for name, scale in _DATES.items()},
    **{x: [f"{x}_m", f"{x}_km", f"r{x}", f"r{x}_m", f"r{x}_km", f"pos_{x}"] for x in "xyz"},
    **{
        f"v{x}": [f"v{x}_m_s", f"v{x}_km_s", f"v{x}_mps", f"v{x}_kmps", f"v_{x}", f"vel_{x}", f"{x}_dot"]
        for x in "xyz"
    },
}
_UNITS = {"time_s": "s", **dict.fromkeys(_POSITION, "m"), **dict.fromkeys(_VELOCITY, "m/s")}
_VELOCITY_UNITS = (1.0, 1e3)
_FRAME_COMMENT = re.compile(r'^[ \t"]*#[ \t]*(?:ref_)?frame[ \t]*[:=][ \t]*([\w-]+)', re.I | re.MULTILINE)
_TIME_HEADING = re.compile(r"\b(?:time|epoch|date|datetime|timestamp|t) ?[(\[](\w+)[)\]]", re.IGNORECASE)
_LEAST_RADIUS_M = 6e6  # and no orbit about the Earth is so many kilometres out
_LARGEST_NUMBER = 1e12


def read_states(path: Path, head: str, epoch: Epoch | None, frame: str) -> list[Records]:
    """Each satellite's records, from a table whose text begins with `head`.

    `epoch`, the date of `time_s` = 0, and `frame` serve if the table does not state them.
    """
    optional = dict.fromkeys(["time_s", *_VELOCITY], float) | dict.fromkeys(_TEXTS, str)
    table = read_table(path, dict.fromkeys(_POSITION, float), optional, aliases=_ALIASES, units=_UNITS)
    positions, velocities = _vectors(table, _POSITION), _vectors(table, _VELOCITY)
    given = np.asarray(~np.isnan(positions).all(axis=1))  # A table of fixes leaves outages empty.
    if not given.any():
        raise NavError("it holds no positions")
    table.require(~given | np.isfinite(positions).all(axis=1), "a part of the position is missing")
    start, times = _times(table, head, epoch, path)
    table.require(np.abs(times) < LONGEST_S, "the time is missing or out of range")
    frame = _frame(table, head, frame, path)
    if np.median(np.linalg.norm(positions[given], axis=1)) < _LEAST_RADIUS_M:
        positions *= 1e3

    names = table["name"].tolist() if "name" in table else [""] * len(table)
    if len(set(names)) == len(names):  # It numbers the rows.
        names = [""] * len(table)
    rows_of = defaultdict(list)
    for row in np.argsort(times, kind="stable"):
        if given[row]:
            rows_of[names[row]].append(row)
    parts = []
    for name in filter(rows_of.__contains__, dict.fromkeys(names)):
        rows = rows_of[name]
        moving = in_agreeing_unit(times[rows], positions[rows], velocities[rows], _VELOCITY_UNITS)
        if "vx" in table and np.isnan(moving).all():
            notify_once(
                f"{path}: its velocities are incomplete or do not fit its positions, and are not used."
            )
        parts.append(Records(name, frame, start, times[rows], np.hstack([positions[rows], moving])))
    return parts


def _vectors(table: TextTable, names: list[str]) -> Floats:
    """Three columns, or NaN if the table has none of them."""
    vectors = table.vectors(names)
    too_large = np.any(np.abs(vectors) > _LARGEST_NUMBER, axis=1)
    table.require(np.asarray(~too_large), f"{', '.join(names)}: too large")
    return vectors


def _times(table: TextTable, head: str, epoch: Epoch | None, path: Path) -> tuple[Epoch, Floats]:
    stated = table.meta.get("epoch_utc")
    column = next((name for name in (*_DATES, "time") if name in table), None)
    if "time_s" in table and stated is not None:
        with error_context("epoch_utc", NavError):
            return Epoch.parse(str(stated)), table["time_s"]
    if column is not None:
        scale = _DATES.get(column)
        if not scale and (found := _TIME_HEADING.search(head)):  # such as `Time (UTCG)`
            scale = found[1].upper().removesuffix("G") if len(found[1]) == 4 else found[1]
        if not scale:
            notify_once(f"{path}: it names no time scale, so UTC is assumed.")
        return parse_dates(table[column], table.lines, scale or "UTC")
    if "time_s" not in table or epoch is None:
        raise NavError(f"needs a column of dates: {', '.join(_DATES)}")
    notify_once(f"{path}: it gives no date, so time_s counts from {epoch.iso()} UTC.")
    return epoch, table["time_s"]


def _frame(table: TextTable, head: str, given: str, path: Path) -> str:
    labels = [*table.columns.get("frame", ()), *_FRAME_COMMENT.findall(head), table.meta.get("frame")]
    with error_context("frame", NavError):
        frames = set(map(frame_named, {str(label) for label in labels if label}))
        if len(frames) > 1:
            raise NavError(f"one table cannot be in {' and '.join(sorted(frames))}")
        if not frames and not given:
            raise NavError(
                "the table names none, and inertial frames lie tens of kilometres apart; put a line such as "
                "`# frame: GCRF` at its top, or else EME2000, TEME, TOD or ITRF"
            )
        if not frames:
            frames = {frame_named(given)}
            notify_once(f"{path}: it names no frame, and is read in the scenario's {given}.")
    return frames.pop()
