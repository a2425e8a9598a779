"""`ccns solve` and `ccns calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from ccns.cli import options
from ccns.cli.centroid import BadPixels, Dark, Flat, Mask
from ccns.support.outputs import claim_files
from ccns.support.progress import progress_bars
from ccns.support.stored_names import stored_names
from ccns_core.errors import InputError

commands = typer.Typer()
calibrate = typer.Typer(help="Measure lenses, mountings and detectors.", no_args_is_help=True)
commands.add_typer(calibrate, name="calibrate")

_FOV_HELP = "The rough width of the image; by default from the header, or searched for."
_WINDOW_HELP = "Half-width within which each corner is refined; by default a quarter of a square."
_BURST_FRAMES = 12

OutFile = Annotated[
    Path, typer.Option("--out", metavar="FILE.json", help="The calibration; its plot goes to FILE.png.")
]
OpenCvFile = Annotated[
    Path | None, typer.Option("--opencv", metavar="FILE.yml", help="Also write an OpenCV camera file.")
]
SensorNumber = Annotated[
    int | None, typer.Option("--sensor", metavar="N", min=0, help="Its place in a rig; by default all.")
]
Date = Annotated[
    str | None, typer.Option("--date", metavar="UTC", help="When it was taken; by default from the header.")
]
Near = Annotated[
    str | None,
    typer.Option("--near", metavar="RA,DEC", help="The rough pointing, in degrees; needed under 3 degrees."),
]
Trajectory = Annotated[
    Path | None, typer.Option(metavar="ORBIT_FILE", help="The camera's orbit, for its aberration.")
]
Frames = Annotated[
    list[Path] | None, typer.Option(metavar="PATH", help="A file, folder or quoted pattern; repeatable.")
]


@commands.command()
def solve(
    images: Annotated[
        list[Path],
        typer.Argument(metavar="IMAGES...", help="FITS, PNG, TIFF or JPEG files, cubes, videos or folders."),
    ],
    fov: Annotated[float | None, typer.Option(metavar="DEG", help=_FOV_HELP)] = None,
    near: Near = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write a row for each frame: .csv or .ecsv.")
    ] = None,
    exposure: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For the body rate; by default from the header.")
    ] = None,
    wcs: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the WCS as a FITS header.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Plot the residuals.")] = None,
    date: Date = None,
    trajectory: Trajectory = None,
    dark: Dark = None,
    flat: Flat = None,
    bad_pixels: BadPixels = None,
    mask: Mask = None,
    hdu: Annotated[str | None, typer.Option(metavar="N|NAME", help="The FITS extension to read.")] = None,
    plane: Annotated[int | None, typer.Option(metavar="N", help="Only this frame of a file, from 0.")] = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Find where star images point, and how fast the camera turned."""
    from ccns.studies.calibrating import solving
    from ccns.studies.centroiding.measuring import CalibrationFrames
    from ccns.support.outputs import require_suffix
    from ccns_imaging.io import ImageSequence

    frames = ImageSequence(images, int(hdu) if hdu and hdu.isdecimal() else hdu, plane)
    require_suffix(wcs, "--wcs", ".wcs", ".fits")
    require_suffix(plot, "--plot", ".png")
    require_suffix(out, "--out", ".csv", ".ecsv")
    others = [path for path in (dark, flat, bad_pixels, mask, trajectory) if path]
    inputs = {path: path.name for path in others} | stored_names(frames.paths)
    corrections = CalibrationFrames(dark, flat, (bad_pixels, mask)).arguments
    viewing = solving.ViewingConditions(fov, date, trajectory, near, exposure, corrections)
    is_one_file = len(images) == 1 and not images[0].is_dir()
    if (wcs or plot) and not is_one_file:
        raise InputError("--wcs, --plot: are for one image; for several, use --out")
    with claim_files([wcs, plot, out], inputs, overwrite), progress_bars() as progress:
        solved = solving.solve_frames(frames, viewing, progress)
        if is_one_file and (len(frames) == 1 or wcs or plot):
            report = solving.report_one(next(solved), wcs, plot, out)
            if len(frames) > 1:
                report.remark([f"{images[0]}: --wcs and --plot are of frame 0; choose another with --plane"])
        else:
            report = solving.report_many(solved, inputs, out)
    report.show(as_json)
    if not all(row["solved"] for row in report.summary.get("frames", [])):
        raise typer.Exit(1)


