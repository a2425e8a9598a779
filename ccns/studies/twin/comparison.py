"""A photo beside its twin's frame at the same pointing, both measured in the same way."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from ccns.scenario import Scenario, changed
from ccns.sets import ImageSet
from ccns.studies.twin.apertures import aperture_radius, in_apertures
from ccns.studies.twin.background import measure_background
from ccns.studies.twin.photos import Photo, sound_stars
from ccns.support.page import new_figure
from ccns.support.report import Row
from ccns.support.statistics import pair_up, rms
from ccns_imaging.camera import FWHM_PER_SIGMA
from ccns_imaging.photos import find_sources

_BRIGHTEST = 40
_SAME_STAR_PX = 3.0
_CLOSE_UP_PX = (160, 120)
_BLACK_SIGMAS, _WHITE_SIGMAS = 3.0, 8.0


def twin_of(photo: Photo, scenario: Scenario) -> tuple[Photo, int]:
    """The first sensor's frame at the photo's pointing and date, and how many sources are drawn on it."""
    if photo.when:
        scenario = changed(scenario, {"run.epoch_utc": photo.when.iso()})
    pixels, labels = ImageSet(scenario, pointing=photo.pointing)[0]
    counts, found = pixels.astype(float), find_sources(pixels, saturation=photo.sources.model.saturation)
    sources = in_apertures(found, counts, aperture_radius(photo.sources))
    return replace(photo, counts=counts, sources=sources), len(labels)


def compare(photo: Photo, twin: Photo) -> Row:
    """The figures of each. Then, of the brightest stars in both, how far the twin's are off."""
    row: Row = {
        "name": photo.name,
        **dict(zip(("ra_deg", "dec_deg", "roll_deg"), photo.pointing, strict=True)),
    }
    fluxes, differences, shifts = (values[:_BRIGHTEST] for values in _shared_stars(photo, twin))
    row |= {"photo": _figures(photo), "twin": _figures(twin), "stars": len(fluxes)}
    if len(fluxes) < 2:
        return row | dict.fromkeys(("offset_mag", "scatter_mag", "rms_px"), math.nan)
    return row | {
        "offset_mag": np.median(differences),
        "scatter_mag": differences.std(ddof=1),
        "rms_px": rms(shifts),
    }


def _figures(photo: Photo) -> Row:
    """The sky and the noise are in counts, at the centre. The FWHM is that of the equivalent Gaussian."""
    sky, fwhm = measure_background([photo.counts]), FWHM_PER_SIGMA * photo.sources.model.psf.gaussian_sigma
    return {
        "sources": len(photo.sources),
        "sky": sky.level,
        "noise": math.sqrt(sky.variance),
        "fwhm_px": fwhm,
    }


def _shared_stars(photo: Photo, twin: Photo) -> tuple[np.ndarray, ...]:
    """Brightest first: the flux in the photo, the magnitudes by which the twin's is fainter, and how far."""
    real, drawn = sound_stars(photo.sources), sound_stars(twin.sources)
    ours, theirs = pair_up(real.xy, drawn.xy, _SAME_STAR_PX)
    real, drawn = real[ours], drawn[theirs]
    return real.flux, -2.5 * np.log10(drawn.flux / real.flux), np.linalg.norm(drawn.xy - real.xy, axis=1)


def side_by_side(photo: Photo, twin: Photo) -> Figure:
    """Whole frames and close-ups on one grey scale, then the stars' fluxes and their numbers."""
    figure = new_figure(15.0, 8.0)
    axes = figure.subplots(2, 3, width_ratios=(4, 4, 3))
    noise, (rows, columns) = photo.sources.model.noise, _close_up(photo)
    for column, (title, side) in enumerate({"Photo": photo, "Twin": twin}.items()):
        for row, (part, label) in enumerate([(np.s_[:, :], title), ((rows, columns), f"{title}: close-up")]):
            dark, bright = np.nanpercentile(photo.counts[part], [20, 80])
            greys = {"vmin": dark - _BLACK_SIGMAS * noise, "vmax": bright + _WHITE_SIGMAS * noise}
            axes[row, column].imshow(side.counts, cmap="gray", **greys)
            axes[row, column].set(title=label, xlabel="x, px", ylabel="y, px")
        axes[1, column].set(xlim=(columns.start, columns.stop - 1), ylim=(rows.stop - 1, rows.start))
        fluxes = np.sort(side.sources.flux[side.sources.flux > 0])[::-1]
        axes[1, 2].loglog(fluxes, 1 + np.arange(len(fluxes)), drawstyle="steps-post", label=title)
    axes[1, 2].set(title="Sources brighter than a flux", xlabel="Flux, counts", ylabel="Sources")
    axes[1, 2].legend()
    axes[0, 2].axhline(0, color="grey", linewidth=0.8)
    axes[0, 2].semilogx(*_shared_stars(photo, twin)[:2], ".")
    axes[0, 2].set(xlabel="Flux in the photo, counts", ylabel="Twin less photo, mag", ylim=(-1, 1))
    return figure


def _close_up(photo: Photo) -> tuple[slice, slice]:
    """The rows and columns about the bright star that has the most company."""
    stars = sound_stars(photo.sources)[:_BRIGHTEST].xy
    company = cKDTree(stars).query_ball_point(stars, min(_CLOSE_UP_PX) / 2, return_length=True)
    size = np.array(photo.counts.shape[::-1])
    span = np.minimum(_CLOSE_UP_PX, size)
    left, top = np.clip(stars[company.argmax()] - span / 2, 0, size - span).astype(int)
    return slice(top, top + span[1]), slice(left, left + span[0])
