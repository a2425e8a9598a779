"""One image's model, used on the next."""

import numpy as np

from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.photos.learning import Learnt, SourceNoise
from ccns_imaging.photos.result import ImageModel
from ccns_imaging.photos.uncertainty import model_fits

_FEWEST_TO_REUSE = 8  # Stars that a model must have been learnt from.
_BRIGHTEST, _FEWEST_CLEAN = 20, 3


def may_serve(model: ImageModel, shape: tuple[int, ...]) -> bool:
    """Whether a model is worth trying on an image of this shape."""
    return model.fits and model.psf.image_shape == shape and model.psf_stars >= _FEWEST_TO_REUSE


def learnt_from(model: ImageModel) -> Learnt:
    """What the model's own stars told."""
    noise = SourceNoise(roughness=model.misfit)
    return Learnt(model.psf, noise, model.psf_stars, model.trail_error, model.centre_error)


def still_fits(found: Centroids, misfit: float, least_share: float = 0.7) -> bool:
    """Whether a model suits the sources, brightest first, that it gave. If not, they fit badly or split.

    `least_share` of the brightest must fit well.
    """
    flags = found.flags[(found.flags & (Flag.EDGE | Flag.SATURATED | Flag.BAD_PIXELS)) == 0][:_BRIGHTEST]
    good, clean = np.count_nonzero((flags & ~Flag.BLENDED.value) == 0), np.count_nonzero(flags == 0)
    return bool(good >= least_share * len(flags) and clean >= _FEWEST_CLEAN and model_fits(found, misfit))
