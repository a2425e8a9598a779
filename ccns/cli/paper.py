"""`ccns paper`."""

from functools import partial
from typing import Annotated

import typer

from ccns.cli import options

commands = typer.Typer()


@commands.command()
def paper(
    out: options.OutFolder,
    runs: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="Monte Carlo runs a case.")
    ] = 500,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Repeat the paper's study: Tables 4-8 and Figures 5-12, beside the published values."""
    from ccns.scenario import changed
    from ccns.studies.paper.report import FILES, paper_report
    from ccns.studies.paper.study import paper_scenario
    from ccns.support.report import run_study

    given = {"run.seed": seed, "run.duration_s": duration}
    scenario = changed(paper_scenario(), {name: value for name, value in given.items() if value is not None})
    run_study(partial(paper_report, scenario, runs, workers), out, FILES, [], overwrite).show(as_json)
