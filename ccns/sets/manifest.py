"""The manifest: all that decides a set's files, so that it regenerates them bit for bit."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ccns.scenario import Scenario, changed
from ccns.scenario.digests import input_digests
from ccns.scenario.reading import validated
from ccns.scenario.section import with_portable_names
from ccns.sets.effect import effect_name
from ccns.sets.recipe import POINTINGS, Recipe, checked_recipe, split_counts
from ccns.sets.truth import KINDS
from ccns.support.resuming import DIGESTS, Layout, job_differences
from ccns_core.errors import InputError
from ccns_core.files import fields_of
from ccns_imaging.io import SUFFIXES

LAYOUT = Layout("manifest.json", "ccns-image-set", 4)
_FIELDS = {"frames": int, "sensors": list, "draws": list, "storage": dict, "scenario": dict}


@dataclass(frozen=True)
class Storage:
    """How frames are stored, and what goes with them. The fields are `ImageSet.write`'s."""

    format: str = "fits"
    compress: bool = False
    wcs: bool = True
    masks: bool = False
    noise_free: bool = False
    stretch: bool = False
    yolo: str | None = None
    kinds: Sequence[str] = KINDS
    min_snr: float = 0.0

    def __post_init__(self) -> None:
        if self.format not in SUFFIXES:
            raise InputError(f"format: {self.format!r} is not one of {', '.join(SUFFIXES)}")
        for name in ("compress", "wcs", "masks", "noise_free", "stretch"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name}: must be true or false")
        if self.yolo not in (None, "box", "obb"):
            raise InputError(f"yolo: {self.yolo!r} is not box or obb")
        if not self.kinds or not len(self.kinds) == len(set(self.kinds) & set(KINDS)):
            raise InputError(f"kinds: {self.kinds!r} must list some of {', '.join(KINDS)}, once each")
        if not 0 <= self.min_snr < math.inf:
            raise InputError(f"min_snr: {self.min_snr} is not a number from 0 up")

    def names(self, stem: str, part: str = "") -> dict[str, str]:
        """An image's files, by what they hold. The frame is last, so that it is never without its truth."""
        names = {
            "truth": truth_name(stem),
            "mask": self.masks and truth_name(stem, "mask.fits"),
            "noise-free": self.noise_free and truth_name(stem, "noise-free.fits"),
            "yolo": self.yolo and f"labels/{part or 'train'}/{stem}.txt",
            "stretched": (self.stretch or self.yolo) and f"images/{part or 'train'}/{stem}.png",
            "frame": f"frames/{stem}.{self.format}",
        }
        return {role: name for role, name in names.items() if isinstance(name, str)}


def truth_name(stem: str, suffix: str = "ecsv") -> str:
    return f"truth/{stem}.{suffix}"


def manifest_of(recipe: Recipe, storage: Storage, folder: Path) -> dict[str, Any]:
    """The manifest's content. It has no date, host or worker count, since none of them changes a file."""
    return {
        "frames": recipe.frames,
        "split": recipe.split,
        "sensors": recipe.sensors,
        "pointing": recipe.pointing,
        "draws": list(recipe.draws.items()),
        "effect": recipe.effect and effect_name(recipe.effect),
        "storage": asdict(storage),
        "scenario": with_portable_names(recipe.scenario, folder),
        DIGESTS: input_digests(recipe.scenario, recipe.choices),
        "pointings": recipe.pointings
        and {name: values.tolist() for name, values in recipe.pointings.items()},
    }


def read_manifest(path: Path) -> tuple[Recipe, Storage]:
    """The recipe and storage in a manifest, refused if a file that its scenario names has changed since."""
    path = LAYOUT.locate(path)
    with fields_of(path):
        content = _read(path)
        scenario = validated(Scenario, content["scenario"], str(path), path.parent)
        draws = {str(name): text for name, text in content["draws"]}
        if content["version"] < 3 and not content.get("trigger") and content["pointing"] == "sequence":
            # The first release began at true time 0, whatever the clock read. Today that takes no offset.
            scenario = changed(scenario, {"clock.offset_s": 0.0})
            draws.pop("clock.offset_s", None)
        pointing = content["pointing"] if content["pointing"] in POINTINGS else content.get("pointings")
        if pointing not in POINTINGS and not isinstance(pointing, dict):
            raise InputError(
                f"pointing: {content['pointing']!r:.80} is unknown, or its pointings are missing"
            )
        frames, sensors, split = content["frames"], content["sensors"], content.get("split")
        recipe = checked_recipe(scenario, frames, sensors, pointing, draws, split=split)
        if change := next(job_differences(content, {DIGESTS: input_digests(scenario, recipe.choices)}), None):
            raise InputError(change)
        if _is_of_another_release(content):
            message = "%s: written by ccns %.20s; today's simulator draws it, so pixels and labels may differ"
            logging.getLogger("ccns").warning(message, path, content.get("ccns"))
        return recipe, Storage(**content["storage"])


def with_stored_effect(recipe: Recipe, path: Path, effect: str | None) -> Recipe:
    """The recipe with the effect in its manifest. The user must name it again: a file runs no code."""
    stored = LAYOUT.read(path).get("effect")
    if stored and not effect:
        raise InputError(
            f"{path}: the set was made with the effect {stored!r:.200}; pass it as --effect to run it"
        )
    if effect and not stored:
        raise InputError(f"{path}: the set was made without an effect, so --effect cannot go with it")
    return replace(recipe, effect=effect)


def read_stored_names(folder: Path) -> tuple[Recipe, Storage]:
    """Enough of a manifest to name the set's files, even where the scenario's own files are absent."""
    path = LAYOUT.locate(folder)
    with fields_of(path):
        content = _read(path)
        frames, sensors = content["frames"], tuple(content["sensors"])
        if not sensors or not all(type(n) is int and 0 <= n < 2**31 for n in (frames, *sensors)):
            raise InputError("frames, sensors: must be whole numbers")
        split = split_counts(content.get("split"), frames)
        recipe = Recipe(Scenario(), frames, sensors, content["pointing"], {}, split=split)
        return recipe, Storage(**content["storage"])


def require_same_release(folder: Path) -> None:
    """Only the release that began a set draws the same pixels."""
    if (stored := LAYOUT.begun(folder)) and _is_of_another_release(stored):
        raise InputError(
            f"{folder}: --out: ccns {stored.get('ccns')!s:.20} began this set, and this release would "
            "go on with other pixels; finish it with that one, choose another folder, or pass --overwrite"
        )


def _is_of_another_release(content: dict[str, Any]) -> bool:
    return (content["version"], content.get("ccns")) != (LAYOUT.version, version("ccns"))


def _read(path: Path) -> dict[str, Any]:
    content = LAYOUT.read(path)
    for name, kind in _FIELDS.items():
        if not isinstance(content[name], kind):
            raise InputError(f"{name}: expected {kind.__name__}, found {type(content[name]).__name__}")
    return content
