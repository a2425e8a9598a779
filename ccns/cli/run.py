"""`ccns run` and `ccns navigate`."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ccns.cli import options
from ccns.support.parallel import core_count
from ccns.support.progress import progress_bars

if TYPE_CHECKING:
    from ccns.runs.pipeline import Result

commands = typer.Typer()

Centroider = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="fit, com, quadratic, gaussian, psf, windowed, or module:function."),
]
Calibration = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A calibration from `ccns calibrate`, for the receiver.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 1 unless every check is passed.")]


@commands.command()
def run(
    out: options.OutFolder,
    scenario: options.ScenarioName = None,
    trajectory: Annotated[
        Path | None,
        typer.Option(metavar="ORBIT_FILE", help="Fly an SP3, OEM, TLE, OMM, STK file or table of states."),
    ] = None,
    attitude: options.Attitude = None,
    record: Annotated[
        bool, typer.Option("--record", help="Keep every pixel read, for `ccns navigate`.")
    ] = False,
    receiver: options.Receiver = None,
    centroider: Centroider = None,
    calibration: Calibration = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    strict: Strict = False,
) -> None:
    """Simulate frames, find the orbit from their pixels, and score it. The same command resumes."""
    from ccns.scenario import changed

    files = _files({"user.trajectory_file": trajectory, "user.attitude_file": attitude})
    files |= _files({"receiver.calibration_file": calibration})
    chosen = changed(options.chosen_scenario(scenario, seed, duration, settings), files)
    options.tell_unused(chosen, "run")

    from ccns.runs import pipeline, rehearsal

    has_spare_core = (workers or core_count()) > 1 and receiver is None
    with progress_bars() as progress, rehearsal.rehearsing() if has_spare_core else nullcontext():
        result = pipeline.run(
            chosen,
            out,
            record=record,
            receiver=receiver,
            centroider=centroider,
            workers=workers,
            overwrite=overwrite,
            progress=progress,
            keep=[scenario] if scenario else [],
        )
    _conclude(result, out, as_json, strict)


@commands.command()
def navigate(
    data: Annotated[
        Path, typer.Argument(metavar="FRAMES_DIR", help="A recording, an image set, a table or a TDM.")
    ],
    out: options.OutFolder,
    centroider: Centroider = None,
    calibration: Calibration = None,
    epoch: Annotated[
        str | None, typer.Option(metavar="UTC", help="The date of time_s = 0, for a table that lacks it.")
    ] = None,
    beacons: Annotated[
        Path | None, typer.Option(metavar="ORBIT_FILE", help="The orbits of a TDM's targets.")
    ] = None,
    sigma: Annotated[
        float | None, typer.Option(metavar="ARCSEC", help="The error of a TDM's angles, on each axis.")
    ] = None,
    angles: Annotated[
        str | None,
        typer.Option(
            metavar="KIND", help="A TDM's angles: stars (from a plate solution), geocentric or apparent."
        ),
    ] = None,
    prior: Annotated[
        Path | None, typer.Option(metavar="ORBIT_FILE", help="A rough orbit, such as a TLE, to start from.")
    ] = None,
    workers: options.Workers = None,
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    strict: Strict = False,
) -> None:
    """Find the orbit from stored frames or measurements, with no truth. The same command resumes."""
    from ccns.runs import pipeline
    from ccns.scenario import parse_setting

    changes = dict(map(parse_setting, settings or [])) | _files({"receiver.calibration_file": calibration})
    with progress_bars() as progress:
        result = pipeline.navigate(
            data,
            out,
            settings=changes,
            centroider=centroider,
            epoch_utc=epoch,
            beacons=beacons,
            sigma_arcsec=sigma,
            angles=angles,
            prior=prior,
            workers=workers,
            overwrite=overwrite,
            progress=progress,
        )
    _conclude(result, out, as_json, strict)


def _files(paths: dict[str, Path | None]) -> dict[str, Any]:
    return {setting: str(path) for setting, path in paths.items() if path is not None}


def _conclude(result: "Result", out: Path, as_json: bool, strict: bool) -> None:
    """The warnings begin with the cause if there is no orbit, and the headlines with the verdict."""
    from ccns.runs.report import headlines

    summary = result.summary
    for warning in summary["warnings"]:
        typer.echo(f"ccns: {warning}", err=True)
    if as_json:
        print(json.dumps(summary))
    else:
        for label, figure in (headlines(summary) | {"Report": out / "report.html"}).items():
            print(f"{label:<22}{figure}")
    if summary["no_orbit_cause"] is not None or (strict and summary["warnings"]):
        raise typer.Exit(1)
