"""Calibrating from star images or from an image set."""

from pathlib import Path

from calibration import RigCalibration, calibrate_camera, calibrate_rig
from calibration.documents import write_rig_calibration
from calibration.stars import observe_stars
from ccns.scenario.a_priori import read_a_priori
from ccns.studies.calibrating.plots import star_figure
from ccns.studies.calibrating.results import CalibrationFiles, add_lens, lens_figures, with_error
from ccns.studies.calibrating.solving import UNKNOWN_ORBIT, ViewingConditions, catalog_at, solve_frames
from ccns.support.progress import Progress
from ccns.support.report import Report, Row
from ccns_core.errors import InputError
from ccns_imaging.io import FrameFolder, ImageSequence
from ccns_imaging.sky import ARCSEC


def calibrate_from_images(
    files: list[Path], viewing: ViewingConditions, outputs: CalibrationFiles, progress: Progress
) -> Report:
    """One camera from its images. An image that does not solve is reported and skipped."""
    solutions, notes, dates, frames = [], [], [], ImageSequence(files)
    for frame in solve_frames(frames, viewing, progress):
        notes += frame.remarks()
        if frame.solution:
            solutions.append(frame.solution)
            dates.append(frame.when)
    if not solutions:
        raise InputError("\n".join(notes[:5]))
    fit = calibrate_camera(solutions, catalog_at(next(filter(None, dates), None)))
    (only,), mirrored = fit.rig.sensors, solutions[0].mirrored
    if mirrored:
        notes.append("the images are mirrored: this camera describes them with their columns reversed")

    stars = int(fit.inliers.sum())
    figures = {"images": len(solutions), "stars": stars, "rms_px": fit.rms_px, "mirrored": mirrored}
    report = Report("Camera calibration", figures | {"psf_sigma_px": only.psf_sigma_px})
    report.remark(notes)
    report.lines = [f"{stars:,} stars in {len(solutions)} of {len(frames)} images; RMS {fit.rms_px:.3f} px."]
    add_lens(report, _sensor_figures(fit, 0)["lens"])
    report.lines.append(f"PSF, px     {only.psf_sigma_px:.3f} (Gaussian sigma)")
    write_rig_calibration(outputs.file, fit, sensor=outputs.sensor, mirrored=mirrored)
    report.lines.append(outputs.finish(star_figure(fit), only.camera))
    return report


def calibrate_from_set(
    folder: Path, frames: int, viewing: ViewingConditions, outputs: CalibrationFiles
) -> Report:
    """Every sensor and its mounting, from the first frames of a time sequence."""
    a_priori = read_a_priori(folder)
    if any(sensor.camera.projection == "fisheye" for sensor in a_priori.rig.sensors):
        raise InputError(f"{folder}: projection: a rig of fisheyes cannot be calibrated on the stars")
    source, catalog = FrameFolder(folder, a_priori.rig), a_priori.catalog
    burst = range(min(frames, source.frame_count))
    if len(burst) == 1 and a_priori.rig.readout.line_time_s:
        raise InputError(f"{folder}: --frames: it takes two frames to correct a rolling shutter")
    velocity, covariance = viewing.velocity(a_priori.epoch + source.first_tag_s)
    survey = observe_stars(source, a_priori.rig, catalog, burst, velocity)
    if not len(survey.observations):
        lines = [f"{folder}: no stars were identified in any sensor", *source.problems[:5]]
        raise InputError("\n".join(lines))
    fit = calibrate_rig(survey.observations, survey.rig, catalog, velocity, velocity_covariance=covariance)

    stars = int(fit.inliers.sum())
    sensors = [_sensor_figures(fit, index) for index in range(len(fit.rig.sensors))]
    figures = {"frames": len(burst), "stars": stars, "rms_px": fit.rms_px, "sensors": sensors}
    report = Report("Rig calibration", figures)
    report.remark(f"skipped {problem}" for problem in source.problems)
    report.remark([] if viewing.trajectory else [UNKNOWN_ORBIT])
    report.lines = [f"{stars:,} stars, each averaged over {len(burst)} frames; RMS {fit.rms_px:.3f} px."]
    rows = [_sensor_row(index, each, fit.calibrated[index]) for index, each in enumerate(sensors)]
    report.rows({heading: heading for heading in rows[0]}, rows)
    write_rig_calibration(outputs.file, fit)
    report.lines.append(outputs.finish(star_figure(fit)))
    return report


def _sensor_figures(fit: RigCalibration, index: int) -> Row:
    sensor, undetermined = fit.rig.sensors[index], fit.undetermined[index]
    return {
        "stars": int(fit.star_counts[index]),
        "psf_sigma_px": sensor.psf_sigma_px,
        "direction_sigma_arcsec": float(fit.direction_sigma[index] / ARCSEC),
        "undetermined": undetermined,
        "lens": lens_figures(sensor.camera, fit.sigmas[index, 3:], undetermined),
    }


def _sensor_row(index: int, figures: Row, is_calibrated: bool) -> Row:
    return {
        "sensor": index,
        "stars": figures["stars"],
        "focal, px": with_error(figures["lens"]["focal"]["value"], figures["lens"]["focal"]["sigma"]),
        "PSF, px": figures["psf_sigma_px"],
        "direction error, arcsec": figures["direction_sigma_arcsec"],
        "not determined": (", ".join(figures["undetermined"]) or "-") if is_calibrated else "all",
    }
