"""`ccns render`."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ccns.cli import options
from ccns_core.errors import InputError

commands = typer.Typer()

_BESIDE_MANIFEST = ("out", "manifest", "effect", "coco", "workers", "scheduler", "overwrite")


@commands.command()
def render(
    context: typer.Context,
    out: options.OutFolder,
    scenario: options.ScenarioName = None,
    frames: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Frames of each sensor; by default one, or all of --duration or of a table."
        ),
    ] = None,
    sensors: Annotated[
        str | None,
        typer.Option(metavar="0,3", help="By default all for a sequence, and 0 for pointings."),
    ] = None,
    pointing: Annotated[
        str,
        typer.Option(
            metavar="sequence|random|RA,DEC,ROLL|FILE",
            help="Fly the scenario; or point at random, as given in degrees, or by each row of a table.",
        ),
    ] = "sequence",
    attitude: options.Attitude = None,
    draw: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SECTION.KEY=RANGE",
            help="Draw a setting, or KEY.0 of a list, from LOW:HIGH, LOW:HIGH:log or A,B,C; repeatable.",
        ),
    ] = None,
    split: Annotated[
        str | None,
        typer.Option(
            metavar="TRAIN,VAL,TEST", help="Parts that share no image: shares of --frames, or counts."
        ),
    ] = None,
    format: Annotated[Literal["fits", "png", "tiff"], typer.Option(help="All are lossless.")] = "fits",
    compress: Annotated[
        bool, typer.Option("--compress", help="Tile-compress FITS, or deflate TIFF.")
    ] = False,
    no_wcs: Annotated[
        bool, typer.Option("--no-wcs", help="Keep the true pointing out of FITS headers.")
    ] = False,
    coco: Annotated[
        bool | None,
        typer.Option("--coco/--no-coco", help="Write truth/coco.json; by default up to 200 images."),
    ] = None,
    stretch: Annotated[bool, typer.Option("--stretch", help="Also write stretched 8-bit PNGs.")] = False,
    yolo: Annotated[
        Literal["box", "obb"] | None, typer.Option(help="Write those with upright or oriented YOLO boxes.")
    ] = None,
    kinds: Annotated[
        str | None, typer.Option(metavar="satellite,target", help="Give only these COCO and YOLO labels.")
    ] = None,
    min_snr: Annotated[float, typer.Option(metavar="SNR", help="Give fainter sources no such label.")] = 0.0,
    masks: Annotated[
        bool, typer.Option("--masks", help="Also write which source lights each pixel.")
    ] = False,
    noise_free: Annotated[
        bool, typer.Option("--noise-free", help="Also write each frame's mean charge.")
    ] = False,
    effect: Annotated[
        str | None, typer.Option(metavar="MODULE:FUNCTION", help="Pass each image through your own function.")
    ] = None,
    manifest: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Make the set of this manifest.json again, bit for bit."),
    ] = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write an image set, with its truth apart from its frames. The same command resumes."""
    from ccns.scenario import changed
    from ccns.scenario.ranges import split_settings
    from ccns.sets.folder import COCO_IMAGES, SetJob, write_set
    from ccns.sets.manifest import LAYOUT, Storage, read_manifest, with_stored_effect
    from ccns.sets.recipe import checked_recipe
    from ccns.sets.truth import KINDS
    from ccns.support.progress import progress_bars

    if manifest:
        _refuse_changes(context)
        recipe, storage = read_manifest(manifest)
        recipe = with_stored_effect(recipe, manifest, effect)
    else:
        chosen = options.chosen_scenario(scenario, seed, duration, settings)
        if attitude and pointing != "sequence":
            raise InputError("--attitude: is for a sequence, and cannot go with --pointing")
        if attitude:
            chosen = changed(chosen, {"user.attitude_file": str(attitude)})
        if frames is None and duration:
            frames = max(round(duration * chosen.sensor.frame_rate_hz), 1)
        draws = split_settings("--draw", draw or [])
        numbers, shares = _listed("--sensors", sensors, int), _listed("--split", split, float)
        recipe = checked_recipe(chosen, frames, numbers, pointing, draws, effect, shares)
        options.tell_unused(chosen, recipe.pointing, draws)
        labelled = _listed("--kinds", kinds, str) or KINDS
        storage = Storage(format, compress, not no_wcs, masks, noise_free, stretch, yolo, labelled, min_snr)
    job = SetJob(recipe, storage, out.resolve(), coco)
    inputs = [scenario, pointing, manifest and LAYOUT.locate(manifest)]
    with progress_bars() as progress:
        written = write_set(job, workers, scheduler, overwrite, progress, inputs)

    print(f"Images: {written.rendered:,} rendered, {written.kept:,} kept, {len(written.failures)} failed.")
    training = "data.yaml, images/, labels/, " if storage.yolo else "images/, " * storage.stretch
    print(f"See preview.png, {training}frames/ and truth/ in {out}.")
    if coco is None and not (job.coco_names or storage.yolo):
        print(f"Over {COCO_IMAGES} images get no coco.json unasked: run this again with --coco to add it.")
    for failure in written.failures:
        print(f"ccns: {failure}", file=sys.stderr)
    if written.failures:
        raise typer.Exit(1)


def _listed(option: str, text: str | None, kind: type) -> list[Any] | None:
    try:
        return None if text is None else [kind(word.strip().lower()) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option} {text}: expected numbers with commas between them") from None


def _refuse_changes(context: typer.Context) -> None:
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name not in _BESIDE_MANIFEST and source and source.name == "COMMANDLINE":
            raise InputError(f"--manifest: decides the whole set, so {parameter.opts[0]} cannot go with it")
