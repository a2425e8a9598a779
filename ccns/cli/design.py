"""`ccns predict`, `link`, `sweep` and `paper`: what a design would give, before or without frames."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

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
    report = run_study(lambda _: prediction_report(chosen, out), out, FILES, inputs, overwrite)
    report.show(as_json)
    raise typer.Exit(1 if report.summary["no_orbit_cause"] else 0)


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
    from ccns.support.outputs import claim_files, require_suffix
    from ccns.support.page import png_bytes
    from ccns_core.files import write_bytes

    require_suffix(plot, "--plot", ".png")
    chosen = options.chosen_scenario(scenario, seed, duration, settings)
    options.tell_unused(chosen, "link")
    with claim_files([plot], [scenario, *input_files(chosen)], overwrite):
        report = link_report(chosen)
        if plot:
            write_bytes(plot, png_bytes(power_figure(chosen)))
    report.show(as_json)


@commands.command()
def sweep(
    out: options.OutFolder,
    scenario: options.ScenarioName = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SECTION.KEY=VALUES",
            help="A,B,C or LOW:HIGH:COUNT or LOW:HIGH:COUNT:log. Repeat it for every combination. "
            "KEY,KEY=[A,B],[C,D] varies settings together.",
        ),
    ] = None,
    draw: Annotated[
        list[str] | None,
        typer.Option(metavar="SECTION.KEY=VALUES", help="Draw anew for each seed: A,B,C or LOW:HIGH[:log]."),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="Seeds for each combination.")] = 1,
    level: Annotated[
        Literal["frames", "predict", "measurements", "link"],
        typer.Option(help="Rendered frames, a prediction of them, ideal measurements, or the link budget."),
    ] = "frames",
    require: Annotated[
        list[str] | None, typer.Option(metavar="LIMIT", help="Such as 'realtime_rms_m<=20'; repeatable.")
    ] = None,
    share: Annotated[float, typer.Option(help="The share of a design's cases that must meet them.")] = 0.95,
    minimise: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SECTION.KEY", help="A cost; by default satellites, planes, power and aperture."
        ),
    ] = None,
    plot: Annotated[
        list[str] | None,
        typer.Option(metavar="RESULT", help="Plot this column, not the main ones; repeatable."),
    ] = None,
    receiver: options.Receiver = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run settings against each other, to a table, plots and a report. The same command resumes."""
    from ccns.scenario.ranges import split_settings
    from ccns.studies.sweep import study
    from ccns.studies.sweep.plan import LEVELS
    from ccns.support.progress import progress_bars

    chosen = options.chosen_scenario(scenario, seed, duration, settings)
    varied, drawn = split_settings("--vary", vary or []), split_settings("--draw", draw or [])
    options.tell_unused(chosen, LEVELS[level], [*",".join(varied).split(","), *drawn])
    with progress_bars() as progress:
        found = study.sweep(
            chosen,
            out,
            vary=varied,
            draw=drawn,
            seeds=seeds,
            level=level,
            require=require or (),
            share=share,
            minimise=minimise or (),
            plot=plot or (),
            receiver=receiver,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=progress,
            keep=[scenario] if scenario else [],
        )
    found._report.show(as_json=False)
    if found.summary["failed"] or found.summary["no_orbit"] == found.summary["cases"]:
        raise typer.Exit(1)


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
    from ccns.studies.paper.study import FILES, paper_report, paper_scenario
    from ccns.support.report import run_study

    given = {"run.seed": seed, "run.duration_s": duration}
    scenario = changed(paper_scenario(), {name: value for name, value in given.items() if value is not None})
    run_study(partial(paper_report, scenario, runs, workers), out, FILES, [], overwrite).show(as_json)
