"""From image files to a table of sources."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ccns.support.progress import progress_bars
from ccns.support.report import Report, Row
from ccns.support.stored_names import stored_names
from ccns_core.arrays import Ints
from ccns_core.errors import InputError, error_context
from ccns_core.files import legible
from ccns_core.tables import write_table
from ccns_imaging.centroid import Flag
from ccns_imaging.io import ImageSequence, read_image
from ccns_imaging.photos import ImageModel, find_sources

_COLUMNS = "x y flux sigma_x sigma_y flags sigma_flux background width chi2 correlation trail_x trail_y"
_UNITS = dict.fromkeys(("x", "y", "sigma_x", "sigma_y", "width"), "pix")
_UNITS |= dict.fromkeys(("trail_x", "trail_y", "sigma_along", "sigma_across"), "pix")
_UNITS |= dict.fromkeys(("flux", "sigma_flux", "background"), "adu")


class CalibrationFrames:
    """A camera's dark and flat, and the pixels to ignore: those that are not 0 in any of `masks`."""

    def __init__(self, dark: Path | None, flat: Path | None, masks: tuple[Path | None, ...]) -> None:
        self._dark, self._flat, self._masks = dark, flat, [path for path in masks if path]
        self._pixels: dict[Any, np.ndarray] = {p: read_image(p).pixels for p in (dark, flat, *masks) if p}

    def arguments(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """As `find_sources` takes them, for an image of this shape."""
        for path, pixels in self._pixels.items():
            if pixels.shape != shape:
                sizes = (f"{width} x {height}" for height, width in (pixels.shape, shape))
                raise InputError("{}: size: {} pixels, but the image has {}".format(path, *sizes))
        masks = [self._pixels[path] != 0 for path in self._masks]
        mask = np.any(masks, axis=0) if masks else None
        return {"dark": self._pixels.get(self._dark), "flat": self._pixels.get(self._flat), "mask": mask}


def measure_images(
    frames: ImageSequence,
    calibration: CalibrationFrames,
    known: dict[str, Any],
    reuse: bool,
    is_batch: bool,
    out: Path,
    overlay: Path | None,
) -> Report:
    """Write the sources of all frames as one table, and draw those of the first. A bad frame stops nothing.

    `known` are arguments of `find_sources`, which outrank a header's unless they are None. With `reuse`,
    the last frame's model serves for as long as it fits. In a batch, each row names its file and plane.
    """
    known = {name: value for name, value in known.items() if value is not None}
    names = stored_names(frames.paths)
    tables: list[Row] = []
    images, failures, remarks = [], [], dict[str, str]()
    with progress_bars() as progress:
        for done, frame in enumerate(frames):
            progress("Finding sources", done / len(frames))
            try:
                if (image := frame.image) is None:
                    raise InputError(str(frame.error))
                with error_context(frame.name):
                    given: Row = {"gain": image.gain, "saturation": image.saturation} | known
                    sources = find_sources(image.pixels, **given, **calibration.arguments(image.pixels.shape))
            except InputError as error:
                failures.append(legible(str(error)))
                continue
            if reuse and sources.model.psf_stars:
                known["model"] = sources.model
            for note in image.notes:
                remarks.setdefault(note, f"{frame.name}: {note}")
            if not sources.model.fits:
                remarks[frame.name] = f"{frame.name}: no PSF fits these stars well, so error bars are widened"
            if overlay and not tables:
                from ccns.studies.centroiding.overlay import write_overlay  # Matplotlib is slow to import.

                write_overlay(overlay, image.pixels, sources, Path(names[frame.path]).name)
            place = {"image": names[frame.path], "plane": frame.index} if is_batch else {}
            table = {name: getattr(sources, name) for name in _COLUMNS.split()}
            table["sigma_along"], table["sigma_across"] = sources.trail_sigmas.T
            tables.append(table | {key: np.full(len(sources), value) for key, value in place.items()})
            images.append(place | _counts(sources.flags) | _describe(sources.model))
    if not tables:
        heading = [f"none of the {len(failures):,} images could be measured"] * is_batch
        raise InputError("\n".join(heading + failures[:5]))
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    totals = _counts(columns["flags"]) | {"measured": len(images), "failed": len(failures)}
    facts = totals if is_batch else images[0]
    write_table(out, columns, units=_UNITS, kind="ccns-centroids", version=1, meta=facts)
    report = Report("Sources", facts | ({"images": images, "failures": failures} if is_batch else {}))
    report.remark([*remarks.values(), *(f"left out {failure}" for failure in failures)])
    report.lines += _lines(facts, out)
    return report


def _counts(flags: Ints) -> Row:
    flagged = {name.lower(): int(np.count_nonzero(flags & flag)) for name, flag in Flag.__members__.items()}
    return {"sources": len(flags), "clean": int(np.sum(flags == 0)), "flagged": flagged}


def _describe(model: ImageModel) -> Row:
    return {
        "background_adu": model.background,
        "noise_adu": model.noise,
        "gain_e_per_adu": float(model.gain),
        "psf_fwhm_px": model.psf.fwhm,
        "psf_stars": model.psf_stars,
        "psf_fits": bool(model.fits),
        "longest_trail_px": model.psf.longest_trail,
        "shared_error_px": model.shared_error,
    }


def _lines(facts: Row, out: Path) -> Iterator[str]:
    flagged = "".join(f", {count:,} {name}" for name, count in facts["flagged"].items() if count)
    yield f"{facts['sources']:,} sources in {out}: {facts['clean']:,} clean{flagged}"
    if "measured" in facts:
        yield "Images: {measured:,} measured, {failed:,} left out".format(**facts)
        return
    yield "Background {background_adu:.5g} ± {noise_adu:.3g} ADU".format(**facts)
    if facts["psf_stars"]:
        trails = f", trails to {facts['longest_trail_px']:.1f} px" if facts["longest_trail_px"] else ""
        yield (
            f"PSF {facts['psf_fwhm_px']:.2f} px FWHM{trails}, gain {facts['gain_e_per_adu']:.3g} e-/ADU "
            f"(stars used: {facts['psf_stars']})"
        )
