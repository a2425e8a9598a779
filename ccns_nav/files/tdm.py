"""Right ascensions and declinations from CCSDS Tracking Data Messages, as KVN or XML."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from ccns_core.errors import error_context
from ccns_core.text import read_text
from ccns_nav.dynamics.bodies import earth_velocity
from ccns_nav.dynamics.frames import frame_named, gcrf_from
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.ccsds import message_kind, parse_segments, parse_time
from ccns_nav.files.messages import CONVENTION_COMMENTS
from ccns_nav.geometry import aberrated, apply

_CONVENTIONS = ("stars", "geocentric", "apparent")
_CONVENTION_COMMENT = re.compile(r"comment[ >]+angles ?= ?(\w{1,20})")
_TO_MIDDLE = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}  # of the integration, from its time tag
_LONGEST_DELAY_S = 3600.0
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
        if the file's angles are "apparent". Otherwise they are geocentric astrometric.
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


def read_tdm(path: str | Path, angles: str | None = None) -> TrackingAngles:
    """Read the right ascensions and declinations of a Tracking Data Message. Other data are passed over.

    Parameters
    ----------
    path : str or Path
        A CCSDS TDM, as KVN or XML.
    angles : {"stars", "geocentric", "apparent"}, optional
        Which aberration the angles hold, for a file that does not say; the three differ by up to 26 arcsec.
        "stars" were measured against catalogue stars, as by a plate solution, which takes out the annual
        aberration too. "geocentric" point from the observer to where the light left the target, in GCRF.
        "apparent" are those with the aberration of the observer's geocentric velocity.

    Returns
    -------
    TrackingAngles
        In the file's order, with the stated corrections of the angles and of their times applied.

    Raises
    ------
    NavError
        Naming the file and the cause, as when it has several observers, or nothing says which angles it has.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "angles.tdm")
    ...     _ = path.write_text(format_tdm(Epoch.parse("2022-02-21"), [1.5], [7], [[0, 3, 4]], name="SAT"))
    ...     angles = read_tdm(path)
    >>> angles.target.tolist(), angles.direction.round(6).tolist()
    (['BEACON-7'], [[0.0, 0.6, 0.8]])
    """
    text = read_text(path, error_type=NavError)
    words = " ".join(text.lower().split())
    with error_context(path, NavError):
        if message_kind(text, "TDM") != "TDM":
            raise NavError("not a CCSDS tracking data message (CCSDS_TDM_VERS or <tdm>)")
        segments, convention = parse_segments(text, "TDM"), _convention(words, angles)
        observers, targets, directions = set(), [], []
        epochs: list[Epoch] = []
        for number, segment in enumerate(segments, 1):
            with error_context(f"segment {number}", NavError):
                if not (pairs := _pairs(segment)):
                    continue
                observer, target, shift_s = _reception(segment.metadata)
                directions.append(_directions(segment.metadata, pairs, convention))
            observers.add(observer)
            targets += [target] * len(pairs)
            epochs += [epoch + shift_s for epoch in pairs]
        if not epochs:
            raise NavError("it holds no right ascensions and declinations (ANGLE_TYPE = RADEC)")
        if len(observers) > 1:
            raise NavError(f"it has {len(observers)} observers, and one is needed")
    first = min(epochs)
    times, direction = np.array([epoch - first for epoch in epochs]), np.vstack(directions)
    if convention == "stars":  # A target that travels with the Earth has no annual aberration to take out.
        direction = aberrated(direction, earth_velocity(first, times))
    stated = {name: float(value) for name, value in _STATEMENT.findall(words)}
    is_apparent = convention == "apparent"
    return TrackingAngles(observers.pop(), first, times, np.array(targets), direction, is_apparent, stated)


def _convention(words: str, given: str | None) -> str:
    """What the file's comments and the user say of the angles. The standard has no keyword for it."""
    said = {name for name, comment in CONVENTION_COMMENTS.items() if comment.lower() in words}
    said.update(_CONVENTION_COMMENT.findall(words), [given.lower()] if given else [])
    if not said:
        raise NavError(
            "it does not say which aberration its angles hold; give --angles stars if they were measured "
            "against catalogue stars, as a telescope's are, or else geocentric or apparent"
        )
    if unknown := said.difference(_CONVENTIONS):
        raise NavError(f"angles: {unknown.pop()[:40]!r} is not one of {', '.join(_CONVENTIONS)}")
    if len(said) > 1:
        raise NavError(f"angles: its comments and --angles call them both {' and '.join(sorted(said))}")
    return said.pop()


