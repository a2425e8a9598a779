"""Which sources are which stars, given a candidate attitude, and whether that could be chance."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import cKDTree

from calibration.robust import GATE
from calibration.stars.plate import FOCAL_PRIOR, LEAST_ERROR_PX, Plate, StarPairs
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import Camera
from ccns_imaging.sky import StarCatalog, aberrate

MIN_STARS = 5  # fewer cannot reach the odds that a match needs
CHECKED_SOURCES = 60

_MOST_MATCHES = 5000  # fainter stars add time and next to no information
_FIRST_ERROR = 0.003  # of the long side: allows for a distortion that the pattern search ignored
_MOST_ROUNDS, _LOOSE_PX = 8, 0.3
_NEIGHBOURHOOD = 0.035  # of the frame's area
_CROWD = 3  # the most sources taken from a neighbourhood, and the most times the usual that it may hold
_HOPELESS_LOG_ODDS = 30.0  # so far below the best, or below even odds, a set of pairs does not recover
_DECISIVE_LOG_ODDS = 100.0  # beyond these, better odds are not worth seeking
_MOST_SOURCES = 0.95  # with this share matched, another round reaches no further
_VAGUEST_ERROR = 4.0  # times the median star's; a vaguer one would only spoil the residuals
_WORST_CHANCE = 0.2  # no fainter sources are matched once chance would explain this share of their matches
_SMALL_CONE = math.radians(15)  # within which the catalogue's tree is faster than a look at every star
_LOG_FOCAL_RANGE = math.log(100)  # the span of the focal lengths that are searched
# Half diagonals in focal lengths. Between them a pinhole, which more programs read, has a head start.
_NO_FISHEYE, _WIDE, _PINHOLE_LOG_ODDS = 0.4, 0.75, 25.0


class Candidate(NamedTuple):
    """A camera and its `sensor_from_inertial`. If `mirrored`, both are for reversed columns.

    `searched_sr` is the solid angle in which the boresight was sought. `is_known` says that the lens, but
    for its scale, is believed, and is more than a first guess.
    """

    camera: Camera
    attitude: Floats
    mirrored: bool
    searched_sr: float = 4 * math.pi
    is_known: bool = False

    def flipped(self, pixels: Floats) -> Floats:
        """Positions in the camera from those in the image as it is stored, or the reverse."""
        return pixels * (-1, 1) + (self.camera.width - 1, 0) if self.mirrored else pixels

    def shifted(self, by: Floats) -> "Candidate":
        """Turned so that the stars move by a few pixels (x, y) in the image as it is stored."""
        turn = -by[1] / self.camera.fy, (-by[0] if self.mirrored else by[0]) / self.camera.fx, 0
        return self._replace(attitude=cv2.Rodrigues(np.array(turn))[0] @ self.attitude)


class StarMatcher:
    """Tests one candidate against the brightest sources, and then matches as many others as is safe.

    `plate` is the best fit so far, to the `pairs` once there are any. `error_px` is the candidate's.
    Sources are positions (n, 2), brightest first, with covariances (n, 2, 2).
    """

    pairs: StarPairs

    def __init__(
        self, candidate: Candidate, catalog: StarCatalog, velocity: Floats, error_px: float | None = None
    ) -> None:
        camera, attitude = candidate.camera, candidate.attitude
        self.candidate, self._catalog, self._velocity = candidate, catalog, velocity
        error_px = error_px or _FIRST_ERROR * max(camera.width, camera.height)
        self.plate = Plate.start(camera, attitude, error_px, is_known=candidate.is_known)
        self._area, self._verified = camera.width * camera.height, set[int]()
        self._half_diagonal = math.hypot(camera.width / camera.fx, camera.height / camera.fy) / 2
        # This trades the fit's normal priors on attitude and focal length for flat ones over the search.
        self._log_prior = math.log(math.tau * FOCAL_PRIOR / _LOG_FOCAL_RANGE / candidate.searched_sr / 2)
        # Barrel distortion brings stars into the frame from well beyond a pinhole's corner.
        reach = min(1.3 * self._half_diagonal, math.pi)
        axis = camera.unproject(np.array([camera.width, camera.height]) / 2) @ attitude
        if reach > _SMALL_CONE:
            self._stars = catalog.within(axis, reach)
        else:
            self._stars = np.sort(np.array(catalog.tree.query_ball_point(axis, reach), np.int64))

    def in_view(self, limit: int) -> tuple[Ints, Floats, Floats]:
        """The brightest stars in the frame: their rows in the catalogue, apparent directions and pixels."""
        stars = self._stars[: 10 * limit]
        apparent = aberrate(self._catalog.directions.take(stars, axis=0), self._velocity)
        pixels = self.plate.project(apparent)
        inside = np.flatnonzero(self.plate.camera.contains(pixels))[:limit]
        return stars[inside], apparent[inside], pixels[inside]

    def sought_places(self, count: int) -> Floats:
        """Where the brightest stars are in the image as it is stored. No others are matched from now on."""
        self._stars, _, pixels = self.in_view(min(count, _MOST_MATCHES))
        return self.candidate.flipped(pixels)

    def verify(self, pixels: Floats, covariances: Floats) -> float:
        """Fit to the brightest sources, and give the log of the odds against their being unrelated to stars.

        The odds are a Bayes factor. They pay for every freedom of the match: where on the sky, which lens,
        how large the errors, and which source is which star. So a wider tolerance gains nothing. Each round
        pairs the sources as far out as the last one's lens can be trusted.
        """
        pixels, best_odds = pixels[:CHECKED_SOURCES], -math.inf
        log_densities = np.log(_chance_densities(pixels, self._area))
        for _ in range(_MOST_ROUNDS):
            found, former_odds = self._paired(pixels, covariances, np.arange(len(pixels))), best_odds
            if len(found.stars) < MIN_STARS or set(found.stars) <= self._verified:
                break
            hopeless = -math.inf
            for plate, pairs, is_clean in _without_the_worst(*self.plate.fitted(found), 1.0):
                log_chance = log_densities[pairs.sources].sum() - _log_pairing_prior(pairs)
                odds = plate.log_evidence + self._log_prior - log_chance
                if odds > max(best_odds, -_HOPELESS_LOG_ODDS):
                    self.plate, self.pairs, best_odds = plate, pairs, odds
                hopeless = max(hopeless, odds - _HOPELESS_LOG_ODDS)
                if odds < hopeless or (odds > _DECISIVE_LOG_ODDS and is_clean):
                    break
            if best_odds == former_odds:
                break
            self.plate, self.pairs = self._likelier_lens(*self.plate.fitted(self.pairs))
            self._verified = set(self.pairs.stars)
            if best_odds > _DECISIVE_LOG_ODDS and len(self._verified) > _MOST_SOURCES * len(pixels):
                break
        return best_odds

    def extend(self, pixels: Floats, covariances: Floats, rows: Ints, fewest: int) -> bool:
        """Match some rows of a longer or better list, and refit without the stars that others contradict.

        False if it matches fewer than `fewest`, or under half as many as were verified.
        """
        tried = 0
        for _ in range(_MOST_ROUNDS):
            found = self._paired(pixels, covariances, rows[:_MOST_MATCHES])
            if len(found.stars) < max(fewest, len(self._verified) / 2, 1.02 * tried):
                break
            tried, variances = len(found.stars), self.plate.variances(found).sum(axis=1)
            is_telling = variances <= _VAGUEST_ERROR**2 * median(variances.tolist())
            fit = self._likelier_lens(*self.plate.fitted(found.select(is_telling | (tried < 2 * MIN_STARS))))
            # Among many stars an outlier harms the others little, so several can go at once.
            plate, pairs = next(each[:2] for each in _without_the_worst(*fit, 0.5) if each[2])
            self.plate, self.pairs = plate.fitted(pairs)
            if tried > _MOST_SOURCES * len(rows):
                break
        return tried > 0

    def odds_if_sought(self, area_px2: float) -> float:
        """The log odds of `verify`, for sources that were each sought in this area about a star's place."""
        count, places = len(self.pairs.stars), int(self.pairs.ranks.max()) + 1
        choices = math.log(places * (places + 1) * math.comb(places, count))
        return self.plate.log_evidence + count * math.log(area_px2) + self._log_prior - choices

    def _paired(self, pixels: Floats, covariances: Floats, sources: Ints) -> StarPairs:
        """Each of these sources with a star within its gate, down to where chance takes over."""
        pixels = self.candidate.flipped(pixels[sources])
        # Where much of the sky is hidden, a source's star comes much later in its list than the source does.
        stars, apparent, places = self.in_view(4 * len(pixels) + 40)
        distances, near = cKDTree(places, balanced_tree=False).query(pixels, 4)
        rows = np.flatnonzero(np.isfinite(distances[:, 0]))
        depths = np.maximum(near[rows], np.maximum(rows, 10)[:, None])
        choices = np.arange(len(rows)), np.argmin(distances[rows] ** 2 * depths, axis=1)
        ranks, depths = near[rows][choices], depths[choices]
        variances, axes = np.linalg.eigh(covariances[sources[rows]])
        variances += (self._catalog.position_sigmas[stars[ranks], None] * self.plate.camera.fx) ** 2
        axes = axes.mT * (-1 if self.candidate.mirrored else 1, 1)
        variances = np.maximum(variances, LEAST_ERROR_PX**2)
        pairs = StarPairs(sources[rows], stars[ranks], ranks, pixels[rows], apparent[ranks], axes, variances)
        chi2, areas = self.plate.misfits(pairs := self.plate.linearised(pairs))
        shares = GATE * areas / self._area
        hits = np.flatnonzero((chi2 < GATE) & (shares * depths < _WORST_CHANCE))
        hits = hits[np.unique(ranks[hits], return_index=True)[1]]  # the brightest claim on each star
        if len(hits):
            hits = hits[np.argsort(depths[hits], kind="stable")]
            meetings = np.maximum.accumulate([rows[hits] + 1, ranks[hits] + 1], axis=1).prod(axis=0)
            by_chance = median(shares[hits].tolist()) * meetings
            hits = hits[: np.argmax(np.arange(len(hits)) - by_chance / _WORST_CHANCE) + 1]
        return pairs.select(np.sort(hits))

    def _likelier_lens(self, plate: Plate, pairs: StarPairs) -> tuple[Plate, StarPairs]:
        """This fit, or one that the pairs favour: with the other projection, or with less noise.

        At a large noise the prior holds the axis near the frame, and so keeps the noise large.
        """
        if self.candidate.is_known:
            return plate, pairs
        rivals = [replace(plate, excess_px=plate.excess_px / 10)] * bool(plate.excess_px > _LOOSE_PX)
        if self._half_diagonal >= _NO_FISHEYE:
            projection = "fisheye" if plate.camera.projection == "pinhole" else "pinhole"
            camera = replace(plate.camera, distortion=(0.0,) * 5, projection=projection)
            other = Plate.start(camera, plate.sensor_from_inertial, plate.excess_px)
            rivals.append(replace(other, error_scale=plate.error_scale))

        def log_odds(fit: tuple[Plate, StarPairs]) -> float:
            is_favoured = fit[0].camera.projection == "pinhole" and self._half_diagonal < _WIDE
            return fit[0].with_noise(fit[1]).log_evidence + _PINHOLE_LOG_ODDS * is_favoured

        best = plate, pairs
        for rival in rivals:
            with suppress(np.linalg.LinAlgError):  # no pinhole comes near a fisheye of 180 degrees
                best = max(best, rival.fitted(rival.linearised(pairs)), key=log_odds)
        return best


