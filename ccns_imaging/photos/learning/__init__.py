"""What an image's own stars tell of its PSF, its trails and its noise."""

from ccns_imaging.photos.learning.noise import SourceNoise
from ccns_imaging.photos.learning.stages import (
    Learnt,
    better_estimate,
    first_estimate,
    lone_trail_estimate,
    refined_estimate,
)

__all__ = [
    "Learnt",
    "SourceNoise",
    "better_estimate",
    "first_estimate",
    "lone_trail_estimate",
    "refined_estimate",
]
