"""The truth about each source in a frame."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera.projection import pupil_share
from ccns_imaging.render.drawing.canvas import FIRST, LAST, SOURCE, SOURCE_E, TIMED, UNBLURRED, WEIGHTED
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

    starts: Ints  # the row at which its spots begin, and then the number of rows
    kinds: NDArray[np.str_]
    ids: Ints
    directions: Floats
    magnitudes: Floats
    shares: Floats


def is_moving(kinds: NDArray[np.str_]) -> Bools:
    """Which kinds of source move against the stars."""
    return (kinds != "star") & (kinds != "cosmic_ray")


def identify(
    spots: Floats, stars: StarIndex, chunk: Chunk, mosaic: MosaicLight | None, pupil_area: float
) -> Identities:
    """Name the sources of the spots: stars, moving sources, then hits, which are numbered after the stars."""
    starts = np.flatnonzero(np.diff(spots[:, SOURCE], prepend=np.nan) != 0)
    numbers = spots[starts, SOURCE].astype(int)
    chosen, moving = numbers[(numbers >= 0) & (numbers < len(stars.ids))], ~numbers[numbers < 0]
    tracks = numbers[numbers >= len(stars.ids)] - len(stars.ids)
    others = np.full((len(moving) + len(tracks), FLUX + 1), np.nan)
    rows = np.vstack([stars.stars.take(chosen, axis=0), others])
    kinds = np.full(len(chosen), "star"), chunk.kinds[moving], np.full(len(tracks), "cosmic_ray")
    shares = np.full(len(chosen) + len(moving), pupil_area)
    if mosaic:
        by_filter = np.hstack([mosaic.of_stars[:, chosen], mosaic.of_moving(chunk)[:, moving]])
        shares *= by_filter[mosaic.tile.ravel()].mean(axis=0)
    return Identities(
        starts=np.append(starts, len(spots)),
        kinds=np.concatenate(kinds),
        ids=np.concatenate([stars.ids[chosen], chunk.source_ids[moving], 1 + tracks]),
        directions=rows[:, :FLUX],
        magnitudes=-2.5 * np.log10(rows[:, FLUX]),
        shares=np.append(shares, np.ones(len(tracks))),
    )


def describe(
    frame: DrawnFrame, sources: Identities, instrument: Instrument, imager: Imager, sensor: int, mask: bool
) -> SourceLabels:
    """Label the sources of a frame. The direction of any but a star is left NaN."""
    camera = instrument.rig.sensors[sensor].camera
    readout, detector = instrument.rig.readout, instrument.detector
    starts, spots = sources.starts, frame.spots.T.copy()  # NumPy is slow along a short last axis.
    weighted, timed = spots[WEIGHTED], spots[TIMED]
    points = (weighted[1:] / weighted[0]).T
    cx, cy, per_corner = instrument.fields[sensor]
    radii2 = np.minimum(((points[:, 0] - cx) ** 2 + (points[:, 1] - cy) ** 2) * per_corner, 1)
    owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    passed = sources.shares[owners]
    passed *= np.where(spots[SOURCE_E] == UNBLURRED, 1, 1 - instrument.optics.vignetting * radii2)
    collected = weighted[0] * np.maximum(passed, 1e-12)
    redrawn = frame._replace(spots=np.stack([*points.T, collected, spots[SOURCE_E]], axis=1))
    found = measure_footprints(redrawn, starts, instrument, imager, sensor, mask)
    (light_e, by_x, by_y, squares, with_all, with_background), (peaks, fullest) = found.sums, found.peaks

    def summed(values: NDArray) -> Floats:
        is_one_each = len(values) == len(starts) - 1
        return np.asarray(values if is_one_each else np.bincount(owners, values, len(starts) - 1), float)

    on_frame = camera.contains(points)
    whole, seen = (np.array([summed(row) for row in rows]) for rows in (timed, timed * on_frame))
    crosses = seen[0] > 0
    strays = crosses & (sources.kinds != "star") & ~camera.contains((whole[1:] / whole[0]).T)
    means = np.where(strays, seen, whole)
    x, y = means[1:] / means[0]
    widths = instrument.widths[sensor] * (1 + instrument.optics.corner_growth * radii2)
    sigmas = np.sqrt(widths**2 + 1 / 12)
    near_edge = summed(~camera.contains(points, _EDGE_REACH * sigmas)) > 0

    with np.errstate(divide="ignore", invalid="ignore"):
        variance = readout.variance_e2 + with_background / squares
        snr = light_e / np.sqrt(light_e + light_e**2 / squares * variance)
        centres = np.array([by_x, by_y]) / light_e
    is_noticed = (snr > _LEAST_STRAY_SNR) | (peaks**2 > variance)
    kept = np.flatnonzero((crosses | is_noticed) & (light_e > 0))
    electrons = summed(collected)
    kept = kept[np.argsort(-electrons[kept], kind="stable")]

    moving = np.flatnonzero(is_moving(sources.kinds))
    rays = camera.unproject(np.column_stack([x[moving], y[moving]]))
    pupils = pupil_share.py_func(camera.lens, rays[:, 2])  # type: ignore[attr-defined]
    magnitudes = sources.magnitudes.copy()
    magnitudes[moving] = -2.5 * np.log10(summed(weighted[0])[moving] / pupils / imager.zero_magnitude_e)
    fullest = fullest[kept]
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
        start=spots[FIRST].take(starts[kept], axis=1).T,
        end=spots[LAST].take(starts[kept + 1] - 1, axis=1).T,
        box=boxes,
        magnitude=magnitudes[kept],
        direction=sources.directions.take(kept, axis=0),
        mask=_renumbered(found, kept),
    )


def _take_in_blooming(box: Ints, frame: DrawnFrame, full_well_e: float) -> None:
    """Stretch a box up and down, as far as spilt charge runs along its full columns without a break."""
    left, top, right, bottom = box
    is_full = frame.charge[top : bottom + 1, left : right + 1] > full_well_e
    columns = left + np.flatnonzero(is_full.any(axis=0))
    unspilt = np.flatnonzero(~(frame.bloomed[:, columns] > frame.charge[:, columns]).any(axis=1))
    box[1] = unspilt[unspilt < top].max(initial=-1) + 1
    box[3] = unspilt[unspilt > bottom].min(initial=len(frame.charge)) - 1


def _renumbered(found: Footprints, kept: Ints) -> NDArray[np.int32]:
    entries = np.zeros(len(found.boxes) + 1, np.int32)
    entries[kept + 1] = 1 + np.arange(len(kept))
    lit = np.flatnonzero(found.owners > 0)
    found.owners.put(lit, entries[found.owners.take(lit)])  # in place, since a large frame's pages are dear
    return found.owners
