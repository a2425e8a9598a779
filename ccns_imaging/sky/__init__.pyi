from .bodies import SUN_MAG as SUN_MAG, Bodies as Bodies, matt_phase as matt_phase
from .bundled import load_catalog as load_catalog, merged_with_bundled as merged_with_bundled
from .catalog import (
    ARCSEC as ARCSEC,
    CATALOG_YEAR as CATALOG_YEAR,
    StarCatalog as StarCatalog,
    aberrate as aberrate,
    direction_of as direction_of,
    east_and_north as east_and_north,
    ra_dec_of as ra_dec_of,
)
from .glow import unresolved_starlight as unresolved_starlight, zodiacal_light as zodiacal_light
from .model import Sky as Sky
from .photometry import (
    Band as Band,
    colour_from_b_v as colour_from_b_v,
    g_minus as g_minus,
    named_band as named_band,
)
from .star_table import STAR as STAR, catalog_at as catalog_at
from .targets import (
    Appearance as Appearance,
    DriftingTargets as DriftingTargets,
    SpaceObjectPopulation as SpaceObjectPopulation,
    Targets as Targets,
)
