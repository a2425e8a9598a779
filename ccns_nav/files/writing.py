"""CCSDS messages as KVN text: the orbit (OEM 2.0) and the lines of sight (TDM 2.0)."""

import textwrap
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.dynamics.trajectory import DEGREE, Trajectory
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError

_LONGEST_VALUE = 200  # a KVN line may have 254 characters


def format_oem(
    trajectory: Trajectory,
    times: ArrayLike,
    *,
    name: str,
    covariances: ArrayLike | None = None,
    comments: Iterable[str] = (),
) -> str:
    """An Orbit Ephemeris Message in GCRF and UTC, with states at the times rounded to microseconds.

    Parameters
    ----------
    covariances
        One (6, 6) GCRF covariance in SI units for each time.
    """
    times = np.round(np.asarray(times, float), 6)
    if not len(times) or not np.all(np.diff(times) > 0):
        raise NavError("times: an OEM needs at least one, and each later than the last")
    labels = trajectory.epoch.isos(times)
    lines = _header("OEM", comments) + _metadata(
        OBJECT_NAME=_value(name),
        OBJECT_ID="UNKNOWN",
        CENTER_NAME="EARTH",
        REF_FRAME="GCRF",
        TIME_SYSTEM="UTC",
        START_TIME=labels[0],
        STOP_TIME=labels[-1],
        INTERPOLATION="LAGRANGE",
        INTERPOLATION_DEGREE=str(max(min(DEGREE, len(times) - 1), 1)),
    )
    for label, state in zip(labels, trajectory.states(times) / 1e3, strict=True):
        lines.append(" ".join([label, *(f"{x:.8f}" for x in state[:3]), *(f"{v:.11f}" for v in state[3:])]))
    if covariances is not None:
        matrices = np.asarray(covariances, float) / 1e6
        if matrices.shape != (len(times), 6, 6):
            raise NavError(f"covariances: expected shape {(len(times), 6, 6)}, found {matrices.shape}")
        lines += ["", "COVARIANCE_START"]
        for label, matrix in zip(labels, matrices, strict=True):
            lines += [f"EPOCH = {label}", "COV_REF_FRAME = GCRF"]
            lines += [" ".join(f"{value:.10e}" for value in matrix[row, : row + 1]) for row in range(6)]
        lines.append("COVARIANCE_STOP")
    return "\n".join(lines) + "\n"


def format_tdm(
    epoch: Epoch,
    times: ArrayLike,
    beacon_ids: ArrayLike,
    directions: ArrayLike,
    *,
    name: str,
    comments: Iterable[str] = (),
) -> str:
    """A Tracking Data Message of right ascensions and declinations, with a segment for each beacon.

    Parameters
    ----------
    times, beacon_ids, directions
        For each sighting: its true time of reception, its beacon, and its direction (3,) in GCRF axes as
        seen from the moving user, with light time and aberration left in. NaN directions are skipped.
    """
    times, ids, directions = np.asarray(times, float), np.asarray(beacon_ids), np.asarray(directions, float)
    x, y, z = directions.reshape(-1, 3).T
    right_ascension = np.degrees(np.arctan2(y, x)).round(8) % 360
    declination = np.degrees(np.arctan2(z, np.hypot(x, y)))
    known = np.isfinite(declination + times)
    if not known.any():
        raise NavError("directions: a TDM needs at least one")
    lines = _header("TDM", [*comments, "Angles are as seen: light time and aberration are not removed."])
    for beacon in np.unique(ids[known]):
        rows = np.flatnonzero(known & (ids == beacon))
        rows = rows[np.argsort(times[rows], kind="stable")]
        labels = epoch.isos(times[rows])
        lines += _metadata(
            TIME_SYSTEM="UTC",
            START_TIME=labels[0],
            STOP_TIME=labels[-1],
            PARTICIPANT_1=_value(name),
            PARTICIPANT_2=f"BEACON-{beacon}",
            MODE="SEQUENTIAL",
            PATH="2,1",
            TIMETAG_REF="RECEIVE",
            ANGLE_TYPE="RADEC",
            REFERENCE_FRAME="ICRF",
        )
        lines.append("DATA_START")
        for label, row in zip(labels, rows, strict=True):
            lines += [
                f"ANGLE_1 = {label} {right_ascension[row]:.8f}",
                f"ANGLE_2 = {label} {declination[row]:.8f}",
            ]
        lines.append("DATA_STOP")
    return "\n".join(lines) + "\n"


def _header(kind: str, comments: Iterable[str]) -> list[str]:
    notes = [
        f"COMMENT {line}" for comment in comments for line in textwrap.wrap(_plain(comment), _LONGEST_VALUE)
    ]
    created = f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"
    return [f"CCSDS_{kind}_VERS = 2.0", *notes, created, "ORIGINATOR = CCNS"]


def _metadata(**values: str) -> list[str]:
    return ["", "META_START", *(f"{key} = {value}" for key, value in values.items()), "META_STOP"]


def _plain(text: str) -> str:
    """One line of printable ASCII, which is all that KVN allows."""
    letters = (
        c for c in unicodedata.normalize("NFKD", " ".join(text.split())) if not unicodedata.combining(c)
    )
    return "".join(c if " " <= c <= "~" else "?" for c in letters)


def _value(text: str) -> str:
    """Square brackets would be read as a unit."""
    return _plain(text).replace("[", "(").replace("]", ")")[:_LONGEST_VALUE].strip() or "UNKNOWN"
