"""`ccns init --like`: fit a twin, write it with its picture, and say how well it matches."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ccns.scenario import Scenario, format_scenario
from ccns.scenario.digests import input_files
from ccns.studies.calibrating.solving import ViewingConditions
from ccns.studies.twin.comparison import compare, side_by_side, twin_of
from ccns.studies.twin.fit import fit_twin
from ccns.studies.twin.photos import read_photos
from ccns.support.outputs import claim_files
from ccns.support.page import png_bytes
from ccns.support.progress import Progress
from ccns.support.report import Report, Row
from ccns_core.errors import InputError, error_context
from ccns_core.files import write_bytes, write_text
from ccns_imaging.io import ImageSequence

COUNT_TOLERANCE = 0.15
SCATTER_TOLERANCE_MAG = 0.15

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
    if file.suffix.lower() != ".toml":
        raise InputError(f"{file}: FILE: the name must end in .toml")
    if gain is not None and not 0.01 <= gain <= 1e4:
        raise InputError(f"--gain: {gain:g} is outside 0.01 to 10,000 electrons per count")
    picture, notes, rows = file.with_suffix(".png"), list[str](), list[Row]()
    with claim_files(
        [file, picture], [*ImageSequence(images).paths, start_file, *input_files(start)], overwrite
    ):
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


def _mismatches(row: Row, drawn: int) -> Iterator[str]:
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
    if not row["scatter_mag"] <= SCATTER_TOLERANCE_MAG:
        yield "the stars' fluxes match poorly: they are faint or variable, or the counts are not linear"
