"""`ccns init --like`: fit a twin, write it with its picture, and say how well it matches."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ccns.scenario import Scenario, format_scenario
from ccns.studies.calibrating.results import Printout, require_suffix
from ccns.studies.calibrating.solving import ViewingConditions
from ccns.studies.twin.comparison import Comparison, compare, side_by_side
from ccns.studies.twin.fit import fit_twin
from ccns.studies.twin.photos import read_photos
from ccns.support.outputs import claim_file
from ccns.support.page import png_bytes
from ccns.support.progress import Progress
from ccns_core.errors import InputError, error_context
from ccns_core.files import write_bytes, write_text
from ccns_imaging.io import ImageSequence

COUNT_TOLERANCE = 0.15
SCATTER_TOLERANCE_MAG = 0.15

_DEEP_SHARE = 0.7  # of the stars drawn: if more can be found, fainter ones could be too
_ROWS = {
    "sources": ("Sources", ",d"),
    "sky": ("Sky, counts", ",.1f"),
    "noise": ("Noise, counts", ",.2f"),
    "fwhm_px": ("FWHM, px", ".2f"),
}


def write_twin(
    file: Path,
    images: Sequence[Path],
    start: Scenario,
    viewing: ViewingConditions,
    gain: float | None,
    overwrite: bool,
    progress: Progress,
) -> Printout:
    """Write the scenario to `file`, and the first image beside its twin to a PNG of the same name."""
    require_suffix(file, "FILE", ".toml")
    if gain is not None and not 0.01 <= gain <= 1e4:
        raise InputError(f"--gain: {gain:g} is outside 0.01 to 10,000 electrons per count")
    picture = file.with_suffix(".png")
    if picture.resolve() in {path.resolve() for path in ImageSequence(images).paths}:
        raise InputError(f"{file}: its picture would replace the image {picture}; choose another name")
    for path in (file, picture):
        claim_file(path, overwrite)

    printout = Printout()
    photos = read_photos(images, viewing, progress, printout.notes)
    with error_context(f"{photos[0].name}: no scenario fits"):
        scenario = fit_twin(photos, start, gain, printout.notes)
    comparisons = []
    for photo in photos:
        comparisons.append(compare(photo, scenario))
        progress("Comparing", len(comparisons) / len(photos))
    write_bytes(picture, png_bytes(side_by_side(comparisons[0])))
    write_text(file, format_scenario(scenario))

    rows = [_figures(comparison) for comparison in comparisons]
    printout.figures = {"scenario": str(file), "picture": str(picture), "images": rows}
    for comparison, row in zip(comparisons, rows, strict=True):
        printout.lines += _lines(row)
        printout.notes += [f"{row['name']}: {note}" for note in _mismatches(row, comparison.drawn)]
    pointing = ",".join(f"{angle:.5f}" for angle in photos[0].pointing)
    printout.lines.append(f"Wrote {file} and {picture}. For the twin of the first image:")
    printout.lines.append(f"ccns render {file} --pointing {pointing} --out DIR")
    return printout


def _figures(comparison: Comparison) -> dict[str, Any]:
    stars = {key: None if math.isnan(value) else value for key, value in comparison.star_figures().items()}
    return {
        "name": comparison.name,
        **dict(zip(("ra_deg", "dec_deg", "roll_deg"), comparison.pointing, strict=True)),
        "photo": comparison.real.figures(),
        "twin": comparison.twin.figures(),
        **stars,
    }


def _lines(row: dict[str, Any]) -> Iterator[str]:
    yield row["name"]
    yield f"{'':<16}{'photo':>10}{'twin':>10}"
    for key, (label, style) in _ROWS.items():
        yield f"  {label:<14}{row['photo'][key]:>10{style}}{row['twin'][key]:>10{style}}"
    if row["scatter_mag"] is not None:
        yield (
            f"  The {row['stars']} brightest stars: twin less photo {row['offset_mag']:+.2f} mag, "
            f"scatter {row['scatter_mag']:.2f} mag; {row['rms_px']:.2f} px apart, RMS"
        )


def _mismatches(row: dict[str, Any], drawn: int) -> Iterator[str]:
    found = row["twin"]["sources"]
    excess = found / row["photo"]["sources"] - 1
    if excess < -COUNT_TOLERANCE and found > _DEEP_SHARE * drawn:
        yield (
            f"the twin has {-excess:.0%} fewer sources, as its stars end too soon; "
            "give it a sky.catalog_file and raise sky.limiting_mag"
        )
    elif abs(excess) > COUNT_TOLERANCE:
        yield (
            f"the twin has {abs(excess):.0%} {'more' if excess > 0 else 'fewer'} sources; "
            "is the image processed, or its sky uneven or unlike that of the others?"
        )
    if row["scatter_mag"] is None or row["scatter_mag"] > SCATTER_TOLERANCE_MAG:
        yield "the stars' fluxes match poorly: they are faint or variable, or the counts are not linear"