@calibrate.command()
def stars(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="SET|IMAGES...", help="A rendered time sequence, or one camera's images."),
    ],
    out: OutFile,
    fov: Annotated[float | None, typer.Option(metavar="DEG", help=_FOV_HELP)] = None,
    near: Near = None,
    frames: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help=f"Frames of a sequence to use; {_BURST_FRAMES} by default."),
    ] = None,
    trajectory: Trajectory = None,
    date: Date = None,
    sensor: SensorNumber = None,
    opencv: OpenCvFile = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit focal length, principal point, distortion and PSF, and a rig's mountings, to the stars."""
    from ccns.studies.calibrating import sky
    from ccns.studies.calibrating.inputs import image_files
    from ccns.studies.calibrating.results import CalibrationFiles
    from ccns_imaging.io import INDEX_NAME, is_frame_folder

    outputs = CalibrationFiles(out, sensor, opencv)
    viewing = sky.ViewingConditions(fov, date, trajectory, near)
    if len(inputs) == 1 and (inputs[0] / INDEX_NAME).is_file():
        for_images = {"--fov": fov, "--near": near, "--date": date, "--sensor": sensor, "--opencv": opencv}
        for name, value in for_images.items():
            if value is not None:
                raise InputError(f"{name}: is for one camera's images, but {inputs[0]} is a rig's sequence")
        described = [inputs[0] / name for name in (INDEX_NAME, "rig.json", "briefing.json", "manifest.json")]
        with outputs.claim([*described, *inputs[0].glob("frames/*.png"), trajectory], overwrite):
            report = sky.calibrate_from_set(inputs[0], frames or _BURST_FRAMES, viewing, outputs)
    elif frames is not None:
        raise InputError("--frames: is for a time sequence from `ccns render`")
    else:
        files = image_files(place / "frames" if is_frame_folder(place) else place for place in inputs)
        with outputs.claim([*files, trajectory], overwrite), progress_bars() as progress:
            report = sky.calibrate_from_images(files, viewing, outputs, progress)
    report.show(as_json)


@calibrate.command()
def chessboard(
    images: Annotated[
        list[Path], typer.Argument(help="Photographs of one board at several tilts, or their folder.")
    ],
    out: OutFile,
    corners: Annotated[str, typer.Option(metavar="9x6", help="Inner corners along each side.")] = "9x6",
    window: Annotated[int | None, typer.Option(metavar="PX", min=2, max=200, help=_WINDOW_HELP)] = None,
    free_aspect: Annotated[bool, typer.Option("--free-aspect", help="Let fx and fy differ.")] = False,
    sensor: SensorNumber = None,
    opencv: OpenCvFile = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a lens to photographs of a chessboard, with OpenCV."""
    from ccns.studies.calibrating import bench
    from ccns.studies.calibrating.inputs import image_files
    from ccns.studies.calibrating.results import CalibrationFiles

    files, board = image_files(images), bench.parse_board(corners)
    outputs = CalibrationFiles(out, sensor, opencv)
    with outputs.claim(files, overwrite), progress_bars() as progress:
        report = bench.calibrate_from_boards(
            files, board, outputs, progress, window_px=window, square_pixels=not free_aspect
        )
    report.show(as_json)


@calibrate.command()
def detector(
    out: OutFile,
    images: Annotated[
        list[Path] | None, typer.Argument(help="Frames or folders, sorted by their IMAGETYP cards or names.")
    ] = None,
    bias: Frames = None,
    dark: Frames = None,
    flat: Frames = None,
    exposure: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Of dark frames that have no EXPTIME card.")
    ] = None,
    sensor: Annotated[int, typer.Option(metavar="N", min=0, help="This detector's place in a rig.")] = 0,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure bias, dark current, flat field, bad pixels, gain and read noise."""
    from calibration.documents import maps_path
    from ccns.studies.calibrating import bench
    from ccns.studies.calibrating.inputs import frame_kind, image_files
    from ccns.studies.calibrating.results import CalibrationFiles

    if not (images or bias or dark or flat):
        raise InputError("no frames: give files or folders, or use --bias, --dark and --flat")
    files = {"bias": image_files(bias), "dark": image_files(dark), "flat": image_files(flat)}
    for path in image_files(images):
        if not any(path in paths for paths in files.values()):
            files[frame_kind(path)].append(path)
    outputs, inputs = CalibrationFiles(out, sensor), [path for paths in files.values() for path in paths]
    with outputs.claim(inputs, overwrite, maps_path(out)), progress_bars() as progress:
        report = bench.calibrate_from_exposures(files, exposure, outputs, progress)
    report.show(as_json)
