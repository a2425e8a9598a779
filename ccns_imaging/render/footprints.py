"""Each source's own light on a frame, drawn again alone and measured pixel by pixel."""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.optics.psf_table import PixelBox, touches
from ccns_imaging.render.drawing.canvas import UNBLURRED
from ccns_imaging.render.drawing.imager import Imager
from ccns_imaging.render.drawing.spreading import spread_spot
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.vector import LANES, Singles, borrowed, prefetch

_FAINTEST_OF_PEAK = 0.011  # a Gaussian's level at 3 sigma
_CORE_OF_PEAK = 0.1
_PREFETCH_AHEAD = 3  # spots: about as long as a read from memory takes


class DrawnFrame(NamedTuple):
    """A frame's logged spots; its charge without them and with them; and that after blooming."""

    spots: Floats
    background: Singles
    charge: Singles
    bloomed: Singles


class Footprints(NamedTuple):
    """For each of n sources, sums over the frame's pixels of its own light p, in electrons."""

    sums: Floats  # (6, n) Σ p, Σ p x, Σ p y, Σ p², Σ p × the light of all sources, and Σ p² × the background
    peaks: Floats  # (2, n) the greatest p, and the most charge in any pixel of its core
    boxes: Ints  # (n, 4) the limits in x and y of its footprint, where p tops the noise or 1.1% of its peak
    owners: np.ndarray  # (height, width) 1 + the brightest source whose footprint is there, or 0; if asked


class _Planes(NamedTuple):
    """Flat images of the frame. The first two, which are drawn on, are laid out as `Canvas.pixels`."""

    own: Singles  # of one source, from its entry in `tops` down: so few rows stay in the cache
    total: Singles  # of all; if empty, it is the charge less the background
    background: Singles
    charge: Singles
    strongest: Singles
    spans: Ints  # (height, 2) the columns of `own` that may hold light
    tops: Ints
    floor_e2: float  # the variance of a pixel without light


def measure_footprints(
    frame: DrawnFrame, starts: Ints, instrument: Instrument, imager: Imager, sensor: int, with_owners: bool
) -> Footprints:
    """Measure the sources whose spots, cut to (x, y, collected electrons, `SOURCE_E`), begin at `starts`."""
    spots, background, charge, _ = frame
    count, shape = len(starts) - 1, charge.shape if with_owners else (0, 0)
    sums, peaks = np.empty((6, count)), np.empty((2, count))
    found = Footprints(sums, peaks, np.empty((count, 4), np.int64), np.zeros(shape, np.int32))
    (height, width), reach = charge.shape, math.ceil(imager.longest_reach)
    rows = spots[:, 1].clip(0, height).astype(int)
    tops = np.minimum.reduceat(rows, starts[:-1]) - reach
    tallest = (np.maximum.reduceat(rows, starts[:-1]) + reach + 1 - tops).max(initial=0)
    own = np.zeros(tallest * width + 2 * LANES, np.float32)
    # On even pixels, sources of one spot each add to the charge just what they are drawn again with.
    is_exact = instrument.is_even and len(spots) == count
    all_light = np.zeros(0 if is_exact else charge.size + 2 * LANES, np.float32)
    spans = np.tile([width, 0], (height, 1))
    images = own, all_light, background.ravel(), charge.ravel(), np.zeros(math.prod(shape), np.float32)
    planes = _Planes(*images, spans, tops, float(instrument.rig.readout.variance_e2))
    _measure_all(spots, starts, imager, int(sensor), planes, found)
    return found


@kernel
def _measure_all(
    spots: Floats, starts: Ints, imager: Imager, sensor: int, planes: _Planes, found: Footprints
) -> None:
    spots, imager, planes, found = borrowed((spots, imager, planes, found))
    height, width = imager.heights[sensor], imager.columns[sensor]
    frame = PixelBox(LANES, width, 0, width, 0, height)
    for row in range(len(spots) if len(planes.total) else 0):
        _prefetch((planes.total[LANES:],), width, spots, row)
        _redraw(planes.total, frame, imager, sensor, spots[row])
    for source in range(len(starts) - 1):
        own = PixelBox(LANES - planes.tops[source] * width, width, 0, width, 0, height)
        top, bottom = height, 0
        for row in range(starts[source], starts[source + 1]):
            _prefetch((planes.total[LANES:], planes.background, planes.charge), width, spots, row)
            columns, rows = _redraw(planes.own, own, imager, sensor, spots[row])
            for y in rows:
                top, bottom = min(top, y), max(bottom, y + 1)
                planes.spans[y, 0] = min(planes.spans[y, 0], columns.start)
                planes.spans[y, 1] = max(planes.spans[y, 1], columns.stop)
        _measure(planes, own, range(top, bottom), source, found)


