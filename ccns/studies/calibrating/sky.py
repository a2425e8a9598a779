"""Calibrating from star images or from an image set."""

from pathlib import Path

from calibration import (
    PARAMETERS,
    calibrate_camera,
    calibrate_rig,
)
from calibration.documents import write_rig_calibration
from calibration.stars import RigCalibration, observe_stars
from ccns.scenario.a_priori import read_a_priori
from ccns.studies.calibrating.plots import star_figure
from ccns.studies.calibrating.results import CalibrationFiles, Printout, lens_figures, with_error
from ccns.studies.calibrating.solving import ViewingConditions, catalog_at, solve_frames
from ccns.support.progress import Progress
from ccns_core.errors import InputError
from ccns_imaging.io import FrameFolder, ImageSequence
from ccns_imaging.sky import ARCSEC


def calibrate_from_images(
    files: list[Path],
    viewing: ViewingConditions,
    outputs: CalibrationFiles,
    sensor: int | None,
    progress: Progress,
) -> Printout:
    """One camera from its images. An image that does not solve is reported and skipped."""
    printout = Printout()
    solutions, when = [], None
    frames = ImageSequence(files)
    for frame in solve_frames(frames, viewing, progress):
        printout.notes += [f"skipped {frame.error}"] if frame.error else frame.named_notes()
        if frame.solution:
            solutions.append(frame.solution)
            when = when or frame.when
    if not solutions:
        raise InputError("\n".join(printout.notes[:5]))
    fit = calibrate_camera(solutions, catalog_at(when))
    (only,), mirrored = fit.rig.sensors, solutions[0].mirrored
    if mirrored:
        printout.note("the images are mirrored: this camera describes them with their columns reversed")

    stars = int(fit.inliers.sum())
    printout.figures = {"images": len(solutions), "stars": stars, "rms_px": fit.rms_px, "mirrored": mirrored}
    printout.figures["psf_sigma_px"] = only.psf_sigma_px
    printout.lines = [
        f"{stars:,} stars in {len(solutions)} of {len(frames)} images; RMS {fit.rms_px:.3f} px."
    ]
    printout.add_lens(only.camera, _sigmas(fit, 0), fit.undetermined[0])
    printout.lines.append(f"PSF, px     {only.psf_sigma_px:.3f} (Gaussian sigma)")
    write_rig_calibration(outputs.file, fit, sensor=sensor, mirrored=mirrored)
    printout.lines.append(outputs.finish(star_figure(fit), only.camera))
    return printout


def calibrate_from_set(
    folder: Path, frames: int, viewing: ViewingConditions, outputs: CalibrationFiles
) -> Printout:
    """Every sensor and its mounting, from the first frames of a time sequence."""
    a_priori = read_a_priori(folder)
    source, catalog = FrameFolder(folder, a_priori.rig), a_priori.catalog
    burst = range(min(frames, source.frame_count))
    velocity = viewing.velocity(a_priori.epoch + source.first_tag_s)
    survey = observe_stars(source, a_priori.rig, catalog, burst, velocity)
    if not len(survey.observations):
        lines = [f"{folder}: no stars were identified in any sensor", *source.problems[:5]]
        raise InputError("\n".join(lines))
    fit = calibrate_rig(survey.observations, survey.rig, catalog, velocity)

    printout = Printout(notes=[f"skipped {problem}" for problem in source.problems])
    if viewing.trajectory is None:
        printout.note("without --trajectory the orbit's aberration, up to 5 arcsec, stays in the calibration")
    if len(burst) == 1 and a_priori.rig.readout.line_time_s:
        printout.note("one frame shows no motion, so the rolling shutter's shear stays in the calibration")
    stars = int(fit.inliers.sum())
    printout.figures = {"frames": len(burst), "stars": stars, "rms_px": fit.rms_px, "sensors": []}
    printout.lines = [
        f"{stars:,} stars, each averaged over {len(burst)} frames; RMS {fit.rms_px:.3f} px.",
        f"{'sensor':>6}{'stars':>7}{'focal, px':>22}{'PSF, px':>9}{'direction, arcsec':>19}  not determined",
    ]
    for index in range(len(fit.rig.sensors)):
        _add_sensor(printout, fit, index)
    write_rig_calibration(outputs.file, fit)
    printout.lines.append(outputs.finish(star_figure(fit)))
    return printout


def _add_sensor(printout: Printout, fit: RigCalibration, index: int) -> None:
    sensor, sigmas, undetermined = fit.rig.sensors[index], _sigmas(fit, index), fit.undetermined[index]
    stars, direction = int(fit.star_counts[index]), float(fit.direction_sigma[index] / ARCSEC)
    printout.figures["sensors"].append(
        {
            "stars": stars,
            "psf_sigma_px": sensor.psf_sigma_px,
            "direction_sigma_arcsec": direction,
            "undetermined": undetermined,
            "lens": lens_figures(sensor.camera, sigmas, undetermined),
        }
    )
    row = f"{index:>6}{stars:>7}"
    if fit.calibrated[index]:
        focal, error = with_error(sensor.camera.fx, sigmas["focal"]), f"+/- {direction:.2f}"
        row += f"{focal:>22}{sensor.psf_sigma_px:>9.3f}{error:>19}  {', '.join(undetermined) or '-'}"
    else:
        row += f"{'':>50}  all: it stays as it was believed"
    printout.lines.append(row)


def _sigmas(fit: RigCalibration, sensor: int) -> dict[str, float]:
    return dict(zip(PARAMETERS, fit.sigmas[sensor].tolist(), strict=True))
