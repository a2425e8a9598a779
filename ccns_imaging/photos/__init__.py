"""Finding and measuring the sources in a whole image."""

from ccns_imaging.centroid.settings import checked_image as checked_image
from ccns_imaging.photos.classify.errors import are_mostly_clipped as are_mostly_clipped
from ccns_imaging.photos.fast import bright_mask, find_sources_fast
from ccns_imaging.photos.finder import find_sources
from ccns_imaging.photos.prepare.mosaic import balance_mosaic
from ccns_imaging.photos.result import ImageModel, Sources

__all__ = ["ImageModel", "Sources", "balance_mosaic", "bright_mask", "find_sources", "find_sources_fast"]
