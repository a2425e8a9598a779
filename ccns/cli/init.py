"""`ccns init`."""

from pathlib import Path
from typing import Annotated

import typer

from ccns.cli import options
from ccns.cli.calibrate import Date, Near
from ccns.support.outputs import claim_files
from ccns.support.progress import progress_bars
from ccns_core.errors import InputError

commands = typer.Typer()

_ONE_CAMERA = {"array.ring_counts": [1], "array.ring_tilts_deg": [0.0]}


@commands.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The TOML file to write.")],
    more: Annotated[list[Path] | None, typer.Argument(metavar="[--like IMAGE...]", hidden=True)] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="SCENARIO", help="The scenario to copy.")
    ] = None,
    like: Annotated[
        list[Path] | None,
        typer.Option(metavar="IMAGE...", help="Fit the camera and the sky to one camera's star images."),
    ] = None,
    fov: Annotated[
        float | None, typer.Option(metavar="DEG", help="Their rough width, if you know it.")
    ] = None,
    near: Near = None,
    date: Date = None,
    exposure: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Their exposure; by default from the header.")
    ] = None,
    gain: Annotated[
        float | None, typer.Option(metavar="E_PER_ADU", help="Their gain; by default measured.")
    ] = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a commented scenario to edit, or one whose frames resemble your images."""
    from ccns.scenario import format_scenario, load_scenario
    from ccns.scenario.digests import input_files
    from ccns_core.files import write_text

    if not like:
        if more or as_json or any(value is not None for value in (fov, near, date, exposure, gain)):
            raise InputError("images, --fov, --near, --date, --exposure, --gain, --json: these need --like")
        scenario = load_scenario(start or "default")
        with claim_files([file], [start, *input_files(scenario)], overwrite):
            write_text(file, format_scenario(scenario, file.parent))
        print(f"Wrote {file}. Edit it, then: ccns run {file} --out DIR")
        return

    from ccns.studies.calibrating.solving import ViewingConditions
    from ccns.studies.twin.report import write_twin

    scenario = load_scenario(start) if start else load_scenario("default", _ONE_CAMERA)
    viewing = ViewingConditions(fov, date, near=near, exposure_s=exposure)
    with progress_bars() as progress:
        report = write_twin(file, like + (more or []), scenario, viewing, gain, overwrite, progress, start)
    report.show(as_json)
