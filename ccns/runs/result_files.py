"""The files of a run."""

from pathlib import Path

from calibration.documents import write_rig_calibration
from ccns.runs.estimates import Estimates, orbit_steps
from ccns.runs.measurement_table import usual_interval
from ccns.runs.score import RunScore
from ccns.runs.tables import Columns, units_of
from ccns.runs.tracking_files import ANGLES_NAME, BEACONS_NAME, write_tracking_files
from ccns_core.files import write_text
from ccns_core.tables import write_table
from ccns_nav import format_oem

_TABLES = ("measurements.ecsv", "fixes.ecsv", "realtime.ecsv")
_RECORDING = ("recording.json", "rig.json", "briefing.json", "frame-[0-9]*.npz", "windows-[0-9]*.npz")


def result_names(*, simulated: bool, calibrated: bool, recorded: bool) -> list[str]:
    """Every file that a run may write."""
    names = ["summary.json", "report.html", "orbit.oem", ANGLES_NAME, BEACONS_NAME, *_TABLES]
    names += ["scenario.toml", "truth.oem", "errors.ecsv"] * simulated + ["calibration.json"] * calibrated
    return names + [f"recording/{name}" for name in _RECORDING] * recorded


def write_data(
    folder: Path, estimates: Estimates, score: RunScore | None, tables: dict[str, Columns]
) -> None:
    """The orbits, the tables and the calibration."""
    observed, orbit, work = estimates.observations, estimates.solution.orbit, estimates.work
    if orbit is not None:
        times = estimates.orbit_times
        text = format_oem(orbit.trajectory, times, name=observed.name, covariances=orbit.covariances(times))
        write_text(folder / "orbit.oem", text)
    if score is not None:
        times = orbit_steps(0.0, observed.duration_s)
        write_text(folder / "truth.oem", format_oem(score.truth, times, name=observed.name))
    accuracies = {"ephemeris_sigma_m": observed.ephemeris_sigma_m, **vars(observed.error_levels)}
    write_tracking_files(folder, estimates, accuracies)
    arc = {"duration_s": observed.duration_s, "interval_s": usual_interval(observed.epoch_times)}
    epoch = {"epoch_utc": observed.epoch.iso()}
    stated = {"measurements": {"name": observed.name, **epoch, **accuracies, **arc}}
    for name, columns in tables.items():
        meta = stated.get(name, epoch | {"frame": "GCRF"})
        write_table(folder / f"{name}.ecsv", columns, units=units_of(columns), kind=f"ccns-{name}", meta=meta)
    if work is not None and work.calibration is not None:
        write_rig_calibration(folder / "calibration.json", work.calibration)
