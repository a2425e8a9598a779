"""SP3-c and SP3-d precise orbits. Fields are read by column, since neighbours may touch."""

from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np

from ccns_nav.dynamics.frames import frame_named
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.records import Records, in_agreeing_unit

# Each system as a scale and the seconds by which it lags that scale. Older files leave "ccc" for GPS.
_TIME_SYSTEMS = {"UTC": ("UTC", 0), "TAI": ("TAI", 0), "TT": ("TT", 0), "BDT": ("GPS", 14)}
_TIME_SYSTEMS |= dict.fromkeys(["GPS", "GAL", "QZS", "IRN", "CCC"], ("GPS", 0))
_TIME_SYSTEMS["GLO"] = ("UTC", 0)  # As in RINEX, and so without Moscow's three hours.
_INERTIAL_PREFIXES = {"GCR": "GCRF", "ICR": "GCRF", "EME": "EME2000", "INERT": "EME2000"}
_FIXED_PREFIXES = ("IG", "ITR", "IER", "WGS", "SLR", "GTRF", "PZ", "CGC", "DPOD", "UNDEF")
_VELOCITY_UNITS = (0.1, 1.0, 1000.0)  # dm/s is the standard, but files in m/s and km/s exist
_MISSING_KM = 999_999
_MANOEUVRE_COLUMN = 78


def parse_sp3(text: str) -> list[Records]:
    """The records of each satellite, in the order of first appearance."""
    lines = [line.strip().upper() for line in text.split("\n")]
    header = next(line for line in lines if line)
    frame = _frame(header[46:51].strip())
    system = next((line[9:12].strip() for line in lines if line.startswith("%C")), "GPS")
    if system not in _TIME_SYSTEMS:
        known = ", ".join(name for name in _TIME_SYSTEMS if name != "CCC")
        raise NavError(f"time system: {system!r} is not one of {known}")

    readings: list[list[Epoch]] = []
    satellites: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    manoeuvres: dict[str, list[int]] = defaultdict(list)
    for number, line in enumerate(lines, 1):
        try:
            if line.startswith("*"):
                readings.append(_readings(line, *_TIME_SYSTEMS[system]))
            elif readings and line.startswith(("P", "V")):
                name = line[1:4].strip()
                state = satellites[name].setdefault(len(readings) - 1, np.full(6, np.nan))
                state.reshape(2, 3)["PV".index(line[0])] = _vector(line)
                if line[_MANOEUVRE_COLUMN:].startswith("M"):
                    manoeuvres[name].append(len(readings) - 1)
            elif readings and line and not line.startswith(("EP", "EV", "EOF", "/*")):
                raise ValueError("not an SP3 record")
        except (ValueError, OverflowError) as error:
            raise NavError(f"line {number}: {error}: {line[:60]!r}") from None
    epochs = _in_sequence(readings)
    if "EOF" not in lines and header[32:39].strip() != str(len(epochs)):
        raise NavError(f"cut short: it has {len(epochs)} of {header[32:39].strip()} epochs and no EOF line")

    found = []
    for name, by_epoch in satellites.items():
        times = np.array([epochs[k] - epochs[0] for k in by_epoch])
        states = np.array([*by_epoch.values()])
        present = states[:, :3].any(axis=1) & (np.abs(states[:, :3]) < _MISSING_KM).all(axis=1)
        if present.any():
            times, positions = times[present], states[present, :3] * 1e3
            velocities = in_agreeing_unit(times, positions, states[present, 3:], _VELOCITY_UNITS)
            states = np.hstack([positions, velocities])
            flagged = [epochs[k] - epochs[0] for k in manoeuvres[name]]
            found.append(Records(name, frame, epochs[0], times, states, manoeuvres_s=flagged))
    return found


def _frame(label: str) -> str:
    """The format is Earth-fixed unless it says otherwise, and agencies name their own realisations."""
    for prefix, frame in _INERTIAL_PREFIXES.items():
        if label.startswith(prefix):
            if prefix == "INERT":
                notify_once("The SP3 coordinate system INERT is taken as EME2000.")
            return frame
    try:
        return frame_named(label)
    except NavError:
        if not label.startswith(_FIXED_PREFIXES):
            notify_once(f"The SP3 coordinate system {label!r} is unknown, and is taken as ITRF.")
        return "ITRF"


def _readings(line: str, scale: str, lag_s: float) -> list[Epoch]:
    """What an epoch line may mean. Writers that round up to minute 60 or hour 24 may have carried already.

    Some write a month's last day as day 0 of the next, or its first as day 32 of the one before.
    """
    fields = line[1:].split()
    if len(fields) != 6:
        raise ValueError("expected year, month, day, hour, minute and second")
    year, month, day, hour, minute = map(int, fields[:5])
    second = float(fields[5])
    if not (0 <= day <= 32 and 0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= second < 61):
        raise ValueError("not a day and a time")
    clocks = sorted({timedelta(hours=h, minutes=m) for h in (hour, hour % 24) for m in (minute, minute % 60)})
    midnight = datetime(year, month, 1) + timedelta(days=day - 1)
    return [Epoch.parse((midnight + clock).isoformat(), scale) + (second + lag_s) for clock in clocks]


def _in_sequence(readings: list[list[Epoch]]) -> list[Epoch]:
    """Of each line's readings, the first after the line before. The first line looks to the second."""
    epochs: list[Epoch] = []
    for choices in readings:
        if epochs:
            epochs.append(next((epoch for epoch in choices if epoch > epochs[-1]), choices[-1]))
        else:
            following = readings[:2][-1][-1]
            epochs.append(max((epoch for epoch in choices if epoch < following), default=choices[0]))
    return epochs


def _vector(line: str) -> list[float]:
    if len(line) < 46:
        raise ValueError("the record stops before column 46")
    values = [float(line[start : start + 14]) for start in (4, 18, 32)]
    if not all(abs(value) < 1e9 for value in values):
        raise ValueError("not a coordinate")
    return values
