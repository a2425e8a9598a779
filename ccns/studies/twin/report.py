"""`ccns init --like`: fit a twin, write it with its picture, and say how well it matches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ccns.scenario import Scenario, changed, format_scenario
from ccns.scenario.digests import input_files
from ccns.sets import ImageSet
from ccns.sets.pointings import ANGLES
from ccns.studies.calibrating.solving import ViewingConditions
from ccns.studies.centroiding.overlay import show_image
from ccns.studies.twin.background import measure_background
from ccns.studies.twin.fit import fit_twin
from ccns.studies.twin.photos import Photo, point_sources, read_photos
from ccns.support.outputs import claim_files, require_suffix
from ccns.support.page import new_figure, png_bytes
from ccns.support.progress import Progress
from ccns.support.report import Report, Row
from ccns.support.statistics import pair_up, rms
from ccns_core.errors import InputError, error_context
from ccns_core.files import write_bytes, write_text
from ccns_imaging.camera import FWHM_PER_SIGMA
from ccns_imaging.io import ImageSequence

_COUNT_TOLERANCE = 0.15
_SCATTER_TOLERANCE_MAG = 0.15
_BRIGHTEST = 40
_SAME_STAR_PX = 3.0
_DIFFERENCES = ("offset_mag", "scatter_mag", "rms_px")
_DEEP_SHARE = 0.7  # of the stars drawn: if more can be found, fainter ones could be too
_COLUMNS = {"": "side", "Sources": "sources", "Sky, counts": "sky", "Noise": "noise", "FWHM, px": "fwhm_px"}


def write_twin(
    file: Path,
    images: Sequence[Path],
    start: Scenario,
    viewing: ViewingConditions,
    gain: float | None,
    overwrite: bool,
    progress: Progress,
    start_file: str | None = None,
) -> Report:
    """Write the scenario to `file`, and the first image beside its twin to a PNG of the same name."""
    require_suffix(file, "FILE", ".toml")
    if gain is not None and not 0.01 <= gain <= 1e4:
        raise InputError(f"--gain: {gain:g} is outside 0.01 to 10,000 electrons per count")
    picture, notes, rows = file.with_suffix(".png"), list[str](), list[Row]()
    inputs = [*ImageSequence(images).paths, start_file, *input_files(start)]
    with claim_files([file, picture], inputs, overwrite):
        photos = read_photos(images, viewing, progress, notes)
        with error_context(f"{photos[0].name}: no scenario fits"):
            scenario = fit_twin(photos, start, gain, notes)
        for photo in photos:
            twin, drawn = twin_of(photo, scenario)
            if not rows:
                figure = side_by_side(photo, twin)
            rows.append(compare(photo, twin))
            notes += [f"{photo.name}: {note}" for note in _mismatches(rows[-1], drawn)]
            progress("Comparing", len(rows) / len(photos))
        write_bytes(picture, png_bytes(figure))
        write_text(file, format_scenario(scenario, file.parent))

    report = Report("Twin", {"scenario": str(file), "picture": str(picture), "images": rows})
    report.remark(notes)
    for row in rows:
        report.say(row["name"])
        report.rows(_COLUMNS, [row[side] | {"side": side} for side in ("photo", "twin")], digits=4)
        if row["stars"] > 1:
            report.say(
                "The {stars} brightest stars: twin less photo {offset_mag:+.2f} mag, "
                "scatter {scatter_mag:.2f} mag; {rms_px:.2f} px apart, RMS\n".format(**row)
            )
    pointing = ",".join(f"{angle:.5f}" for angle in photos[0].pointing)
    report.say(f"Wrote {file} and {picture}. For the twin of the first image:")
    report.say(f"ccns render {file} --pointing {pointing} --out DIR")
    return report


def twin_of(photo: Photo, scenario: Scenario) -> tuple[Photo, int]:
    """The first sensor's frame at the photo's pointing and date, and how many sources are drawn on it."""
    if photo.when:
        scenario = changed(scenario, {"run.epoch_utc": photo.when.iso()})
    pixels, labels = ImageSet(scenario, pointing=photo.pointing)[0]
    sources = point_sources(pixels, photo.sources.model.saturation)
    return replace(photo, counts=pixels, sources=sources), len(labels)


def compare(photo: Photo, twin: Photo) -> Row:
    """The figures of each, in counts at the centre, and how far the twin's brightest stars are off."""
    row: Row = {"name": photo.name, **dict(zip(ANGLES, photo.pointing, strict=True))}
    for name, side in {"photo": photo, "twin": twin}.items():
        sky, fwhm = measure_background([side.counts]), FWHM_PER_SIGMA * side.sources.model.psf.gaussian_sigma
        noise = math.sqrt(sky.variance)
        row[name] = {"sources": len(side.sources), "sky": sky.level, "noise": noise, "fwhm_px": fwhm}
    _, fainter, shifts = (values[:_BRIGHTEST] for values in _shared_stars(photo, twin))
    figures = [np.median(fainter), fainter.std(ddof=1), rms(shifts)] if len(shifts) > 1 else [math.nan] * 3
    return row | {"stars": len(shifts)} | dict(zip(_DIFFERENCES, figures, strict=True))


