"""Stars at one date, and the geometry of directions on the sky."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.sky.vectors import Vector, norm

SPEED_OF_LIGHT = 299_792_458.0
ARCSEC = math.pi / 648_000
CATALOG_YEAR = 2016.0


@dataclass(frozen=True, eq=False)
class StarCatalog:
    """Stars at one date, brightest first. `load_catalog` gives the bundled ones.

    Parameters
    ----------
    ids : ndarray (n,) of int
        Gaia source IDs; negative for stars taken from Hipparcos.
    directions : ndarray (n, 3)
        ICRS unit vectors from the Earth, before aberration.
    magnitudes : ndarray (n,)
        In the band that the catalogue was loaded for, rising.
    position_sigmas : ndarray (n,), optional
        The standard error of each direction on each axis, in radians; zero by default.
    has_motion : ndarray (n,) of bool, optional
        False for a star that stands where it was measured, since its proper motion is unknown.
    colours : ndarray (n,), optional
        Gaia's BP - RP, in magnitudes; NaN where it is unknown.
    """

    ids: Ints
    directions: Floats
    magnitudes: Floats
    position_sigmas: Floats = field(default_factory=lambda: np.zeros(1))
    has_motion: Bools = field(default_factory=lambda: np.zeros(1, bool))
    colours: Floats = field(default_factory=lambda: np.full(1, np.nan))

    def __post_init__(self) -> None:
        for name in ("position_sigmas", "has_motion", "colours"):
            object.__setattr__(self, name, np.broadcast_to(getattr(self, name), len(self.ids)))

    @cached_property
    def tree(self) -> cKDTree:
        """A spatial index of `directions`; its distances are chords."""
        return cKDTree(self.directions, balanced_tree=False, compact_nodes=False)

    def within(self, axis: Floats, radius: float) -> Ints:
        """Find the stars in a cone.

        Parameters
        ----------
        axis : ndarray (3,)
            A unit vector.
        radius : float
            The cone's half angle, in radians.

        Returns
        -------
        ndarray of int
            Indices into the catalogue, brightest first.
        """
        return np.flatnonzero(self.directions @ axis >= math.cos(radius))

    def brighter_than(self, magnitude: float) -> "StarCatalog":
        """Leave out the faint stars.

        Parameters
        ----------
        magnitude : float
            The faintest magnitude to keep.

        Returns
        -------
        StarCatalog
            The head of this one, so a star keeps its index.
        """
        count = int(np.searchsorted(self.magnitudes, magnitude, side="right"))
        return StarCatalog(*(getattr(self, column.name)[:count] for column in fields(self)))


def direction_of(ra: Floats | float, dec: Floats | float) -> Floats:
    """Unit vectors (..., 3) from right ascension and declination in radians."""
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def ra_dec_of(directions: Floats) -> tuple[Floats, Floats]:
    """Right ascension (0 to 2π) and declination of vectors (..., 3), in radians."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.arctan2(y, x) % (2 * math.pi), np.arctan2(z, np.hypot(x, y))


def east_and_north(direction: Floats) -> Floats:
    """Unit vectors (..., 2, 3) along rising right ascension and declination at unit vectors (..., 3)."""
    ra = np.arctan2(direction[..., 1], direction[..., 0])
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    return np.stack([east, np.cross(direction, east)], axis=-2)


def aberrate(directions: Floats, velocity: Floats) -> Floats:
    """Where stars (n, 3) appear to an observer with this barycentric velocity, (3,) or (n, 3), in m/s."""
    flat = np.ascontiguousarray(directions, float).reshape(-1, 3)
    velocities = np.empty(np.shape(directions))
    velocities[...] = velocity
    return _aberrate_all(flat, velocities.reshape(-1, 3)).reshape(velocities.shape)


@helper
def aberrate_point(direction: Floats, velocity: Floats) -> Vector:
    """`aberrate` for one star, callable from compiled code. Omits terms in (v/c)², 1 mas."""
    x = direction[0] + velocity[0] * (1 / SPEED_OF_LIGHT)
    y = direction[1] + velocity[1] * (1 / SPEED_OF_LIGHT)
    z = direction[2] + velocity[2] * (1 / SPEED_OF_LIGHT)
    scale = 1.0 / norm((x, y, z))
    return x * scale, y * scale, z * scale


@kernel
def _aberrate_all(directions: Floats, velocities: Floats) -> Floats:
    apparent = np.empty_like(directions)
    for i in range(len(directions)):
        apparent[i, 0], apparent[i, 1], apparent[i, 2] = aberrate_point(directions[i], velocities[i])
    return apparent
