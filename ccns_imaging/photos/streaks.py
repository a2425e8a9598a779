"""Straight streaks, such as a satellite's, that are not the trails of stars."""

import math
from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.matched import MatchedFilter
from ccns_imaging.photos.patches import Patches
from ccns_imaging.photos.planes import above, interpolated

_STREAK_SIGMAS = 4.0
_SHORTEST_STREAK = 20  # In the PSF's sigmas, or in pixels if those are larger.
_HOUGH_SIDE = 100  # Longer patches are shrunk to this, which bounds the time and memory of the search.
_MAX_STREAK_CANDIDATES, _MAX_LINES = 40, 4
_INLET_FALL = 0.25  # The part of its height that a streak loses, at the least, beyond its end.
_FLANK_SCALES = 7.0  # From a line to the sky beside it.
_OPENING_SCALES = (6, 14, 22, 30)  # How far beyond its end an inlet may open.
_CHAIN_TRAILS = 3.5  # Star trails that run into one another make lines up to this many times as long.


@dataclass(frozen=True, eq=False)
class Streak:
    """Its two ends (2, 2) as (x, y), and its light for each pixel of its length."""

    ends: Floats
    brightness: float


def streak_response(signal: Plane, psf: PsfModel) -> Plane:
    """An image without its background, filtered for a streak as wide as the stars."""
    return MatchedFilter(PsfModel(max(0.7 * psf.gaussian_sigma, 0.7))).apply(signal)


def find_streaks(
    signal: Plane, response: Plane, variance: Plane, psf: PsfModel, whole: Plane | None = None
) -> tuple[list[Streak], Bools]:
    """The streaks in an image, given its `streak_response` with that one's variance, and their lit pixels.

    `whole` is the image with its background left in, where that has steps.
    """
    scale = max(psf.gaussian_sigma, 1.0)
    lit = Patches.at(above(response, variance, _STREAK_SIGMAS), signal.shape)
    streaks, mask = [], np.zeros(signal.shape, bool)
    for points in _long_patches(lit, _SHORTEST_STREAK * scale):
        noise = math.sqrt(variance[tuple(points[0])])
        if psf.trail is not None and _are_trails(points, psf, scale):
            continue
        for _ in range(_MAX_LINES):
            line = _longest_line(points, scale)
            if line is None:
                break
            members, points = points[line.members], points[~line.members]
            if psf.trail is not None and _are_trails(line.ends, psf, scale, is_line=True):
                continue
            if not _is_streak(line, signal, noise, scale):
                if psf.trail is None:
                    break
                continue
            if whole is not None and _is_inlet(line, signal, whole, scale):
                break
            is_new = not mask[tuple(members.T)].any()  # A faint streak breaks into several patches.
            along = _whole_length(line, response, variance, scale)
            mask[tuple(members.T)] = True
            mask[tuple(np.rint(line.start + along[:, None] * line.direction).astype(np.int64).T)] = True
            if is_new:
                streaks.append(_measured(line, along, signal, scale))
    return streaks, mask


def _are_trails(points: Ints | Floats, psf: PsfModel, scale: float, is_line: bool = False) -> bool:
    """Whether pixels (row, column) lie along the stars' trails there, and no farther than a few of those."""
    places = points @ np.array([1j, 1])
    trail = complex(*psf.trails(points.mean(axis=0)[None, ::-1])[0]) + 1e-9
    turned = places * abs(trail) / trail
    length, breadth = np.ptp(turned.real), np.ptp(turned.imag)
    widest = 4 * scale + 0.12 * length if is_line else 14 * scale
    return bool(length < _CHAIN_TRAILS * abs(trail) + 10 * scale and breadth < widest)


def _long_patches(patches: Patches, length: float) -> list[Ints]:
    """The (row, column) of each pixel in the longest patches."""
    spans = np.hypot(*(patches.boxes[:, 2:] - 1).T)
    long = np.flatnonzero((patches.area >= length) & (spans >= length))
    is_long = np.isin(patches.owners, long, kind="table")
    places, owners = patches.places[is_long], patches.owners[is_long]
    longest = long[np.argsort(-spans[long])[:_MAX_STREAK_CANDIDATES]]
    return [np.column_stack(np.divmod(places[owners == each], patches.shape[1])) for each in longest]


@dataclass(frozen=True, eq=False)
class _Line:
    """A straight run of lit pixels: one end and the unit step, as (row, column), and its members."""

    start: Floats
    direction: Floats
    length: float
    members: Bools

    @property
    def ends(self) -> Floats:
        return self.start + np.outer([0, self.length], self.direction)

    def sample(self, image: Plane, along: Floats, across: Floats) -> Floats:
        """The image (along, across) in the line's own axes; NaN outside."""
        normal = self.direction[::-1] * (1, -1)
        at = self.start + along[:, None, None] * self.direction + across[:, None] * normal
        is_inside = ((at >= 0) & (at <= np.subtract(image.shape, 1))).all(axis=-1)
        return np.where(is_inside, interpolated(image, at @ [1j, 1]), np.nan)


