"""Ground calibrations: a lens from chessboards, and a detector from bias, dark and flat frames."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from calibration import Chessboard, Exposure, calibrate_chessboard, calibrate_detector
from calibration.documents import write_chessboard_calibration, write_detector_calibration
from ccns.studies.calibrating.inputs import read_exposure
from ccns.studies.calibrating.plots import chessboard_figure, detector_figure
from ccns.studies.calibrating.results import CalibrationFiles, Printout, with_error
from ccns.support.progress import Progress
from ccns_core.errors import InputError
from ccns_imaging.io import read_image

_LABELS = {
    "bias_adu": "Bias, ADU",
    "read_noise_adu": "Read noise, ADU",
    "gain_e_per_adu": "Gain, e-/ADU",
    "read_noise_e": "Read noise, e-",
    "dark_adu_per_s": "Dark current, ADU/s",
    "dark_e_per_s": "Dark current, e-/s",
    "prnu": "PRNU",
}


def parse_board(text: str) -> Chessboard:
    """A board from its inner corners, such as 9x6."""
    found = re.fullmatch(r"\s*([0-9]{1,6})\s*[xX×,]\s*([0-9]{1,6})\s*", text)
    if not found:
        raise InputError(f"--corners {text}: expected the inner corners along each side, such as 9x6")
    return Chessboard(int(found[1]), int(found[2]))


def _find_boards(
    files: list[Path], board: Chessboard, window_px: int, printout: Printout, progress: Progress
) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
    """The corners in each image that shows the whole board, and the shape that the images share."""
    views, shape = {}, ()
    names_differ = len({path.name for path in files}) == len(files)
    for index, path in enumerate(files):
        pixels = read_image(path).pixels
        shape = shape or pixels.shape
        if pixels.shape != shape:
            raise InputError(f"{path}: differs in size from {files[0]}; calibrate one camera at a time")
        corners = board.find(pixels, window_px)
        if corners is None:
            printout.note(f"skipped {path}: no whole board is found")
        else:
            views[path.name if names_differ else str(path)] = corners
        progress("Finding corners", (index + 1) / len(files))
    return views, shape


def calibrate_from_boards(
    files: list[Path],
    board: Chessboard,
    outputs: CalibrationFiles,
    progress: Progress,
    *,
    window_px: int,
    square_pixels: bool,
    sensor: int | None,
) -> Printout:
    """One camera from photographs of a chessboard."""
    printout = Printout()
    views, (height, width) = _find_boards(files, board, window_px, printout, progress)
    fit = calibrate_chessboard(views, board, width, height, square_pixels=square_pixels)
    for name, rms in zip(fit.views, fit.view_rms_px, strict=True):
        if rms > 3 * np.median(fit.view_rms_px):
            printout.note(
                f"{name} fits badly, at {rms:.2f} px, and may bias the result: "
                "leave it out or, if its squares look small, try a smaller --window"
            )
    printout.figures = {"images": len(views), "rms_px": fit.rms_px}
    printout.lines = [f"The board shows in {len(views)} of {len(files)} images; RMS {fit.rms_px:.3f} px."]
    printout.add_lens(fit.camera, fit.sigmas, fit.undetermined)
    write_chessboard_calibration(outputs.file, fit, sensor=sensor)
    printout.lines.append(outputs.finish(chessboard_figure(fit), fit.camera))
    return printout


def calibrate_from_exposures(
    files: Mapping[str, list[Path]],
    exposure_s: float | None,
    outputs: CalibrationFiles,
    sensor: int,
    progress: Progress,
) -> Printout:
    """One detector from the files of each kind: bias, dark and flat."""

    def read(paths: list[Path], stage: str, seconds: float | None = None) -> Iterator[Exposure]:
        for index, path in enumerate(paths):
            yield read_exposure(path, seconds)
            progress(stage, (index + 1) / len(paths))

    levels = [float(np.nan_to_num(frame.counts).mean()) for frame in read(files["flat"], "Sorting flats")]
    flats = [files["flat"][index] for index in np.argsort(levels)]
    result = calibrate_detector(
        read(files["bias"], "Bias"), read(files["dark"], "Dark", exposure_s), read(flats, "Flat")
    )

    values = {name: asdict(estimate) for name, estimate in result.values.items()}
    figures = {"values": values, "bad_pixels": result.bad_pixels, "undetermined": result.undetermined}
    printout = Printout(figures)
    printout.lines = [", ".join(f"{len(paths)} {kind}" for kind, paths in files.items()) + " frames."]
    for name, label in _LABELS.items():
        if name in values:
            printout.lines.append(f"{label:<22}{with_error(**values[name])}")
    for kind, count in result.bad_pixels.items():
        printout.lines.append(f"{kind.capitalize() + ' pixels':<22}{count:,}")
    for name, why in result.undetermined.items():
        printout.lines.append(f"Not determined: {name.replace('_', ' ')}: {why}.")
    for name in result.noisy_maps:
        printout.note(f"the {name} map holds more noise than pattern and would add noise: take more frames")
    write_detector_calibration(outputs.file, result, sensor=sensor)
    printout.lines.append(outputs.finish(detector_figure(result)))
    return printout
