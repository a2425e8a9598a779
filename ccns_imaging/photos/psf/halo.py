"""The light that every star throws far from its core: spikes, a tail, a second image, or wide wings.

It is measured pixel by pixel on a stack of bright stars, and taken away from the frame before the fit.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.frame import Frame, gaussian_response, nearest_pixels
from ccns_imaging.centroid.joint import JointFit
from ccns_imaging.centroid.psf import knot_places
from ccns_imaging.photos.masks import Patches, close_pairs, robust_rms, widened

_REACH = 40  # Pixels.
_OFFSETS = knot_places(2 * _REACH + 1, 1.0)
_FEWEST, _MOST = 5, 16  # Stars in the stack.
_LEADS_WITHIN, _LIKE_FLUX = 25.0, 1.25  # A star of the stack is the brightest within so many pixels.
_QUANTILE = 0.4  # Of the stack. Neighbours only ever add light.
_LIT_SIGMAS, _LEAST_SPOT = 5.0, 0.8
_CORE_SPOTS, _FAR_SPOTS, _APART_SPOTS = 2.0, 4.0, 8.0
_MOST_IMAGES = 2  # With more, the stack shows a lattice of stars, as on a test target.
_LEAST_PULL, _TAIL_SHARE = 0.015, 0.4  # On the centre of light: in pixels, and the part that far light gives.
_DOUBT = 0.7  # The part of itself by which a star's halo may differ from the stack's.
_FAINTEST, _VISIBLE_IMAGE = 0.3, 0.01  # Of the noise, and of a star's peak.


@dataclass(frozen=True, eq=False)
class Halo:
    """Its light as a part of the core's, about the middle pixel; and the area and stars that showed it.

    A tail, as a moving mount or a worn CCD draws, is no part of a star's position. `tail_error` is how far,
    in pixels, its end under the core still pulls that; it is 0 for a halo that is not lopsided.
    """

    light: Plane
    area: Bools
    stars: Ints
    tail_error: float = 0.0


def measure_halo(frame: Frame, fit: JointFit, stars: Ints, area: Bools | None = None) -> Halo | None:
    """What the fit leaves around the brightest of some stars: in an `area`, or where it reaches far."""
    stars, spot = _leaders(fit, stars), max(fit.psf.spot, _LEAST_SPOT)
    if len(stars) < _FEWEST or fit.psf.longest_trail > 3 * spot:
        return None
    stack, radii = _stacked(frame, fit, stars), np.abs(_OFFSETS)
    area = _far_features(stack, spot) if area is None else area
    light = np.maximum(stack, 0) * area * np.clip(radii / spot - _CORE_SPOTS, 0, 1)
    if not light.any():
        return None
    pulls, is_near = light * _OFFSETS, radii < _FAR_SPOTS * spot
    far, near = abs(pulls[~is_near].sum()), abs(pulls[is_near].sum())
    is_tail = far > max(_LEAST_PULL, _TAIL_SHARE * (np.abs(pulls[~is_near]).sum() + near))
    # A tail that holds λ of the light in each pixel of its length pulls a fit by 2 λ spot², or nearly twice
    # that under a bright star's weights.
    density = near / ((_FAR_SPOTS**2 - (_CORE_SPOTS + 0.5) ** 2) / 2 * spot**2)
    if is_tail:
        return Halo(light.astype(np.float32), area, stars, 3.6 * density * spot**2 + 1e-4)
    return Halo(_extended(light), area, stars)


def _far_features(stack: Plane, spot: float) -> Bools:
    """The lit parts of a stack that reach far from the core, and are not the stars' neighbours."""
    smooth, radii = gaussian_response(stack, spot), np.abs(_OFFSETS) / spot
    is_lit = (smooth > _LIT_SIGMAS * robust_rms(smooth)) & (radii > _CORE_SPOTS)
    patches = Patches.of(is_lit)
    is_far, powers = patches.holding(radii > _FAR_SPOTS), smooth.take(patches.places) ** 2
    is_apart = patches.totals(powers * (radii.take(patches.places) - _APART_SPOTS)) > 0
    is_apart &= ~patches.holding(radii < _FAR_SPOTS)
    is_mirrored = patches.holding(is_lit[::-1, ::-1])  # As neighbours are, and a second image is not.
    is_far &= ~(is_apart & (is_mirrored | (np.count_nonzero(is_apart) > _MOST_IMAGES)))
    return widened(is_far[patches.labels], 1)


def _extended(light: np.ndarray) -> Plane:
    """Spikes and wings go on where the stack's noise hides them, fading a little faster than 1 / r²."""
    outermost = np.abs(_OFFSETS)[light > 0].max()
    light = np.pad(light, _REACH).astype(np.float32)
    doubling = np.column_stack([2 * np.eye(2), [-2 * _REACH] * 2])
    is_outer = np.abs(knot_places(len(light), 1.0)) > 0.7 * outermost
    for _ in range(2):
        light = np.maximum(light, cv2.warpAffine(light, doubling, light.shape) / 5 * is_outer)
    return light