def _longest_line(points: Ints, scale: float) -> _Line | None:
    if len(points) < _SHORTEST_STREAK * scale:
        return None
    coarse = int(np.ptp(points, axis=0).max()) // _HOUGH_SIDE + 1
    local = (points - points.min(axis=0)) // coarse
    normal, distance = _hough_peak(local)
    across = coarse * (local @ normal - distance)
    places = points @ np.array([1, 1j])
    for reach in (2.5 + coarse, 3, 3):
        near = places[np.abs(across) <= reach * scale]
        if len(near) < _SHORTEST_STREAK * scale:
            return None
        middle = near.mean()
        axis = np.exp(0.5j * np.angle(((near - middle) ** 2).sum()))  # The principal one.
        across = ((places - middle) / axis).imag
    along = np.sort(((near - middle) / axis).real)
    # Beyond a gap, the line only happens to cross something else.
    along = max(np.split(along, np.flatnonzero(np.diff(along) > 6 * scale) + 1), key=len)
    start, length = middle + along.min() * axis, np.ptp(along)
    if length < _SHORTEST_STREAK * scale:
        return None
    is_between = np.abs(((places - start) / axis).real - length / 2) <= length / 2 + 4 * scale
    return _Line(
        np.array([start.real, start.imag]),
        np.array([axis.real, axis.imag]),
        length,
        (np.abs(across) <= 4 * scale) & is_between,
    )


def _hough_peak(points: Ints) -> tuple[Floats, int]:
    """The band, three pixels wide, that holds most of some pixels: its normal, and its distance from (0, 0).

    scikit-image has this transform, but importing it takes twice as long as measuring a whole frame.
    """
    part = np.zeros(points.max(axis=0) + 1, bool)
    part[tuple(points.T)] = True
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2 * max(part.shape), endpoint=False)
    normals, reach = np.array([np.sin(angles), np.cos(angles)]), math.ceil(math.hypot(*part.shape))
    bins = np.rint(np.argwhere(part) @ normals).astype(np.int64) + reach
    cells = bins * len(angles) + np.arange(len(angles))
    votes = np.bincount(cells.ravel(), minlength=(2 * reach + 1) * len(angles)).reshape(-1, len(angles))
    distance, angle = divmod(int((votes[:-2] + votes[1:-1] + votes[2:]).argmax()), len(angles))
    return normals[:, angle], distance + 1 - reach


def _is_streak(line: _Line, signal: Plane, noise: float, scale: float) -> bool:
    """A streak is a ridge that is even along its length, where a row of stars is beaded."""
    along = np.arange(2 * scale, line.length - 2 * scale, scale)
    across = np.arange(-round(2 * scale), round(2 * scale) + 1.0)
    profile = np.nansum(line.sample(signal, along, across), axis=1)
    flanks = np.nan_to_num(line.sample(signal, along, scale * _FLANK_SCALES * np.array([-1, 1])))
    low, middle = np.percentile(profile, [15, 50])
    scatter = noise * math.sqrt(len(across))
    change = np.percentile(np.abs(np.diff(profile)), 60)
    is_ridge = np.median(flanks, axis=0).max() < 0.3 * middle / len(across)
    return bool(is_ridge and change < 0.1 * middle + 1.3 * scatter and low > max(0.35 * middle, scatter))


def _is_inlet(line: _Line, signal: Plane, whole: Plane, scale: float) -> bool:
    """A gap between two trees is as straight and narrow as any streak, but opens into sky as bright."""
    steps, sides = np.arange(0, 8 * scale), scale * np.array([0.0, -_FLANK_SCALES, _FLANK_SCALES])
    for end, outwards in ((0.0, -1), (line.length, 1)):
        within = end - outwards * (steps + 3 * scale)
        level, height = (np.median(line.sample(image, within, sides[:1])) for image in (whole, signal))
        for distance in _OPENING_SCALES:
            beyond = np.median(line.sample(whole, end + outwards * (steps + distance * scale), sides), axis=0)
            # Where only the middle is as bright, a streak goes on.
            is_as_bright = np.abs(level - beyond) < _INLET_FALL * height
            if is_as_bright[0] and is_as_bright[1:].any():
                return True
    return False


def _whole_length(line: _Line, response: Plane, variance: Plane, scale: float) -> Floats:
    """Steps along the line, followed on past both ends for as long as it stays brighter than noise."""
    from scipy import ndimage  # Few images get this far, and the import would slow every command.

    window, reach = round(12 * scale), max(response.shape)
    along = np.arange(-reach, line.length + reach)
    heights, variances = (line.sample(image, along, np.zeros(1))[:, 0] for image in (response, variance))
    scores = heights / np.sqrt(variances)
    level = ndimage.median_filter(np.nan_to_num(scores), window)
    runs, _ = ndimage.label((level > 1.5) | ((along >= 0) & (along <= line.length)))
    return along[(runs == runs[reach]) & np.isfinite(scores)]


def _measured(line: _Line, along: Floats, signal: Plane, scale: float) -> Streak:
    """Each end is where the light falls to half of what it is along that part of the streak."""
    steps = np.arange(along.min() - 3 * scale, along.max() + 3 * scale, 0.25)
    across = np.arange(-round(3 * scale), round(3 * scale) + 1.0)
    profile = np.nansum(line.sample(signal, steps, across), axis=1)
    half = len(steps) // 2
    ends = []
    for outwards in (np.arange(half, -1, -1), np.arange(half, len(steps))):
        level = np.median(profile[outwards])
        ends.append(
            steps[outwards[np.cumsum(np.minimum(profile[outwards], level * 1.5) - level / 2).argmax()]]
        )
    ends[1] = max(ends[1], ends[0] + 1)
    return Streak((line.start + np.outer(ends, line.direction))[:, ::-1], float(np.median(profile)))
