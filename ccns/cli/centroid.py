"""`ccns centroid`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ccns.cli.options import Json, Overwrite
from ccns.cli.printing import print_json
from ccns_core.errors import InputError

if TYPE_CHECKING:
    from ccns.studies.centroiding.measuring import Finder, Measured
    from ccns_imaging.io import ImageSequence

commands = typer.Typer()

CENTROIDERS = "fit, com, quadratic, gaussian, psf, windowed, or your own as module:function"

Dark = Annotated[Path | None, typer.Option(metavar="FILE", help="A dark frame to subtract, bias included.")]
Flat = Annotated[Path | None, typer.Option(metavar="FILE", help="A flat to divide by, without its bias.")]
BadPixels = Annotated[Path | None, typer.Option(metavar="FILE", help="An image that is 0 at good pixels.")]
Mask = Annotated[Path | None, typer.Option(metavar="FILE", help="An image that is 0 where to look.")]


@commands.command()
def centroid(
    image: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="Images, cubes, videos, or folders of them.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The table of sources: .csv or .ecsv.")],
    centroider: Annotated[str, typer.Option(metavar="NAME", help=f"One of {CENTROIDERS}.")] = "fit",
    overlay: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the first image's sources here.")
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(help="Least signal-to-noise ratio; 5 to 6 by default, by image size.")
    ] = None,
    psf_sigma_px: Annotated[float | None, typer.Option(help="Sigma of a Gaussian PSF, if known.")] = None,
    gain_e_per_adu: Annotated[float | None, typer.Option(help="Gain, if known.")] = None,
    saturation_adu: Annotated[
        float | None, typer.Option(help="Level at which pixels clip, if known.")
    ] = None,
    dark: Dark = None,
    flat: Flat = None,
    bad_pixels: BadPixels = None,
    mask: Mask = None,
    hdu: Annotated[str | None, typer.Option(help="Number or name of a FITS extension.")] = None,
    plane: Annotated[
        int | None, typer.Option(help="Only this plane of a cube, page of a TIFF or video frame, from 0.")
    ] = None,
    reuse: Annotated[bool, typer.Option(help="Keep the last image's PSF for as long as it fits.")] = True,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Find and measure the sources in images, learning their background, noise, PSF and trails."""
    from ccns.studies.centroiding.measuring import CalibrationFrames, Finder
    from ccns.support.outputs import claim_file
    from ccns_imaging.centroid import get_centroider
    from ccns_imaging.io import ImageSequence

    if out.suffix.lower() not in (".csv", ".ecsv"):
        raise InputError(f"{out}: --out: the name must end in .csv or .ecsv")
    if overlay is not None and overlay.suffix.lower() != ".png":
        raise InputError(f"{overlay}: --overlay: the name must end in .png")
    results = {claim_file(path, overwrite).resolve() for path in (out, overlay) if path is not None}
    frames = ImageSequence(image, hdu, plane)
    for path in (*frames.paths, dark, flat, bad_pixels, mask):
        if path is not None and path.resolve() in results:
            raise InputError(f"{path}: the images, --out and --overlay must be different files")
    get_centroider(centroider)  # A wrong name is no frame's fault.
    calibration = CalibrationFrames(dark, flat, (bad_pixels, mask))
    find = Finder(calibration, centroider, threshold, psf_sigma_px, gain_e_per_adu, saturation_adu)
    if len(frames) == 1 and not image[0].is_dir():
        facts = _measure_one(frames, find, out, overlay)
    else:
        facts = _measure_many(frames, find, reuse, out, overlay)
    if as_json:
        print_json(facts)
    else:
        _print_summary(facts, out)
    if facts.get("failures"):
        raise typer.Exit(1)


def _measure_one(frames: "ImageSequence", find: "Finder", out: Path, overlay: Path | None) -> dict[str, Any]:
    from ccns.studies.centroiding.measuring import describe, measure_frames, source_columns, write_sources

    (result,) = measure_frames(frames, find, reuse=False)
    if result.sources is None:
        raise InputError(result.error)
    _tell(result, set())
    facts = describe(result.sources)
    write_sources(out, [source_columns(result.sources)], facts)
    _draw(result, overlay)
    return facts


def _measure_many(
    frames: "ImageSequence", find: "Finder", reuse: bool, out: Path, overlay: Path | None
) -> dict[str, Any]:
    from ccns.studies.centroiding.measuring import describe, frame_columns, measure_frames, write_sources
    from ccns.support.progress import progress_bars

    tables: list[dict[str, Any]] = []
    images: list[dict[str, Any]] = []
    failures = []
    told: set[str] = set()
    with progress_bars() as progress:
        for done, result in enumerate(measure_frames(frames, find, reuse), 1):
            progress("Finding sources", done / len(frames))
            if result.sources is None:
                failures.append(result.error)
                print(f"ccns: left out {result.error}", file=sys.stderr)
                continue
            _tell(result, told)
            _draw(result, None if tables else overlay)
            tables.append(frame_columns(result.frame, result.sources))
            place = {"image": str(result.frame.path), "plane": result.frame.index}
            images.append(place | describe(result.sources))
    if not tables:
        raise InputError(f"none of the {len(failures):,} images could be measured")
    facts = {
        "sources": sum(each["sources"] for each in images),
        "clean": sum(each["clean"] for each in images),
        "flagged": {name: sum(each["flagged"][name] for each in images) for name in images[0]["flagged"]},
        "measured": len(images),
        "failed": len(failures),
    }
    write_sources(out, tables, facts)
    return facts | {"images": images, "failures": failures}


def _tell(result: "Measured", told: set[str]) -> None:
    """Print the reader's notes that are news, and a warning if the PSF does not fit."""
    assert result.frame.image is not None and result.sources is not None
    notes = [note for note in result.frame.image.notes if note not in told]
    told.update(notes)
    if not result.sources.model.fits:
        notes.append("no PSF fits these stars well, so the error bars are widened")
    for note in notes:
        print(f"ccns: {result.frame.name}: {note}", file=sys.stderr)


def _draw(result: "Measured", overlay: Path | None) -> None:
    if overlay is None:
        return
    from ccns.studies.centroiding.overlay import overlay_figure
    from ccns.support.page import png_bytes
    from ccns_core.files import write_bytes

    assert result.frame.image is not None and result.sources is not None
    figure = overlay_figure(result.frame.image.pixels, result.sources, Path(result.frame.name).name)
    write_bytes(overlay, png_bytes(figure))


def _print_summary(facts: dict[str, Any], out: Path) -> None:
    flagged = "".join(f", {count:,} {name}" for name, count in facts["flagged"].items() if count)
    print(f"{facts['sources']:,} sources in {out}: {facts['clean']:,} clean{flagged}")
    if "images" in facts:
        print(f"Images: {facts['measured']:,} measured, {facts['failed']:,} left out")
        return
    print(f"Background {facts['background_adu']:.5g} ± {facts['noise_adu']:.3g} ADU")
    if facts["psf_stars"]:
        trails = f", trails to {facts['longest_trail_px']:.1f} px" if facts["longest_trail_px"] else ""
        print(
            f"PSF {facts['psf_fwhm_px']:.2f} px FWHM{trails}, gain {facts['gain_e_per_adu']:.3g} e-/ADU "
            f"(stars used: {facts['psf_stars']})"
        )
