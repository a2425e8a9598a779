"""`ccns link`."""

from pathlib import Path
from typing import Annotated

import typer

from ccns.cli import options
from ccns_core.errors import InputError

commands = typer.Typer()


@commands.command()
def link(
    scenario: options.ScenarioName = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Plot beam and power against altitude (Figure 5).")
    ] = None,
    as_json: options.Json = False,
    settings: options.Settings = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Print the link budget: signal, noise, least power, centroid error and decoding margin."""
    from ccns.scenario.digests import input_files
    from ccns.studies.link.report import link_report, power_figure
    from ccns.support.outputs import claim_files
    from ccns.support.page import png_bytes
    from ccns_core.files import write_bytes

    if plot and plot.suffix.lower() != ".png":
        raise InputError(f"{plot}: --plot: the name must end in .png")
    chosen = options.chosen_scenario(scenario, seed, duration, settings)
    options.tell_unused(chosen, "link")
    with claim_files([plot], [scenario, *input_files(chosen)], overwrite):
        report = link_report(chosen)
        if plot:
            write_bytes(plot, png_bytes(power_figure(chosen)))
    report.show(as_json)
