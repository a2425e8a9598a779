"""Positions of point sources in small stamps, and how well they can be known."""

from ccns_imaging.centroid.bound import centroid_bound
from ccns_imaging.centroid.defects import HOT_SIGMAS, hot_pixels
from ccns_imaging.centroid.fit import fit_stamps
from ccns_imaging.centroid.plugins import load_function, source_file
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel
from ccns_imaging.centroid.registry import CENTROIDER_NAMES, Centroider, get_centroider
from ccns_imaging.centroid.result import Centroids, Flag

__all__ = [
    "CENTROIDER_NAMES",
    "HOT_SIGMAS",
    "PIXEL_VARIANCE",
    "Centroider",
    "Centroids",
    "Flag",
    "PsfModel",
    "centroid_bound",
    "fit_stamps",
    "get_centroider",
    "hot_pixels",
    "load_function",
    "source_file",
]
