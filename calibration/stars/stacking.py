"""What the light of many stars shows when it is stacked on their supposed places, with no model of a star."""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ccns_core.arrays import Floats, Ints

_SHIFT_SIDE, _SHIFT_STARS = 49, 20
_SYMMETRY_SIDE, _SYMMETRY_STARS = 63, 30  # odd, so that a longer trail is cut evenly at both ends
_TWIN_SHARE = 0.7  # of the most light: clipping may have made any place this bright seem the fainter
_TELLING_POWER = 10.0  # times that of the stars' disagreement, at which a spatial frequency counts half
_CHANCE_SYMMETRY, _CHANCE_LEAD = 5.0, 2.5  # times the RMS over all centres, and the lead's standard error
_RIVAL_SHARE = 0.8  # of the distance to a better centre, since the place may be right all the same
_ZOOM = 3  # odd, so that the place itself is among the centres that are tried


def stamps_at(image: np.ndarray, places: Floats, side: int) -> tuple[np.ndarray, Ints]:
    """A square about each place (n, 2), moved inside the frame where need be, and its first pixel (x, y)."""
    corners = (np.rint(places).astype(int) - side // 2).clip(0, np.subtract(image.shape[::-1], side))
    return sliding_window_view(image, (side, side))[corners[:, 1], corners[:, 0]], corners


def common_shifts(image: np.ndarray, places: Floats) -> Ints:
    """(m, 2) the offsets from bright stars' places (n, 2) at which they all have the most light."""
    details, inner = _details(image, np.rint(places[:_SHIFT_STARS]), _SHIFT_SIDE)
    middle = details.shape[1] // 2
    stack = details[(inner == middle).all(axis=1)].sum(axis=0).clip(0)
    return np.argwhere(stack >= _TWIN_SHARE * stack.max())[:, ::-1] - middle


def symmetry_error(image: np.ndarray, places: Floats) -> float:
    """By how many pixels all the places (n, 2) may be off, if their stars are more symmetric elsewhere.

    Every estimator finds the centre of a symmetric star. A tail, a twin or a mount that moved makes them
    differ, and a wrong PSF shifts them all. So the stack is phase-correlated with its own reflection, from
    which a symmetric blur of any shape drops out. A centre counts with its distance and with the root of
    its lead over the place. Once the place is plainly beaten, centres that do nearly as well count too.
    """
    details, inner = _details(image, places[:_SYMMETRY_STARS], _SYMMETRY_SIDE)
    side, middle = details.shape[1], details.shape[1] // 2
    taper = np.minimum(6 * np.hanning(side), 1, dtype=np.float32)
    across, down = np.exp(2j * np.pi * fft.fftfreq(side) * inner.T[..., None]).astype(np.complex64)
    spectra = fft.rfft2(details * np.outer(taper, taper)) * down[:, :, None] * across[:, None, : middle + 1]
    mean, noise = spectra.mean(axis=0), spectra.var(axis=0) / len(spectra) + 1e-12
    each = fft.irfft2(spectra * (mean / (np.abs(mean) ** 2 + _TELLING_POWER * noise)), (side, side))
    maps = fft.fftshift(np.dstack([each.mean(axis=0), np.var(each - each[:, :1, :1], axis=0)]), axes=(0, 1))
    symmetry, variance = cv2.split(cv2.resize(maps, None, fx=_ZOOM, fy=_ZOOM, interpolation=cv2.INTER_CUBIC))
    leads = symmetry - maps[middle, middle, 0] - _CHANCE_LEAD * np.sqrt(variance.clip(0) / len(each))
    leads = np.minimum(leads + leads.max(), symmetry - _CHANCE_SYMMETRY * symmetry.std())
    # A reflection moves by twice as much as its centre.
    distances = np.hypot(*((np.argwhere(leads > 0) - _ZOOM // 2) / _ZOOM - middle).T) / 2
    return _RIVAL_SHARE * float(np.max(distances * np.sqrt(leads[leads > 0] / symmetry.max()), initial=0))


def _details(image: np.ndarray, places: Floats, side: int) -> tuple[np.ndarray, Floats]:
    """A stamp about each place, without its sky and of unit norm, and where (n, 2) the place lies in it."""
    stamps, corners = stamps_at(image, places, min(side, *image.shape))
    column = cv2.patchNaNs(stamps.astype(np.float32).reshape(-1, stamps.shape[2]))
    details = (cv2.GaussianBlur(column, (3, 3), 0) - cv2.blur(column, (9, 9))).reshape(len(stamps), -1)
    details /= np.sqrt(np.vecdot(details, details, dtype=float))[:, None] + np.finfo(float).tiny
    return details.reshape(stamps.shape), places - corners
