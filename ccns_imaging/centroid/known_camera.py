"""The finder for a known camera: one search of a smooth sky, and one joint fit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools
from ccns_imaging.centroid.background import Background, measure_background
from ccns_imaging.centroid.frame import Frame, gaussian_response, prepare_frame
from ccns_imaging.centroid.joint import JointFit, fit_jointly
from ccns_imaging.centroid.peaks import compiled_peaks, first_guesses
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.settings import clipping_level, noise_floor, safe_threshold

SWEEPS = 2


class Known(NamedTuple):
    """What the caller has said of an image; see `find_sources_fast`."""

    gain: float
    saturation: float | None
    threshold: float | None
    mask: Bools | None


def search_and_fit(
    image: NDArray[Any], known: Known, psf: PsfModel, sharpest: float
) -> tuple[Background, Frame, JointFit]:
    """Every peak of the matched filter, fitted. A pixel too sharp for a sigma of `sharpest` is hot."""
    counts = image if known.mask is None else np.where(known.mask, np.float32("nan"), image)
    background = measure_background(counts, noise_floor(image))
    frame = prepare_frame(counts, background, known.gain, clipping_level(image, known.saturation), sharpest)
    response = gaussian_response(frame.signal, psf.gaussian_sigma)
    threshold = known.threshold or safe_threshold(image.size, psf.gaussian_sigma)
    peaks = compiled_peaks(response, frame.sky_variance, threshold)
    return background, frame, fit_jointly(frame, psf, first_guesses(frame, response, peaks, psf), SWEEPS)
