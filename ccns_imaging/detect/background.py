"""The level and the noise of the empty sky, as smooth maps."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from ccns_imaging.arrays import Bools, Floats
from ccns_imaging.centroid.kernels import Plane
from ccns_imaging.centroid.result import Centroids
from ccns_imaging.errors import ImagingError

MIN_SIDE = 5

_CLIP = 3.0
_CLIPPED_STD = 0.985  # Of a unit normal, clipped at three of its own sigmas.
_ROUNDING_NOISE = 12**-0.5
_SINGLE_PRECISION = 2e-7
_TINIEST, _LARGEST = 1e-30, 1e20
_NOISE_FREE_FLOOR = 1e-4  # Of the brightest pixel.


@dataclass(frozen=True, eq=False)
class Background:
    """Level and RMS noise in counts, on a coarse mesh over an image of some shape."""

    level_mesh: Floats
    noise_mesh: Floats
    shape: tuple[int, ...]

    @property
    def noise(self) -> float:
        return float(np.median(self.noise_mesh))

    def level_map(self) -> Plane:
        return _spread(self.level_mesh, self.shape, extrapolate=True)

    def variance_map(self, gain: float) -> Plane:
        """In electrons², given the electrons per count."""
        return _spread((gain * self.noise_mesh) ** 2, self.shape, extrapolate=False)

    def in_counts(self, found: Centroids, gain: float) -> Centroids:
        """Sources that were fitted in electrons above this background, in the image's own terms."""
        at = (found.xy[:, ::-1] + 0.5) * self.level_mesh.shape / self.shape - 0.5
        level = ndimage.map_coordinates(self.level_mesh, at.T, float, order=1, mode="nearest")
        return replace(found, flux=found.flux / gain, sigma_flux=found.sigma_flux / gain, background=level)


def as_image(pixels: ArrayLike) -> NDArray[Any]:
    """Refuse what is not a picture. Masked pixels, and stand-ins for a blank such as 1e30, become NaN."""
    image = np.asarray(pixels)
    if image.ndim != 2 or image.dtype.kind not in "iuf" or min(image.shape) < MIN_SIDE:
        raise ImagingError(
            f"image: expected a 2-D array of numbers, at least {MIN_SIDE} pixels each way, "
            f"not {image.dtype} of shape {image.shape}"
        )
    if image.dtype.kind == "f" and (blank := np.abs(image) > np.float32(_LARGEST)).any():
        image = np.where(blank, np.nan, image)
    return np.where(pixels.mask, np.nan, image) if isinstance(pixels, np.ma.MaskedArray) else image


def measure_background(counts: Plane, box: int, mask: Bools, least_noise: float) -> Background:
    """photutils' sigma-clipped statistics of all pixels outside `mask`, in boxes of about `box` pixels."""
    from astropy.stats import SigmaClip
    from photutils.background import Background2D, MeanBackground

    crop, sides = _tiling(counts.shape, box)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            meshes = Background2D(
                counts[crop].astype(float),
                sides,
                mask=mask[crop],
                exclude_percentile=75,
                filter_size=1,
                sigma_clip=SigmaClip(_CLIP, maxiters=6),
                bkg_estimator=MeanBackground(),
            )
    except ValueError:  # No box has enough pixels left.
        return sample_background(np.where(mask, np.nan, counts), least_noise)
    return _smoothed(meshes.background_mesh, meshes.background_rms_mesh, counts.shape, least_noise)


