"""Finding and measuring the sources in a whole image."""

from ccns_imaging.detect.fast import find_sources_fast
from ccns_imaging.detect.finder import ImageModel, Sources, find_sources
from ccns_imaging.detect.masking import bright_mask

__all__ = ["ImageModel", "Sources", "bright_mask", "find_sources", "find_sources_fast"]
