"""Stars, beacons and satellites, drawn where they are while each row is exposed."""

import math
from typing import NamedTuple

import numpy as np

from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.geometry.camera import project_point, unproject_point
from ccns_imaging.jit import kernel
from ccns_imaging.optics.brush import Brush, Patch, paint, reach_of
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.render.poses import Matrix, Poses, Vector, dot, mean_pose, rotate, rotate_back, rows_of
from ccns_imaging.render.timeline import (
    DISCS,
    MOVER_COLUMNS,
    PHASE,
    RATE,
    VELOCITY,
    Knots,
    interpolate,
    stencil_at,
)
from ccns_imaging.sky.catalog import SPEED_OF_LIGHT, aberrate_point
from ccns_imaging.sky.index import StarIndex, find_stars, index_stars
from ccns_imaging.sky.model import Sky
from ccns_imaging.vector import LANES, Singles, inlined, inner

_SMEAR_STEP = 0.15  # in PSF widths: a trail of such steps is within 0.1% of the true peak
_MOST_STEPS = 100_000
_SLACK_PX = 4.0  # how far the sky may drift before the stars near a window are sought again
_SHORTEST_FLASH_S = 1e-9
_EARTH = DISCS + 10


class Imager(NamedTuple):
    """What drawing needs of an `Instrument` and a `Sky`. Arrays run over sensors."""

    lenses: Floats
    mountings: Floats
    fields: Floats
    widths: Floats
    pixel_angles: Floats
    heights: Ints
    corner_growth: float
    exposure_s: float
    line_time_s: float
    smear: bool
    zero_magnitude_rate: float
    faintest_flux: float
    longest_reach: float


def make_imager(instrument: Instrument, sky: Sky, seconds_per_tick: float) -> Imager:
    """`seconds_per_tick` is the true length of one second on the rig's clock."""
    rig, growth = instrument.rig, float(instrument.optics.corner_growth)
    return Imager(
        lenses=rig.lenses,
        mountings=np.ascontiguousarray(rig.mountings, float).reshape(-1, 9),
        fields=instrument.fields,
        widths=instrument.widths,
        pixel_angles=instrument.pixel_angles,
        heights=rig.sizes[:, 1].copy(),
        corner_growth=growth,
        exposure_s=rig.readout.exposure_s * seconds_per_tick,
        line_time_s=rig.readout.line_time_s * seconds_per_tick,
        smear=bool(instrument.motion.smear),
        zero_magnitude_rate=sky.zero_point * instrument.telescope.responsivity,
        faintest_flux=10 ** (-0.4 * sky.limiting_mag) * (1 - 1e-12),
        longest_reach=float(instrument.brush.reaches[-1] * instrument.widths.max() * (1 + growth) + 0.5),
    )


class _Easel(NamedTuple):
    """The canvas, the brush and scratch space. `tally` sums a source's electrons × (1, x, y)."""

    canvas: Singles
    brush: Brush
    scratch: tuple[Floats, Singles]
    pose: Floats
    tally: Floats


class _Shot(NamedTuple):
    """One window in frame k of the poses."""

    patch: Patch
    sensor: int
    k: int
    sensor_from_inertial: Matrix


def draw_points(
    canvas: Singles,
    size: tuple[int, int],
    sensors: Ints,
    corners: Ints,
    imager: Imager,
    brush: Brush,
    sky: Sky,
    knots: Knots,
    poses: Poses,
    label: bool = False,
) -> Floats:
    """Add every point source to a flat canvas (windows, frames, height, width) with LANES to spare.

    Returns, if `label`, a row (source, electrons, x, y) for each source near the one window of the one
    frame; the source is an index into the star index or, as ~index, into the movers.
    """
    stars, movers = index_stars(sky.catalog), len(knots.unlit)
    length = int(2 * imager.longest_reach) + 2 + LANES
    easel = _Easel(canvas, brush, (np.empty(length), np.zeros(length, np.float32)), np.empty(9), np.empty(3))
    labels = np.empty((label * (len(stars.ids) + movers), 4))
    near, places = np.empty(len(stars.ids), np.int32), np.empty((len(poses.times), movers, 4))
    return labels[: _draw(easel, size, sensors, corners, imager, stars, knots, poses, near, places, labels)]


