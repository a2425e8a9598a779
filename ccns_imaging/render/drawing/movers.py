"""Beacons and satellites: points that move against the stars, and blink."""

import math

from ccns_imaging.arrays import Floats
from ccns_imaging.geometry.camera import project_point
from ccns_imaging.jit import inlined, inner
from ccns_imaging.optics.brush import Patch, reach_of, touches
from ccns_imaging.render.drawing.easel import Easel, Shot, draw_spot, mean_place
from ccns_imaging.render.drawing.imager import Imager, row_delay, smear_steps, sweep_px, widest
from ccns_imaging.render.drawing.vectors import Vector, distance, rotate, vector_at
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import MOVER_COLUMNS, PHASE, RATE, Knots, interpolate, stencil_at

STRAY, LIT_RATE, PLACE_COLUMNS = 3, 4, 5
"""Columns of a place: the direction, how far it strays during the frame, and electrons per second."""

_SHORTEST_FLASH_S = 1e-9


@inner
def _direction(knots: Knots, mover: int, time: float) -> Vector:
    stencil, column = stencil_at(knots, time), mover * MOVER_COLUMNS
    x, y = interpolate(knots.movers, stencil, column), interpolate(knots.movers, stencil, column + 1)
    return x, y, interpolate(knots.movers, stencil, column + 2)


@inner
def place_movers(knots: Knots, time: float, half_span_s: float, places: Floats) -> None:
    """Fill `places` (movers, PLACE_COLUMNS) for the frame that is centred on a time."""
    stencil = stencil_at(knots, time)
    i, samples = stencil[0], knots.movers
    t = time / knots.step_s - knots.first - i
    for mover in range(len(places)):
        column, stride = mover * MOVER_COLUMNS, 0.0
        for axis in range(3):
            places[mover, axis] = interpolate(samples, stencil, column + axis)
            stride += abs(samples[i + 1, column + axis] - samples[i, column + axis])
        places[mover, STRAY] = stride * half_span_s / knots.step_s
        early, late = samples[i, column + RATE], samples[i + 1, column + RATE]
        # A mover that sets or leaves its beam between two knots switches halfway; it does not fade.
        places[mover, LIT_RATE] = early + (t if early > 0 and late > 0 else round(t)) * (late - early)


@inner
def draw_mover(
    easel: Easel, shot: Shot, imager: Imager, poses: Poses, knots: Knots, places: Floats, mover: int
) -> None:
    """Draw one mover. Under a rolling shutter each row sees its own part of the chips, and is drawn alone."""
    patch, sensor, rate = shot.patch, shot.sensor, places[mover, LIT_RATE]
    u, v, w = rotate(shot.sensor_from_inertial, vector_at(places, mover, 0))
    x, y = project_point(imager.lenses[sensor], u, v, w)
    reach = reach_of(easel.brush, rate * imager.exposure_s, widest(imager, sensor))
    reach += sweep_px(imager, sensor, places[mover, STRAY] + poses.turn_rates[shot.k] * poses.half_span_s)
    if rate <= 0 or not touches(patch, x, y, reach):
        return
    top, bottom = max(patch.top, math.ceil(y - reach)), min(patch.bottom, math.floor(y + reach) + 1)
    alone = bottom - top if imager.line_time_s > 0 else 0
    # The last pass paints whatever rows remain, and leaves the tally of the row through the centre.
    for row in range(top, top + alone + 1):
        is_last = row == top + alone
        rows = Patch(patch.origin, patch.stride, patch.left, patch.right, row, bottom if is_last else row + 1)
        easel.tally[0] = easel.tally[1] = easel.tally[2] = 0.0
        opens = row_delay(imager, sensor, y if is_last else float(row)) - imager.exposure_s / 2
        _draw_flashes(easel, shot, rows, imager, poses, knots, mover, rate, opens)


@inlined
def _draw_flashes(
    easel: Easel,
    shot: Shot,
    patch: Patch,
    imager: Imager,
    poses: Poses,
    knots: Knots,
    mover: int,
    rate: float,
    opens: float,
) -> None:
    """Draw a mover over each run of equal chips in the exposure that `opens` after the frame's middle."""
    time, column = poses.times[shot.k], mover * MOVER_COLUMNS + PHASE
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
            path = distance(_direction(knots, mover, time + start), _direction(knots, mover, time + end))
            steps = smear_steps(imager, shot.sensor, path + poses.turn_rates[shot.k] * (end - start))
            step_s, whole_e = (end - start) / steps, level * imager.exposure_s
            for step in range(steps):
                direction = _direction(knots, mover, time + start + (step + 0.5) * step_s)
                x, y, cosine = mean_place(
                    easel, shot, imager, poses, direction, start + step * step_s, step_s
                )
                draw_spot(easel, patch, imager, shot.sensor, (x, y, level * step_s * cosine), whole_e)
        start = end
