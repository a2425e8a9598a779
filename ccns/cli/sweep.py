"""`ccns sweep`."""

from typing import Annotated, Literal

import typer

from ccns.cli import options

commands = typer.Typer()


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
