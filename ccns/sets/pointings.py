"""Pointings that a user gives: one, a list, or the rows of a table. They are kept as plain columns."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats, Ints
from ccns_core.errors import InputError, error_context
from ccns_core.tables import TextTable, read_table
from ccns_nav import Epoch

ANGLES = ("ra_deg", "dec_deg", "roll_deg")
QUATERNION = ("qx", "qy", "qz", "qw")
RATES = ("rate_x_deg_per_s", "rate_y_deg_per_s", "rate_z_deg_per_s")
ANGLE_ALIASES = {"ra_deg": ["ra"], "dec_deg": ["dec"], "roll_deg": ["roll"]}
UNIT_TOLERANCE = 0.01

Pointings = dict[str, Floats]
"""The columns `ANGLES` or `QUATERNION`, and perhaps `RATES` and `time_s`."""

_FASTEST_DEG_PER_S = 30.0
_LARGEST_STEP_DEG = 30.0  # between rows whose difference gives the rate
_LATEST_S = 3e9
_NUMBERS = re.compile(r"[-+.\deE\s]+(,[-+.\deE\s]*)+")
_RATE_NAMES = ("rate_{}", "w{}", "w_{}", "omega_{}")
_RATE_UNITS = ("_deg_per_s", "_deg_s"), ("_rad_per_s", "_rad_s"), ("",)


def read_pointings(given: str | Path | Sequence[Any], epoch: Epoch) -> Pointings:
    """From "RA,DEC,ROLL", from (ra, dec, roll) or a list of those, all in degrees, or from a table's file."""
    if isinstance(given, str | Path) and Path(given).is_file():
        return _read_file(Path(given), epoch)
    if isinstance(given, Path) or (isinstance(given, str) and not _NUMBERS.fullmatch(given)):
        raise InputError(f"pointing: {str(given)!r} is not sequence, random, RA,DEC,ROLL or a file")
    with error_context("pointing"):
        try:
            rows = np.atleast_2d(np.array(given.split(",") if isinstance(given, str) else given, float))
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.shape[1:] != (3,):
            raise InputError(f"{given!r:.80} is not RA, Dec and roll, in degrees")
        return checked_pointings(dict(zip(ANGLES, rows.T, strict=True)))


def checked_pointings(columns: Mapping[str, Any], lines: Ints | None = None) -> Pointings:
    """The columns as arrays, refused unless every row is a pointing."""
    names = set(columns) - {"time_s"}
    if names - set(RATES) not in (set(ANGLES), set(QUATERNION)) or len(names & set(RATES)) not in (0, 3):
        raise InputError(f"needs {', '.join(ANGLES)} or {', '.join(QUATERNION)}, and all three rates or none")
    table = np.array(list(columns.values()), float)
    if table.ndim != 2 or not table.size:
        raise InputError("holds no pointings")
    pointings = dict(zip(columns, table, strict=True))

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            raise InputError(("" if lines is None else f"line {lines[wrong.argmax()]}: ") + cause)

    limits = {"dec_deg": 90.0, "time_s": _LATEST_S} | dict.fromkeys(RATES, _FASTEST_DEG_PER_S)
    for name, values in pointings.items():
        limit = limits.get(name, 720.0)
        refuse(~(np.abs(values) <= limit), f"{name}: needs a number from -{limit:g} to {limit:g}")
    if "qw" in pointings:
        lengths = np.linalg.norm([pointings[name] for name in QUATERNION], axis=0)
        refuse(np.abs(lengths - 1) > UNIT_TOLERANCE, "qx, qy, qz, qw: not a unit quaternion")
    return pointings


def _read_file(path: Path, epoch: Epoch) -> Pointings:
    with path.open("rb") as file:
        if re.search(rb"CCSDS_AEM_VERS", file.read(4096), re.IGNORECASE):
            raise InputError(f"{path}: an AEM is flown as a time sequence: give it to --attitude")
    aliases = ANGLE_ALIASES | {
        f"rate_{axis}{ends[0]}": [start.format(axis) + end for start in _RATE_NAMES for end in ends]
        for ends in _RATE_UNITS
        for axis in "xyz"
    }
    types: dict[str, type] = dict.fromkeys((*aliases, *QUATERNION, "time_s"), float)
    units = dict.fromkeys(ANGLES, "deg") | dict.fromkeys(RATES, "deg/s") | {"time_s": "s"}
    table = read_table(path, {}, types | {"time_utc": str}, aliases=aliases, units=units)
    with error_context(path):
        wanted = (*(ANGLES if "ra_deg" in table else QUATERNION), *RATES, "time_s")
        columns = {name: table[name] for name in wanted if name in table}
        if "ra_deg" in table:
            columns.setdefault("roll_deg", np.zeros(len(table)))
        for name in RATES:
            if (other := name.replace("deg", "rad")) in table:
                columns.setdefault(name, np.degrees(table[other]))
        if "time_utc" in table and "time_s" not in table:
            columns["time_s"] = seconds_after(epoch, table)
        pointings = checked_pointings(columns, table.lines)
        table.require(np.abs(table.get("ra_deg", 0)) <= 360, "ra_deg: needs a number from -360 to 360")
        if RATES[0] not in pointings and {"qw", "time_s"} <= set(pointings) and len(table) > 1:
            return checked_pointings(pointings | _rates_between_rows(pointings, table.lines), table.lines)
        if RATES[0] not in pointings and "rate_x" in table:
            raise InputError(f"its rates state no unit: name them {', '.join(RATES)}")
        return pointings


def seconds_after(epoch: Epoch, table: TextTable) -> Floats:
    return np.array([date - epoch for date in table.parsed("time_utc", Epoch.parse)])


def _rates_between_rows(pointings: Pointings, lines: Ints) -> Pointings:
    """The body's rates at each row of an attitude history, from the turns to its neighbours."""
    times = pointings["time_s"]
    attitudes = Rotation.from_quat(np.column_stack([pointings[name] for name in QUATERNION]))
    turns = (attitudes[:-1] * attitudes[1:].inv()).as_rotvec(degrees=True)
    if (wrong := (np.diff(times) <= 0) | (np.linalg.norm(turns, axis=1) > _LARGEST_STEP_DEG)).any():
        raise InputError(
            f"line {lines[wrong.argmax() + 1]}: gives no rate: the time must rise and the turn be under "
            f"{_LARGEST_STEP_DEG:g}°; add {', '.join(RATES)}, or delete the time column"
        )
    rates = np.gradient(np.vstack([np.zeros(3), turns.cumsum(axis=0)]), times, axis=0)
    return dict(zip(RATES, rates.T, strict=True))