def _shared_stars(photo: Photo, twin: Photo) -> tuple[np.ndarray, ...]:
    """Brightest first: the flux in the photo, the magnitudes by which the twin's is fainter, and how far."""
    ours, theirs = pair_up(photo.stars.xy, twin.stars.xy, _SAME_STAR_PX)
    real, drawn = photo.stars[ours], twin.stars[theirs]
    return real.flux, -2.5 * np.log10(drawn.flux / real.flux), np.linalg.norm(drawn.xy - real.xy, axis=1)


def side_by_side(photo: Photo, twin: Photo) -> Figure:
    """Whole frames and close-ups on one grey scale, then the stars' fluxes and their numbers."""
    figure = new_figure(15.0, 8.0)
    axes = figure.subplots(2, 3, width_ratios=(4, 4, 3))
    for column, (title, side) in enumerate({"Photo": photo, "Twin": twin}.items()):
        show_image(axes[0, column], axes[1, column], side.counts, photo.sources, photo.counts)
        axes[0, column].set_title(title)
        fluxes = np.sort(side.sources.flux[side.sources.flux > 0])[::-1]
        axes[1, 2].loglog(fluxes, 1 + np.arange(len(fluxes)), drawstyle="steps-post", label=title)
    axes[1, 2].set(title="Sources brighter than a flux", xlabel="Flux, counts", ylabel="Sources")
    axes[1, 2].legend()
    axes[0, 2].axhline(0, color="grey", linewidth=0.8)
    axes[0, 2].semilogx(*_shared_stars(photo, twin)[:2], ".")
    axes[0, 2].set(xlabel="Flux in the photo, counts", ylabel="Twin less photo, mag", ylim=(-1, 1))
    return figure


def _mismatches(row: Row, drawn: int) -> Iterator[str]:
    found = row["twin"]["sources"]
    excess = found / row["photo"]["sources"] - 1
    if excess < -_COUNT_TOLERANCE and found > _DEEP_SHARE * drawn:
        yield (
            f"the twin has {-excess:.0%} fewer sources, as its stars end too soon; "
            "give it a sky.catalog_file and raise sky.limiting_mag"
        )
    elif abs(excess) > _COUNT_TOLERANCE:
        yield (
            f"the twin has {abs(excess):.0%} {'more' if excess > 0 else 'fewer'} sources; "
            "is the image processed, or its sky uneven or unlike that of the others?"
        )
    if not row["scatter_mag"] <= _SCATTER_TOLERANCE_MAG:
        yield "the stars' fluxes match poorly: they are faint or variable, or the counts are not linear"
