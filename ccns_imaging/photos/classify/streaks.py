"""Straight streaks, such as a satellite's, that are not the trails of stars. Places are x + iy, in pixels."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ccns_core.arrays import Bools, Complexes, Floats
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.detect.matched import MatchedFilter
from ccns_imaging.photos.detect.search import Filtered
from ccns_imaging.photos.masks import Patches

SHORTEST_STREAK = 20
"""In scales, which are the PSF's sigmas, or pixels if those are larger."""

_LIT_SIGMAS, _FAINT_SIGMAS = 4.0, 1.5  # To find a streak, and to follow it.
_HOUGH_SIDE = 100  # Longer patches are shrunk to this, which bounds the time and memory of the search.
_MOST_PATCHES, _MOST_LINES = 40, 4
_HALF_WIDTH, _LONGEST_GAP, _FLANK = 4.0, 6.0, 7.0  # Scales. The last is from a line to the sky beside it.
_CHAIN_TRAILS = 5.0  # Star trails that run into one another make lines up to this many times as long.
_CROWDING = 6.0
_UNEVEN, _MOST_UNEVEN = 0.08, 0.4  # The change from step to step in the shortest streak, and in any.


@dataclass(frozen=True)
class Streak:
    """A line from `start` along a unit `direction`, and its electrons for each pixel of its length."""

    start: complex
    direction: complex
    length: float
    brightness: float = 0.0

    @property
    def middle(self) -> complex:
        return self.start + self.length / 2 * self.direction

    def sample(self, image: Plane, along: Floats, across: Floats, shift: complex = 0) -> Floats:
        """The image (along, across) in the line's own axes; NaN outside."""
        at = self.start + shift + self.direction * (along[:, None] + 1j * across)
        return ndimage.map_coordinates(image, [at.imag, at.real], float, order=1, cval=np.nan)


def find_streaks(seen: Filtered) -> tuple[list[Streak], Bools]:
    """The streaks that show outside what is to be avoided, and their lit pixels."""
    frame, psf, signal = seen.frame, seen.matched.psf, seen.frame.signal
    scale = max(psf.gaussian_sigma, 1.0)
    seen = seen if psf.is_compact else replace(seen, matched=MatchedFilter(PsfModel(0.7 * scale)))
    response, excess = seen.response, seen.excess.peaks
    patches = Patches.of(seen.above(_LIT_SIGMAS) & ~seen.avoid)
    # The more of the frame the stars cover, the longer are the rows that they form by chance.
    shortest = SHORTEST_STREAK * scale * (1 + _CROWDING * len(patches.places) / signal.size)
    spans = np.minimum(np.hypot(*(patches.boxes[:, 2:] - 1).T), patches.area)
    streaks, mask = [], np.zeros(signal.shape, bool)
    for label in np.argsort(-spans)[: min(np.count_nonzero(spans >= shortest), _MOST_PATCHES)]:
        rows, columns = np.divmod(patches.places[patches.owners == label], signal.shape[1])
        points, noise = columns + 1j * rows, excess * math.sqrt(np.median(frame.sky_variance[rows, columns]))
        for _ in range(_MOST_LINES):
            if (line := _longest_line(points, scale)) is None:
                break
            offsets, margin = (points - line.middle) / line.direction, _HALF_WIDTH * scale
            is_member = (abs(offsets.imag) <= margin) & (abs(offsets.real) <= line.length / 2 + margin)
            members, points = points[is_member], points[~is_member]
            is_line = line.length >= shortest and _is_even_ridge(line, signal, noise, scale)
            if not is_line or _is_chain(line, response, psf, scale):
                continue
            along = _whole_length(line, response, noise, scale)
            places = np.concatenate([members, line.start + along * line.direction])
            pixels = np.rint(places.imag).astype(int), np.rint(places.real).astype(int)
            if mask[pixels][: len(members)].mean() < 0.05:  # A faint streak breaks into several patches.
                streaks.append(_measured(line, along, signal, scale))
            mask[pixels] = True
    return streaks, mask


def _is_chain(line: Streak, response: Plane, psf: PsfModel, scale: float) -> bool:
    """Whether the light changes as much along the line as along the trails, as in a chain of those."""
    if not (trail := complex(*psf.trails(np.array([[line.middle.real, line.middle.imag]]))[0])):
        return False
    at = partial(line.sample, response, np.arange(0, line.length, scale), np.linspace(-2, 2, 5) * scale)
    steps = 2 * scale * np.array([line.direction, trail / abs(trail)])
    own, trails = (np.nansum(np.abs(at(step) - at(-step))) for step in steps)
    return bool(own > trails * (1.1 if line.length > _CHAIN_TRAILS * abs(trail) + 10 * scale else 0.7))


