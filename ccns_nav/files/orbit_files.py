"""The satellites of one or more orbit files. The content, not the suffix, tells each file's format."""

import glob
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.interpolate import BSpline

from ccns_core.errors import InputError, error_context
from ccns_core.text import read_text
from ccns_nav.constants import DAY_S, LOWEST_RADIUS_M
from ccns_nav.dynamics.constellation import LEAD_S, MAX_SATELLITES, Constellation
from ccns_nav.dynamics.forces import STEP_S, check_duration
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.dynamics.trajectory import DEGREE, MARGIN_S, Trajectory, spline_through
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.ccsds import HEADER_CHARACTERS, message_kind
from ccns_nav.files.elements import OMM_KEYWORD, TLE_LINE, ElementSet, catalogue_number, parse_omm, parse_tle
from ccns_nav.files.oem import parse_oem
from ccns_nav.files.records import Records, joined
from ccns_nav.files.segments import segments_of
from ccns_nav.files.sp3 import parse_sp3
from ccns_nav.files.state_table import read_states
from ccns_nav.files.stk import STK_STAMP, parse_stk
from ccns_nav.geometry import length

_POSITION_COLUMNS = re.compile(r"(?<![a-z])r?[xy](?![a-z]).{0,80}(?<![a-z])r?[xyz](?![a-z])", re.IGNORECASE)
_MAX_LISTED = 8
_ELEMENT_ERROR_M = 1e3
_STALE_DAYS = 14.0  # By then a low orbit's elements are tens of kilometres off.
_EXPIRED_DAYS = 3653.0  # Deep-space SGP4 integrates from its epoch, so its cost grows with the age.


def read_trajectory(
    path: str | Path | Sequence[str | Path],
    name: str | None = None,
    *,
    start: Epoch | None = None,
    duration_s: float = DAY_S,
) -> Trajectory:
    """One satellite of an orbit file, whose states are checked against the dynamics.

    Parameters
    ----------
    path : str, Path, or a sequence of them
        SP3, CCSDS OEM or OMM, TLE or STK ephemeris files or tables of states, packed or not. Several files,
        or a pattern such as ``daily/*.sp3.gz``, are read as one.
    name : str, optional
        Which satellite, if the file has several. An element set also goes by its catalogue number.
    start : Epoch, optional
        The trajectory's epoch. By default it is that of the first usable record, or of the element set.
        A table with no date counts `time_s` from it.
    duration_s : float
        For how many seconds SGP4 propagates an element set. Other files give all that they hold.

    Returns
    -------
    Trajectory
        Interpolated GCRF states, in m and m/s.

    Raises
    ------
    NavError
        Naming the file and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> orbit = walker(Epoch.parse("2022-02-21"), 600, 1, 1, 0, 5e6, 1.0).trajectories[0]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "orbit.oem")
    ...     _ = path.write_text(format_oem(orbit, range(0, 601, 60), name="SAT"))
    ...     trajectory = read_trajectory(path)
    >>> trajectory.name, trajectory.epoch.iso()
    ('SAT', '2022-02-21T00:00:00.000000')
    """
    return OrbitFiles(path, start).trajectory(name, start, duration_s)


def read_constellation(
    path: str | Path | Sequence[str | Path], epoch: Epoch, duration_s: float = 0.0
) -> Constellation:
    """The satellites of an orbit file, numbered from 1 in the file's order.

    Those that the file does not cover from the epoch to `duration_s` after it are left out, with a notice.

    Parameters
    ----------
    path : str, Path, or a sequence of them
        As for `read_trajectory`.
    epoch : Epoch
        The instant from which the constellation's times count.
    duration_s : float
        The length of the arc, in seconds.

    Returns
    -------
    Constellation
        Interpolated GCRF states of each satellite, in m and m/s.

    Raises
    ------
    NavError
        Naming the file and the cause, as when it covers no satellite for that time.
    """
    return OrbitFiles(path, epoch).constellation(epoch, duration_s)


