"""Candidate attitudes near a known pointing, from similar triangles. Needs no scale, and few stars."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from calibration.stars.matching import Candidate
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import Camera
from ccns_imaging.sky import StarCatalog, east_and_north

NEAR_RADIUS = math.radians(2.0)
"""How far from the given pointing the image's centre is sought, at the least."""
NEAR_WIDTHS = math.radians(3.0), math.radians(9.0)
"""The widest fields that are sought there, one after the other."""

_MAX_STARS = 2500  # all that the catalogue has within 4 degrees, even in the Milky Way
_NEIGHBOURS = 10
_CORNER_SOURCES = 14
_VOTING_SOURCES = 25
_SHAPE_TOLERANCE = 0.005  # of a triangle's longest side
_VOTE_RADIUS = 0.005  # of the frame's long side
_NARROWEST = math.radians(0.5)
_CANDIDATES = 8

_Points = NDArray[np.complex128]
"""Positions in a plane as x + iy, so that a shift, turn and zoom is a z + b."""


def match_triangles(
    pixels: Floats, shape: tuple[int, ...], aspect: float, catalog: StarCatalog, near: Floats, widest: float
) -> Iterator[Candidate]:
    """The likeliest attitudes for centroids, brightest first, in a field of up to `widest` radians."""
    reach = max(NEAR_RADIUS, widest / 2)
    directions = catalog.directions[catalog.within(near, reach + 0.7 * widest)[:_MAX_STARS]]
    if len(directions) <= _NEIGHBOURS:
        return
    # The stereographic projection keeps the shapes of small triangles.
    east, north = east_and_north(near) @ directions.T
    stars = 2 * (east + 1j * north) / (1 + directions @ near)
    star_corners = _ordered(stars, _neighbour_triangles(stars))
    shapes, star_tree = cKDTree(_xy(_shapes(stars[star_corners]))), cKDTree(_xy(stars))
    height, width = shape
    centre, side = (width / 2 - 0.5, height / 2 - 0.5), max(width, height * aspect)

    for mirrored in (False, True):
        upright = (pixels * [-1, 1] + [width - 1, 0] if mirrored else pixels)[:_VOTING_SOURCES]
        sources = (upright - centre) @ np.array([1, aspect * 1j])
        corners = _ordered(sources, np.array(list(combinations(range(len(sources))[:_CORNER_SOURCES], 3))))
        corners = np.vstack([corners, corners[:, [1, 0, 2]]])
        similar = cKDTree(_xy(_shapes(sources[corners]))).sparse_distance_matrix(
            shapes, _SHAPE_TOLERANCE, output_type="ndarray"
        )
        ours, theirs = corners[similar["i"]], star_corners[similar["j"]]
        zooms = np.diff(stars[theirs[:, :2]])[:, 0] / np.diff(sources[ours[:, :2]])[:, 0]
        centres = stars[theirs[:, 0]] - zooms * sources[ours[:, 0]]
        spans = np.abs(zooms) * side
        rows = np.flatnonzero((spans > _NARROWEST) & (spans < 1.2 * widest) & (np.abs(centres) < reach))

        placed = centres[rows, None] + zooms[rows, None] * sources
        misses = star_tree.query(_xy(placed))[0] / spans[rows, None]
        votes = np.sum(np.maximum(1 - (misses / _VOTE_RADIUS) ** 2, 0), axis=1)
        # The triangle's own corners give three votes to any candidate.
        for best in np.argsort(-votes)[: min(_CANDIDATES, np.sum(votes > 3.5))]:
            row = rows[best]
            camera = Camera(width, height, 1 / abs(zooms[row]), 1 / abs(zooms[row]) / aspect, *centre)
            seen = camera.unproject(upright[ours[row]])
            attitude = Rotation.align_vectors(seen, directions[theirs[row]])[0].as_matrix()
            yield Candidate(camera, attitude, mirrored, math.pi * reach**2)


def _neighbour_triangles(stars: _Points) -> Ints:
    """Each star with every two of its nearest brighter ones: bright stars span wide fields, faint narrow."""
    choices = np.array(list(combinations(range(_NEIGHBOURS), 2)))
    triangles = [np.array(list(combinations(range(_NEIGHBOURS + 1), 3)))]
    for star in range(_NEIGHBOURS + 1, len(stars)):
        nearest = np.argpartition(np.abs(stars[:star] - stars[star]), _NEIGHBOURS)
        triangles.append(np.column_stack([nearest[choices], np.full(len(choices), star)]))
    return np.vstack(triangles)


def _ordered(points: _Points, triangles: Ints) -> Ints:
    """The triangles with the ends of their longest side first, less those with two corners at one place."""
    opposite_sides = np.abs(points[np.roll(triangles, 1, axis=1)] - points[np.roll(triangles, 2, axis=1)])
    return np.take_along_axis(triangles, opposite_sides.argsort(axis=1), 1)[opposite_sides.min(axis=1) > 0]


def _shapes(corners: _Points) -> _Points:
    """Where each triangle's third corner lies when its first is put at 0 and its second at 1."""
    return (corners[:, 2] - corners[:, 0]) / (corners[:, 1] - corners[:, 0])


def _xy(points: _Points) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)
