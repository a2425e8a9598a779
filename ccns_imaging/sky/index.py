"""Stars sorted into cells of the sky, so that compiled code finds those near a window."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper
from ccns_imaging.sky.catalog import StarCatalog, ra_dec_of
from ccns_imaging.sky.vectors import Vector

FLUX = 3
"""The column of `StarIndex.stars` that holds the flux."""

_TIER_LIMITS = (3.0, 6.5)  # bright stars light pixels farther away, so they are looked up separately
_BANDS, _SECTORS = 256, 512


class StarIndex(NamedTuple):
    """Stars in order of brightness tier, declination band and right ascension sector."""

    stars: Floats  # (n, 4) direction, and flux relative to magnitude 0
    ids: Ints
    rows: Ints  # each star's place in the catalogue
    starts: np.ndarray  # where each cell's stars begin
    brightest: Floats  # the highest flux in each tier


@lru_cache(maxsize=2)
def index_stars(catalog: StarCatalog) -> StarIndex:
    ra, dec = ra_dec_of(catalog.directions)
    tiers = np.searchsorted(_TIER_LIMITS, catalog.magnitudes)
    bands = np.minimum((dec / math.pi + 0.5) * _BANDS, _BANDS - 1).astype(int)
    sectors = np.minimum(ra / math.tau * _SECTORS, _SECTORS - 1).astype(int)
    cells = (tiers * _BANDS + bands) * _SECTORS + sectors
    order = np.argsort(cells * len(cells) + np.arange(len(cells)))
    fluxes = 10.0 ** (-0.4 * catalog.magnitudes)
    tier_count = len(_TIER_LIMITS) + 1
    starts = np.cumsum(np.bincount(cells + 1, minlength=tier_count * _BANDS * _SECTORS + 1), dtype=np.int32)
    brightest = np.array([fluxes[tiers == tier].max(initial=0.0) for tier in range(tier_count)])
    stars = np.column_stack([catalog.directions, fluxes])
    return StarIndex(stars[order], catalog.ids[order], order, starts, brightest)


@helper
def find_stars(
    index: StarIndex, tier: int, axis: Vector, radius: float, found: np.ndarray, count: int
) -> int:
    """Append to `found[:count]` a tier's stars within `radius` of a unit vector, in the index's order.

    Returns the new count.
    """
    x, y, z = axis
    dec, least_cosine = math.atan2(z, math.hypot(x, y)), math.cos(radius) if radius < math.pi else -2.0
    first, last = 0, _SECTORS - 1
    if abs(dec) + radius < 0.499 * math.pi:
        ra, spread = math.atan2(y, x), math.asin(math.sin(radius) / math.cos(dec))
        first = math.floor((ra - spread) / math.tau * _SECTORS) % _SECTORS
        last = math.floor((ra + spread) / math.tau * _SECTORS) % _SECTORS
    spans = ((first, last + 1), (0, 0)) if first <= last else ((0, last + 1), (first, _SECTORS))
    south, north = ((dec - radius) / math.pi + 0.5) * _BANDS, ((dec + radius) / math.pi + 0.5) * _BANDS
    for band in range(max(int(south), 0), min(int(north) + 1, _BANDS)):
        cell = (tier * _BANDS + band) * _SECTORS
        for begin, end in spans:
            for i in range(index.starts[cell + begin], index.starts[cell + end]):
                if index.stars[i, 0] * x + index.stars[i, 1] * y + index.stars[i, 2] * z >= least_cosine:
                    found[count] = i
                    count += 1
    return count
