"""Which sources are which stars, given a candidate attitude, and whether that could be chance."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from calibration.robust import GATE
from calibration.stars.blends import blend_pulls
from calibration.stars.patterns import PatternMatch
from calibration.stars.plate import (
    FOCAL_PRIOR,
    PlateEquations,
    PlateModel,
    StarPairs,
    chi_square,
    determinants,
)
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky import StarCatalog, aberrate

MIN_STARS = 5  # fewer cannot reach the odds that a match needs

_CHECKED_SOURCES = 60
_MAX_SOURCES = 5000  # fainter ones add time and next to no information
_FIRST_RADIUS = 0.012  # of the long side: allows for a distortion that the pattern search ignored
_FIRST_EXCESS = 0.001  # of the long side: weighs the stars alike while some pairs may be false
_VERIFYING_ROUNDS = 4
_EXTENDING_ROUNDS = 4
_HOPELESS_LOG_ODDS = 30.0  # so far below the best, or below even odds, a set of pairs does not recover
_DECISIVE_LOG_ODDS = 100.0  # beyond these, better odds are not worth seeking
_MOST_SOURCES = 0.8  # with this share matched, another round of verifying reaches no further
_SETTLED_SHARE = 0.02  # if fewer pairs change, a new fit would give the same
_NEAREST_STARS = 4  # of any brightness; a source's own star is among them
_SMALL_CONE = math.radians(15)  # within which the catalogue's tree is faster than a look at every star
_LOG_FOCAL_RANGE = math.log(100)  # the span of the focal lengths that are searched
_WIDEST_BLEND_SIGMA_PX = 1.5  # wider stars, such as rings, overlap often and are fitted apart
_VAGUEST_ERROR = 10.0  # times the median star's
_WORST_CHANCE = 0.1
"""A source stays unmatched if a star would fall in its gate by chance more often, and so does a whole class
of brightness if chance would explain more than this share of its matches."""


class SourceList(NamedTuple):
    """n point sources, brightest first.

    Attributes
    ----------
    pixels, covariances : (n, 2) and (n, 2, 2).
    whole : (n,) False for those that the frame's edge cuts, which help to identify but are not fitted.
    """

    pixels: Floats
    covariances: Floats
    whole: Bools

    def mirrored(self, width: int) -> "SourceList":
        """The sources of the image with its columns reversed."""
        flip = np.array([-1.0, 1.0])
        pixels = self.pixels * flip + [width - 1, 0]
        return SourceList(pixels, self.covariances * np.outer(flip, flip), self.whole)


class MatchedPlate(NamedTuple):
    """A model, and the pairs to which it is fitted."""

    model: PlateModel
    pairs: StarPairs


@dataclass(frozen=True, eq=False)
class _StarsInView:
    """The catalogue stars that a model puts in the frame, brightest first."""

    stars: Ints
    apparent: Floats
    pixels: Floats


class StarMatcher:
    """Tests one candidate attitude against the sources, and then matches as many of them as is safe."""

    def __init__(
        self, sources: SourceList, candidate: PatternMatch, catalog: StarCatalog, velocity: Floats
    ) -> None:
        camera = candidate.camera
        self._start = PlateModel.start(camera, candidate.sensor_from_inertial, is_known=candidate.is_known)
        self._sources = sources.mirrored(camera.width) if candidate.mirrored else sources
        self._candidate, self._catalog = candidate, catalog
        self._area = camera.width * camera.height
        # Barrel distortion brings stars into the frame from well beyond a pinhole's corner.
        reach = min(1.4 * camera.corner_angle, math.radians(80))
        self._stars = _cone(catalog, candidate.sensor_from_inertial[2], reach)[: 100 * len(sources.pixels)]
        self._apparent = aberrate(catalog.directions[self._stars], velocity)

    def verify(self) -> tuple[MatchedPlate | None, float]:
        """The brightest sources' best match, and the log of its odds against their being unrelated to stars.

        The odds are a Bayes factor. They pay for every freedom of the match: where on the sky, which lens,
        how large the errors, and which source is which star. So a wider tolerance gains nothing.
        """
        side = max(self._start.camera.width, self._start.camera.height)
        model = replace(self._start, excess_px=_FIRST_EXCESS * side)
        best, best_odds = None, -math.inf
        for _ in range(_VERIFYING_ROUNDS):
            view = self._view(model, 2 * _CHECKED_SOURCES)
            # A deep image of a narrow field shows far more stars than the catalogue has.
            count = min(_CHECKED_SOURCES, len(self._sources.pixels), 3 * len(view.stars))
            radius = _FIRST_RADIUS * side * (1 if best is None else 3)
            rows, ranks = nearest_pairs(self._sources.pixels[:count], view.pixels[: 2 * count + 20], radius)
            if best is not None:
                inside = _gates(model, self._pairs(view, rows, ranks))[0]
                rows, ranks = rows[inside], ranks[inside]
            if len(rows) < MIN_STARS or (best and np.array_equal(rows, best.pairs.sources)):
                break
            pairs = self._pairs(view, rows, ranks)
            model = model.fitted(pairs)
            model, kept, odds = self._likeliest_subset(model, model.equations(pairs), rows, ranks, count)
            if odds <= best_odds or odds < -_HOPELESS_LOG_ODDS:
                break
            pairs = pairs.select(kept)
            model = model.fitted(pairs)
            best, best_odds = MatchedPlate(model, pairs), odds
            if odds > _DECISIVE_LOG_ODDS and len(kept) > _MOST_SOURCES * count:
                break
        return best, best_odds

    def extend(self, verified: MatchedPlate, psf_sigma_px: float) -> MatchedPlate:
        """Match the fainter sources too, and refit. Each round can reach further into the corners."""
        model, pairs = verified
        blend_sigma_px = min(psf_sigma_px, _WIDEST_BLEND_SIGMA_PX)
        tried = np.zeros(0, np.int64)
        for _ in range(_EXTENDING_ROUNDS):
            found = self._safe_pairs(model, verified.pairs)
            if len(np.setxor1d(found.sources, tried, assume_unique=True)) <= _SETTLED_SHARE * len(tried):
                break
            tried = found.sources
            # A blend does no harm while its pull is lost in the scatter of the other stars.
            scatter = np.sqrt(2 * np.nanmean((pairs.pixels - model.project(pairs.apparent)) ** 2))
            clear = blend_pulls(self._catalog, found.stars, model.camera, blend_sigma_px) < scatter
            found = found.select(self._sources.whole[found.sources] & clear & _is_telling(model, found))
            if len(found.stars) < max(MIN_STARS + 2, len(verified.pairs.stars) / 2):
                break
            model, pairs = _without_outliers(model, found)
        return _without_outliers(model, pairs) if pairs is verified.pairs else MatchedPlate(model, pairs)

    def _view(self, model: PlateModel, limit: int) -> _StarsInView:
        pixels = model.project(self._apparent)
        inside = np.flatnonzero(model.camera.contains(pixels))[:limit]
        return _StarsInView(self._stars[inside], self._apparent[inside], pixels[inside])

    def _pairs(self, view: _StarsInView, rows: Ints, ranks: Ints) -> StarPairs:
        stars = view.stars[ranks]
        catalog_px = self._catalog.position_sigmas[stars] * self._candidate.camera.fx
        covariances = self._sources.covariances[rows] + catalog_px[:, None, None] ** 2 * np.eye(2)
        return StarPairs(rows, stars, self._sources.pixels[rows], covariances, view.apparent[ranks])

    def _likeliest_subset(
        self, model: PlateModel, equations: PlateEquations, sources: Ints, ranks: Ints, count: int
    ) -> tuple[PlateModel, Ints, float]:
        """Drop the worst pair again and again; give the noise, rows and log odds at which those peaked."""
        log_densities = np.log(_chance_densities(self._sources.pixels[:count], self._area))[sources]
        log_prior = self._log_pointing_prior()
        rows = np.arange(len(ranks))
        best, best_rows, best_odds = model, rows, -math.inf
        while len(rows) >= MIN_STARS:
            subset = equations.select(rows)
            trial, log_evidence = model.with_noise(subset, fit_scale=False)
            odds = log_evidence - log_densities[rows].sum() + log_prior
            odds += _log_pairing_prior(len(rows), sources[rows].max() + 1, ranks[rows].max() + 1)
            if odds > best_odds:
                best, best_rows, best_odds = trial, rows, odds
            elif odds < best_odds - _HOPELESS_LOG_ODDS:
                break
            trial, step = trial.solved(subset)
            chi2 = trial.deletion_chi2(subset, step)
            if odds > _DECISIVE_LOG_ODDS and chi2.max() < GATE:
                break
            rows = np.delete(rows, chi2.argmax())
        return best, best_rows, best_odds

    def _log_pointing_prior(self) -> float:
        """Trades the fit's normal priors on attitude and focal length for flat ones over the whole search."""
        attitude = math.tau**1.5 / (math.tau * self._candidate.searched_sr)
        focal = math.sqrt(math.tau) * FOCAL_PRIOR / _LOG_FOCAL_RANGE
        return math.log(attitude * focal / 2)  # the half is for mirrored or not

    def _safe_pairs(self, model: PlateModel, verified: StarPairs) -> StarPairs:
        """The pairs within their gates, in those classes of brightness where few of them can be chance."""
        pixels = self._sources.pixels[:_MAX_SOURCES]
        view = self._view(model, len(self._stars))
        # Where much of the sky is hidden, a source's star comes much later in its list than the source does.
        lag = np.median((np.searchsorted(view.stars, verified.stars) + 1) / (verified.sources + 1))
        classes = np.log2(np.maximum(np.arange(len(pixels)) / 8, 1)).astype(int)  # 16 sources, 16, 32, ...
        stops = np.minimum(16 * 2**classes, len(pixels))
        depths = np.minimum(np.rint(3 * max(lag, 1) * stops).astype(int) + 40, len(view.stars))
        near = cKDTree(view.pixels[: depths[-1]], balanced_tree=False).query(pixels, _NEAREST_STARS)[1]
        bright_enough = near < depths[:, None]
        rows = np.flatnonzero(bright_enough.any(axis=1))
        pairs = self._pairs(view, rows, near[rows, bright_enough[rows].argmax(axis=1)])

        inside, areas = _gates(model, pairs)
        chances = areas * depths[rows] / self._area
        safe = chances < _WORST_CHANCE
        by_chance = np.bincount(classes[rows], np.where(safe, chances, 0))
        matched = np.bincount(classes[rows], inside & safe)
        pairs = pairs.select(inside & safe & (by_chance < _WORST_CHANCE * matched)[classes[rows]])
        brightest_claims = np.sort(np.unique(pairs.stars, return_index=True)[1])
        return pairs.select(brightest_claims)


