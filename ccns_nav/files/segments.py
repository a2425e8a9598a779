"""How a file's records become smooth GCRF segments, and the checks that they are those of an orbit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ccns_nav.constants import DAY_S, EARTH_GM
from ccns_nav.dynamics.frames import EARTH_FIXED_FRAMES, to_gcrf
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.dynamics.trajectory import DEGREE, hermite_weights, node_times, spline_through
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError, notify_once
from ccns_nav.files.records import GAP_STEPS, Records
from ccns_nav.geometry import length

MAX_NODES = 5_000_000
_RADII_M = (6.35e6, 1.5e9)  # from the poles to the edge of the Earth's sphere of influence
_MAX_SPEED_M_S = 1e5
_UNEVEN_STEPS = 3.0  # The ratio of neighbouring steps at which a new spline starts.
_MAX_JUMP_M = 1e3  # From where the record before leads...
_MAX_BURN_M_S = 100  # ...plus what a burn of this size adds over the step.
# Steps, as angles travelled along the orbit:
_FINE_RAD = 0.035  # between the nodes of a spline
_SPARSE_RAD = 0.5  # beyond this, interpolation needs velocities and may be hundreds of metres off
_MAX_STEP_RAD = 3.2  # half an orbit
# The check against the dynamics. A frame that turns with the Earth adds about 1 m/s², and at least 0.04.
_BASELINE_S = 60.0  # long enough for that to outgrow a navigation receiver's noise
_NOISE_M, _NOISE_M_S = 100.0, 1.0
_OTHER_FORCES_M_S2 = 0.01  # fifty times what J2 leaves out in a low orbit
_MAX_SAMPLES = 200
_LEAST_COASTING = 0.1  # of the time; the rest may be burns


class _Run(NamedTuple):
    """GCRF states with no gap or manoeuvre between them, at seconds after the records' epoch."""

    times: np.ndarray
    states: np.ndarray
    has_own_velocities: bool


def segments_of(parts: Sequence[Records], epoch: Epoch, source: str) -> list[BSpline]:
    """One satellite's splines of GCRF state against seconds after `epoch`, broken at gaps and jumps.

    Refuses records that are out of order, far too sparse, or not of an orbit about the Earth in their frame.
    """
    runs = [_runs(records, source) for records in parts]
    _check_dynamics(parts, runs, source)
    segments = []
    for records, its_runs in zip(parts, runs, strict=True):
        shift = records.epoch - epoch
        first, last = (limit + shift for limit in records.useable_s)
        for times, states, has_own_velocities in its_runs:
            _check_continuity(records.epoch, times, states)
            times = times + shift
            splines = _bridged(times, states) if has_own_velocities else [spline_through(times, states)]
            segments += [_clipped(s, first, last) for s in splines if max(s.t[0], first) < min(s.t[-1], last)]
    segments.sort(key=lambda segment: segment.t[0])
    _note_jumps(segments, epoch, source)
    return segments


def _runs(records: Records, source: str) -> list[_Run]:
    times, states = _checked(records)
    states = to_gcrf(records.frame, records.epoch, times, states, records.frame_epoch)
    steps = np.diff(times)
    if not steps.any():
        return []
    angles = steps * np.sqrt(EARTH_GM / length(states[:-1, :3]) ** 3)
    has_velocity = np.isfinite(states).all()
    gaps = steps > GAP_STEPS * np.median(steps[steps > 0])
    gaps = gaps & (angles > _SPARSE_RAD) if has_velocity else gaps
    gaps |= np.diff(np.searchsorted(np.sort(records.manoeuvres_s), times, side="right")) > 0
    if np.any(angles[~gaps] > _SPARSE_RAD) or np.any(steps[~gaps] > DAY_S):
        spacing = f"records are up to {steps[~gaps].max():g} s apart"
        if angles[~gaps].max() > _MAX_STEP_RAD or steps[~gaps].max() > DAY_S or not has_velocity:
            raise NavError(f"{spacing}, too sparse to follow this orbit")
        notify_once(f"{source}: {spacing}; states between them may be hundreds of metres off.")
    if angles[~gaps].sum() / _FINE_RAD > MAX_NODES:
        raise NavError(f"the orbit needs more than the limit of {MAX_NODES:,} points")

    runs = []
    for rows in np.split(np.arange(len(times)), np.flatnonzero(gaps | (steps == 0)) + 1):
        if has_velocity and len(rows) > 1:
            runs.append(_Run(times[rows], states[rows], True))
        elif len(rows) > DEGREE:
            path = make_interp_spline(times[rows], states[rows, :3], k=min(DEGREE + 2, len(rows) - 1))
            runs.append(_Run(times[rows], np.hstack([states[rows, :3], path(times[rows], 1)]), False))
    return runs


