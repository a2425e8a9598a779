"""The source finder beside SEP and photutils, on each kind of photo in `benchmarks.photo_kinds`.

`--bounds` gives our errors on grids of equal stars, along and across their trails.
`--clean` says how far our rows without a flag can be trusted.
"""

import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import sep
from astropy.convolution import convolve
from photutils.background import Background2D
from photutils.segmentation import SourceCatalog, SourceFinder, make_2dgaussian_kernel
from scipy.spatial import cKDTree

from benchmarks.photo_kinds import HARDER_KINDS, KINDS
from benchmarks.photos import Photo, PhotoKind, draw_photo
from ccns.support.statistics import rms
from ccns_core.arrays import Floats
from ccns_imaging import Flag, Sources, find_sources

SEEDS, CLEAN_SEEDS = range(100, 103), range(80_000, 80_040)
ENOUGH_CLEAN_ROWS = 600  # For a hundredth of them to tell.
MEASURABLE_SNR = 10.0
GRID_KINDS = ("round", "trail 5", "trail 20", "trail 60", "ring", "coma", "field coma", "sigma 0.25")

_MATCH_PX, _MATCH_SIGMAS = 1.5, 5.0  # A source is a star's within this distance plus so many bounds.
_PEER_SIGMAS, _PEER_AREA = 2.0, 5  # The peers' threshold on each pixel, and the least area above it.


@dataclass(frozen=True, eq=False)
class Found:
    """Positions (n, 2), and their covariances (n, 2, 2) if the finder gives any."""

    xy: Floats
    covariance: Floats | None = None


@dataclass(frozen=True, eq=False)
class Score:
    """How a finder did on some photos.

    Attributes
    ----------
    stars, false : how many stars could be measured, and how many sources are no star's.
    excess, pulls : (found, 2) errors along and across the trails, over the bound and over the error bars.
    """

    stars: int
    false: int
    excess: Floats
    pulls: Floats

    @property
    def completeness(self) -> float:
        return len(self.excess) / max(self.stars, 1)


def points_of(found: Sources) -> Found:
    """Without the bodies and streaks that are named as such."""
    found = found[(found.flags & Flag.EXTENDED) == 0]
    return Found(found.xy, found.covariance)


def ours(photo: Photo) -> Found:
    """`find_sources`, told nothing."""
    return points_of(find_sources(photo.pixels))


def with_sep(photo: Photo) -> Found:
    """SEP's barycentres. It is told not to deblend where that would cut up trails and rings."""
    data = photo.pixels.astype(np.float32)
    background = sep.Background(data, bw=32, bh=32)
    sep.set_extract_pixstack(data.size)
    sep.set_sub_object_limit(20_000)
    found = sep.extract(
        data - background.back(),
        _PEER_SIGMAS,
        err=np.maximum(background.rms(), 0.5),
        minarea=_PEER_AREA,
        filter_type="conv",
        deblend_cont=0.005 if _has_one_peak(photo.kind) else 1.0,
    )
    return Found(np.column_stack([found["x"], found["y"]]))


def with_photutils(photo: Photo) -> Found:
    """The centroids of photutils' segments, set up like SEP."""
    data = photo.pixels.astype(float)
    # Sigma clipping takes so much of noise that a black level has cut that by default no box would be left.
    background = Background2D(data, 32, exclude_percentile=10 if photo.kind.black_level is None else 90)
    data -= background.background
    smooth = convolve(data, make_2dgaussian_kernel(2.0, 3))
    finder = SourceFinder(_PEER_AREA, deblend=_has_one_peak(photo.kind), progress_bar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        segments = finder(smooth, _PEER_SIGMAS * np.maximum(background.background_rms, 0.5))
    return Found(np.zeros((0, 2)) if segments is None else SourceCatalog(data, segments).centroid)


def _has_one_peak(kind: PhotoKind) -> bool:
    return not (kind.ring or any(kind.trail) or kind.roll)


def score(photos: Iterable[Photo], find: Callable[[Photo], Found] = ours) -> Score:
    """Errors are those of the measurable stars. A source is false if it is the nearest one to no star."""
    parts = [_score(photo, find(photo)) for photo in photos]
    return Score(
        sum(part.stars for part in parts),
        sum(part.false for part in parts),
        np.concatenate([part.excess for part in parts]),
        np.concatenate([part.pulls for part in parts]),
    )


def _score(photo: Photo, found: Found) -> Score:
    measurable = photo.in_view & (photo.snr > MEASURABLE_SNR)
    if not len(found.xy) or not len(photo.xy):
        return Score(int(measurable.sum()), len(found.xy), np.zeros((0, 2)), np.zeros((0, 2)))
    distance, nearest = cKDTree(found.xy).query(photo.xy)
    angle = np.arctan2(photo.trail[:, 1], photo.trail[:, 0])
    axes = np.stack([np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)], axis=1).reshape(-1, 2, 2)

    def sigmas(covariance: Floats) -> Floats:
        return np.sqrt(np.einsum("nai,nij,naj->na", axes, covariance, axes))

    bound = sigmas(photo.bound)
    errors = np.einsum("nai,ni->na", axes, found.xy[nearest] - photo.xy)
    matched = measurable & (np.abs(errors) < _MATCH_PX + _MATCH_SIGMAS * bound).all(axis=1)
    # An unresolved pair is one source, which is the brighter star's. The other star is missed.
    claims = np.flatnonzero(matched)
    matched = np.isin(np.arange(len(matched)), claims[np.unique(nearest[claims], return_index=True)[1]])
    # A star that is cut or faint may be placed anywhere on its own light.
    on_a_star = distance < 3 + photo.kind.ring + np.hypot(*photo.trail.T) / 2
    bars = np.nan if found.covariance is None else sigmas(found.covariance[nearest].clip(-1e9, 1e9))
    false = len(found.xy) - len(np.unique(nearest[on_a_star]))
    return Score(int(measurable.sum()), false, (errors / bound)[matched], (errors / bars)[matched])


