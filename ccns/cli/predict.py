"""`ccns predict`."""

from pathlib import Path
from typing import Annotated

import typer

from ccns.cli import options

commands = typer.Typer()


@commands.command()
def predict(
    scenario: options.ScenarioName = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the report.")] = None,
    as_json: options.Json = False,
    settings: options.Settings = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Work out in seconds what a run would give: errors, coverage and an error budget."""
    from ccns.scenario.digests import input_files
    from ccns.studies.predict.report import FILES, prediction_report
    from ccns.support.report import run_study

    chosen = options.chosen_scenario(scenario, seed, duration, settings)
    options.tell_unused(chosen, "predict")
    inputs = [scenario, *input_files(chosen)]
    report = run_study(lambda _: prediction_report(chosen, out or Path()), out, FILES, inputs, overwrite)
    report.show(as_json)
    if report.summary["no_orbit_cause"]:
        raise typer.Exit(1)
