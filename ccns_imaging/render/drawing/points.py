"""Every point source near each window, drawn where it is while its rows are exposed."""

import math

import numpy as np

from ccns_imaging.arrays import Floats
from ccns_imaging.frames.source import Windows
from ccns_imaging.geometry.camera import project_point, unproject_point
from ccns_imaging.jit import entry, inner
from ccns_imaging.optics.brush import Brush, Patch, fetch_core, reach_of, touches
from ccns_imaging.render.drawing.easel import Easel, Shot, close_tally, draw_spot, mean_place
from ccns_imaging.render.drawing.imager import Imager, row_delay, smear_steps, sweep_px, widest
from ccns_imaging.render.drawing.movers import PLACE_COLUMNS, STRAY, draw_mover, place_movers
from ccns_imaging.render.drawing.vectors import (
    compose,
    distance,
    dot,
    matrix_at,
    norm,
    rotate,
    rotate_back,
    unit,
    vector_at,
)
from ccns_imaging.render.poses import Poses
from ccns_imaging.render.timeline import EARTH, VELOCITY, Knots
from ccns_imaging.sky.catalog import SPEED_OF_LIGHT, aberrate_point
from ccns_imaging.sky.index import StarIndex, find_stars
from ccns_imaging.vector import LANES, ZERO, Singles

_SLACK_PX = 2.0  # how far the sky may drift before the stars near a window are sought again
_FETCH_AHEAD = 3  # stars


def draw_points(
    canvas: Singles,
    windows: Windows,
    imager: Imager,
    brush: Brush,
    stars: StarIndex,
    knots: Knots,
    poses: Poses,
    label: bool = False,
) -> Floats:
    """Add stars, beacons and satellites to the canvas of an `Easel`.

    With `label`, for one window in one frame, returns a row (source, electrons, x, y) for each source
    that lights it; the source is an index into the stars or, as ~index, into the movers.
    """
    movers, easel = len(knots.unlit), Easel(canvas, brush, np.empty((1, 9)), np.empty((64, 7)), np.zeros(3))
    labels = np.empty((label * (len(stars.ids) + movers), 4))
    near, places = np.empty(len(stars.ids), np.int32), np.empty((len(poses.times), movers, PLACE_COLUMNS))
    boxes, size = np.column_stack([windows.sensors, windows.corners]), (windows.width, windows.height)
    return labels[: _draw(easel, boxes, size, imager, stars, knots, poses, near, places, labels)]