@kernel
def _draw(
    easel: _Easel,
    size: tuple[int, int],
    sensors: Ints,
    corners: Ints,
    imager: Imager,
    stars: StarIndex,
    knots: Knots,
    poses: Poses,
    near: np.ndarray,
    places: Floats,
    labels: Floats,
) -> int:
    _place_movers(knots, poses, places)
    (width, height), frames, labelled = size, len(poses.times), 0
    for n in range(len(sensors)):
        sensor, left, top = sensors[n], corners[n, 0], corners[n, 1]
        middle_y = min(max(top + (height - 1) / 2, 0.0), imager.heights[sensor] - 1.0)
        centre = unproject_point(imager.lenses[sensor], left + (width - 1) / 2, middle_y)
        half_height = max(middle_y - top, top + height - 1 - middle_y)
        pixel, sought, slack, count = imager.pixel_angles[sensor, 1], (0.0, 0.0, 0.0), -1.0, 0
        for k in range(frames):
            origin = ((n * frames + k) * height - top) * width - left
            patch = Patch(origin, width, left, left + width, top, top + height)
            shot = _Shot(patch, sensor, k, _sensor_pose(easel, imager, poses, sensor, k))
            axis = _unit(rotate_back(shot.sensor_from_inertial, centre))
            velocity = (
                poses.middles[k, VELOCITY],
                poses.middles[k, VELOCITY + 1],
                poses.middles[k, VELOCITY + 2],
            )
            sweep = (
                2 * poses.turn_rates[k] * poses.half_span_s
                + math.sqrt(dot(velocity, velocity)) / SPEED_OF_LIGHT
            )
            if _distance(axis, sought) + sweep > slack:
                sought, slack, count = axis, sweep + _SLACK_PX * pixel, 0
                widest = imager.widths[sensor] * (1 + imager.corner_growth)
                for tier in range(len(stars.brightest)):
                    electrons = stars.brightest[tier] * imager.zero_magnitude_rate * imager.exposure_s
                    reach = reach_of(easel.brush, electrons, widest)
                    radius = pixel * math.hypot(width / 2 + reach, half_height + reach) + slack
                    count = find_stars(stars, tier, axis, radius, near, count)
            labelled = _draw_stars(easel, shot, imager, poses, stars.stars, near[:count], labels)
            radius = pixel * math.hypot(width / 2 + imager.longest_reach, half_height + imager.longest_reach)
            for mover in range(places.shape[1]):
                place = places[k, mover, 0], places[k, mover, 1], places[k, mover, 2]
                if _distance(axis, place) < radius + sweep + places[k, mover, 3]:
                    _draw_mover(easel, shot, imager, poses, knots, mover, place)
                    labelled = _label(labels, labelled, ~mover, easel.tally)
    return labelled


@inlined
def _distance(a: Vector, b: Vector) -> float:
    gap = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return math.sqrt(dot(gap, gap))


@inlined
def _unit(a: Vector) -> Vector:
    scale = 1 / math.sqrt(dot(a, a))
    return a[0] * scale, a[1] * scale, a[2] * scale


@inner
def _mover_at(knots: Knots, mover: int, time: float) -> Vector:
    stencil, column = stencil_at(knots, time), mover * MOVER_COLUMNS
    x, y = interpolate(knots.movers, stencil, column), interpolate(knots.movers, stencil, column + 1)
    return x, y, interpolate(knots.movers, stencil, column + 2)


@inner
def _place_movers(knots: Knots, poses: Poses, places: Floats) -> None:
    """Fill (frames, movers, 4) with each direction, and a bound on how far it strays during the frame."""
    for k in range(places.shape[0]):
        i, _ = stencil_at(knots, poses.times[k])
        for mover in range(places.shape[1]):
            places[k, mover, 0], places[k, mover, 1], places[k, mover, 2] = _mover_at(
                knots, mover, poses.times[k]
            )
            stride = 0.0
            for column in range(mover * MOVER_COLUMNS, mover * MOVER_COLUMNS + 3):
                stride += abs(knots.movers[i + 1, column] - knots.movers[i, column])
            places[k, mover, 3] = 2 * stride * poses.half_span_s / knots.step_s