def clean_pulls(photo: Photo, found: Sources) -> Floats:
    """How many sigmas each row without a flag is from the nearest true source; infinite if it is false."""
    clean, truth = found[found.clean], np.vstack([photo.xy, photo.targets, photo.crowd])
    errors = clean.xy - truth[cKDTree(truth).query(clean.xy)[1]]
    pulls = np.sqrt(np.einsum("ni,nij,nj->n", errors, np.linalg.inv(clean.covariance), errors))
    return np.where((np.hypot(*errors.T) > _MATCH_PX) & (pulls > _MATCH_SIGMAS), np.inf, pulls)


def grid_of(name: str) -> PhotoKind:
    """A kind with equal stars that do not touch, of 5000 e- or more."""
    kind = KINDS[name]
    step = round(max(kind.trail) + 4 * kind.ring + 22)
    return replace(kind, grid_step=step, faintest_e=max(kind.faintest_e, 5000))


def print_kinds() -> None:
    """Stars found, false sources a photo, and the typical error over the bound, for each kind and finder."""
    finders = {"ccns": ours, "SEP": with_sep, "photutils": with_photutils}
    print(f"| Kind | {' | '.join(finders)} |\n" + "|---" * (len(finders) + 1) + "|")
    for name, kind in KINDS.items():
        photos = [draw_photo(kind, seed) for seed in SEEDS]
        cells = []
        for result in (score(photos, find) for find in finders.values()):
            typical = np.median(np.abs(result.excess)) / 0.6745 if len(result.excess) else np.nan
            cells.append(f"{result.completeness:.0%}, {result.false / len(photos):.1f}, {typical:.2f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def print_bounds() -> None:
    """RMS errors over the bound and over the error bars, along and across the trails or else in x and y."""
    print("| Kind | Stars | Missed | False | Errors / bound | Errors / error bars |\n" + "|---" * 6 + "|")
    for name in GRID_KINDS:
        result = score(draw_photo(replace(grid_of(name), shape=(512, 768)), seed) for seed in SEEDS)
        ratios = (", ".join(f"{rms(axis):.2f}" for axis in each.T) for each in (result.excess, result.pulls))
        missed = result.stars - len(result.excess)
        print(f"| {name} | {result.stars} | {missed} | {result.false} | {' | '.join(ratios)} |", flush=True)


def print_clean() -> None:
    """The rows without a flag: how many are false, how many are five sigmas off, and the rest's RMS."""
    print("| Kind | Found | Clean rows | False | Beyond 5 sigma | Errors / error bars |\n" + "|---" * 6 + "|")
    for index, (name, kind) in enumerate((KINDS | HARDER_KINDS).items()):
        found, pulls = {}, np.zeros(0)
        for seed in CLEAN_SEEDS:  # Each kind has skies of its own, or one double star would count in all.
            photo = draw_photo(kind, seed + index * len(CLEAN_SEEDS))
            found[photo] = find_sources(photo.pixels)
            pulls = np.append(pulls, clean_pulls(photo, found[photo]))
            if len(found) >= len(SEEDS) and not 0 < len(pulls) < ENOUGH_CLEAN_ROWS:
                break
        share = score(found, lambda photo, found=found: points_of(found[photo])).completeness
        false, far = np.isinf(pulls).sum(), np.sum(np.isfinite(pulls) & (pulls > 5))
        honesty = rms(pulls[pulls <= 5]) / np.sqrt(2) if len(pulls) else np.nan
        print(f"| {name} | {share:.0%} | {len(pulls)} | {false} | {far} | {honesty:.2f} |", flush=True)


if __name__ == "__main__":
    {"--bounds": print_bounds, "--clean": print_clean}.get(sys.argv[-1], print_kinds)()
