"""The light of a scene, shared out among the filters of a colour filter array."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera.detector.model import ColourMosaic
from ccns_imaging.io.source import Windows
from ccns_imaging.render.timeline import RATE, SOURCE_COLUMNS, Chunk, Knots
from ccns_imaging.sky.catalog import StarCatalog
from ccns_imaging.sky.index import FLUX, StarIndex, index_stars
from ccns_imaging.sky.photometry import SUN_COLOUR


class MosaicLight(NamedTuple):
    """The part of the light that each filter passes: (3, stars) in the index's order, (3,) and (3,).

    `indexes` hold the stars as they look through each filter. Those beyond the limiting magnitude are dark.
    """

    tile: Ints  # (2, 2) each pixel's filter
    of_stars: Floats
    of_sunlight: Floats
    of_beacons: Floats
    indexes: list[StarIndex]

    def filters_in(self, windows: Windows) -> Ints:
        """(windows, 1, height, width) each pixel's filter."""
        rows = (windows.corners[:, 1, None] + np.arange(windows.height)) % 2
        columns = (windows.corners[:, 0, None] + np.arange(windows.width)) % 2
        return self.tile[rows[:, None, :, None], columns[:, None, None, :]]

    def of_moving(self, chunk: Chunk) -> Floats:
        """(3, moving sources)."""
        return np.where(chunk.kinds == "beacon", self.of_beacons[:, None], self.of_sunlight[:, None])

    def knots(self, chunk: Chunk, channel: int) -> Knots:
        """The moving sources as they look through one filter."""
        sources = chunk.knots.sources.copy()
        sources[:, RATE::SOURCE_COLUMNS] *= self.of_moving(chunk)[channel]
        return chunk.knots._replace(sources=sources)


@lru_cache(maxsize=2)
def split_light(mosaic: ColourMosaic, catalog: StarCatalog, faintest_flux: float) -> MosaicLight:
    """Share out the light of each kind of source among the filters, by its spectrum."""
    index, band = index_stars(catalog), mosaic.band
    colours = np.append(catalog.colours[index.rows], SUN_COLOUR)
    shares, indexes = [], []
    for behind in (band * dye for dye in mosaic.filters):
        dimming = behind.offsets(colours) - band.offsets(colours)
        shares.append(behind.zero_point / band.zero_point * 10 ** (-0.4 * dimming))
        stars = index.stars.copy()
        stars[:, FLUX] *= shares[-1][:-1] * (stars[:, FLUX] >= faintest_flux)
        indexes.append(index._replace(stars=stars))
    of_beacons = np.array([dye.at(mosaic.beacon_nm) for dye in mosaic.filters])
    tile = np.array(["rgb".index(letter) for letter in mosaic.pattern]).reshape(2, 2)
    return MosaicLight(tile, np.array(shares)[:, :-1], np.array(shares)[:, -1], of_beacons, indexes)