@inner
def _sensor_pose(easel: _Easel, imager: Imager, poses: Poses, sensor: int, k: int) -> Matrix:
    mean_pose(poses, k, -imager.exposure_s / 2, imager.exposure_s / 2, easel.pose)
    body, (x, y, z) = rows_of(easel.pose), rows_of(imager.mountings[sensor])
    return rotate_back(body, x), rotate_back(body, y), rotate_back(body, z)


@inlined
def _label(labels: Floats, count: int, source: int, tally: Floats) -> int:
    if count < len(labels) and tally[0] > 0:
        labels[count, 0], labels[count, 1] = source, tally[0]
        labels[count, 2], labels[count, 3] = tally[1] / tally[0], tally[2] / tally[0]
        return count + 1
    return count


@inlined
def _row_delay(imager: Imager, sensor: int, y: float) -> float:
    middle = (imager.heights[sensor] - 1) / 2
    return min(max(y - middle, -middle), middle) * imager.line_time_s


@inlined
def _width_at(imager: Imager, sensor: int, x: float, y: float) -> float:
    dx, dy = x - imager.fields[sensor, 0], y - imager.fields[sensor, 1]
    return imager.widths[sensor] * (
        1 + imager.corner_growth * min((dx * dx + dy * dy) * imager.fields[sensor, 2], 1.0)
    )


@inlined
def _steps(imager: Imager, sensor: int, angle: float) -> int:
    """Into how many spots a path of this angle is cut."""
    step = _SMEAR_STEP * imager.widths[sensor] * imager.pixel_angles[sensor, 0]
    return 1 + int(min(angle / step, _MOST_STEPS)) if imager.smear else 1


@inner
def _draw_stars(
    easel: _Easel, shot: _Shot, imager: Imager, poses: Poses, stars: Floats, near: np.ndarray, labels: Floats
) -> int:
    middle, lens, half = poses.middles[shot.k], imager.lenses[shot.sensor], imager.exposure_s / 2
    earth = middle[_EARTH], middle[_EARTH + 1], middle[_EARTH + 2]
    limb = math.cos(middle[_EARTH + 3]) if middle[_EARTH + 3] > 0 else 2.0
    steps = _steps(imager, shot.sensor, poses.turn_rates[shot.k] * imager.exposure_s)
    labelled = 0
    for star in near:
        direction = aberrate_point(stars[star], middle[VELOCITY:])
        if stars[star, 3] < imager.faintest_flux or dot(direction, earth) > limb:
            continue
        u, v, w = rotate(shot.sensor_from_inertial, direction)
        x, y = project_point(lens, u, v, w)
        if math.isnan(x):
            continue
        rate = stars[star, 3] * imager.zero_magnitude_rate
        easel.tally[0] = easel.tally[1] = easel.tally[2] = 0.0
        if steps == 1 and imager.line_time_s == 0:
            electrons = rate * imager.exposure_s
            _draw_spot(easel, shot.patch, imager, shot.sensor, (x, y, electrons * w), electrons)
        else:
            delay = _row_delay(imager, shot.sensor, y)
            path = direction, direction
            _draw_trail(
                easel, shot, shot.patch, imager, poses, path, (delay - half, delay + half), rate, steps
            )
        labelled = _label(labels, labelled, star, easel.tally)
    return labelled


@inlined
def _draw_spot(
    easel: _Easel, patch: Patch, imager: Imager, sensor: int, spot: Vector, whole_e: float
) -> None:
    x, y, electrons = spot
    width = _width_at(imager, sensor, x, y)
    paint(easel.canvas, patch, easel.brush, easel.scratch, spot, width, reach_of(easel.brush, whole_e, width))
    easel.tally[0] += electrons
    easel.tally[1] += electrons * x
    easel.tally[2] += electrons * y


@inner
def _draw_trail(
    easel: _Easel,
    shot: _Shot,
    patch: Patch,
    imager: Imager,
    poses: Poses,
    path: tuple[Vector, Vector],
    span: tuple[float, float],
    rate: float,
    steps: int,
) -> None:
    """Draw a source that moves along `path` over `span`, as spots at its mean place in each step."""
    (a, b), step_s = path, (span[1] - span[0]) / steps
    for step in range(steps):
        t = (step + 0.5) / steps
        direction = a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1]), a[2] + t * (b[2] - a[2])
        mean_pose(poses, shot.k, span[0] + step * step_s, span[0] + (step + 1) * step_s, easel.pose)
        u, v, w = rotate(rows_of(imager.mountings[shot.sensor]), rotate(rows_of(easel.pose), direction))
        x, y = project_point(imager.lenses[shot.sensor], u, v, w)
        if not math.isnan(x):
            _draw_spot(easel, patch, imager, shot.sensor, (x, y, rate * step_s * w), rate * imager.exposure_s)


