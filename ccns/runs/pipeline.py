"""Frames to orbit: simulated and scored by `run`, or from stored data by `navigate`."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from calibration.documents import write_rig_calibration
from ccns.runs.checkpoints import Checkpoints, resumable
from ccns.runs.cost import check_cost
from ccns.runs.estimates import Estimates, from_frames, from_measurements, orbit_steps
from ccns.runs.measurement_table import read_measurements, usual_interval
from ccns.runs.own_receiver import ReceiverFactory, from_own_receiver
from ccns.runs.report import run_report
from ccns.runs.score import RunScore, score
from ccns.runs.sources import calibrated, open_stored, place_of_frames, read_prior, stored_digest
from ccns.runs.summary import summarise
from ccns.runs.tables import Columns, result_tables, units_of
from ccns.runs.tracking_files import TRACKING_NAMES, beacons_file, read_tracking_files, write_tracking_files
from ccns.scenario import Scenario, changed, format_scenario, load_scenario
from ccns.scenario.digests import files_digest, input_digests, input_files, named_files
from ccns.scenario.receiver import ReceiverSettings
from ccns.scenario.section import with_portable_names
from ccns.support.parallel import plain_interrupts
from ccns.support.progress import Progress, silent
from ccns.support.report import Reported
from ccns.support.resuming import DIGESTS
from ccns.world import World
from ccns_core.errors import InputError
from ccns_core.files import write_document, write_text
from ccns_core.tables import MAX_TABLE_BYTES, write_table
from ccns_core.text import read_text
from ccns_imaging.centroid import CENTROIDER_NAMES, get_centroider, load_function, source_file
from ccns_imaging.io import FrameSource
from ccns_nav import Trajectory, format_oem
from ccns_nav.files import message_kind

_USUAL_PRIOR_ERROR_KM = 2.0
_TABLES = ("measurements.ecsv", "fixes.ecsv", "realtime.ecsv")
_RECORDING = ("recording.json", "rig.json", "briefing.json", "frame-[0-9]*.npz", "windows-[0-9]*.npz")


@dataclass(frozen=True, repr=False)
class Result(Reported):
    """What `run` and `navigate` found. A notebook shows its report.

    Attributes
    ----------
    summary : dict
        The fields of `summary.json`.
    measurements, fixes : astropy.table.Table
        The columns of `measurements.ecsv` and `fixes.ecsv`.
    orbit : Trajectory or None
        ``orbit.states(times)`` gives GCRF states in m and m/s. None if there was too little to fit.
    realtime : astropy.table.Table
        The columns of `realtime.ecsv`: what the receiver knew in each second.
    errors : astropy.table.Table
        The columns of `errors.ecsv`: each estimate minus the truth. Empty without the truth.
    """

    measurements: Table
    fixes: Table
    orbit: Trajectory | None
    realtime: Table = field(default_factory=Table)
    errors: Table = field(default_factory=Table)


@plain_interrupts()
def run(
    scenario: Scenario | str | Path = "default",
    out: str | Path | None = None,
    *,
    record: bool = False,
    receiver: str | ReceiverFactory | None = None,
    centroider: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    keep: Sequence[str | Path] = (),
) -> Result:
    """Simulate a scenario, navigate from its pixels alone, and score the result against the truth.

    Parameters
    ----------
    scenario : Scenario, str or Path
        The settings, a TOML file, or the name of a built-in scenario.
    out : str or Path, optional
        The folder for the result files. Without it nothing is written. If the same job was stopped there, it
        goes on from its last checkpoint, to the same result.
    record : bool
        Keep every pixel that the receiver reads in ``out/recording``, for `navigate`.
    receiver : str or callable, optional
        Your own receiver in place of ours: ``factory(source, a_priori)``, or its ``module:name``. Such a
        run keeps no checkpoints.
    centroider : str, optional
        A built-in name or ``module:function``, in place of the scenario's centroider.
    workers : int, optional
        Threads for full frames; all cores by default. It changes no result.
    overwrite : bool
        Replace what an earlier ccns job wrote in `out`. An input, or any other file, is never replaced.
    progress : callable, optional
        Called with the name of a stage and the fraction of it that is done.
    keep : sequence of str or Path, optional
        Files to treat as inputs, such as the one that `scenario` was loaded from.

    Returns
    -------
    Result
        A run that finds no orbit is no error: its `orbit` is None, and its summary gives the cause.

    Raises
    ------
    InputError
        For a bad setting or file.

    Examples
    --------
    >>> import ccns
    >>> result = ccns.run(ccns.load_scenario("default", {"run.duration_s": 30}))
    >>> result.summary["fix_rms_m"] < 60
    True
    """
    if not isinstance(scenario, Scenario):
        keep, scenario = [scenario, *keep], load_scenario(scenario)
    if centroider in CENTROIDER_NAMES:
        scenario = changed(scenario, {"receiver.centroider": centroider})
    if record and out is None:
        raise InputError("record: needs a folder to write to, in `out`")
    if receiver is not None and (record or centroider not in (None, *CENTROIDER_NAMES)):
        raise InputError("receiver: a recording, or a centroider of your own, is for our receiver alone")
    factory = load_function(receiver, "receiver") if isinstance(receiver, str) else receiver
    centroider = centroider or scenario.receiver.centroider
    folder = None if out is None else Path(out)

    options: dict[str, Any] = {"centroider": centroider, "record": record, "own_receiver": bool(factory)}
    with _claimed(folder, overwrite, scenario, keep, **options) as checkpoints:
        progress("Propagating orbits", 0.0)
        world = World(scenario)
        source, a_priori = calibrated(world.frames, world.a_priori)
        progress("Propagating orbits", 1.0)
        if factory is not None:
            checkpoints.begin()
            estimates = from_own_receiver(factory, source, a_priori, progress)
        else:
            check_cost(source, a_priori.rig)
            recording = folder / "recording" if folder is not None and record else None
            estimates = from_frames(source, a_priori, centroider, workers, progress, checkpoints, recording)
        text = format_scenario(scenario, folder)
        return _finish(estimates, folder, progress, source, score(world, estimates), text)


@plain_interrupts()
def navigate(
    data: str | Path,
    out: str | Path | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    centroider: str | None = None,
    epoch_utc: str | None = None,
    beacons: str | Path | None = None,
    sigma_arcsec: float | None = None,
    angles: str | None = None,
    prior: str | Path | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Result:
    """Navigate from a recording, an image set, a measurement table or a TDM, with no truth.

    Parameters
    ----------
    data : str or Path
        A folder from ``run(record=True)``, a time sequence from `ImageSet.write`, a table or a TDM.
    out, workers, overwrite, progress : optional
        As in `run`.
    settings : mapping, optional
        Changes to the `receiver` and `filter` sections, such as ``{"filter.gravity_degree": 20}``.
    centroider : str, optional
        A built-in name or ``module:function``, in place of the recorded choice.
    epoch_utc : str, optional
        The date of `time_s` = 0, for a measurement table that does not state it.
    beacons : str or Path, optional
        For a TDM: an orbit file of its targets; by default the ``beacons.oem`` beside it.
    sigma_arcsec : float, optional
        For a TDM: the error of its angles on each axis. Only a TDM that ccns wrote states it.
    angles : {"stars", "geocentric", "apparent"}, optional
        For a TDM that does not say: which aberration its angles hold, as in `ccns_nav.read_tdm`.
    prior : str or Path, optional
        For a warm start: an orbit file, such as a TLE, that is `receiver.prior_error_km` off, or else 2 km.

    Returns
    -------
    Result
        The figures of its summary that need the truth are None. Bad input raises as in `run`.
    """
    path, folder = Path(data), None if out is None else Path(out)
    priors = [] if prior is None else named_files(str(prior))
    if prior is not None:
        settings = {"receiver.prior_error_km": _USUAL_PRIOR_ERROR_KM, **(settings or {})}
    is_tdm = path.is_file() and message_kind(read_text(path, MAX_TABLE_BYTES), "TDM") == "TDM"
    if not is_tdm and (beacons, sigma_arcsec, angles) != (None, None, None):
        raise InputError(f"{path}: --beacons, --sigma and --angles are for a CCSDS TDM, and this is none")
    if epoch_utc is not None and (is_tdm or path.is_dir()):
        raise InputError(
            f"{path}: --epoch: is for a measurement table; frames and TDMs carry their own dates"
        )
    if path.is_file():
        chosen = changed(ReceiverSettings(), settings or {})
        if centroider or chosen.receiver.calibration_file:
            raise InputError(f"{path}: a table holds no pixels for a centroider or a calibration to work on")
        problems: list[str] = []
        if is_tdm:
            observations = read_tracking_files(path, beacons, sigma_arcsec, chosen, angles)
            files = [path, *named_files(beacons_file(path, beacons))]
        else:
            (observations, problems), files = read_measurements(path, epoch_utc), [path]
        rough = read_prior(
            prior, observations.epoch, observations.epoch_times, chosen.receiver.prior_error_km
        )
        files += priors
        options: dict[str, Any] = {"epoch_utc": epoch_utc, "sigma_arcsec": sigma_arcsec, "angles": angles}
        with _claimed(folder, overwrite, chosen, files, files_digest(files), **options) as checkpoints:
            estimates = from_measurements(observations, problems, chosen, progress, checkpoints, rough)
            return _finish(estimates, folder, progress)

    stored, told = open_stored(path, settings or {})
    if prior is not None or told.prior is None:
        ends = stored.first_tag_s + np.array([0, stored.frame_count * told.rig.readout.frame_period_s])
        told = replace(told, prior=read_prior(prior, told.epoch, ends, told.settings.receiver.prior_error_km))
    source, a_priori = calibrated(stored, told)
    centroider = centroider or a_priori.settings.receiver.centroider
    inputs, digest = [place_of_frames(path), *priors], stored_digest(path) + files_digest(priors)
    with _claimed(folder, overwrite, told.settings, inputs, digest, centroider) as checkpoints:
        estimates = from_frames(source, a_priori, centroider, workers, progress, checkpoints, stored=stored)
        return _finish(estimates, folder, progress, source)


def _claimed(
    folder: Path | None,
    overwrite: bool,
    settings: Scenario | ReceiverSettings,
    inputs: Sequence[str | Path],
    data_digest: str = "",
    centroider: str = "",
    **options: object,
) -> AbstractContextManager[Checkpoints]:
    """The results folder, claimed for all that decides a result. Only `navigate` has data to digest."""
    if centroider:
        get_centroider(centroider)  # Refuses an unknown name before any long work.
    if folder is None:
        return nullcontext(Checkpoints())
    digests = input_digests(settings) | ({"data": data_digest} if data_digest else {})
    if (code := source_file(centroider)) is not None:
        digests["centroider"] = files_digest([code])
    job = {
        "command": "navigate" if data_digest else "run",
        "settings": with_portable_names(settings, folder),
        "centroider": centroider,
        DIGESTS: digests,
        **options,
    }
    names = ["summary.json", "report.html", "orbit.oem", *TRACKING_NAMES, *_TABLES]
    names += ["scenario.toml", "truth.oem", "errors.ecsv"] * (not data_digest)
    names += ["calibration.json"] * settings.receiver.self_calibrate
    names += [f"recording/{name}" for name in _RECORDING] * bool(options.get("record"))
    return resumable(folder, job, names, [*inputs, *input_files(settings)], overwrite)


def _finish(
    estimates: Estimates,
    folder: Path | None,
    progress: Progress,
    source: FrameSource | None = None,
    scored: RunScore | None = None,
    scenario_text: str = "",
) -> Result:
    """`summary.json` is written last, so a folder that has one is complete."""
    summary, tables = summarise(estimates, scored), result_tables(estimates, scored.errors if scored else {})
    report = run_report(estimates, scored, summary, source, scenario_text)
    if folder is not None:
        progress("Writing results", 0.0)
        _write_data(folder, estimates, scored, tables)
        report.write(folder / "report.html")
        if scenario_text:
            write_text(folder / "scenario.toml", scenario_text)
        write_document(folder / "summary.json", "ccns-summary", 1, summary)
        progress("Writing results", 1.0)
    trajectory = orbit.trajectory if (orbit := estimates.solution.orbit) else None
    shown = {name: Table(tables.get(name)) for name in ("measurements", "fixes", "realtime", "errors")}
    return Result(summary, orbit=trajectory, **shown, _report=report)


def _write_data(
    folder: Path, estimates: Estimates, scored: RunScore | None, tables: dict[str, Columns]
) -> None:
    """The orbits, the tables and the calibration."""
    observed, orbit, work = estimates.observations, estimates.solution.orbit, estimates.work
    if orbit is not None:
        times = estimates.orbit_times
        text = format_oem(orbit.trajectory, times, name=observed.name, covariances=orbit.covariances(times))
        write_text(folder / "orbit.oem", text)
    if scored is not None:
        times = orbit_steps(0.0, observed.duration_s)
        write_text(folder / "truth.oem", format_oem(scored.truth, times, name=observed.name))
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