class VerifiedField(NamedTuple):
    """The match of the brightest sources, and the matcher that can extend it to the rest."""

    matcher: StarMatcher
    plate: MatchedPlate
    mirrored: bool


def first_verified(
    candidates: Iterable[PatternMatch],
    sources: SourceList,
    catalog: StarCatalog,
    velocity: Floats,
    least_odds: float,
) -> VerifiedField | None:
    """Sources that are unrelated to the sky pass, anywhere in a search, once in `least_odds` images."""
    for candidate in candidates:
        matcher = StarMatcher(sources, candidate, catalog, velocity)
        try:
            plate, log_odds = matcher.verify()
        except (np.linalg.LinAlgError, ImagingError):  # a false candidate can bend the lens beyond all sense
            continue
        if plate and log_odds > math.log(least_odds):
            return VerifiedField(matcher, plate, candidate.mirrored)
    return None


def nearest_pairs(measured: Floats, predicted: Floats, radius: float) -> tuple[Ints, Ints]:
    """Rows of each that are one another's nearest neighbours, and within `radius`."""
    if not len(measured) or not len(predicted):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    distances, partners = cKDTree(predicted).query(measured)
    back = cKDTree(measured).query(predicted)[1]
    rows = np.flatnonzero((distances < radius) & (back[partners] == np.arange(len(measured))))
    return rows, partners[rows]