@inner
def _draw_mover(
    easel: _Easel, shot: _Shot, imager: Imager, poses: Poses, knots: Knots, mover: int, place: Vector
) -> None:
    """Under a rolling shutter each row sees its own part of the chips, so it is drawn alone."""
    easel.tally[0] = easel.tally[1] = easel.tally[2] = 0.0
    u, v, w = rotate(shot.sensor_from_inertial, place)
    _, y = project_point(imager.lenses[shot.sensor], u, v, w)
    time, patch = poses.times[shot.k], shot.patch
    i, _ = stencil_at(knots, time)
    early, late = (
        knots.movers[i, mover * MOVER_COLUMNS + RATE],
        knots.movers[i + 1, mover * MOVER_COLUMNS + RATE],
    )
    t = time / knots.step_s - knots.first - i
    # A mover that sets or leaves its beam between two knots switches halfway; it does not fade.
    rate = early + t * (late - early) if early > 0 and late > 0 else early if t < 0.5 else late
    if math.isnan(y) or rate <= 0:
        return
    if imager.line_time_s > 0:
        speed = _distance(_mover_at(knots, mover, time + poses.half_span_s), place) / poses.half_span_s
        sweep = (
            2 * (speed + poses.turn_rates[shot.k]) * poses.half_span_s / imager.pixel_angles[shot.sensor, 0]
        )
        widest = imager.widths[shot.sensor] * (1 + imager.corner_growth)
        reach = reach_of(easel.brush, rate * imager.exposure_s, widest) + sweep
        top = max(patch.top, math.ceil(y - reach))
        rows = min(patch.bottom, math.floor(y + reach) + 1) - top
        for row in range(top, top + rows):
            line = Patch(patch.origin, patch.stride, patch.left, patch.right, row, row + 1)
            _draw_flashes(
                easel, shot, line, imager, poses, knots, mover, rate, _row_delay(imager, shot.sensor, row)
            )
        # The tally is that of the row through the centre: draw it once more, onto nothing.
        patch = Patch(patch.origin, patch.stride, patch.left, patch.right, patch.top, patch.top)
        easel.tally[0] = easel.tally[1] = easel.tally[2] = 0.0
    _draw_flashes(easel, shot, patch, imager, poses, knots, mover, rate, _row_delay(imager, shot.sensor, y))


@inner
def _draw_flashes(
    easel: _Easel,
    shot: _Shot,
    patch: Patch,
    imager: Imager,
    poses: Poses,
    knots: Knots,
    mover: int,
    rate: float,
    delay: float,
) -> None:
    """Draw a mover over each run of equal chips in the exposure that is centred `delay` after the frame."""
    time, opens, column = poses.times[shot.k], delay - imager.exposure_s / 2, mover * MOVER_COLUMNS + PHASE
    first = interpolate(knots.movers, stencil_at(knots, time + opens), column)
    last = interpolate(knots.movers, stencil_at(knots, time + opens + imager.exposure_s), column)
    offset, start = knots.chip_offsets[mover], opens
    for chip in range(math.floor(first), math.floor(last) + 1):
        lit, is_last = knots.chips[offset + chip], chip + 1 > last
        if not is_last and knots.chips[offset + chip + 1] == lit:
            continue
        end = opens + imager.exposure_s * (1.0 if is_last else (chip + 1 - first) / (last - first))
        level = rate if lit else rate * knots.unlit[mover]
        if level > 0 and end - start > _SHORTEST_FLASH_S:
            path = _mover_at(knots, mover, time + start), _mover_at(knots, mover, time + end)
            angle = _distance(path[0], path[1]) + poses.turn_rates[shot.k] * (end - start)
            _draw_trail(
                easel,
                shot,
                patch,
                imager,
                poses,
                path,
                (start, end),
                level,
                _steps(imager, shot.sensor, angle),
            )
        start = end
