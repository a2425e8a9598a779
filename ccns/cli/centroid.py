"""`ccns centroid`."""

from pathlib import Path
from typing import Annotated

import typer

from ccns.cli.options import Json, Overwrite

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
    from ccns.studies.centroiding.measuring import CalibrationFrames, measure_images
    from ccns.support.outputs import claim_files, require_suffix
    from ccns_imaging.centroid import get_centroider
    from ccns_imaging.io import ImageSequence

    require_suffix(out, "--out", ".csv", ".ecsv")
    require_suffix(overlay, "--overlay", ".png")
    frames = ImageSequence(image, hdu, plane)
    is_batch = len(frames) > 1 or image[0].is_dir()
    with claim_files([out, overlay], [*frames.paths, dark, flat, bad_pixels, mask], overwrite):
        get_centroider(centroider)  # A wrong name is no frame's fault.
        calibration = CalibrationFrames(dark, flat, (bad_pixels, mask))
        known = {"centroider": centroider, "threshold": threshold, "psf_sigma": psf_sigma_px}
        known |= {"gain": gain_e_per_adu, "saturation": saturation_adu}
        report = measure_images(frames, calibration, known, reuse, is_batch, out, overlay)
    report.show(as_json)
    raise typer.Exit(1 if report.summary.get("failures") else 0)
