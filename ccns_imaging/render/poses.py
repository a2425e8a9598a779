"""How the body moves while each frame is exposed: the scene's attitude, shaken by jitter."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.errors import ImagingError
from ccns_imaging.render.instrument import BodyMotion
from ccns_imaging.render.timeline import BODY_COLUMNS, Knots, interpolate, stencil_at
from ccns_imaging.vector import borrowed

_TONES = 8  # sine waves on each axis: enough for their sum to look random
_NODES_PER_CYCLE = 16  # straight lines then follow the fastest jitter to about 1%
_TURN_PER_NODE = 4e-4  # radians: they then follow a turn to 0.002 arcsec
_MOST_NODES = 4097
_LONGEST_CAPPED_S = 4.001  # 2 s and a rolling shutter: up to here fewer nodes than wanted still do


class Poses(NamedTuple):
    """For each of k exposures, `body_from_inertial` as straight lines between nodes across it."""

    times: Floats
    firsts: Ints  # (windows,) the index of each window's first frame; its other frames follow
    half_span_s: float
    nodes: Floats  # (k, nodes, 18) the matrix, then its integral over time from the first node
    means: Floats  # (k, 9) the mean matrix while the centre row is exposed
    middles: Floats  # (k, columns) `Knots.body` at the frame's middle
    turn_rates: Floats  # (k,) the fastest turn, in rad/s


def jitter_tones(motion: BodyMotion, key: np.uint64) -> Floats:
    """(3, tones, 3) amplitude, angular frequency and phase of the sine waves that shake each body axis."""
    if not motion.jitter:
        return np.zeros((3, 0, 3))
    random, shape = np.random.default_rng(int(key)), (3, _TONES)
    octaves = 2 * (np.arange(_TONES) + random.uniform(size=shape)) / _TONES - 1
    amplitudes = np.full(shape, motion.jitter * math.sqrt(2 / _TONES))
    frequencies = math.tau * motion.jitter_hz * 2**octaves
    return np.dstack([amplitudes, frequencies, random.uniform(0, math.tau, shape)])


def node_count(motion: BodyMotion, turn_rate: float, span_s: float) -> int:
    """Enough nodes to follow the turn and the fastest jitter."""
    per_s = max(turn_rate / _TURN_PER_NODE, 2 * motion.jitter_hz * _NODES_PER_CYCLE if motion.jitter else 0)
    if per_s * span_s > _MOST_NODES and span_s > _LONGEST_CAPPED_S:
        raise ImagingError(
            f"exposure_s: {span_s:.3g} s is too long for this turn or jitter; the limit is "
            f"{max(_MOST_NODES / per_s, 2):.3g} s. Lower jitter_hz, or widen the PSF in place of fast jitter"
        )
    return min(2 + int(per_s * span_s), _MOST_NODES)


def frame_poses(
    knots: Knots,
    times: Floats,
    groups: Ints,
    tones: Floats,
    exposure_s: float,
    half_span_s: float,
    nodes: int,
) -> Poses:
    """The poses of frames with the true middles `times` (groups, frames).

    Windows are in the same one of `groups` (windows,) if they are triggered alike and shaken by the same
    `tones` (groups, 3, tones, 3).
    """
    poses = Poses(
        times=times.ravel(),
        firsts=groups * times.shape[1],
        half_span_s=half_span_s,
        nodes=np.zeros((times.size, nodes, 18)),
        means=np.empty((times.size, 9)),
        middles=np.empty((times.size, BODY_COLUMNS)),
        turn_rates=np.zeros(times.size),
    )
    _fill_poses(knots, tones, exposure_s, poses)
    return poses


def mean_rates(knots: Knots, times: Floats, tones: Floats, period_s: float) -> Floats:
    """The body's turn (k, 3) about its own axes in the period around each time, divided by that period."""
    poses = frame_poses(knots, times[None], np.zeros(1, np.int64), tones, period_s, period_s / 2, nodes=2)
    before, after = (poses.nodes[:, end, :9].reshape(-1, 3, 3) for end in (0, 1))
    return Rotation.from_matrix(before @ after.mT).as_rotvec() / period_s


@kernel
def _fill_poses(knots: Knots, tones: Floats, exposure_s: float, poses: Poses) -> None:
    knots, tones, poses = borrowed((knots, tones, poses))
    nodes = poses.nodes
    step = 2 * poses.half_span_s / (nodes.shape[1] - 1)
    frames = len(poses.times) // len(tones)
    for k in range(len(poses.times)):
        stencil = stencil_at(knots, poses.times[k])
        for column in range(BODY_COLUMNS):
            poses.middles[k, column] = interpolate(knots.body, stencil, column)
        for node in range(nodes.shape[1]):
            time = poses.times[k] - poses.half_span_s + node * step
            _attitude(knots, tones[k // frames], time, nodes[k, node])
        for node in range(1, nodes.shape[1]):
            change = 0.0
            for i in range(9):
                now, before = nodes[k, node, i], nodes[k, node - 1, i]
                nodes[k, node, 9 + i] = nodes[k, node - 1, 9 + i] + 0.5 * step * (now + before)
                change += (now - before) * (now - before)
            poses.turn_rates[k] = max(poses.turn_rates[k], math.sqrt(change / 2) / step)
        mean_pose(poses, k, -exposure_s / 2, exposure_s / 2, poses.means[k])


@helper(inline=True)
def _shake(tones: Floats, time: float) -> float:
    angle = 0.0
    for i in range(len(tones)):
        angle += tones[i, 0] * math.sin(tones[i, 1] * time + tones[i, 2])
    return angle


@helper
def _attitude(knots: Knots, tones: Floats, time: float, matrix: Floats) -> None:
    stencil = stencil_at(knots, time)
    # Cayley's form is an exact rotation, by very nearly this vector.
    a, b, c = _shake(tones[0], time) / 2, _shake(tones[1], time) / 2, _shake(tones[2], time) / 2
    scale = 2 / (1 + a * a + b * b + c * c)
    for column in range(3):
        x, y = interpolate(knots.body, stencil, column), interpolate(knots.body, stencil, column + 3)
        z = interpolate(knots.body, stencil, column + 6)
        u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
        matrix[column] = x + scale * (u + b * w - c * v)
        matrix[column + 3] = y + scale * (v + c * u - a * w)
        matrix[column + 6] = z + scale * (w + a * v - b * u)


@helper(inline=True)
def mean_pose(poses: Poses, k: int, start: float, end: float, mean: Floats) -> None:
    """Fill `mean[:9]` with the mean `body_from_inertial` between two times, counted from frame k's middle."""
    nodes = poses.nodes[k]
    last = len(nodes) - 2
    step = 2 * poses.half_span_s / (last + 1)
    early, late = (start + poses.half_span_s) / step, (end + poses.half_span_s) / step
    # The integral up to each end is that up to the node before it, plus part of a trapezium.
    i, j = min(max(int(early), 0), last), min(max(int(late), 0), last)
    s, t, scale = early - i, late - j, 1 / (end - start)
    i_next, j_next = 0.5 * step * s * s, 0.5 * step * t * t
    i_own, j_own = step * s - i_next, step * t - j_next
    for n in range(9):
        until_end = j_own * nodes[j, n] + j_next * nodes[j + 1, n]
        until_start = i_own * nodes[i, n] + i_next * nodes[i + 1, n]
        mean[n] = (nodes[j, 9 + n] - nodes[i, 9 + n] + (until_end - until_start)) * scale