@helper(inline=True)
def _prefetch(images: tuple[Singles, ...], width: int, spots: Floats, row: int) -> None:
    """Start fetching the pixels under a spot that comes soon after this row."""
    spot = spots[min(row + _PREFETCH_AHEAD, len(spots) - 1)]
    middle = int(spot[1]) * width + int(spot[0])
    for image in images:
        if len(image):
            for down in range(-2, 4):
                prefetch(image, middle + down * width - 2)
                prefetch(image, middle + down * width + LANES - 3)


@helper(inline=True)
def _redraw(pixels: Singles, box: PixelBox, imager: Imager, sensor: int, spot: Floats) -> tuple[range, range]:
    """Add a logged spot to an image, and return the columns and rows that it may have lit."""
    x, y, electrons, source_e, reach = spot[0], spot[1], spot[2], spot[3], 0.0
    if source_e == UNBLURRED:
        x, y = np.floor(x + 0.5), np.floor(y + 0.5)
        if touches(box, x, y, reach):
            pixels[box.origin + int(y) * box.stride + int(x)] += electrons
    elif source_e:
        reach = spread_spot(pixels, box, imager, sensor, (x, y, electrons), source_e)
    else:
        return range(0), range(0)
    columns = range(max(math.ceil(x - reach), 0), min(math.floor(x + reach) + 1, box.right))
    return columns, range(max(math.ceil(y - reach), 0), min(math.floor(y + reach) + 1, box.bottom))


@helper(inline=True)
def _measure(planes: _Planes, box: PixelBox, rows: range, source: int, found: Footprints) -> None:
    """Sum the light in `own`, then outline and erase it. An unsigned index is not checked for its sign."""
    light = by_x = by_y = squares = with_all = with_background = peak = fullest = 0.0
    own_light, all_light, shift = planes.own, planes.total[LANES:], np.uint64(box.origin)
    for y in rows:
        for x in range(planes.spans[y, 0], planes.spans[y, 1]):
            pixel = np.uint64(y * box.stride + x)
            own, background = np.float64(own_light[shift + pixel]), np.float64(planes.background[pixel])
            light, by_x, by_y = light + own, by_x + own * x, by_y + own * y
            squares, peak = squares + own * own, max(own, peak)
            with_background += own * own * background
            with_all += own * (all_light[pixel] if len(all_light) else planes.charge[pixel] - background)

    noise = math.sqrt(planes.floor_e2 + with_background / squares) if peak > 0 else 0.0
    core, faintest = _CORE_OF_PEAK * peak, min(noise, _FAINTEST_OF_PEAK * peak)
    left, top, right, bottom = box.right, box.bottom, -1, -1
    for y in rows:
        for x in range(planes.spans[y, 0], planes.spans[y, 1]):
            pixel = np.uint64(y * box.stride + x)
            own, own_light[shift + pixel] = own_light[shift + pixel], 0
            fullest = max(planes.charge[pixel] * (own > core), fullest)
            if own > faintest:
                left, top, right, bottom = min(left, x), min(top, y), max(right, x), y
                if len(found.owners) and own > planes.strongest[pixel]:
                    planes.strongest[pixel], found.owners[y, x] = own, source + 1
        planes.spans[y, 0], planes.spans[y, 1] = box.right, 0
    for k, value in enumerate((light, by_x, by_y, squares, with_all, with_background)):
        found.sums[k, source] = value
    found.peaks[0, source], found.peaks[1, source] = peak, fullest
    for k, limit in enumerate((left, top, right, bottom)):
        found.boxes[source, k] = limit