def _leaders(fit: JointFit, stars: Ints) -> Ints:
    """The brightest sources that are not the second image of another. Of two alike, the first leads."""
    found = fit.centroids
    order = np.argsort(found.xy @ [0.8, 0.6])
    first, second = order[close_pairs(found.xy[order], _LEADS_WITHIN)].T
    led = np.where(found.flux[second] > _LIKE_FLUX * found.flux[first], first, second)
    leaders = np.setdiff1d(stars, led)
    return leaders[np.argsort(-found.flux[leaders])[:_MOST]]


def _stacked(frame: Frame, fit: JointFit, stars: Ints) -> Plane:
    """A quantile of the stars' residuals over their fluxes, less its level."""
    residuals = frame.less(fit.light_of(stars), np.nan)
    flux, stamps = fit.centroids.flux[stars], []
    for corner, own in zip(fit.centroids.xy[stars] - _REACH, flux, strict=True):
        shift = np.column_stack([np.eye(2), -corner])
        stamps.append(cv2.warpAffine(residuals, shift, _OFFSETS.shape, borderValue=np.nan) / np.float32(own))
    values = np.sort(np.stack(stamps, axis=-1))  # Blanks come last.
    ranks = (_QUANTILE * np.isfinite(values).sum(-1, keepdims=True)).astype(int)
    stack = np.take_along_axis(values, ranks, -1)[..., 0]
    return np.nan_to_num(stack - np.nanmedian(stack))


def without_halos(frame: Frame, fit: JointFit, halo: Plane) -> Frame:
    """The frame less the halos of the fitted sources, and with more variance where they were."""
    is_bright = fit.centroids.flux * halo.max() > _FAINTEST * frame.noise
    xy = fit.centroids.xy[is_bright]
    flux = _own_fluxes(xy, fit.centroids.flux[is_bright], halo, fit.psf.spot)
    middle = len(halo) // 2
    # How far each one's halo must be drawn, from the brightest that it gets beyond each distance.
    edges = np.maximum(halo.max(axis=0), halo.max(axis=1))
    brightest = np.maximum.accumulate(np.maximum(edges, edges[::-1])[:middle])
    reaches = (flux[:, None] * brightest > _FAINTEST * frame.noise).sum(axis=1)
    glare = np.zeros(np.add(frame.signal.shape, 2 * middle), np.float32)
    pixels = nearest_pixels(xy, frame.signal.shape)
    for (x, y), shift, own, reach in zip(pixels + middle, xy - pixels, flux, reaches.tolist(), strict=True):
        moved = cv2.getRectSubPix(halo, (2 * reach + 1,) * 2, tuple(middle - shift))
        glare[y - reach : y + reach + 1, x - reach : x + reach + 1] += np.float32(own) * moved
    glare = glare[middle:-middle, middle:-middle].ravel()
    lit = np.flatnonzero(glare > 0)
    signal, variance, sky = (plane.copy() for plane in (frame.signal, frame.variance, frame.sky_variance))
    light, marks = glare[lit], variance.take(lit)
    more = light + (_DOUBT * light) ** 2
    signal.put(lit, signal.take(lit) - light * (marks < np.inf))
    variance.put(lit, marks + more * (marks > 0))
    sky.put(lit, sky.take(lit) + more)
    return Frame(signal, variance, sky, frame.noise)


def may_be_images(fit: JointFit, halo: Plane) -> Bools:
    """Which sources may be the second image of a star just outside the frame."""
    owners = fit.centroids.xy - np.unravel_index(halo.argmax(), halo.shape)[::-1] + len(halo) // 2
    is_outside = ((owners < 0) | (owners > np.array(fit.light.shape[::-1]) - 1)).any(axis=1)
    return np.asarray(is_outside & (halo.max() > _VISIBLE_IMAGE / (2 * np.pi * fit.psf.spot**2)))


def _own_fluxes(xy: Floats, flux: Floats, halo: Plane, spot: float) -> Floats:
    """Each source's flux less what it owes to the others' halos. A second image has none left."""
    pairs = close_pairs(xy, _REACH)
    lit, by = np.concatenate([pairs, pairs[:, ::-1]]).T
    x, y = np.rint(xy[lit] - xy[by]).astype(int).T + len(halo) // 2
    shares, own = gaussian_response(halo, spot)[y, x] * np.sqrt(4 * np.pi) * spot, flux
    for _ in range(4):
        own = np.maximum(flux - np.bincount(lit, shares * own[by], len(flux)), 0)
    return own
