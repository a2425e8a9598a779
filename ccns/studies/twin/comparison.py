"""A photo beside its twin's frame at the same pointing, both measured in the same way."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from ccns.scenario import Scenario, changed
from ccns.sets import ImageSet
from ccns.studies.twin.apertures import aperture_radius, in_apertures
from ccns.studies.twin.background import measure_background
from ccns.studies.twin.photos import Photo, sound_stars
from ccns.support.page import new_figure
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import FWHM_PER_SIGMA
from ccns_imaging.photos import Sources, find_sources

BRIGHTEST = 40

_SAME_STAR_PX = 3.0
_CLOSE_UP_PX = (160, 120)
_BLACK_SIGMAS, _WHITE_SIGMAS = 3.0, 8.0


@dataclass(frozen=True, eq=False)
class Side:
    """The photo or the twin's frame."""

    counts: Floats
    sources: Sources

    def figures(self) -> dict[str, float]:
        """The sky and the noise are in counts, at the centre. The FWHM is that of the equivalent Gaussian."""
        background = measure_background([self.counts])
        return {
            "sources": len(self.sources),
            "sky": background.level,
            "noise": math.sqrt(background.variance),
            "fwhm_px": FWHM_PER_SIGMA * self.sources.model.psf.gaussian_sigma,
        }


@dataclass(frozen=True, eq=False)
class Comparison:
    """A photo and its twin, which holds `drawn` sources, whether they can be found or not."""

    name: str
    pointing: tuple[float, float, float]
    real: Side
    twin: Side
    drawn: int

    @cached_property
    def pairs(self) -> tuple[Sources, Sources]:
        """The photo's unsaturated stars that the twin has too, brightest first, and the twin's."""
        real, twin = sound_stars(self.real.sources), sound_stars(self.twin.sources)
        distances, nearest = cKDTree(twin.xy).query(real.xy)
        found: Ints = np.flatnonzero(distances < _SAME_STAR_PX)
        return real[found], twin[nearest[found]]

    def star_figures(self) -> dict[str, float]:
        """Of the brightest pairs: how much fainter the twin's are, the scatter of that, and how far apart."""
        real, twin = (side[:BRIGHTEST] for side in self.pairs)
        if len(real) < 2:
            return {"stars": len(real)} | dict.fromkeys(("offset_mag", "scatter_mag", "rms_px"), math.nan)
        differences = -2.5 * np.log10(twin.flux / real.flux)
        return {
            "stars": len(real),
            "offset_mag": float(np.median(differences)),
            "scatter_mag": float(np.std(differences, ddof=1)),
            "rms_px": math.sqrt(np.mean(np.sum((twin.xy - real.xy) ** 2, axis=1))),
        }


def compare(photo: Photo, scenario: Scenario) -> Comparison:
    """Render the scenario's first sensor at the photo's pointing and date."""
    if photo.when:
        scenario = changed(scenario, {"run.epoch_utc": photo.when.iso()})
    pixels, labels = ImageSet(scenario, pointing=photo.pointing)[0]
    counts, found = pixels.astype(float), find_sources(pixels, saturation=photo.sources.model.saturation)
    twin = Side(counts, in_apertures(found, counts, aperture_radius(photo.sources)))
    return Comparison(photo.name, photo.pointing, Side(photo.counts, photo.sources), twin, len(labels))


def side_by_side(comparison: Comparison) -> Figure:
    """Whole frames and close-ups on one grey scale, then the stars' fluxes and their numbers."""
    figure = new_figure(15.0, 8.0)
    axes = figure.subplots(2, 3, width_ratios=(4, 4, 3))
    real, noise = comparison.real, comparison.real.sources.model.noise
    window = _close_up(real)
    for column, (title, side) in enumerate({"Photo": real, "Twin": comparison.twin}.items()):
        for row, (part, label) in enumerate([(np.s_[:, :], title), (window, f"{title}: close-up")]):
            dark, bright = np.nanpercentile(real.counts[part], [20, 80])
            greys = {"vmin": dark - _BLACK_SIGMAS * noise, "vmax": bright + _WHITE_SIGMAS * noise}
            axes[row, column].imshow(side.counts, cmap="gray", **greys)
            axes[row, column].set(title=label, xlabel="x, px", ylabel="y, px")
        rows, columns = window
        axes[1, column].set(xlim=(columns.start, columns.stop - 1), ylim=(rows.stop - 1, rows.start))
        fluxes = np.sort(side.sources.flux[side.sources.flux > 0])[::-1]
        axes[1, 2].loglog(fluxes, 1 + np.arange(len(fluxes)), drawstyle="steps-post", label=title)
    axes[1, 2].set(title="Sources brighter than a flux", xlabel="Flux, counts", ylabel="Sources")
    axes[1, 2].legend()
    _plot_fluxes(axes[0, 2], comparison)
    return figure


def _close_up(side: Side) -> tuple[slice, slice]:
    """The rows and columns about the bright star that has the most company."""
    stars = sound_stars(side.sources)[:BRIGHTEST].xy
    company = cKDTree(stars).query_ball_point(stars, min(_CLOSE_UP_PX) / 2, return_length=True)
    size = np.array(side.counts.shape[::-1])
    span = np.minimum(_CLOSE_UP_PX, size)
    left, top = np.clip(stars[company.argmax()] - span / 2, 0, size - span).astype(int)
    return slice(top, top + span[1]), slice(left, left + span[0])


def _plot_fluxes(axes: Axes, comparison: Comparison) -> None:
    real, twin = comparison.pairs
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(real.flux, -2.5 * np.log10(twin.flux / real.flux), ".")
    axes.set(title="Each star", xlabel="Flux in the photo, counts", ylabel="Twin less photo, mag")
    axes.set(xscale="log", ylim=(-1, 1))
