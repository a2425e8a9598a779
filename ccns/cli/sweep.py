"""`ccns sweep`."""

import sys
from typing import Annotated, Literal

import typer

from ccns.cli import options

commands = typer.Typer()

_MAX_PRINTED = 40


@commands.command()
def sweep(
    out: options.OutFolder,
    scenario: options.ScenarioName = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SECTION.KEY=VALUES",
            help="A,B,C or LOW:HIGH:COUNT or LOW:HIGH:COUNT:log. Repeat it for every combination.",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="Seeds for each combination.")] = 1,
    level: Annotated[
        Literal["frames", "measurements", "link"],
        typer.Option(help="Run from rendered frames, from ideal measurements, or the link budget alone."),
    ] = "frames",
    plot: Annotated[
        list[str] | None,
        typer.Option(metavar="RESULT", help="Plot this column, not the main ones; repeatable."),
    ] = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run settings against each other, to a table, plots and a report. The same command resumes."""
    from ccns.scenario.ranges import split_settings
    from ccns.studies.sweep.plan import plan_sweep
    from ccns.studies.sweep.report import HEADLINES, mean_table, shown_results, write_results
    from ccns.studies.sweep.running import claimed, run_sweep
    from ccns.support.progress import progress_bars
    from ccns.support.report import text_table

    chosen = options.chosen_scenario(scenario, seed, duration, settings)
    varied = split_settings("--vary", vary or [])
    plan = plan_sweep(chosen, varied, seeds, level)
    options.tell_unused(chosen, "run" if level == "frames" else level, [name.lower() for name in varied])
    with claimed(plan, out, plot or HEADLINES, [scenario], overwrite) as plan:
        with progress_bars() as progress:
            outcomes = run_sweep(plan, out, workers, scheduler, progress)
        shown = shown_results(outcomes, plot or [])
        write_results(plan, outcomes, shown, out)

    header, rows = mean_table(plan, outcomes, shown)
    print(text_table(header, rows[:_MAX_PRINTED], digits=5))
    if len(rows) > _MAX_PRINTED:
        print(f"... and {len(rows) - _MAX_PRINTED} more")
    failed = [outcome for outcome in outcomes if outcome.error]
    kept = sum(outcome.resumed for outcome in outcomes)
    lost = sum(outcome.lacks_orbit for outcome in outcomes)
    faults = [f"{len(failed)} failed"] * (bool(failed) or not lost) + [f"{lost} with no orbit"] * bool(lost)
    print(f"Cases: {len(outcomes) - len(failed) - kept} run, {kept} kept, {', '.join(faults)}.")
    print(f"See {out / 'report.html'} and {out / 'sweep.csv'}.")
    for outcome in failed[:_MAX_PRINTED]:
        case = outcome.case
        values = "".join(f"{name}={value}, " for name, value in case.settings.items())
        print(f"ccns: case {case.number} ({values}seed {case.seed}) failed: {outcome.error}", file=sys.stderr)
    if failed or lost == len(outcomes):
        raise typer.Exit(1)
