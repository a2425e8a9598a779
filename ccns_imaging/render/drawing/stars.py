"""The stars near one window, drawn where they are while their rows are exposed."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import touches
from ccns_imaging.camera.projection import project_point, pupil_share
from ccns_imaging.render.drawing.canvas import Canvas, WindowExposure, locate, log_ends, log_spot
from ccns_imaging.render.drawing.imager import row_delay, smear_steps, step_start, sweep_px, widest_reach
from ccns_imaging.render.drawing.spreading import spread_spot
from ccns_imaging.render.poses import mean_pose
from ccns_imaging.render.timeline import EARTH, RADIUS, VELOCITY
from ccns_imaging.sky.catalog import aberrate_point
from ccns_imaging.sky.index import FLUX
from ccns_imaging.sky.vectors import dot, matrix_at, rotate, vector_at
from ccns_imaging.vector import ZERO


@helper
def draw_stars(canvas: Canvas, exposure: WindowExposure, stars: Floats, nearby: np.ndarray) -> None:
    """Draw the `nearby` rows of `StarIndex.stars` that are clear of the Earth."""
    (pixels, imager, poses, _, attitudes, log), (box, sensor, pose, sensor_from_inertial) = canvas, exposure
    earth, earth_radius = vector_at(poses.middles, pose, EARTH), poses.middles[pose, EARTH + RADIUS]
    limb_cosine = math.cos(earth_radius) if earth_radius > 0 else math.inf
    turn_rate = poses.turn_rates[pose]
    sweep = sweep_px(imager, sensor, turn_rate * poses.half_span_s)
    steps, shift = smear_steps(imager, sensor, turn_rate * imager.exposure_s, poses.nodes.shape[1])
    step_s, lens, width = imager.exposure_s / steps, imager.lenses[sensor], imager.widths[sensor]
    posed = math.nan  # the `opens` of the attitudes at hand, which all stars share under a global shutter
    for star in nearby:
        if stars[star, FLUX] < imager.faintest_flux:
            continue
        direction = aberrate_point(stars[star], poses.middles[pose, VELOCITY:])
        u, v, cosine = rotate(sensor_from_inertial, direction)
        (x, y), pupil = project_point(lens, u, v, cosine), pupil_share(lens, cosine)
        electrons = stars[star, FLUX] * imager.zero_magnitude_e
        reach = widest_reach(imager, sensor, electrons) + sweep
        if not touches(box, x, y, reach) or dot(direction, earth) > limb_cosine:
            continue
        opens, before = row_delay(imager, sensor, y) - imager.exposure_s / 2, (math.nan, math.nan, math.nan)
        for step in range(steps):
            if steps > 1 or imager.line_time_s > 0:
                row = min(step, len(attitudes) - 1)  # Further steps take turns in the last row.
                if opens != posed or row == len(attitudes) - 1:
                    start = opens + step_start(step, shift) * step_s
                    mean_pose(poses, pose, start, start + step_s, attitudes[row])
                x, y, pupil = locate(imager, sensor, matrix_at(attitudes, row), direction)
            spot = x, y, electrons * pupil / steps
            reach = spread_spot(pixels, box, imager, sensor, spot, electrons)
            log_spot(log, ZERO + star, spot, step_s, electrons * touches(box, x, y, reach), width)
            log_ends(log, before, spot, step, steps, shift)
            before = spot
        posed = opens
