"""The search for an unknown camera's field on the sky: first where the hints say, and then everywhere."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from calibration.stars.matching import MIN_STARS, SourceList, VerifiedField, first_verified
from calibration.stars.patterns import PatternMatch, match_patterns
from calibration.stars.triangles import match_triangles
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera
from ccns_imaging.sky import StarCatalog

FOV_TOLERANCE = 0.25
"""The share by which each search lets the field differ from the one that it assumes."""

_LEAST_ODDS = 1e7
_SPANS_DEG = (77, 51, 34, 23, 15, 10, 7, 5, 3)
"""The long sides for which patterns are built."""
_QUICKLY_BUILT_DEG = 7  # the patterns for narrower fields take seconds to build, so they are tried last
_BLIND_SPANS_DEG = (100, 77, 51, 34, 23, 15, 10, 6.7, 4.6, 3.2)
_NEAR_SPANS_DEG = (3.0, 9.0)
_PATTERN_CHOICES = ((0, 1.0), (1, 1.0), (-1, 1.0), (2, 1.0), (2, 0.5))
"""Steps towards smaller patterns, each with the central share of the frame in which they are sought.

Small patterns fit into what a horizon leaves of the sky. Large ones are of brighter stars, which may be all
that a short exposure shows. The centre of the frame has the least distortion.
"""


class _Attempt(NamedTuple):
    """A search of the whole sky: the long side, the patterns' field, and the share of the frame used."""

    span_deg: float
    pattern_deg: int
    central_share: float
    is_fallback: bool


def find_field(
    sources: SourceList,
    shape: tuple[int, ...],
    catalog: StarCatalog,
    velocity: Floats,
    fov: float | None = None,
    near: Floats | None = None,
    last: PatternMatch | None = None,
) -> VerifiedField | None:
    """The first verified candidate, from `last` on. `near` is a unit vector, and `fov` in radians."""
    if len(sources.pixels) < MIN_STARS:
        return None
    searched = _candidates(sources.pixels, shape[1], shape[0], catalog, fov, near)
    return first_verified(chain([last] if last else [], searched), sources, catalog, velocity, _LEAST_ODDS)


def _candidates(
    pixels: Floats, width: int, height: int, catalog: StarCatalog, fov: float | None, near: Floats | None
) -> Iterator[PatternMatch]:
    """Those of every search, in the order in which they are likely to succeed soonest."""
    hint_deg = 0.0 if fov is None else math.degrees(_stretched(fov, max(height / width, 1.0)))
    hinted = _attempts(hint_deg) if hint_deg else []
    blind = [attempt for span_deg in _BLIND_SPANS_DEG for attempt in _attempts(span_deg)]
    # A hint earns its own patterns at once, but not the seconds that narrower ones would take.
    first = [each for each in hinted if not (each.is_fallback and each.pattern_deg < _QUICKLY_BUILT_DEG)]
    rest = [each for each in hinted if each not in first] + blind
    rest.sort(key=lambda attempt: (attempt.pattern_deg < _QUICKLY_BUILT_DEG, attempt.is_fallback))
    searches = [_whole_sky(pixels, width, height, first), _whole_sky(pixels, width, height, rest)]
    if near is not None:
        spans = np.radians(_NEAR_SPANS_DEG)
        nearby = (match_triangles(pixels, width, height, catalog, near, span) for span in spans)
        searches.insert(int(hint_deg > max(_NEAR_SPANS_DEG)), chain.from_iterable(nearby))
    yield from chain.from_iterable(searches)


def _attempts(span_deg: float) -> list[_Attempt]:
    """The searches for one long side, with patterns of the nearest size first."""
    nearest = int(np.abs(np.log(np.divide(_SPANS_DEG, span_deg))).argmin())
    return [
        _Attempt(span_deg, _SPANS_DEG[nearest + step], central_share, step != 0)
        for step, central_share in _PATTERN_CHOICES
        if 0 <= nearest + step < len(_SPANS_DEG)
    ]


def _whole_sky(pixels: Floats, width: int, height: int, attempts: list[_Attempt]) -> Iterator[PatternMatch]:
    side = max(width, height)
    reach = 2 * np.abs(pixels - ((width - 1) / 2, (height - 1) / 2)).max(axis=1) / side
    for attempt in attempts:
        camera = Camera.from_fov(width, height, _stretched(math.radians(attempt.span_deg), width / side))
        central = pixels[reach <= attempt.central_share]
        if len(central) > MIN_STARS:
            yield from match_patterns(central, camera, FOV_TOLERANCE, attempt.pattern_deg)


def _stretched(fov: float, factor: float) -> float:
    """The field of a side that is so many times as long."""
    return 2 * math.atan(factor * math.tan(fov / 2))
