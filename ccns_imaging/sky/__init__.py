"""What the sky holds."""

from ccns_imaging.sky.bodies import SUN_MAG, Bodies, matt_phase
from ccns_imaging.sky.bundled import load_catalog, merged_with_bundled
from ccns_imaging.sky.catalog import (
    ARCSEC,
    CATALOG_YEAR,
    StarCatalog,
    aberrate,
    direction_of,
    east_and_north,
    position_angle,
    ra_dec_of,
)
from ccns_imaging.sky.curves import named_band
from ccns_imaging.sky.glow import unresolved_starlight, zodiacal_light
from ccns_imaging.sky.model import Sky
from ccns_imaging.sky.photometry import Band, colour_from_b_v, g_minus
from ccns_imaging.sky.space_objects import SpaceObjectPopulation
from ccns_imaging.sky.star_table import STAR, catalog_at
from ccns_imaging.sky.targets import Appearance, DriftingTargets, Targets

__all__ = [
    "ARCSEC",
    "CATALOG_YEAR",
    "STAR",
    "SUN_MAG",
    "Appearance",
    "Band",
    "Bodies",
    "DriftingTargets",
    "Sky",
    "SpaceObjectPopulation",
    "StarCatalog",
    "Targets",
    "aberrate",
    "catalog_at",
    "colour_from_b_v",
    "direction_of",
    "east_and_north",
    "g_minus",
    "load_catalog",
    "matt_phase",
    "merged_with_bundled",
    "named_band",
    "position_angle",
    "ra_dec_of",
    "unresolved_starlight",
    "zodiacal_light",
]
