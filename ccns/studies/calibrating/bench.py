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
from ccns.studies.calibrating.results import CalibrationFiles, add_lens, lens_figures, with_error
from ccns.support.progress import Progress
from ccns.support.report import Report
from ccns.support.stored_names import stored_names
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
_POOR_VIEW = "it fits far worse than the rest"


def parse_board(text: str) -> Chessboard:
    """A board from its inner corners, such as 9x6."""
    found = re.fullmatch(r"\s*([0-9]{1,6})\s*[xX×,]\s*([0-9]{1,6})\s*", text)
    if not found:
        raise InputError(f"--corners {text}: expected the inner corners along each side, such as 9x6")
    return Chessboard(int(found[1]), int(found[2]))


def calibrate_from_boards(
    files: list[Path],
    board: Chessboard,
    outputs: CalibrationFiles,
    progress: Progress,
    *,
    window_px: int | None,
    square_pixels: bool,
) -> Report:
    """One camera from photographs of a chessboard."""
    names = stored_names([path.absolute() for path in files])
    views, shape = {}, read_image(files[0]).pixels.shape
    for index, path in enumerate(files):
        pixels = read_image(path).pixels
        if pixels.shape != shape:
            raise InputError(f"{path}: differs in size from {files[0]}; calibrate one camera at a time")
        if (corners := board.find(pixels, window_px)) is not None:
            views[names[path.absolute()]] = corners
        progress("Finding corners", (index + 1) / len(files))
    fit = calibrate_chessboard(views, board, shape[1], shape[0], square_pixels=square_pixels)

    report = Report("Chessboard calibration", {"images": len(fit.views), "rms_px": fit.rms_px})
    why = dict.fromkeys(names.values(), "no whole board is found") | dict.fromkeys(views, _POOR_VIEW)
    report.remark(f"skipped {name}: {reason}" for name, reason in why.items() if name not in fit.views)
    report.lines = [f"The board in {len(fit.views)} of {len(files)} images; RMS {fit.rms_px:.3f} px."]
    add_lens(report, lens_figures(fit.camera, fit.sigmas.values(), fit.undetermined))
    write_chessboard_calibration(outputs.file, fit, sensor=outputs.sensor)
    report.lines.append(outputs.finish(chessboard_figure(fit), fit.camera))
    return report


def calibrate_from_exposures(
    files: Mapping[str, list[Path]], exposure_s: float | None, outputs: CalibrationFiles, progress: Progress
) -> Report:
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
    report = Report("Detector calibration", figures)
    report.lines = [", ".join(f"{len(paths)} {kind}" for kind, paths in files.items()) + " frames."]
    for name, label in _LABELS.items():
        if name in values:
            report.lines.append(f"{label:<22}{with_error(**values[name])}")
    for kind, count in result.bad_pixels.items():
        report.lines.append(f"{kind.capitalize() + ' pixels':<22}{count:,}")
    for name, why in result.undetermined.items():
        report.lines.append(f"Not determined: {name.replace('_', ' ')}: {why}.")
    report.remark(
        f"the {name} map holds more noise than pattern, so a receiver uses only its mean: take more frames"
        for name in result.noisy_maps
    )
    write_detector_calibration(outputs.file, result, sensor=outputs.sensor or 0)
    report.lines.append(outputs.finish(detector_figure(result)))
    return report