def _longest_line(points: Complexes, scale: float) -> Streak | None:
    """By the Hough transform, refined to the principal axis of the points near it."""
    from skimage.transform import hough_line

    if len(points) < SHORTEST_STREAK * scale:
        return None
    local = points - complex(points.real.min(), points.imag.min())
    coarse = int(max(local.real.max(), local.imag.max())) // _HOUGH_SIDE + 1
    x, y = (local.real // coarse).astype(int), (local.imag // coarse).astype(int)
    image = np.zeros((y.max() + 1, x.max() + 1), bool)
    image[y, x] = True
    votes, angles, distances = hough_line(image, np.linspace(0, np.pi, 2 * max(image.shape), endpoint=False))
    band, angle = divmod(int((votes[:-2] + votes[1:-1] + votes[2:]).argmax()), len(angles))
    across = coarse * (x * np.cos(angles[angle]) + y * np.sin(angles[angle]) - distances[band + 1])
    for reach in (2.5 + coarse, 3, 3):
        if len(near := points[np.abs(across) <= reach * scale]) < SHORTEST_STREAK * scale:
            return None
        middle = near.mean()
        axis = np.exp(0.5j * np.angle(((near - middle) ** 2).sum()))
        across = ((points - middle) / axis).imag
    along = np.sort(((near - middle) / axis).real)
    # Beyond a gap, the line only happens to cross something else.
    along = max(np.split(along, np.flatnonzero(np.diff(along) > _LONGEST_GAP * scale) + 1), key=len)
    return Streak(middle + along[0] * axis, axis, np.ptp(along))


def _is_even_ridge(line: Streak, signal: Plane, noise: float, scale: float) -> bool:
    """A row of stars is beaded, and a spike fades. A longer line may be less even: no row runs so far."""
    along = np.arange(2 * scale, line.length - 2 * scale, scale)
    across = np.arange(-round(2 * scale), round(2 * scale) + 1.0)
    profile = np.nansum(line.sample(signal, along, across), axis=1)
    flanks = np.nan_to_num(line.sample(signal, along, scale * _FLANK * np.array([-1, 1])))
    middle, scatter = np.median(profile), noise * math.sqrt(len(across))
    crests = np.nansum(line.sample(signal, along, scale * np.array([-0.5, 0, 0.5])), axis=1)
    gaps, crest = np.percentile(crests, [15, 50])
    uneven = min(_UNEVEN * line.length / (SHORTEST_STREAK * scale), _MOST_UNEVEN)
    is_even = np.percentile(np.abs(np.diff(profile)), 60) < uneven * middle + 1.3 * scatter
    is_ridge = np.median(flanks, axis=0).max() < 0.3 * middle / len(across)
    return bool(is_ridge and is_even and gaps > 0.35 * crest)


def _whole_length(line: Streak, response: Plane, noise: float, scale: float) -> Floats:
    """Steps along the line, followed on past both ends for as long as it stays brighter than noise."""
    reach = max(response.shape)
    along = np.arange(-reach, line.length + reach)
    scores = line.sample(response, along, np.zeros(1))[:, 0] / noise
    level = ndimage.median_filter(np.nan_to_num(scores), round(12 * scale))
    runs, _ = ndimage.label((level > _FAINT_SIGMAS) | ((along >= 0) & (along <= line.length)))
    return along[(runs == runs[reach]) & np.isfinite(scores)]


def _measured(line: Streak, along: Floats, signal: Plane, scale: float) -> Streak:
    """Each end is where the light falls to half of what it is along that part of the streak."""
    steps = np.arange(along.min() - 3 * scale, along.max() + 3 * scale, 0.25)
    across = np.arange(-round(3 * scale), round(3 * scale) + 1.0)
    profile, ends = np.nansum(line.sample(signal, steps, across), axis=1), []
    for outwards in (np.arange(len(steps) // 2, -1, -1), np.arange(len(steps) // 2, len(steps))):
        level = np.median(profile[outwards])
        surplus = np.cumsum(np.minimum(profile[outwards], level * 1.5) - level / 2)
        ends.append(steps[outwards[surplus.argmax()]])
    start, length = line.start + ends[0] * line.direction, max(ends[1] - ends[0], 1)
    return Streak(start, line.direction, length, float(np.median(profile)))
