"""The records of an orbit file, as its parser gives them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccns_core.errors import error_context
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.geometry import length

GAP_STEPS = 3.5  # One or two missing records are bridged; three are a gap.
LARGEST_NUMBER = 1e100  # Larger values would overflow.
LONGEST_S = 3e9  # a century


@dataclass(frozen=True, eq=False)
class Records:
    """One satellite's states from one segment of a file, in SI units and the file's frame."""

    name: str
    """Empty if the format has no names."""
    frame: str
    epoch: Epoch
    times: np.ndarray
    states: np.ndarray
    """(n, 6); velocities are NaN if the file has none."""
    useable_s: tuple[float, float] = (-np.inf, np.inf)
    frame_epoch: Epoch | None = None
    """The date at which the axes of a frame of date are frozen."""
    manoeuvres_s: Sequence[float] = ()
    """For each, the satellite manoeuvred after the record before this time."""

    @property
    def start(self) -> Epoch:
        """The first instant that may be used."""
        return self.epoch + max(self.times[0], self.useable_s[0])


def parse_dates(texts: Iterable[str], lines: Iterable[int], scale: str = "UTC") -> tuple[Epoch, np.ndarray]:
    """The first of the dates on some lines of a file, and the seconds from it to each."""
    dates = []
    for text, line in zip(texts, lines, strict=True):
        with error_context(f"line {line}", NavError):
            dates.append(Epoch.parse(str(text), scale))
    return dates[0], np.array([date - dates[0] for date in dates])


def in_agreeing_unit(
    times: np.ndarray, positions: np.ndarray, velocities: np.ndarray, units: Sequence[float]
) -> np.ndarray:
    """Velocities times the unit in which they agree with the positions, or NaN if there is none."""
    unit = np.nan
    if len(times) > 1 and velocities.any(axis=1).all():
        moved = np.median(length(np.diff(positions, axis=0)))
        stated = np.median(length(velocities[1:] + velocities[:-1]) / 2 * np.diff(times))
        unit = next((unit for unit in units if moved / 2 < stated * unit < moved * 2), np.nan)
    return velocities * unit


def joined(earlier: Records, later: Records) -> Records | None:
    """The records of two files as one, if the second carries on from the first. Where they overlap it holds.

    Records with velocities that meet or overlap need no joining, and may have a burn between them.
    """
    shift = later.epoch - earlier.epoch
    times = later.times + shift
    steps = np.append(np.diff(earlier.times), np.diff(times))
    hole_s = times[0] - earlier.times[-1]
    has_velocities = np.isfinite(earlier.states).all() and np.isfinite(later.states).all()
    if (
        (earlier.frame, earlier.frame_epoch) != (later.frame, later.frame_epoch)
        or earlier.useable_s[1] < earlier.times[-1]
        or later.useable_s[0] > later.times[0]
        or times[-1] < earlier.times[-1]
        or (len(steps) and hole_s > GAP_STEPS * np.median(steps))
        or (has_velocities and hole_s <= 0)
    ):
        return None
    kept = earlier.times < times[0] - 1e-3  # not the same epoch again, rounded another way
    return replace(
        earlier,
        times=np.append(earlier.times[kept], times),
        states=np.vstack([earlier.states[kept], later.states]),
        useable_s=(earlier.useable_s[0], later.useable_s[1] + shift),
        manoeuvres_s=[*earlier.manoeuvres_s, *(time + shift for time in later.manoeuvres_s)],
    )
