"""An attitude history from a CCSDS AEM or a table. The content, not the suffix, tells the format."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from ccns.world.orbits import COAST_S
from ccns_core.arrays import Floats
from ccns_core.errors import InputError, error_context
from ccns_core.tables import read_table
from ccns_core.text import read_text
from ccns_nav import Epoch
from ccns_nav.dynamics import MARGIN_S
from ccns_nav.files import UNIT_TOLERANCE, message_kind, parse_aem, parse_dates

_QUATERNION = ("qx", "qy", "qz", "qw")
_ALWAYS = (-math.inf, math.inf)
_DEGREE = 5
_SAME_TIME_S = 1e-7  # A spline through closer rows would magnify their rounding without bound.
_RATE_SPAN_S = 1e-3  # for the rate at a segment's end
_LARGEST_STEP_DEG = 30.0
_FASTEST_DEG_PER_S = 30.0
_NEGLIGIBLE_DEG = 0.05  # a jump between segments, or a bend between rows, that is never refused
_LARGEST_BEND = 0.25  # of the largest step: a sine wave reaches this at 3 to 4 rows a cycle


def _in_order_without_repeats(times: Floats, attitudes: Rotation) -> tuple[Floats, Rotation]:
    order = np.argsort(times, kind="stable")
    times, attitudes = times[order], attitudes[order]
    is_new = np.diff(times, prepend=-math.inf) > _SAME_TIME_S
    kept = np.flatnonzero(is_new)
    firsts = kept[np.cumsum(is_new) - 1]
    if (differs := _degrees_apart(attitudes, attitudes[firsts]) > _NEGLIGIBLE_DEG).any():
        raise InputError(f"it gives two attitudes at {times[firsts[differs.argmax()]]:g} s")
    return times[kept], attitudes[kept]


class _Segment:
    """A spline through samples of `body_from_inertial`. Beyond its ends the body keeps its rate there."""

    def __init__(self, times: Floats, attitudes: Rotation, useable_s: tuple[float, float] = _ALWAYS) -> None:
        self.times, self._attitudes = _in_order_without_repeats(times, attitudes)
        if len(self.times) < 2:
            raise InputError(f"too sparse: there is a single attitude, at {self.times[0]:g} s")
        self.start_s = max(self.times[0], useable_s[0])
        self.end_s = min(self.times[-1], useable_s[1])

        # q and -q are the same attitude: give each the sign that is nearer to the one before.
        quaternions = self._attitudes.as_quat()
        flipped = np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0
        quaternions[1:] *= np.cumprod(np.where(flipped, -1, 1))[:, None]
        self._spline = make_interp_spline(self.times, quaternions, k=min(_DEGREE, len(self.times) - 1))

    def __call__(self, times: Floats) -> Rotation:
        inside = np.clip(times, self.start_s, self.end_s)
        quaternions = self._spline(inside)
        if (outside := inside != times).any():
            ends, beyond_s = inside[outside], (times - inside)[outside]
            before, after = (Rotation.from_quat(self._spline(ends + s * _RATE_SPAN_S / 2)) for s in (-1, 1))
            rates = (after * before.inv()).as_rotvec() / _RATE_SPAN_S
            turns = Rotation.from_rotvec(rates * beyond_s[:, None])
            quaternions[outside] = (turns * Rotation.from_quat(quaternions[outside])).as_quat()
        return Rotation.from_quat(quaternions)

    def check_density(self, duration_s: float) -> None:
        """Refuse rows that leave the attitude between them in doubt, within the arc."""
        steps = np.flatnonzero((self.times[1:] > 0) & (self.times[:-1] < duration_s))
        if not len(steps):
            return
        starts, ends = self.times[steps], self.times[steps + 1]
        early, late = self._attitudes[steps], self._attitudes[steps + 1]
        turns = _degrees_apart(early, late)
        halfway = Rotation.from_rotvec((late * early.inv()).as_rotvec() / 2) * early
        bends = _degrees_apart(halfway, Rotation.from_quat(self._spline((starts + ends) / 2)))
        faults = [
            (turns, _LARGEST_STEP_DEG, "too sparse: it turns by {:.3g}° {}; the limit is {:g}°"),
            (turns / (ends - starts), _FASTEST_DEG_PER_S, "it turns at {:.3g}°/s {}; the limit is {:g}°/s"),
            (
                bends,
                max(_NEGLIGIBLE_DEG, _LARGEST_BEND * turns.max()),
                "too sparse: a smooth curve leaves the straight path by {:.3g}° {}; add rows there",
            ),
        ]
        for values, limit, message in faults:
            if values[worst := values.argmax()] > limit:
                place = f"between the rows at {starts[worst]:g} s and {ends[worst]:g} s"
                raise InputError(message.format(values[worst], place, limit))


@dataclass(frozen=True)
class AttitudeHistory:
    """`body_from_inertial` (n, 3, 3) as a function of times (n,). Where segments overlap, the later holds."""

    segments: list[_Segment]

    def __call__(self, times: Floats) -> Floats:
        owners = np.searchsorted([segment.start_s for segment in self.segments[1:]], times, side="right")
        matrices = np.empty((len(times), 3, 3))
        for owner in np.unique(owners):
            matrices[owners == owner] = self.segments[owner](times[owners == owner]).as_matrix()
        return matrices


def read_attitude(path: Path, epoch: Epoch, duration_s: float) -> AttitudeHistory:
    """The attitude over an arc. Raises `InputError` if the file is too sparse or does not cover the arc."""
    text = read_text(path)
    kind = message_kind(text, "AEM")
    parts = [] if kind else [_table_segment(path, epoch)]
    with error_context(path):
        if kind not in ("", "AEM"):
            raise InputError(f"this is a CCSDS {kind} message, not an attitude ephemeris (AEM)")
        if kind:
            parts = _aem_segments(text, epoch, duration_s)
        segments = sorted(parts, key=lambda segment: segment.start_s)
        for segment in segments:
            segment.check_density(duration_s)
        return AttitudeHistory(_covering(segments, epoch, duration_s))


def _table_segment(path: Path, epoch: Epoch) -> _Segment:
    columns = dict.fromkeys(_QUATERNION, float)
    table = read_table(path, columns, {"time_s": float, "time_utc": str}, units={"time_s": "s"})
    # A measurement table leaves an unknown attitude empty.
    table = table.skipping(np.asarray(np.isnan(table.vectors(_QUATERNION)).all(axis=1)), "qw")
    quaternions = table.vectors(_QUATERNION)
    with error_context(path):
        if not len(table):
            raise InputError("it holds no attitudes")
        if "time_s" in table:
            times = table["time_s"]
        elif "time_utc" in table:
            first, times = parse_dates(table["time_utc"], table.lines)
            times = np.round(times + (first - epoch), 6)
        else:
            raise InputError("needs a time_s or a time_utc column")
        table.require(np.abs(times) < 1e10, "time_s: not a number of seconds")
        lengths = np.linalg.norm(quaternions.clip(-2, 2), axis=1)
        table.require(np.abs(lengths - 1) < UNIT_TOLERANCE, "qx, qy, qz, qw: not a unit quaternion")
        return _Segment(times, Rotation.from_quat(quaternions))


def _aem_segments(text: str, epoch: Epoch, duration_s: float) -> list[_Segment]:
    """The segments near the arc. The others may be of any type, and in any frame."""
    segments = [(segment, segment.times(epoch)) for segment in parse_aem(text)]
    if not segments:
        raise InputError("it holds no attitudes")
    parts = [
        _Segment(times, segment.body_from_inertial(epoch, times), segment.useable_s(epoch))
        for segment, times in segments
        if times.max() > -COAST_S and times.min() < duration_s + COAST_S
    ]
    if not parts:
        every = np.concatenate([times for _, times in segments])
        raise _not_covered(epoch, every.min(), every.max(), duration_s)
    return parts


def _covering(segments: list[_Segment], epoch: Epoch, duration_s: float) -> list[_Segment]:
    """The unbroken run of segments that holds the arc."""
    started = [k for k, segment in enumerate(segments) if segment.start_s <= 0]
    run = [segments[started[-1] if started else 0]]
    for earlier, later in pairwise(segments[segments.index(run[0]) :]):
        joint = np.array([later.start_s])
        jump = _degrees_apart(earlier(joint), later(joint))[0]
        if later.start_s > earlier.end_s + MARGIN_S:
            fault = f"it has a gap from {earlier.end_s:g} s to {later.start_s:g} s"
        elif jump > _NEGLIGIBLE_DEG:
            fault = f"the attitude jumps by {jump:.3g}° between two segments, at {later.start_s:g} s"
        else:
            run.append(later)
            continue
        if later.start_s < duration_s:
            raise InputError(fault)
        break
    if run[0].start_s > MARGIN_S or run[-1].end_s < max(duration_s - MARGIN_S, 0):
        raise _not_covered(epoch, run[0].start_s, run[-1].end_s, duration_s)
    return run


def _not_covered(epoch: Epoch, start_s: float, end_s: float, duration_s: float) -> InputError:
    return InputError(
        f"it covers {end_s - start_s:g} s from {(epoch + start_s).iso()} UTC, but the arc is"
        f" {duration_s:g} s from {epoch.iso()}; change run.epoch_utc or run.duration_s"
    )


def _degrees_apart(first: Rotation, second: Rotation) -> Floats:
    return np.degrees((first * second.inv()).magnitude())
