"""What an image's own stars tell of its PSF and its noise."""

from ccns_imaging.detect.learning.fitting import Learnt, learn_from_stars

__all__ = ["Learnt", "learn_from_stars"]
