"""CCSDS messages as KVN text: the orbit (OEM 2.0) and the lines of sight (TDM 2.0)."""

import textwrap
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.dynamics.frames import gcrf_from
from ccns_nav.dynamics.trajectory import DEGREE, Trajectory
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.geometry import aberrated, apply

CONVENTION_COMMENTS = {
    "apparent": "Angles are as seen: light time and aberration are not removed.",
    "geocentric": (
        "Angles are geocentric astrometric: from the receiver at the time tag to the beacon when its light "
        "left, both in GCRF. Model the light time, and apply no aberration, neither annual nor orbital."
    ),
}
"""`read_tdm` knows our files by these comments, which every release has written word for word."""
_BEACON_NAME = "BEACON-{}"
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
    trajectory : Trajectory
        The orbit to write.
    times : array_like, (n,)
        Seconds after the trajectory's epoch, increasing.
    name : str
        The OBJECT_NAME.
    covariances : array_like, (n, 6, 6), optional
        The GCRF covariance of each state, in m and m/s.
    comments : iterable of str
        Text for the header.

    Returns
    -------
    str
        The message, as KVN text of version 2.0.
    """
    times = np.round(np.asarray(times, float), 6)
    if not len(times) or not np.all(np.diff(times) > 0):
        raise NavError("times: an OEM needs at least one, and each later than the last")
    labels = trajectory.epoch.isos(times)
    lines = _header("OEM", comments) + _oem_segment(name, labels, trajectory.states(times))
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
    velocities: ArrayLike | None = None,
) -> str:
    """A Tracking Data Message of right ascensions and declinations, with a segment for each beacon.

    Parameters
    ----------
    epoch : Epoch
        The instant from which `times` count.
    times : array_like, (n,)
        Each sighting's true time of reception, in seconds.
    beacon_ids : array_like, (n,)
        Each sighting's beacon.
    directions : array_like, (n, 3)
        In GCRF axes as seen from the moving user, with light time and aberration left in. NaN is skipped.
    name : str
        The user's name, as PARTICIPANT_1.
    comments : iterable of str
        Text for the header.
    velocities : array_like, (n, 3), optional
        The user's GCRF velocity at each sighting, in m/s. Its aberration is then taken out, which leaves
        the angles that orbit determination programs model, in EME2000. Without it they stay as seen, in
        ICRF axes. A comment in the file says which.

    Returns
    -------
    str
        The message, as KVN text of version 2.0, with angles in degrees.

    Examples
    --------
    >>> text = format_tdm(Epoch.parse("2022-02-21"), [1.5], [7], [[0, 1, 1]], name="SAT")
    >>> print(*text.splitlines()[-3:-1], sep="\\n")
    ANGLE_1 = 2022-02-21T00:00:01.500000 90.00000000
    ANGLE_2 = 2022-02-21T00:00:01.500000 45.00000000
    """
    times, ids, directions = np.asarray(times, float), np.asarray(beacon_ids), np.asarray(directions, float)
    directions, frame, convention = directions.reshape(-1, 3), "ICRF", "apparent"
    if velocities is not None:
        frame, convention = "EME2000", "geocentric"
        directions = apply(gcrf_from(frame, epoch, times).mT, aberrated(directions, -np.asarray(velocities)))
    x, y, z = directions.T
    right_ascension = np.degrees(np.arctan2(y, x)).round(8) % 360
    declination = np.degrees(np.arctan2(z, np.hypot(x, y)))
    known = np.isfinite(declination + times)
    if not known.any():
        raise NavError("directions: a TDM needs at least one")
    lines = _header("TDM", [*comments, CONVENTION_COMMENTS[convention]])
    for beacon in np.unique(ids[known]):
        rows = np.flatnonzero(known & (ids == beacon))
        rows = rows[np.argsort(times[rows], kind="stable")]
        labels = epoch.isos(times[rows])
        lines += _metadata(
            TIME_SYSTEM="UTC",
            START_TIME=labels[0],
            STOP_TIME=labels[-1],
            PARTICIPANT_1=_value(name),
            PARTICIPANT_2=_BEACON_NAME.format(beacon),
            MODE="SEQUENTIAL",
            PATH="2,1",
            TIMETAG_REF="RECEIVE",
            ANGLE_TYPE="RADEC",
            REFERENCE_FRAME=frame,
        )
        lines.append("DATA_START")
        for label, row in zip(labels, rows, strict=True):
            lines.append(f"ANGLE_1 = {label} {right_ascension[row]:.8f}")
            lines.append(f"ANGLE_2 = {label} {declination[row]:.8f}")
        lines.append("DATA_STOP")
    return "\n".join(lines) + "\n"


def format_ephemerides(
    epoch: Epoch, passes: Iterable[tuple[int, np.ndarray, np.ndarray]], comments: Iterable[str] = ()
) -> str:
    """An OEM with a segment for each beacon ID, times and GCRF states, named as `format_tdm` names them."""
    lines = _header("OEM", comments)
    for beacon, times, states in passes:
        lines += _oem_segment(_BEACON_NAME.format(beacon), epoch.isos(times), states)
    return "\n".join(lines) + "\n"


def _oem_segment(name: str, labels: list[str], states: np.ndarray) -> list[str]:
    lines = _metadata(
        OBJECT_NAME=_value(name),
        OBJECT_ID="UNKNOWN",
        CENTER_NAME="EARTH",
        REF_FRAME="GCRF",
        TIME_SYSTEM="UTC",
        START_TIME=labels[0],
        STOP_TIME=labels[-1],
        INTERPOLATION="LAGRANGE",
        INTERPOLATION_DEGREE=str(max(min(DEGREE, len(labels) - 1), 1)),
    )
    for label, state in zip(labels, states / 1e3, strict=True):
        lines.append(" ".join([label, *(f"{x:.8f}" for x in state[:3]), *(f"{v:.11f}" for v in state[3:])]))
    return lines


def _header(kind: str, comments: Iterable[str]) -> list[str]:
    notes = [f"COMMENT {line}" for text in comments for line in textwrap.wrap(_plain(text), _LONGEST_VALUE)]
    created = f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"
    return [f"CCSDS_{kind}_VERS = 2.0", *notes, created, "ORIGINATOR = CCNS"]


def _metadata(**values: str) -> list[str]:
    return ["", "META_START", *(f"{key} = {value}" for key, value in values.items()), "META_STOP"]


def _plain(text: str) -> str:
    """One line of printable ASCII, which is all that KVN allows."""
    decomposed = unicodedata.normalize("NFKD", " ".join(text.split()))
    return "".join(c if " " <= c <= "~" else "?" for c in decomposed if not unicodedata.combining(c))


def _value(text: str) -> str:
    """Square brackets would be read as a unit."""
    return _plain(text).replace("[", "(").replace("]", ")")[:_LONGEST_VALUE].strip() or "UNKNOWN"
