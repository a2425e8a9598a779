"""`ccns study`: centroiders, star trackers and orbits against the truth."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from ccns.cli import options
from ccns.cli.centroid import CENTROIDERS

commands = typer.Typer()
study = typer.Typer(help="Test centroiders, whole star trackers and orbits.", no_args_is_help=True)
commands.add_typer(study, name="study")

TrueSet = Annotated[Path, typer.Option(metavar="SET", help="The folder that `ccns render` wrote.")]
ReportFolder = Annotated[Path | None, typer.Option(metavar="DIR", help="Write tables and a report here.")]


@study.command("centroid")
def study_centroid(
    out: options.OutFolder,
    scenario: options.ScenarioName = None,
    centroider: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Repeatable: {CENTROIDERS}. All by default."),
    ] = None,
    trials: Annotated[
        int, typer.Option(help="Stamps for each case; gaussian and psf get a twentieth.")
    ] = 4000,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare centroiders with the bound, against flux, PSF width, smear and neighbours."""
    from ccns.scenario.digests import input_files
    from ccns.studies.centroiding.study import FILES, study_centroiders
    from ccns.support.report import run_study
    from ccns_imaging.centroid import CENTROIDER_NAMES

    chosen = options.chosen_scenario(scenario, seed, duration, settings)
    bench = partial(study_centroiders, chosen, centroider or CENTROIDER_NAMES, trials, workers)
    report = run_study(bench, out, FILES, [scenario, *input_files(chosen)], overwrite)
    report.show(as_json)
    raise typer.Exit(1 if report.summary["failures"] else 0)


@study.command("score")
def study_score(
    tables: Annotated[list[Path], typer.Argument(metavar="TABLE...", help="CSV or ECSV with x and y.")],
    truth: TrueSet,
    out: ReportFolder = None,
    image: Annotated[
        str | None, typer.Option(metavar="NAME", help="The image, if the table names none.")
    ] = None,
    origin: Annotated[
        float, typer.Option(help="Your x and y of the first pixel's centre: 0, 0.5 or 1.")
    ] = 0.0,
    radius_px: Annotated[float, typer.Option(help="Farthest that a centroid may be from its source.")] = 1.5,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Score centroids from your own code against the truth of an image set."""
    from ccns.scenario.digests import input_files
    from ccns.sets.manifest import read_manifest
    from ccns.studies.centroiding.scoring import FILES, score_centroids
    from ccns.support.report import run_study

    recipe, _ = read_manifest(truth)
    inputs = [*tables, truth, *input_files(recipe.scenario, recipe.draws)]
    score = partial(score_centroids, tables, truth, recipe, image, origin, radius_px)
    run_study(lambda _: score(), out, FILES, inputs, overwrite).show(as_json)


@study.command("attitude")
def study_attitude(
    tables: Annotated[
        list[Path],
        typer.Argument(metavar="TABLE...", help="Attitudes, star identifications or both: CSV, ECSV or AEM."),
    ],
    truth: TrueSet,
    out: ReportFolder = None,
    axes: Annotated[
        Literal["sensor", "image", "body"] | None,
        typer.Option(help="Whose attitudes they are; the sensor's, but for an AEM or `ccns solve`'s table."),
    ] = None,
    conjugate: Annotated[
        bool, typer.Option("--conjugate", help="Your rotations map camera vectors to inertial ones.")
    ] = False,
    false_deg: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="A larger error is false; by default 5 px and half a trail."),
    ] = None,
    workers: options.Workers = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Score a star tracker's attitudes and identifications against the truth of an image set."""
    from ccns.scenario.digests import input_files
    from ccns.sets.manifest import read_manifest
    from ccns.studies.attitude.report import FILES, attitude_report
    from ccns.studies.attitude.scoring import score_attitudes
    from ccns.support.report import run_study

    recipe, _ = read_manifest(truth)
    inputs = [*tables, truth, *input_files(recipe.scenario, recipe.draws)]
    score = partial(score_attitudes, tables, truth, recipe, axes, conjugate, false_deg, workers)
    run_study(lambda progress: attitude_report(score(progress)), out, FILES, inputs, overwrite).show(as_json)


@study.command("orbit")
def study_orbit(
    orbit: Annotated[Path, typer.Argument(metavar="FILE", help="Any orbit file, or another run's folder.")],
    truth: Annotated[Path, typer.Option(metavar="RUN", help="The folder that `ccns run` wrote.")],
    out: ReportFolder = None,
    name: Annotated[str | None, typer.Option(help="The satellite, if the file has several.")] = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Score your own orbit against the truth of a run, or compare two runs."""
    from ccns.studies.orbit import FILES, score_orbit
    from ccns.support.report import run_study

    inputs = [orbit, truth, orbit / "summary.json", truth / "summary.json"]
    run_study(lambda _: score_orbit(orbit, truth, name), out, FILES, inputs, overwrite).show(as_json)
