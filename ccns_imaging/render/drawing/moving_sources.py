"""Beacons and resident space objects: points that move against the stars, and blink."""

import math

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import PixelBox, touches
from ccns_imaging.camera.projection import project_point
from ccns_imaging.render.drawing.canvas import Canvas, WindowExposure, locate, log_ends, log_spot
from ccns_imaging.render.drawing.imager import row_delay, smear_steps, step_start, sweep_px, widest_reach
from ccns_imaging.render.drawing.spreading import spread_spot
from ccns_imaging.render.poses import mean_pose
from ccns_imaging.render.timeline import PHASE, RATE, SOURCE_COLUMNS, Knots, interpolate, stencil_at
from ccns_imaging.sky.vectors import Vector, distance, matrix_at, rotate, vector_at
from ccns_imaging.vector import ZERO

PATH, LIT_RATE, STATE_COLUMNS = 3, 4, 5
"""Columns of a source's state: its direction, how far it moves in half a frame, and electrons per second."""

_LONG_EXPOSURE_S = 2.001  # beyond this a source may rise, set or cross the whole sky within one frame
_SHORTEST_FLASH_S = 1e-9  # anything shorter is rounding at a chip's edge


@helper
def _direction(knots: Knots, source: int, time: float) -> Vector:
    stencil, column = stencil_at(knots, time), source * SOURCE_COLUMNS
    x, y = interpolate(knots.sources, stencil, column), interpolate(knots.sources, stencil, column + 1)
    return x, y, interpolate(knots.sources, stencil, column + 2)


@helper
def fill_states(knots: Knots, time: float, half_span_s: float, states: Floats) -> None:
    """Fill `states` (sources, STATE_COLUMNS) for the frame that is centred on a time."""
    stencil = stencil_at(knots, time)
    before, samples = stencil[0], knots.sources
    for source in range(len(states)):
        column = source * SOURCE_COLUMNS
        path_per_step = 0.0
        for axis in range(3):
            states[source, axis] = interpolate(samples, stencil, column + axis)
            path_per_step += abs(samples[before + 1, column + axis] - samples[before, column + axis])
        states[source, PATH] = path_per_step * half_span_s / knots.step_s
        states[source, LIT_RATE] = _lit_rate(knots, source, time)


@helper(inline=True)
def _lit_rate(knots: Knots, source: int, time: float) -> float:
    before = math.floor(time / knots.step_s) - knots.first
    fraction = time / knots.step_s - knots.first - before
    column = source * SOURCE_COLUMNS + RATE
    early, late = knots.sources[before, column], knots.sources[before + 1, column]
    # A source that sets or leaves its beam between two knots switches halfway; it does not fade.
    weight = fraction if early > 0 and late > 0 else round(fraction)
    return early + weight * (late - early)


@helper(inline=True)
def _lit_rows(
    canvas: Canvas, exposure: WindowExposure, states: Floats, source: int
) -> tuple[int, int, float]:
    """The first row of a window that a source may light, the one after the last, and its own row."""
    (box, sensor, pose, sensor_from_inertial), imager, poses = exposure, canvas.imager, canvas.poses
    if imager.exposure_s > _LONG_EXPOSURE_S:
        return box.top, box.bottom, (imager.heights[sensor] - 1) / 2
    u, v, w = rotate(sensor_from_inertial, vector_at(states, source, ZERO))
    x, y = project_point(imager.lenses[sensor], u, v, w)
    reach = widest_reach(imager, sensor, states[source, LIT_RATE] * imager.exposure_s)
    reach += sweep_px(imager, sensor, states[source, PATH] + poses.turn_rates[pose] * poses.half_span_s)
    if states[source, LIT_RATE] <= 0 or not touches(box, x, y, reach):
        return box.top, box.top - 1, y
    return max(box.top, math.ceil(y - reach)), min(box.bottom, math.floor(y + reach) + 1), y


@helper
def draw(canvas: Canvas, exposure: WindowExposure, states: Floats, source: int) -> None:
    """Draw one source over each run of equal chips.

    Under a rolling shutter each row sees its own part of the chips, so is drawn alone. The last pass draws
    whatever rows remain, and is logged, with the timing of the source's own row.
    """
    (pixels, imager, poses, knots, attitudes, log), (box, sensor, pose, _) = canvas, exposure
    time, exposure_s, rate = poses.times[pose], imager.exposure_s, states[source, LIT_RATE]
    column, offset = source * SOURCE_COLUMNS + PHASE, knots.chip_offsets[source]
    top, bottom, own_row = _lit_rows(canvas, exposure, states, source)
    is_long = exposure_s > _LONG_EXPOSURE_S  # Its state at the middle then says nothing of the rest.
    last_pass = bottom if imager.line_time_s > 0 and not is_long else min(top, bottom)
    for row in range(top, last_pass + 1):
        below, timed_row = (bottom, own_row) if row == last_pass else (row + 1, float(row))
        rows = PixelBox(box.origin, box.stride, box.left, box.right, row, below)
        start = opens = row_delay(imager, sensor, timed_row) - exposure_s / 2
        first = interpolate(knots.sources, stencil_at(knots, time + opens), column)
        last = interpolate(knots.sources, stencil_at(knots, time + opens + exposure_s), column)
        for chip in range(math.floor(first), math.floor(last) + 1):
            lit, is_last = knots.chips[offset + chip], chip + 1 > last
            if not is_last and knots.chips[offset + chip + 1] == lit:
                continue
            end = opens + exposure_s * (1.0 if is_last else (chip + 1 - first) / (last - first))
            share = 1.0 if lit else knots.unlit[source]
            if share > 0 and end - start > _SHORTEST_FLASH_S:
                ends = _direction(knots, source, time + start), _direction(knots, source, time + end)
                angle = distance(ends[0], ends[1]) + poses.turn_rates[pose] * (end - start)
                steps, shift = smear_steps(imager, sensor, angle, poses.nodes.shape[1])
                step_s, before = (end - start) / steps, (math.nan, math.nan, math.nan)
                for step in range(steps):
                    place = step_start(step, shift)
                    direction = _direction(knots, source, time + start + (place + 0.5) * step_s)
                    begins = start + place * step_s
                    mean_pose(poses, pose, begins, begins + step_s, attitudes[0])
                    x, y, pupil = locate(imager, sensor, matrix_at(attitudes, 0), direction)
                    level = share * (_lit_rate(knots, source, time + begins) if is_long else rate)
                    spot, source_e = (x, y, level * step_s * pupil), level * exposure_s
                    is_seen = touches(box, x, y, spread_spot(pixels, rows, imager, sensor, spot, source_e))
                    if row == last_pass:
                        log_spot(log, ~source, spot, step_s, source_e * is_seen, imager.widths[sensor])
                        log_ends(log, before, spot, step, steps, shift)
                        before = spot
            start = end
