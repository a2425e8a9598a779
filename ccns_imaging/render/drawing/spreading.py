"""How the image of a point changes over the field: its width, its coma, or a grid of measured shapes."""

import math

from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import PixelBox, Spot, add_round_spot, add_spot, reach_of, touches
from ccns_imaging.render.drawing.imager import Imager
from ccns_imaging.vector import Singles

_COMA_STEP = 1.0  # in PSF widths: the spots of a flare then merge to within 1% of its peak
_LEAST_RING_SPOTS = 3  # the fewest that give a ring its true centre and second moments


@helper(inline=True)
def spread_spot(
    pixels: Singles, box: PixelBox, imager: Imager, sensor: int, spot: Spot, source_e: float
) -> float:
    """Add a spot of a source of `source_e` electrons to a box, and return its reach."""
    dx, dy = spot[0] - imager.fields[sensor, 0], spot[1] - imager.fields[sensor, 1]
    radius2 = min((dx * dx + dy * dy) * imager.fields[sensor, 2], 1.0)
    width = imager.widths[sensor] * (1 + imager.corner_growth * radius2)
    reach = reach_of(imager.psf, source_e, width)
    _add(imager.is_shaped, (pixels, box, imager, sensor, spot, width, reach))
    return reach


@helper(inline=True)
def _add(is_shaped: bool | None, arguments: tuple) -> None:
    """numba leaves out a branch only by the type of an argument."""
    pixels, box, imager, sensor, spot, width, reach = arguments
    if is_shaped is None:
        add_round_spot(pixels, box, imager.psf, spot, reach)
    elif not (imager.psf.coma_px or imager.psf.grid_columns):
        add_spot(pixels, box, imager.psf, spot, width, reach)
    elif touches(box, spot[0], spot[1], reach):
        if imager.psf.coma_px:
            _add_flare(pixels, box, imager, sensor, spot, width, reach - abs(imager.psf.coma_px))
        else:
            _add_from_grid(pixels, box, imager, sensor, spot, reach)


@helper
def _add_flare(
    pixels: Singles, box: PixelBox, imager: Imager, sensor: int, spot: Spot, width: float, reach: float
) -> None:
    """Seidel's coma: the pupil's zone ρ falls on a circle of radius c ρ², whose centre is 2 c ρ² outward."""
    (x, y, electrons), psf = spot, imager.psf
    out_x, out_y = x - imager.fields[sensor, 0], y - imager.fields[sensor, 1]
    height = min(math.hypot(out_x, out_y) * math.sqrt(imager.fields[sensor, 2]), 1.0)
    azimuth = math.atan2(out_y, out_x)
    size, step = psf.coma_px * height / 3, _COMA_STEP * width
    zones = 2 + int(3 * abs(size) / step)
    for zone in range(zones):
        radius = size * (zone + 0.5) / zones  # zones of equal area carry equal light
        centre_x, centre_y = x + 2 * radius * math.cos(azimuth), y + 2 * radius * math.sin(azimuth)
        count = _LEAST_RING_SPOTS + int(math.tau * abs(radius) / step)
        for k in range(count):
            angle = azimuth + math.tau * k / count
            ray_x, ray_y = centre_x + radius * math.cos(angle), centre_y + radius * math.sin(angle)
            add_spot(pixels, box, psf, (ray_x, ray_y, electrons / (zones * count)), width, reach)


@helper
def _add_from_grid(
    pixels: Singles, box: PixelBox, imager: Imager, sensor: int, spot: Spot, reach: float
) -> None:
    """Each shape holds at the centre of its tile, and fades linearly into its neighbours."""
    (x, y, electrons), psf = spot, imager.psf
    columns, rows = psf.grid_columns, psf.widths // psf.grid_columns
    across = min(max((x + 0.5) / imager.columns[sensor] * columns - 0.5, 0.0), columns - 1.0)
    down = min(max((y + 0.5) / imager.heights[sensor] * rows - 0.5, 0.0), rows - 1.0)
    for row in range(math.floor(down), math.ceil(down) + 1):
        share = 1 - abs(down - row)
        add_spot(pixels, box, psf, (x, y, electrons * share), row * columns + across, reach)