def first_verified(
    matchers: Iterable[StarMatcher], pixels: Floats, covariances: Floats, odds: float
) -> StarMatcher | None:
    """Sources that are unrelated to the sky pass, anywhere in a search, once in `odds` images."""
    for matcher in matchers:
        with suppress(np.linalg.LinAlgError):  # a false candidate can bend the lens beyond all sense
            if matcher.verify(pixels, covariances) > math.log(odds):
                return matcher
    return None


def well_spread(pixels: Floats) -> Ints:
    """The rows of some bright sources from all over the frame, and none from a crowd such as a lit tree."""
    pixels = pixels[: 8 * CHECKED_SOURCES]
    x, y = pixels.T.astype(np.float32)
    radius_squared = _NEIGHBOURHOOD * np.ptp(x) * np.ptp(y) / math.pi
    is_near = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 <= radius_squared
    rows = np.flatnonzero(np.tril(is_near).sum(axis=1) <= _CROWD)
    neighbours = is_near[rows].sum(axis=1)
    return rows[neighbours <= _CROWD * (np.sort(neighbours)[len(rows) // 4] + 1)][:CHECKED_SOURCES]


def _without_the_worst(
    plate: Plate, pairs: StarPairs, share: float
) -> Iterator[tuple[Plate, StarPairs, bool]]:
    """Ever fewer pairs, with the noise that they show and whether they all agree or are the last.

    The worst goes each time and, while there are many, all outliers with this share of its chi-square.
    """
    while len(pairs.stars) >= MIN_STARS:
        plate, step = plate.with_noise(pairs).solved(pairs)
        chi2 = plate.misfits(pairs, step)[0]
        worst, is_many = chi2.max(), len(chi2) > 6 * MIN_STARS
        kept = chi2 < (max(GATE, share * worst) if is_many and worst > GATE else worst)
        yield plate, pairs, worst < GATE or kept.sum() < MIN_STARS
        pairs = pairs.select(kept)


def _chance_densities(pixels: Floats, area: float) -> Floats:
    """The probability per px² that an unrelated source lies at each place: higher where sources cluster."""
    fourth_nearest = cKDTree(pixels).query(pixels, [MIN_STARS])[0][:, 0]
    return np.maximum(3 / ((len(pixels) - 1) * math.pi * np.maximum(fourth_nearest, 1.0) ** 2), 1 / area)


def _log_pairing_prior(pairs: StarPairs) -> float:
    """The log of the prior probability of one way to pair so many of the brightest sources and stars."""
    count, sources, stars = len(pairs.stars), pairs.sources.max() + 1, pairs.ranks.max() + 1
    depths = count**2 / (sources * (sources + 1.0) * stars * (stars + 1.0))  # sums to 1 over all depths
    return math.log(depths / CHECKED_SOURCES) - math.log(math.comb(sources, count) * math.perm(stars, count))