def _pairs(segment: Any) -> dict[Epoch, list[float]]:
    """The two angles at each time, in degrees."""
    is_radec = _word(segment.metadata.angle_type) == "RADEC"
    angles: dict[Epoch, dict[str, float]] = {}
    for row in segment.data.observations:
        if row.keyword in ("CLOCK_BIAS", "CLOCK_DRIFT") and row.value:
            raise NavError(f"{row.keyword}: time tags are taken as true; correct them, and delete these rows")
        if is_radec and row.keyword in _ANGLES:
            pair = angles.setdefault(parse_time(row.epoch, segment.metadata.time_system), {})
            if not abs(row.value) <= (360 if row.keyword == "ANGLE_1" else 90):
                raise NavError(f"{row.keyword} at {row.epoch}: {row.value} degrees is out of range")
            if pair.setdefault(row.keyword, row.value) != row.value:
                raise NavError(f"{row.keyword} at {row.epoch}: given twice")
    whole = {epoch: [pair[key] for key in _ANGLES] for epoch, pair in angles.items() if len(pair) == 2}
    if len(whole) < len(angles):
        notify_once("A TDM has times with only one of ANGLE_1 and ANGLE_2; they are left out.")
    return whole


def _reception(metadata: Any) -> tuple[str, str, float]:
    """The last two on the signal's path, and the seconds from a time tag to when the light arrived."""
    path = (metadata.path or "2,1").replace(" ", "").split(",")
    names = [getattr(metadata, f"participant_{number}", None) for number in path[-2:]]
    if len(names) < 2 or not all(names):
        raise NavError(f"PATH: {','.join(path)} does not end with two of the participants")
    if _word(metadata.mode) == "SINGLE_DIFF":
        raise NavError("MODE: differenced angles are not supported")
    if _word(metadata.timetag_ref) == "TRANSMIT":
        raise NavError("TIMETAG_REF: angles must be tagged with the time of reception")
    interval_s, place = metadata.integration_interval, _TO_MIDDLE.get(_word(metadata.integration_ref))
    if (interval_s and place is None) or (place and interval_s is None):
        raise NavError("INTEGRATION_INTERVAL, INTEGRATION_REF: the middle of an exposure takes both")
    shift_s = (place or 0) * (interval_s or 0) - (getattr(metadata, f"receive_delay_{path[-1]}") or 0)
    if not abs(shift_s) < _LONGEST_DELAY_S:
        raise NavError(f"INTEGRATION_INTERVAL, RECEIVE_DELAY: they move the time tags by {shift_s:g} s")
    return str(names[1]).strip(), str(names[0]).strip(), shift_s


def _directions(metadata: Any, pairs: dict[Epoch, list[float]], convention: str) -> np.ndarray:
    degrees = np.array(list(pairs.values()))
    is_corrected = _word(metadata.corrections_applied) == "YES"
    # One number cannot correct two angles, but it shows whether they still are as the stars gave them.
    has_number = metadata.correction_aberration_yearly or metadata.correction_aberration_diurnal
    if has_number and is_corrected == (convention == "stars"):
        state = "has been" if is_corrected else "is yet to be"
        raise NavError(f"CORRECTION_ABERRATION: it {state} applied, so the angles are not {convention!r}")
    if not is_corrected:
        degrees += [metadata.correction_angle_1 or 0.0, metadata.correction_angle_2 or 0.0]
        if not np.all(np.abs(degrees) <= 720):
            raise NavError("CORRECTION_ANGLE: not an angle in degrees")
    with error_context("REFERENCE_FRAME", NavError):
        if not metadata.reference_frame:
            raise NavError("missing")
        frame = frame_named(_word(metadata.reference_frame))
    first = next(iter(pairs))
    rotations = gcrf_from(frame, first, np.array([epoch - first for epoch in pairs]))
    return apply(rotations, erfa.s2c(*np.radians(degrees).T))


def _word(value: Any) -> str:
    return str(value or "").strip().upper()
