"""The truth about each source in a frame."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera.projection import pupil_share
from ccns_imaging.render.drawing.canvas import (
    ELECTRONS,
    FIRST_X,
    LAST_X,
    SECONDS,
    SOURCE,
    SOURCE_E,
    SPOT_COLUMNS,
    SUM_X,
    SUM_Y,
    TIMED_Y,
    UNBLURRED,
)
from ccns_imaging.render.drawing.imager import Imager
from ccns_imaging.render.footprints import DrawnFrame, Footprints, measure_footprints
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.render.mosaic import MosaicLight
from ccns_imaging.render.timeline import Chunk
from ccns_imaging.sky.index import FLUX, StarIndex

_BLEND_FRACTION = 0.05
_EDGE_REACH = 3.0  # in PSF widths
_LEAST_STRAY_SNR = 3.0  # from which the light of a source beyond the frame gets a label


@dataclass(frozen=True, eq=False)
class SourceLabels:
    """One entry for each source that crosses the frame, or lights it above the noise; brightest first.

    Attributes
    ----------
    kind : "star", "beacon", "satellite", "cosmic_ray", "planet" or "target".
    id : the catalogue's ID, the ID that a beacon sends, or a count from 1.
    x, y : the geometric point: where the lens maps its direction, as a mean over the time for which it
        shines, however brightly. For any but a star whose mean lies off the frame, the mean over the part
        of its path that is on it.
    electrons : the mean of all its charge, after vignetting and before each pixel's own response.
    snr : of a matched filter on the frame, with the background, dark, read and quantisation noise.
    blended : other sources add over 5% to its flux as that filter measures it.
    saturated : a pixel of its core reaches the full well or the converter's limit.
    edge : its path comes within 3σ of the frame's edge, or leaves the frame.
    light : (n, 2) the centre of its light on the frame.
    start, end : (n, 2) its geometric point when it begins and ceases to shine in the exposure.
    box : (n, 4) the least x and y, then the greatest, of the pixels of its footprint and of its blooming.
    magnitude : in the camera's band. For any but a star, that of a steady star which gives as much charge.
    direction : (n, 3) ICRS unit vectors, without the observer's aberration; NaN for a cosmic ray, as is
        its magnitude.
    mask : (height, width) 1 + the entry that is brightest in each pixel of a footprint, or else 0.
        It is empty unless asked for.
    """

    kind: NDArray[np.str_]
    id: Ints
    x: Floats
    y: Floats
    electrons: Floats
    snr: Floats
    blended: Bools
    saturated: Bools
    edge: Bools
    light: Floats
    start: Floats
    end: Floats
    box: Ints
    magnitude: Floats
    direction: Floats
    mask: NDArray[np.int32]

    def __len__(self) -> int:
        return len(self.id)


class Identities(NamedTuple):
    """What each source is. Only stars have a direction and a magnitude. `shares` scales its light."""

    kinds: NDArray[np.str_]
    ids: Ints
    directions: Floats
    magnitudes: Floats
    shares: Floats


def is_moving(kinds: NDArray[np.str_]) -> Bools:
    """Which kinds of source move against the stars."""
    return (kinds != "star") & (kinds != "cosmic_ray")


def source_starts(spots: Floats) -> Ints:
    """The row at which each source's spots begin, and then the number of rows."""
    return np.append(np.flatnonzero(np.diff(spots[:, SOURCE], prepend=np.nan) != 0), len(spots))


def identify(
    spots: Floats, stars: StarIndex, chunk: Chunk, mosaic: MosaicLight | None, pupil_area: float
) -> Identities:
    """Name the sources of the spots: stars, moving sources, then hits, which are numbered after the stars."""
    numbers = spots[source_starts(spots)[:-1], SOURCE].astype(int)
    chosen, moving = numbers[(numbers >= 0) & (numbers < len(stars.ids))], ~numbers[numbers < 0]
    tracks = numbers[numbers >= len(stars.ids)] - len(stars.ids)
    kinds = [np.full(len(chosen), "star"), chunk.kinds[moving]]
    rows = np.vstack(
        [stars.stars.take(chosen, axis=0), np.full((len(moving) + len(tracks), FLUX + 1), np.nan)]
    )
    shares = np.full(len(chosen) + len(moving), pupil_area)
    if mosaic:
        by_filter = np.hstack([mosaic.of_stars[:, chosen], mosaic.of_moving(chunk)[:, moving]])
        shares *= by_filter[mosaic.tile.ravel()].mean(axis=0)
    return Identities(
        kinds=np.concatenate([*kinds, np.full(len(tracks), "cosmic_ray")]),
        ids=np.concatenate([stars.ids[chosen], chunk.source_ids[moving], 1 + tracks]),
        directions=rows[:, :FLUX],
        magnitudes=-2.5 * np.log10(rows[:, FLUX]),
        shares=np.append(shares, np.ones(len(tracks))),
    )


def hit_spots(points: Floats, first_source: int) -> Floats:
    """The rows of `cosmic_rays.hit_points` as spots, with the tracks numbered from `first_source`."""
    spots = np.empty((len(points), SPOT_COLUMNS))
    track, places, electrons = points[:, 0], points[:, 1:3], points[:, 3]
    spots[:, SOURCE], spots[:, ELECTRONS], spots[:, SOURCE_E] = first_source + track, electrons, UNBLURRED
    spots[:, SUM_X : SUM_Y + 1] = places * electrons[:, None]
    spots[:, SECONDS : TIMED_Y + 1] = spots[:, ELECTRONS : SUM_Y + 1]  # its charge is even along the track
    spots[:, FIRST_X : FIRST_X + 2] = spots[:, LAST_X : LAST_X + 2] = places
    return spots[electrons > 0]


