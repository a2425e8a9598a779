"""The files of a run."""

from pathlib import Path

import numpy as np

from calibration.documents import write_rig_calibration
from ccns.runs.assessment import Assessment
from ccns.runs.estimates import orbit_steps
from ccns.runs.measurement_table import write_measurements
from ccns.runs.tracking_files import ANGLES_NAME, BEACONS_NAME, write_tracking_files
from ccns.support.page import Page
from ccns_core.files import write_document, write_text
from ccns_core.tables import write_table
from ccns_nav import Epoch, format_oem

_TABLES = ("measurements.ecsv", "fixes.ecsv", "realtime.ecsv")
_RECORDING = ("recording.json", "rig.json", "briefing.json", "frame-[0-9]*.npz", "windows-[0-9]*.npz")
# Of two suffixes that fit a name, the later one holds.
_UNITS_BY_SUFFIX = {
    "_s": "s",
    "_m": "m",
    "_m2": "m2",
    "_m_s": "m/s",
    "_m2_s": "m2/s",
    "_m2_s2": "m2/s2",
    "_deg_s": "deg/s",
    "_arcsec": "arcsec",
}


def result_names(*, simulated: bool, calibrated: bool, recorded: bool) -> list[str]:
    """Every file that a run may write."""
    names = ["summary.json", "report.html", "orbit.oem", ANGLES_NAME, BEACONS_NAME, *_TABLES]
    names += ["scenario.toml", "truth.oem", "errors.ecsv"] * simulated + ["calibration.json"] * calibrated
    return names + [f"recording/{name}" for name in _RECORDING] * recorded


def write_results(folder: Path, assessment: Assessment, report: Page, scenario_text: str | None) -> None:
    """`summary.json` comes last, so a folder that has one is complete."""
    estimates = assessment.estimates
    observations, orbit, work = estimates.observations, estimates.solution.orbit, estimates.work
    if orbit is not None:
        times = estimates.orbit_times
        text = format_oem(
            orbit.trajectory, times, name=observations.name, covariances=orbit.covariances(times)
        )
        write_text(folder / "orbit.oem", text)
    if assessment.score is not None:
        times = orbit_steps(0.0, observations.duration_s)
        write_text(folder / "truth.oem", format_oem(assessment.score.truth, times, name=observations.name))
    if estimates.has_sightings:
        write_measurements(folder / "measurements.ecsv", observations, work)
    write_tracking_files(folder, observations, estimates.solution)
    for name, columns in assessment.tables().items():
        _write_states(folder, name, columns, observations.epoch)
    if work is not None and work.calibration is not None:
        write_rig_calibration(folder / "calibration.json", work.calibration)
    report.write(folder / "report.html")
    if scenario_text is not None:
        write_text(folder / "scenario.toml", scenario_text)
    write_document(folder / "summary.json", "ccns-summary", 1, assessment.summary)


def _write_states(folder: Path, name: str, columns: dict[str, np.ndarray], epoch: Epoch) -> None:
    units = {
        column: unit
        for column in columns
        for suffix, unit in _UNITS_BY_SUFFIX.items()
        if column.endswith(suffix)
    }
    meta = {"epoch_utc": epoch.iso(), "frame": "GCRF"}
    write_table(folder / f"{name}.ecsv", columns, units=units, kind=f"ccns-{name}", version=1, meta=meta)