def _checked(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The records without exact repeats."""
    times, states = records.times, records.states
    radius = length(np.clip(states[:, :3], -1e30, 1e30))
    in_orbit = (radius > _RADII_M[0]) & (radius < _RADII_M[1])
    wrong = ~in_orbit | (np.abs(states[:, 3:]) > _MAX_SPEED_M_S).any(axis=1)
    if wrong.any():
        row = wrong.argmax()
        raise NavError(
            f"the record at {(records.epoch + times[row]).iso()} UTC, {radius[row] / 1e3:.6g} km from the "
            "Earth's centre, is not in orbit; check the unit of the positions"
        )
    if np.any(np.diff(times) < 0):
        when = records.epoch + times[np.argmax(np.diff(times) < 0) + 1]
        raise NavError(f"the record at {when.iso()} UTC is earlier than the one before it")
    new = np.append(True, (np.diff(times) > 0) | (np.nan_to_num(np.diff(states, axis=0)) != 0).any(axis=1))
    return times[new], states[new]


def _check_dynamics(parts: Sequence[Records], runs: list[list[_Run]], source: str) -> None:
    """Refuse records that move as an orbit only in the other kind of frame, or in none."""
    coasting_s = total_s = 0.0
    for records, its_runs in zip(parts, runs, strict=True):
        span_s = sum(run.times[-1] - run.times[0] for run in its_runs)
        its_coasting_s = sum(map(_coasting_s, its_runs))
        if its_coasting_s < span_s / 2:
            is_fixed = records.frame in EARTH_FIXED_FRAMES
            other = _runs(replace(records, frame="CIRS" if is_fixed else "TIRS", frame_epoch=None), source)
            if sum(map(_coasting_s, other)) > span_s / 2:
                kind = "an inertial" if is_fixed else "an Earth-fixed"
                raise NavError(
                    f"the states do not move as an orbit in {records.frame}, but they do in {kind} frame; "
                    "give the file its true frame"
                )
        coasting_s += its_coasting_s
        total_s += span_s
    if coasting_s < _LEAST_COASTING * total_s:
        raise NavError(
            f"the states do not move as an orbit about the Earth in {parts[0].frame}; check the frame, "
            "the times and the units"
        )


def _coasting_s(run: _Run) -> float:
    """For how long gravity explains the motion, judged from pairs of records about a minute apart."""
    times, states = run.times, run.states
    moments = np.linspace(times[0], max(times[-1] - _BASELINE_S, times[0]), _MAX_SAMPLES)
    early = np.minimum(np.searchsorted(times, moments, side="right") - 1, len(times) - 2)
    early, weights = np.unique(early, return_counts=True)
    late = np.minimum(np.searchsorted(times, times[early] + _BASELINE_S), len(times) - 1)
    spans = times[late] - times[early]
    miss = states[late] - propagate_j2(states[early], spans)
    allowed_m_s = _NOISE_M_S + _OTHER_FORCES_M_S2 * spans
    explained = (length(miss[:, 3:]) < allowed_m_s) & (length(miss[:, :3]) < _NOISE_M + allowed_m_s * spans)
    return float(np.average(explained, weights=weights) * (times[-1] - times[0]))


def _note_jumps(segments: list[BSpline], epoch: Epoch, source: str) -> None:
    """Segments that meet but disagree may be of two satellites, or in two frames under one label."""
    for earlier, later in pairwise(segments):
        joint = later.t[0]
        if joint <= earlier.t[-1] and (jump := length(later(joint)[:3] - earlier(joint)[:3])) > _MAX_JUMP_M:
            notify_once(f"{source}: the orbit jumps by {jump / 1e3:.4g} km at {(epoch + joint).iso()} UTC.")
            return


def _check_continuity(epoch: Epoch, times: np.ndarray, states: np.ndarray) -> None:
    steps = np.diff(times)
    miss = length((states[1:] - propagate_j2(states[:-1], steps))[:, :3])
    wrong = ~(miss < _MAX_JUMP_M + _MAX_BURN_M_S * steps)
    if wrong.any():
        row = wrong.argmax()
        raise NavError(
            f"the record at {(epoch + times[row + 1]).iso()} UTC is {miss[row] / 1e3:.6g} km from where the "
            "one before leads; check it, the frame and the units, and give a large burn a new segment"
        )


def _bridged(times: np.ndarray, states: np.ndarray) -> Iterator[BSpline]:
    """Splines through the records, with propagated points between them, corrected to meet the next one.

    A spline rings where its step changes sharply, as it does around a burn, so a new one starts there.
    """
    fine_s = _FINE_RAD * np.sqrt(length(states[:, :3]).min() ** 3 / EARTH_GM)
    ratios = np.abs(np.diff(np.log(np.minimum(np.diff(times), fine_s))))
    for piece in np.split(np.arange(len(times) - 1), np.flatnonzero(ratios > np.log(_UNEVEN_STEPS)) + 1):
        steps = times[piece + 1] - times[piece]
        parts = np.maximum(np.ceil(steps / fine_s), np.ceil(DEGREE / len(piece))).astype(int)
        owner = np.repeat(np.arange(len(piece)), parts)
        share = (np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner]) / parts[owner]
        miss = (states[piece + 1] - propagate_j2(states[piece], steps))[owner]
        bend = hermite_weights(share, steps[owner])[..., 2:] @ miss.reshape(-1, 2, 3)
        filled = propagate_j2(states[piece][owner], share * steps[owner]) + bend.reshape(-1, 6)
        last = piece[-1] + 1
        filled_times = times[piece][owner] + share * steps[owner]
        yield spline_through(np.append(filled_times, times[last]), np.vstack([filled, states[last]]))


def _clipped(segment: BSpline, first: float, last: float) -> BSpline:
    if first <= segment.t[0] and segment.t[-1] <= last:
        return segment
    step = np.median(np.diff(np.unique(segment.t))) / 4
    times = node_times(max(first, segment.t[0]), min(last, segment.t[-1]), step)
    return spline_through(times, segment(times))