def sample_background(pixels: NDArray[Any], least_noise: float) -> Background:
    """The same statistics from every ninth pixel in boxes of 64: a few milliseconds a megapixel."""
    step = 3 if min(pixels.shape) >= 128 else 1
    sparse = pixels[step // 2 :: step, step // 2 :: step]
    crop, (tall, wide) = _tiling(sparse.shape, 64 // step)
    rows, columns = sparse[crop].shape[0] // tall, sparse[crop].shape[1] // wide
    boxes = (
        sparse[crop]
        .astype(float if pixels.dtype.kind == "f" else np.float32)
        .reshape(rows, tall, columns, wide)
        .swapaxes(1, 2)
    )
    boxes = np.sort(boxes.reshape(rows, columns, -1), axis=-1)
    finite = np.isfinite(boxes)
    count = finite.sum(axis=-1, keepdims=True)
    boxes[~finite] = 0.0
    level = np.take_along_axis(boxes, count // 2, axis=-1)
    noise = level - np.take_along_axis(boxes, count // 6, axis=-1)
    for _ in range(2):
        offsets = boxes - level
        kept = finite & (np.abs(offsets) <= _CLIP * np.maximum(noise, 2 * least_noise))
        offsets *= kept
        used = np.maximum(kept.sum(axis=-1, keepdims=True, dtype=np.float32), 1)
        shift = offsets.sum(axis=-1, keepdims=True) / used
        level = level + shift
        noise = np.sqrt(np.maximum((offsets**2).sum(axis=-1, keepdims=True) / used - shift**2, 0))
    meshes, empty = np.array([level[..., 0], noise[..., 0]], float), count[..., 0] == 0
    if not empty.all():
        meshes[:, empty] = np.median(meshes[:, ~empty], axis=1, keepdims=True)
    return _smoothed(meshes[0], meshes[1], pixels.shape, least_noise)


def noise_floor(image: NDArray[Any]) -> float:
    """The least noise to assume, so that even a noise-free image has a threshold."""
    if image.dtype.kind in "iu":
        return max(_ROUNDING_NOISE, _SINGLE_PRECISION * float(image.min()) if image.itemsize > 2 else 0)
    values = image[np.isfinite(image)]
    if not values.any():
        return 1.0
    peak = float(np.abs(values).max())
    if 10 <= peak < 2**24 and _are_counts(values[:1000]) and _are_counts(values):
        return _ROUNDING_NOISE
    low, high = np.percentile(values[::7], [25, 75])
    resolution = _SINGLE_PRECISION * max(abs(float(low)), abs(float(high)))
    is_noisy = high - low > max(resolution, 1e-12 * peak)
    return max(resolution, 0 if is_noisy else _NOISE_FREE_FLOOR * float(np.ptp(values)), _TINIEST)


def _are_counts(values: NDArray[Any]) -> bool:
    """Whole numbers, or their means over three colours."""
    return bool((np.abs(3 * values - np.rint(3 * values)) < 1e-3).all())


def _tiling(shape: tuple[int, ...], box: int) -> tuple[tuple[slice, ...], tuple[int, ...]]:
    """Equal boxes that cover all but a thin margin: the part of the image, and a box's sides."""
    counts = [max(1, round(side / box)) for side in shape]
    crop = tuple(slice(s % n // 2, s % n // 2 + s // n * n) for s, n in zip(shape, counts, strict=True))
    return crop, tuple(side // n for side, n in zip(shape, counts, strict=True))


def _smoothed(level: Floats, noise: Floats, shape: tuple[int, ...], least_noise: float) -> Background:
    """A median over neighbouring boxes drops those that a bright star spoils; slopes run on past the edge."""
    if min(level.shape) >= 3:
        level = ndimage.median_filter(np.pad(level, 1, "reflect", reflect_type="odd"), 3)[1:-1, 1:-1]
    noise = ndimage.uniform_filter(ndimage.median_filter(noise, 3, mode="mirror"), 3, mode="mirror")
    floor = max(least_noise, 0.3 * float(np.median(noise)))
    return Background(level, np.maximum(noise / _CLIPPED_STD, floor), shape)


def _spread(mesh: Floats, shape: tuple[int, ...], extrapolate: bool) -> Plane:
    """Bilinear interpolation from the boxes' centres to every pixel."""

    def weights(count: int, side: int) -> Plane:
        at = (np.arange(side) + 0.5) * count / side - 0.5
        low = np.clip(np.floor(at), 0, max(count - 2, 0)).astype(int)
        part = at - low if extrapolate else np.clip(at - low, 0, 1)
        matrix = np.zeros((side, count), np.float32)
        matrix[np.arange(side), low] = 1 - part
        matrix[np.arange(side), np.minimum(low + 1, count - 1)] += part
        return matrix

    return weights(len(mesh), shape[0]) @ (mesh.astype(np.float32) @ weights(mesh.shape[1], shape[1]).T)
