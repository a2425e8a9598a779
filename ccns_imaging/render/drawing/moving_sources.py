"""Beacons and resident space objects: points that move against the stars, and blink."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import PixelBox, touches
from ccns_imaging.camera.projection import project_point
from ccns_imaging.render.drawing.canvas import Canvas, WindowExposure, locate, log_ends, log_spot
from ccns_imaging.render.drawing.imager import row_delay, smear_steps, step_start, sweep_px, widest_reach
from ccns_imaging.render.drawing.spreading import spread_spot
from ccns_imaging.render.drawing.vectors import Vector, distance, matrix_at, rotate, vector_at
from ccns_imaging.render.poses import mean_pose
from ccns_imaging.render.timeline import PHASE, RATE, SOURCE_COLUMNS, Knots, interpolate, stencil_at

PATH, LIT_RATE, STATE_COLUMNS = 3, 4, 5
"""Columns of a source's state: its direction, how far it moves in half a frame, and electrons per second."""

_LONG_EXPOSURE_S = 2.001  # beyond this a source may rise, set or cross the whole sky within one frame
_SHORTEST_FLASH_S = 1e-9  # anything shorter is rounding at a chip's edge
_VARYING = -1.0  # in place of a rate: look it up at each step


@helper
def _direction(knots: Knots, source: int, time: float) -> Vector:
    stencil = stencil_at(knots, time)
    column = source * SOURCE_COLUMNS
    return (
        interpolate(knots.sources, stencil, column),
        interpolate(knots.sources, stencil, column + 1),
        interpolate(knots.sources, stencil, column + 2),
    )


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


@helper
def draw(canvas: Canvas, exposure: WindowExposure, states: Floats, source: int) -> None:
    """Draw one source. Under a rolling shutter each row sees its own part of the chips, so is drawn alone."""
    box, sensor, pose, sensor_from_inertial = exposure
    imager, poses = canvas.imager, canvas.poses
    if imager.exposure_s > _LONG_EXPOSURE_S:
        # Its place and brightness at the middle then say nothing of the rest of its path.
        _draw_flashes(canvas, exposure, box, source, _VARYING, -imager.exposure_s / 2, np.True_)
        return
    rate = states[source, LIT_RATE]
    u, v, w = rotate(sensor_from_inertial, vector_at(states, source, 0))
    x, y = project_point(imager.lenses[sensor], u, v, w)
    reach = widest_reach(imager, sensor, rate * imager.exposure_s)
    reach += sweep_px(imager, sensor, states[source, PATH] + poses.turn_rates[pose] * poses.half_span_s)
    if rate <= 0 or not touches(box, x, y, reach):
        return
    top = max(box.top, math.ceil(y - reach))
    bottom = min(box.bottom, math.floor(y + reach) + 1)
    # The last pass draws whatever rows remain, and is logged, with the timing of the row through the centre.
    last_pass = bottom if imager.line_time_s > 0 else top
    for row in range(top, last_pass + 1):
        is_last = row == last_pass
        rows = PixelBox(box.origin, box.stride, box.left, box.right, row, bottom if is_last else row + 1)
        opens = row_delay(imager, sensor, y if is_last else float(row)) - imager.exposure_s / 2
        _draw_flashes(canvas, exposure, rows, source, rate, opens, is_last)


@helper
def _draw_flashes(
    canvas: Canvas,
    exposure: WindowExposure,
    rows: PixelBox,
    source: int,
    rate: float,
    opens: float,
    is_logged: bool | np.bool_,
) -> None:
    """Draw a source over each run of equal chips in the exposure that `opens` after the frame's middle."""
    imager, poses, knots = canvas.imager, canvas.poses, canvas.knots
    time = poses.times[exposure.pose]
    column = source * SOURCE_COLUMNS + PHASE
    first = interpolate(knots.sources, stencil_at(knots, time + opens), column)
    last = interpolate(knots.sources, stencil_at(knots, time + opens + imager.exposure_s), column)
    offset = knots.chip_offsets[source]
    start = opens
    for chip in range(math.floor(first), math.floor(last) + 1):
        lit = knots.chips[offset + chip]
        is_last = chip + 1 > last
        if not is_last and knots.chips[offset + chip + 1] == lit:
            continue
        end = opens + imager.exposure_s * (1.0 if is_last else (chip + 1 - first) / (last - first))
        share = 1.0 if lit else knots.unlit[source]
        if share > 0 and end - start > _SHORTEST_FLASH_S:
            path = distance(_direction(knots, source, time + start), _direction(knots, source, time + end))
            turn = poses.turn_rates[exposure.pose] * (end - start)
            steps, shift = smear_steps(imager, exposure.sensor, path + turn, poses.nodes.shape[1])
            step_s, before = (end - start) / steps, (math.nan, math.nan, math.nan)
            for step in range(steps):
                place = step_start(step, shift)
                direction = _direction(knots, source, time + start + (place + 0.5) * step_s)
                begins = start + place * step_s
                mean_pose(poses, exposure.pose, begins, begins + step_s, canvas.attitudes[0])
                x, y, pupil = locate(imager, exposure.sensor, matrix_at(canvas.attitudes, 0), direction)
                level = share * (_lit_rate(knots, source, time + begins) if rate == _VARYING else rate)
                spot, source_e = (x, y, level * step_s * pupil), level * imager.exposure_s
                reach = spread_spot(canvas.pixels, rows, imager, exposure.sensor, spot, source_e)
                if is_logged and len(canvas.spots):
                    log_spot(canvas, exposure, ~source, spot, step_s, source_e, reach)
                    log_ends(canvas, before, spot, step, steps, shift)
                    before = spot
        start = end
