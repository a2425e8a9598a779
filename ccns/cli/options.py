"""Arguments and options that several commands share."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from ccns.scenario import Scenario

ScenarioName = Annotated[
    str | None,
    typer.Argument(metavar="[SCENARIO]", help="A TOML file, or a built-in name, such as default or flight."),
]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what ccns wrote there earlier.")]
Seed = Annotated[int | None, typer.Option("--seed", help="Seed of every random draw.")]
Duration = Annotated[float | None, typer.Option("--duration", metavar="SECONDS", help="Length of the arc.")]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", min=1, max=1024, help="Cores to use; all by default.")
]
Attitude = Annotated[
    Path | None,
    typer.Option("--attitude", metavar="FILE", help="Follow a CCSDS AEM, or a table of quaternions."),
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a setting; repeatable.")
]
Receiver = Annotated[
    str | None,
    typer.Option("--receiver", metavar="MODULE:FACTORY", help="Your own receiver, in place of ours."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster.")
]


def chosen_scenario(
    name: str | None, seed: int | None, duration: float | None, settings: list[str] | None
) -> "Scenario":
    """The scenario that the shared options describe."""
    from ccns.scenario import load_scenario, parse_setting

    changes = dict(parse_setting(text) for text in settings or [])
    if seed is not None:
        changes["run.seed"] = seed
    if duration is not None:
        changes["run.duration_s"] = duration
    return load_scenario(name or "default", changes)


def tell_unused(scenario: "Scenario", use: str, drawn: Collection[str] = ()) -> None:
    """Say which of the chosen settings this use of the scenario ignores."""
    from ccns.scenario.unused import unused_notes

    for note in unused_notes(scenario, use, drawn):
        typer.echo(f"ccns: {note}", err=True)