def describe(
    frame: DrawnFrame, sources: Identities, instrument: Instrument, imager: Imager, sensor: int, mask: bool
) -> SourceLabels:
    """Label the sources of a frame. The direction of any but a star is left NaN."""
    camera = instrument.rig.sensors[sensor].camera
    readout, detector = instrument.rig.readout, instrument.detector
    starts = source_starts(frame.spots)
    spots = frame.spots.copy()
    weighted = frame.spots.T[ELECTRONS : SUM_Y + 1].copy()  # NumPy is slow along a short last axis.
    points = (weighted[1:] / weighted[0]).T
    cx, cy, per_corner = instrument.fields[sensor]
    radii2 = np.minimum(((points[:, 0] - cx) ** 2 + (points[:, 1] - cy) ** 2) * per_corner, 1)
    owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    passed = sources.shares[owners]
    passed *= np.where(spots[:, SOURCE_E] == UNBLURRED, 1, 1 - instrument.optics.vignetting * radii2)
    spots.T[ELECTRONS : SUM_Y + 1] = weighted * np.maximum(passed, 1e-12)
    found = measure_footprints(frame._replace(spots=spots), starts, instrument, imager, sensor, mask)

    def summed(values: NDArray) -> Floats:
        is_one_each = len(values) == len(starts) - 1
        return np.asarray(values if is_one_each else np.bincount(owners, values, len(starts) - 1), float)

    on_frame = camera.contains(points)
    timed = frame.spots.T[SECONDS : TIMED_Y + 1].copy()
    whole, seen = (np.array([summed(row) for row in rows]) for rows in (timed, timed * on_frame))
    crosses = seen[0] > 0
    strays = crosses & (sources.kinds != "star") & ~camera.contains((whole[1:] / whole[0]).T)
    means = np.where(strays, seen, whole)
    x, y = means[1:] / means[0]
    sigmas = np.sqrt(
        (instrument.widths[sensor] * (1 + instrument.optics.corner_growth * radii2)) ** 2 + 1 / 12
    )
    near_edge = summed(~camera.contains(points, _EDGE_REACH * sigmas)) > 0

    electrons, (squares, with_all, with_background) = summed(spots[:, ELECTRONS]), found.products.T
    with np.errstate(divide="ignore", invalid="ignore"):
        light_e = found.moments[:, 0]
        variance = readout.variance_e2 + with_background / squares
        snr = light_e / np.sqrt(light_e + light_e**2 / squares * variance)
        centres = np.array([found.moments[:, axis] / light_e for axis in (1, 2)])
    is_noticed = (snr > _LEAST_STRAY_SNR) | (found.peaks[:, 0] ** 2 > variance)
    kept = np.flatnonzero((crosses | is_noticed) & (light_e > 0))
    kept = kept[np.argsort(-electrons[kept], kind="stable")]

    moving = np.flatnonzero(is_moving(sources.kinds))
    rays = camera.unproject(np.column_stack([x[moving], y[moving]]))
    pupils = pupil_share.py_func(camera.lens, rays[:, 2])  # type: ignore[attr-defined]
    magnitudes = sources.magnitudes.copy()
    magnitudes[moving] = -2.5 * np.log10(summed(weighted[0])[moving] / pupils / imager.zero_magnitude_e)
    fullest = found.peaks[kept, 1]
    top_e = (min(readout.saturation_adu, 2**detector.bits - 1) - readout.bias_adu) * readout.gain_e_per_adu
    boxes = found.boxes.take(kept, axis=0)
    if detector.blooming:
        for row in np.flatnonzero(fullest > detector.full_well_e):
            _take_in_blooming(boxes[row], frame, detector.full_well_e)
    return SourceLabels(
        kind=sources.kinds[kept],
        id=sources.ids[kept],
        x=x[kept],
        y=y[kept],
        electrons=electrons[kept],
        snr=snr[kept],
        blended=(with_all > (1 + _BLEND_FRACTION) * squares)[kept],
        saturated=(fullest >= detector.full_well_e) | (detector.signal_e(fullest) >= top_e),
        edge=near_edge[kept],
        light=centres.take(kept, axis=1).T,
        start=spots.take(starts[kept], axis=0)[:, FIRST_X : FIRST_X + 2],
        end=spots.take(starts[kept + 1] - 1, axis=0)[:, LAST_X : LAST_X + 2],
        box=boxes,
        magnitude=magnitudes[kept],
        direction=sources.directions.take(kept, axis=0),
        mask=_renumbered(found, kept),
    )


def _take_in_blooming(box: Ints, frame: DrawnFrame, full_well_e: float) -> None:
    """Stretch a box up and down, as far as spilt charge runs along its full columns without a break."""
    left, top, right, bottom = box
    columns = left + np.flatnonzero(
        (frame.charge[top : bottom + 1, left : right + 1] > full_well_e).any(axis=0)
    )
    unspilt = np.flatnonzero(~(frame.bloomed[:, columns] > frame.charge[:, columns]).any(axis=1))
    box[1] = unspilt[unspilt < top].max(initial=-1) + 1
    box[3] = unspilt[unspilt > bottom].min(initial=len(frame.charge)) - 1


def _renumbered(found: Footprints, kept: Ints) -> NDArray[np.int32]:
    entries = np.zeros(len(found.boxes) + 1, np.int32)
    entries[kept + 1] = 1 + np.arange(len(kept))
    lit = np.flatnonzero(found.owners > 0)
    found.owners.put(lit, entries[found.owners.take(lit)])  # in place, since a large frame's pages are dear
    return found.owners
