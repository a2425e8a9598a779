from .centroid import Centroids, Flag, centroid_bound, fit_stamps
from .detect import find_sources, find_sources_fast
from .errors import ImagingError
from .geometry.camera import Camera
from .images.reading import read_image
from .sky.catalog import load_catalog

__all__ = [
    "Camera",
    "Centroids",
    "Flag",
    "ImagingError",
    "centroid_bound",
    "find_sources",
    "find_sources_fast",
    "fit_stamps",
    "load_catalog",
    "read_image",
]
