"""Right ascensions and declinations from CCSDS Tracking Data Messages, as KVN or XML."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from ccns_core.inputs import error_context
from ccns_core.text import read_text
from ccns_nav.dynamics.frames import frame_named, gcrf_from, needs_frame_epoch
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.ccsds import message_kind, parse_message, parse_time
from ccns_nav.files.messages import AS_SEEN
from ccns_nav.geometry import apply

_ANGLES = ("ANGLE_1", "ANGLE_2")
_STATEMENT = re.compile(r"comment[ >]+(\w+) ?= ?(\d{1,20}(?:\.\d*)?(?:e[+-]?\d\d?)?)(?![\w.,])", re.ASCII)


@dataclass(frozen=True, eq=False)
class TrackingAngles:
    """The directions from one observer to its targets, a row for each pair of angles.

    Attributes
    ----------
    observer : str
        The participant that received the light.
    epoch : Epoch
        The earliest time of reception.
    time_s : ndarray, (n,)
        Each time of reception, in seconds after the epoch.
    target : ndarray of str, (n,)
        The participant that sent the light.
    direction : ndarray, (n, 3)
        Unit vectors in GCRF axes, towards where the target was when the light left it.
    has_aberration : bool
        Whether the directions also hold the aberration of the observer's geocentric velocity. They do
        only in a file that `format_tdm` wrote without velocities.
    stated : dict of str to float
        The comments of the form ``sigma_arcsec = 1.5``. A TDM has no keywords for its accuracy.
    """

    observer: str
    epoch: Epoch
    time_s: np.ndarray
    target: np.ndarray
    direction: np.ndarray
    has_aberration: bool
    stated: dict[str, float]


def read_tdm(path: str | Path) -> TrackingAngles:
    """Read the right ascensions and declinations of a Tracking Data Message. Other data are passed over.

    Parameters
    ----------
    path : str or Path
        A CCSDS TDM, as KVN or XML.

    Returns
    -------
    TrackingAngles
        In the file's order, with any stated corrections of the angles applied.

    Raises
    ------
    NavError
        Naming the file and the cause, as when it has several observers or no such angles.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from ccns_nav import Epoch, format_tdm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "angles.tdm")
    ...     _ = path.write_text(format_tdm(Epoch.parse("2022-02-21"), [1.5], [7], [[0, 3, 4]], name="SAT"))
    ...     angles = read_tdm(path)
    >>> angles.target.tolist(), angles.direction.round(6).tolist()
    (['BEACON-7'], [[0.0, 0.6, 0.8]])
    """
    text = read_text(path, error_type=NavError)
    with error_context(path, NavError):
        if message_kind(text) != "TDM":
            raise NavError("not a CCSDS tracking data message (CCSDS_TDM_VERS or <tdm>)")
        observers, targets, directions = set(), [], []
        epochs: list[Epoch] = []
        for number, segment in enumerate(parse_message(text, "TDM").segments, 1):
            with error_context(f"segment {number}", NavError):
                if not (pairs := _pairs(segment)):
                    continue
                observer, target = _participants(segment.metadata)
                directions.append(_directions(segment.metadata, pairs))
            observers.add(observer)
            targets += [target] * len(pairs)
            epochs += pairs
        if not epochs:
            raise NavError("it holds no right ascensions and declinations (ANGLE_TYPE = RADEC)")
        if len(observers) > 1:
            raise NavError(f"it has {len(observers)} observers, and one is needed")
    first = min(epochs)
    times = np.array([epoch - first for epoch in epochs])
    words = " ".join(text.lower().split())
    has_aberration = AS_SEEN.lower() in words
    stated = {name: float(value) for name, value in _STATEMENT.findall(words)}
    return TrackingAngles(
        observers.pop(), first, times, np.array(targets), np.vstack(directions), has_aberration, stated
    )


def _pairs(segment: Any) -> dict[Epoch, list[float]]:
    """The two angles at each time, in degrees."""
    if _word(segment.metadata.angle_type) != "RADEC":
        return {}
    angles: dict[Epoch, dict[str, float]] = {}
    for row in segment.data.observations:
        if row.keyword in _ANGLES:
            pair = angles.setdefault(parse_time(row.epoch, segment.metadata.time_system), {})
            if not abs(row.value) <= (360 if row.keyword == "ANGLE_1" else 90):
                raise NavError(f"{row.keyword} at {row.epoch}: {row.value} degrees is out of range")
            if pair.setdefault(row.keyword, row.value) != row.value:
                raise NavError(f"{row.keyword} at {row.epoch}: given twice")
    whole = {epoch: [pair[key] for key in _ANGLES] for epoch, pair in angles.items() if len(pair) == 2}
    if len(whole) < len(angles):
        notify_once("A TDM has times with only one of ANGLE_1 and ANGLE_2; they are left out.")
    return whole


def _participants(metadata: Any) -> tuple[str, str]:
    """The receiver is the last on the signal's path, and the target the one before it."""
    path = (metadata.path or "2,1").replace(" ", "").split(",")
    names = [getattr(metadata, f"participant_{number}", None) for number in path[-2:]]
    if len(names) < 2 or not all(names):
        raise NavError(f"PATH: {','.join(path)} does not end with two of the participants")
    if _word(metadata.timetag_ref) == "TRANSMIT":
        raise NavError("TIMETAG_REF: angles must be tagged with the time of reception")
    return str(names[1]).strip(), str(names[0]).strip()


def _directions(metadata: Any, pairs: dict[Epoch, list[float]]) -> np.ndarray:
    degrees = np.array(list(pairs.values()))
    if _word(metadata.corrections_applied) != "YES":
        if metadata.correction_aberration_yearly or metadata.correction_aberration_diurnal:
            raise NavError("CORRECTION_ABERRATION: one number cannot correct two angles; apply it first")
        degrees += [metadata.correction_angle_1 or 0.0, metadata.correction_angle_2 or 0.0]
        if not np.all(np.abs(degrees) <= 720):
            raise NavError("CORRECTION_ANGLE: not an angle in degrees")
    with error_context("REFERENCE_FRAME", NavError):
        if not (label := _word(metadata.reference_frame)) or needs_frame_epoch(label):
            raise NavError("missing, or needs a date that a TDM cannot give")
        frame = frame_named(label)
    first = next(iter(pairs))
    rotations = gcrf_from(frame, first, np.array([epoch - first for epoch in pairs]))
    return apply(rotations, erfa.s2c(*np.radians(degrees).T))


def _word(value: Any) -> str:
    return str(value or "").strip().upper()