class OrbitFiles:
    """Files that are read once, and then give a trajectory or a constellation for any arc.

    `epoch`, the date of `time_s` = 0, and `frame` serve a table of states that does not state them.
    """

    def __init__(
        self, paths: str | Path | Sequence[str | Path], epoch: Epoch | None = None, frame: str = ""
    ) -> None:
        files = _files_named(paths)
        if not files:
            raise NavError("no orbit file is named")
        self.source = str(files[0]) + (f" and {len(files) - 1} more" if len(files) > 1 else "")
        self._records: dict[str, list[list[Records]]] = defaultdict(list)  # by satellite, and then by file
        self._nameless: list[str] = []
        sets: list[ElementSet] = []
        for path in files:
            try:
                parts = _parse(path, epoch, frame)
            except InputError as error:  # The readers of text and of tables name the file themselves.
                raise NavError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
            if not parts:
                raise NavError(f"{path}: it holds no positions")
            sets += [part for part in parts if isinstance(part, ElementSet)]
            self._add(path, [part for part in parts if isinstance(part, Records)])
        self._sets = _by_satellite(sets)

    @property
    def names(self) -> list[str]:
        """The satellites, in the files' order. One that its file does not name takes the file's name."""
        return list(dict.fromkeys([*self._records, *self._sets]))

    def trajectory(
        self, name: str | None = None, start: Epoch | None = None, duration_s: float = DAY_S
    ) -> Trajectory:
        """One satellite, with times from `start` or its first epoch. `duration_s` is for an element set."""
        with error_context(self.source, NavError):
            if name is None and self.names == self._nameless:  # the days of one satellite
                name, files = self._nameless[0], [file for each in self._records.values() for file in each]
            else:
                name = self._chosen(name)
                files = self._records.get(name, [])
            if not files:
                start = start or min(elements.epoch for elements in self._sets[name])
                return self._from_elements(name, start, duration_s)
            parts = _in_order(files)
            start = start or min(part.start for part in parts)
            if not (segments := segments_of(parts, start, self.source)):
                raise NavError("too few records in a row: an orbit takes 2 with velocities, or 8 without")
            return Trajectory(start, segments, name)

    def constellation(self, epoch: Epoch, duration_s: float) -> Constellation:
        """The satellites that are covered for the whole arc. A notice names the others."""
        with error_context(self.source, NavError):
            if len(self.names) > MAX_SATELLITES:
                raise NavError(f"it holds {len(self.names)} satellites; the limit is {MAX_SATELLITES}")
            kept: dict[str, Trajectory] = {}
            cause = ""
            for name in self.names:
                if name in self._records:
                    with error_context(name, NavError):
                        segments = segments_of(_in_order(self._records[name]), epoch, self.source)
                    if (trajectory := Trajectory(epoch, segments, name)).covers(0, duration_s):
                        kept[name] = _with_lead(trajectory, duration_s)
                    continue
                try:
                    kept[name] = self._from_elements(name, epoch, duration_s, LEAD_S)
                except NavError as error:
                    cause = str(error)
            if not kept:
                raise NavError(
                    f"{cause or self._span()}, and no satellite is covered for the {duration_s:g} s from "
                    f"{epoch.iso()}"
                )
        if missing := [name for name in self.names if name not in kept]:
            notify_once(
                f"{self.source}: left out, as the file does not cover the arc for them: {_some(missing)}"
            )
        return Constellation(list(kept.values()))

    def is_element_set(self, name: str) -> bool:
        """Whether a satellite's states come from SGP4."""
        return name not in self._records and name in self._sets

    def element_error_m(self, name: str, start: Epoch, duration_s: float) -> float:
        """What to expect of SGP4 over an arc, on each axis: 1 km, and as much again for each day of age."""
        age_s = abs(self._nearest_set(name, start).epoch - start) + duration_s
        return _ELEMENT_ERROR_M * (1 + age_s / DAY_S)

    def _nearest_set(self, name: str, epoch: Epoch) -> ElementSet:
        return min(self._sets[name], key=lambda elements: abs(elements.epoch - epoch))

    def _add(self, path: Path, parts: list[Records]) -> None:
        by_name = defaultdict(list)
        for part in parts:
            by_name[part.name].append(part)
        for name, its_parts in by_name.items():
            if not name:
                name = path.stem if path.stem not in self._records else str(path)
                self._nameless.append(name)
            self._records[name].append(its_parts)

    def _chosen(self, name: str | None) -> str:
        names = self.names
        if name is None and len(names) == 1:
            return names[0]
        if name in names:
            return str(name)
        if name and len(alike := [known for known in names if known.casefold() == name.casefold()]) == 1:
            return alike[0]
        for known, sets in self._sets.items():
            if name and sets[0].number == catalogue_number(name):
                return known
        problem = "one is needed" if name is None else f"none is called {name!r}"
        raise NavError(f"it holds {len(names)} satellites ({_some(names)}), and {problem}")

    def _from_elements(self, name: str, epoch: Epoch, duration_s: float, lead_s: float = 0.0) -> Trajectory:
        """By the one element set that is nearest to the start, since the next would make the orbit jump."""
        check_duration(duration_s)
        elements = self._nearest_set(name, epoch)
        age_days = abs(epoch - elements.epoch) / DAY_S
        if age_days > _EXPIRED_DAYS:
            raise NavError(f"{name}: its elements, of {elements.epoch.iso()[:10]}, are over ten years away")
        # Whole steps with some to spare, so that a longer arc only adds to a shorter one.
        first, last = -np.ceil(lead_s / STEP_S), np.ceil((duration_s + lead_s) / STEP_S) + DEGREE
        times = STEP_S * np.arange(first, last + 1)
        states = elements.states(epoch, times)
        if not np.all(length(states[:, :3]) > LOWEST_RADIUS_M):
            raise NavError(f"{name}: by its elements, it falls below 80 km")
        if age_days > _STALE_DAYS:
            notify_once(
                f"{self.source}: elements are used more than {_STALE_DAYS:g} days from their epoch, so the "
                "real satellite may be far from where SGP4 puts it."
            )
        return Trajectory.through(epoch, times, states, name)

    def _span(self) -> str:
        parts = [part for files in self._records.values() for file in files for part in file]
        ends = [part.epoch + part.times[k] for part in parts for k in (0, -1)]
        return f"its records run from {min(ends).iso()} to {max(ends).iso()} UTC"