@entry
def _draw(
    easel: Easel,
    boxes: np.ndarray,
    size: tuple[int, int],
    imager: Imager,
    stars: StarIndex,
    knots: Knots,
    poses: Poses,
    near: np.ndarray,
    places: Floats,
    labels: Floats,
) -> int:
    """`boxes` holds each window's sensor and corner; `near` and `places` are scratch space."""
    (width, height), frames, labelled = size, len(poses.times), ZERO
    for k in range(frames):
        place_movers(knots, poses.times[k], poses.half_span_s, places[k])
    for n in range(len(boxes)):
        sensor, left, top = boxes[n, 0], boxes[n, 1], boxes[n, 2]
        # Rows for blooming may hang over the sensor's edge, where the lens model need not hold.
        middle_y = min(max(top + (height - 1) / 2, 0.0), imager.heights[sensor] - 1.0)
        half_width, half_height = (width - 1) / 2, max(middle_y - top, top + height - 1 - middle_y)
        centre = unproject_point(imager.lenses[sensor], left + half_width, middle_y)
        mounting, pixel = matrix_at(imager.mountings, sensor), imager.pixel_angles[sensor, 1]
        farthest = pixel * math.hypot(half_width + imager.longest_reach, half_height + imager.longest_reach)
        sought, slack, count = centre, -1.0, ZERO
        for k in range(frames):
            pose = compose(mounting, matrix_at(poses.means, k))
            origin = LANES + ((n * frames + k) * height - top) * width - left
            shot = Shot(Patch(origin, width, left, left + width, top, top + height), sensor, k, pose)
            axis, velocity = unit(rotate_back(pose, centre)), vector_at(poses.middles, k, VELOCITY)
            # How far a star can be, during the frame, from where the catalogue and the mean pose put it.
            sweep = 2 * poses.turn_rates[k] * poses.half_span_s + norm(velocity) / SPEED_OF_LIGHT
            if distance(axis, sought) + sweep > slack:
                sought, slack, count = axis, sweep + _SLACK_PX * pixel, ZERO
                for tier in range(len(stars.brightest)):
                    flux = stars.brightest[tier]
                    if flux < imager.faintest_flux:
                        continue
                    reach = reach_of(easel.brush, flux * imager.zero_magnitude_e, widest(imager, sensor))
                    radius = pixel * math.hypot(half_width + reach, half_height + reach) + slack
                    count = find_stars(stars, tier, axis, radius, near, count)
            labelled = _draw_stars(easel, shot, imager, poses, stars.stars, near[:count], labels)
            here = places[k]
            for mover in range(len(here)):
                limit = farthest + sweep + 2 * here[mover, STRAY]
                if dot(axis, vector_at(here, mover, 0)) > 1 - 1e-7 - limit * limit / 2:  # a safe cos(limit)
                    draw_mover(easel, shot, imager, poses, knots, here, mover)
                    labelled = close_tally(easel.tally, ~mover, labels, labelled)
    return labelled


@inner
def _draw_stars(
    easel: Easel, shot: Shot, imager: Imager, poses: Poses, stars: Floats, near: np.ndarray, labels: Floats
) -> int:
    patch, sensor, k, sensor_from_inertial = shot
    earth, earth_radius = vector_at(poses.middles, k, EARTH), poses.middles[k, EARTH + 3]
    limb = math.cos(earth_radius) if earth_radius > 0 else 2.0
    steps = smear_steps(imager, sensor, poses.turn_rates[k] * imager.exposure_s)
    step_s, is_still = imager.exposure_s / steps, steps == 1 and imager.line_time_s == 0
    sweep = sweep_px(imager, sensor, poses.turn_rates[k] * poses.half_span_s)
    labelled = ZERO
    # Places are found in batches: in a loop of their own, the divisions of several stars overlap.
    for first in range(0, len(near), len(easel.batch)):
        count = 0
        for star in near[first : first + len(easel.batch)]:
            if stars[star, 3] < imager.faintest_flux:
                continue
            direction = aberrate_point(stars[star], poses.middles[k, VELOCITY:])
            u, v, cosine = rotate(sensor_from_inertial, direction)
            x, y = project_point(imager.lenses[sensor], u, v, cosine)
            reach = reach_of(easel.brush, stars[star, 3] * imager.zero_magnitude_e, widest(imager, sensor))
            row = easel.batch[count]
            row[0], row[1], row[2] = direction
            row[3], row[4], row[5], row[6] = x, y, cosine, star
            count += touches(patch, x, y, reach + sweep) & (dot(direction, earth) <= limb)
        for i in range(count):
            direction, (x, y, cosine) = vector_at(easel.batch, i, 0), vector_at(easel.batch, i, 3)
            coming = easel.batch[min(i + _FETCH_AHEAD, count - 1)]
            fetch_core(easel.canvas, patch, coming[3], coming[4])
            source = int(easel.batch[i, 6])
            electrons = stars[source, 3] * imager.zero_magnitude_e
            opens = row_delay(imager, sensor, y) - imager.exposure_s / 2
            for step in range(steps):
                if not is_still:
                    x, y, cosine = mean_place(
                        easel, shot, imager, poses, direction, opens + step * step_s, step_s
                    )
                draw_spot(easel, patch, imager, sensor, (x, y, electrons * cosine / steps), electrons)
            labelled = close_tally(easel.tally, source, labels, labelled)
    return labelled