def _cone(catalog: StarCatalog, axis: Floats, radius: float) -> Ints:
    if radius > _SMALL_CONE:
        return catalog.within(axis, radius)
    return np.sort(np.array(catalog.tree.query_ball_point(axis, 2 * math.sin(radius / 2)), np.int64))


def _gates(model: PlateModel, pairs: StarPairs) -> tuple[Bools, Floats]:
    """Whether each source lies within the gate of its star, and the area of that gate in px²."""
    measured = model.error_scale**2 * pairs.covariances + model.excess_px**2 * np.eye(2)
    covariances = measured + model.spread(model.design(pairs.apparent))
    chi2 = chi_square(pairs.pixels - model.project(pairs.apparent), covariances)
    return chi2 < GATE, math.pi * GATE * np.sqrt(np.abs(determinants(covariances)))


def _is_telling(model: PlateModel, pairs: StarPairs) -> Bools:
    """False for a source so vague, as a badly fitted one is, that it would only spoil the residuals."""
    variances = model.widened(np.trace(pairs.covariances, axis1=1, axis2=2) / 2)
    return variances <= _VAGUEST_ERROR**2 * (np.median(variances) if len(variances) else 0.0)


def _without_outliers(model: PlateModel, pairs: StarPairs) -> MatchedPlate:
    """Fit, leaving out the stars that the others contradict, the worst first."""
    model = model.fitted(pairs)
    equations = model.equations(pairs)
    while True:
        model, step = model.with_noise(equations, fit_scale=True)[0].solved(equations)
        chi2 = model.deletion_chi2(equations, step)
        # Among many stars an outlier harms the others little, so several can go at once.
        dropped = chi2 >= max(GATE, chi2.max() * (0.5 if len(chi2) > 6 * MIN_STARS else 1.0))
        if not dropped.any() or len(chi2) <= MIN_STARS:
            return MatchedPlate(model.fitted(pairs), pairs)
        pairs, equations = pairs.select(~dropped), equations.select(~dropped)


def _chance_densities(pixels: Floats, area: float) -> Floats:
    """The probability per px² that an unrelated source lies at each place: higher where sources cluster."""
    fourth_nearest = cKDTree(pixels).query(pixels, [MIN_STARS])[0][:, 0]
    return np.maximum(3 / ((len(pixels) - 1) * math.pi * np.maximum(fourth_nearest, 1.0) ** 2), 1 / area)


def _log_pairing_prior(pairs: int, sources: int, stars: int) -> float:
    """The log of the prior probability of one way to pair so many of the brightest sources and stars."""
    depths = pairs**2 / (sources * (sources + 1.0) * stars * (stars + 1.0))  # sums to 1 over all depths
    ways = math.comb(sources, pairs) * math.perm(stars, pairs)
    return math.log(depths / _CHECKED_SOURCES) - math.log(ways)