def _files_named(paths: str | Path | Sequence[str | Path]) -> list[Path]:
    found: list[Path] = []
    for name in [str(paths)] if isinstance(paths, str | Path) else [str(path) for path in paths]:
        matches = [] if Path(name).exists() else sorted(glob.glob(name))  # noqa: PTH207
        found += map(Path, matches or [name])
    return list(dict.fromkeys(found))


def _parse(path: Path, epoch: Epoch | None, frame: str) -> Sequence[Records | ElementSet]:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # as in lines copied from a web page
    kind, head = message_kind(text, "OEM"), text[:HEADER_CHARACTERS]
    if re.match(r"\s*#[a-d][PV ][ \d]{4} ", text, re.IGNORECASE):
        return parse_sp3(text)
    if kind == "OEM":
        return parse_oem(text)
    if kind not in ("", "OMM"):
        raise NavError(f"this is a CCSDS {kind} message, not an orbit ephemeris (OEM) or elements (OMM)")
    if STK_STAMP.search(head):
        return parse_stk(text)
    if kind or OMM_KEYWORD.search(head):
        return parse_omm(text, path)
    if TLE_LINE.search(head):
        return parse_tle(text)
    if _POSITION_COLUMNS.search(head):
        return read_states(path, head, epoch, frame)
    raise NavError("neither SP3, an OEM, an OMM, a TLE, an STK ephemeris nor a table of x, y and z")


def _by_satellite(sets: list[ElementSet]) -> dict[str, list[ElementSet]]:
    """The catalogue number tells satellites apart, as pieces of debris share one name."""
    by_number = defaultdict(list)
    for elements in sets:
        by_number[elements.number or elements.name].append(elements)
    uses = Counter(group[-1].name for group in by_number.values())
    return {
        f"{group[-1].name} ({number})" if uses[group[-1].name] > 1 else group[-1].name: group
        for number, group in by_number.items()
    }


def _in_order(files: list[list[Records]]) -> list[Records]:
    """One satellite's records, with each file's first part joined to the last of the file before."""
    parts: list[Records] = []
    for first, *others in sorted(files, key=lambda file: file[0].start):
        if parts and (both := joined(parts[-1], first)):
            parts[-1:] = [both, *others]
        else:
            parts += [first, *others]
    return parts


def _with_lead(trajectory: Trajectory, duration_s: float) -> Trajectory:
    """The part that covers the arc, propagated a little each way in case the records stop there."""
    first, last = -MARGIN_S, duration_s + MARGIN_S
    segments = [part for part in trajectory.segments if part.t[-1] >= first and part.t[0] <= last]

    def extension(segment: BSpline, start: float, reach: float) -> BSpline:
        times = start + np.sort(np.linspace(0, reach, DEGREE + 1))
        return spline_through(times, propagate_j2(segment(start), times - start))

    if segments[0].t[0] > -LEAD_S:
        segments.insert(0, extension(segments[0], segments[0].t[0], -LEAD_S))
    if segments[-1].t[-1] < duration_s + LEAD_S:
        segments.append(extension(segments[-1], segments[-1].t[-1], LEAD_S))
    return Trajectory(trajectory.epoch, segments, trajectory.name)


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MAX_LISTED]) + (", …" if len(names) > _MAX_LISTED else "")
