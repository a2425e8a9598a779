"""Scenarios from TOML, with errors that name the setting and suggest a correction."""

import difflib
import logging
import re
import tomllib
from collections.abc import Collection, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ccns.scenario.cameras import SensorSection
from ccns.scenario.flight_plan import Burn
from ccns.scenario.measurement import PAPER_MEASUREMENT
from ccns.scenario.migrations import VERSION, migrated
from ccns.scenario.model import Scenario
from ccns.scenario.section import Model, flattened
from ccns_core.errors import InputError
from ccns_core.text import read_text

MAX_SCENARIO_BYTES = 2**20

_BUILT_IN = {item.name.removesuffix(".toml"): item for item in (files("ccns_data") / "scenarios").iterdir()}
_DEFAULTS = flattened(Scenario())
_EARLIER_DEFAULTS = {"motion.smear": False, "beacon.chip_s": 0.04, "receiver.self_calibrate": False}


def load_scenario(source: str | Path = "default", settings: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario, and change some of its settings.

    Parameters
    ----------
    source : str or Path
        A TOML file, or the name of a built-in scenario, such as "default", "flight" or "buildable".
    settings : mapping, optional
        New values by `section.key`. Each key ends in its unit.

    Returns
    -------
    Scenario
        With every setting checked. Those that the file leaves out keep their defaults.

    Raises
    ------
    InputError
        Naming each unknown key or impossible value.

    Examples
    --------
    >>> load_scenario("flight", {"beacon.power_w": 120}).beacon.power_w
    120.0
    """
    path = Path(source)
    if isinstance(source, str) and source in _BUILT_IN and not path.is_file():
        text = _BUILT_IN[source].read_text()
    elif path.is_file():
        text = read_text(path, MAX_SCENARIO_BYTES)
    else:
        names = ", ".join(sorted(_BUILT_IN))
        raise InputError(f"{source}: no such file, and not a built-in scenario ({names})")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid TOML: {error}") from None
    if not content:
        raise InputError(f"{source}: holds no settings; `ccns init` writes a scenario to start from")
    try:
        scenario = validated(Scenario, content, str(source), path.parent)
    except InputError:
        if not settings:
            raise
        # The changes may supply what the file lacks. Their own paths start from the current folder.
        whole = _merged(Scenario, migrated(_lower_keys(content, str(source))), settings)
        keys = [name.lower().partition(".")[2] for name in settings]
        return validated(Scenario, whole, f"{source}, as changed", path.parent, keys)
    return changed(scenario, settings or {})


def built_in_scenario(name: str) -> Scenario | None:
    """The built-in scenario of this name, even if a file has that name too."""
    file = _BUILT_IN.get(name)
    return validated(Scenario, tomllib.loads(file.read_text()), name, Path()) if file else None


def changed(original: Model, settings: Mapping[str, Any]) -> Model:
    """A copy with some settings, named `section.key`, changed and all of them checked again."""
    model = type(original)
    return validated(model, _merged(model, original.model_dump(), settings), "setting", Path())


def _merged(model: type[BaseModel], content: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    sensor_keys: list[str] = []
    for name, value in settings.items():
        section, dot, key = whole_setting(name.lower()).partition(".")
        if not dot:
            raise InputError(f"{name}: a setting is named section.key{_suggestion(model, name)}")
        if not isinstance(content.setdefault(section, {}), dict):
            raise InputError(f"{name}: {section} is not a section")
        if isinstance(_DEFAULTS.get(f"{section}.{key}"), str) and isinstance(value, int | float):
            value = str(value)
        holder, place = _place(content[section], name)
        holder[place] = value.item() if hasattr(value, "item") else value
        sensor_keys += [key] * (section == "sensor")
    if sensor_keys:
        SensorSection.make_way(content["sensor"], sensor_keys)
    return content


def whole_setting(name: str) -> str:
    """The `section.key` of a name, which may go on to a member of a list: `optics.distortion.0`."""
    return ".".join(_steps(name)[:2])


def setting_value(scenario: Scenario, name: str) -> Any:
    """The value of a setting, or of a member of one."""
    section = _steps(name)[0]
    try:
        holder, place = _place(scenario.model_dump(include={section})[section], name)
        return holder[place]
    except (LookupError, TypeError):
        changed(scenario, {name: 0})  # Refuses the name, with a suggestion.
        raise InputError(f"{name}: no such setting") from None


def _steps(name: str) -> list[str]:
    return re.sub(r"\[(\d+)]", r".\1", name).split(".")


def _place(holder: Any, name: str) -> tuple[Any, Any]:
    """The table or list of a section that holds what is named, and its key there."""
    place: Any
    place, *members = _steps(name.lower())[1:] or [""]
    for step in members:
        holder = holder.get(place) if isinstance(holder, dict) else holder[place]
        known = list(map(str, range(len(holder)))) if isinstance(holder, list) else holder
        if not isinstance(known, list | dict) or step not in known:
            raise InputError(f"{name}: {holder!r:.80} has no member {step}; those of a list count from 0")
        place = int(step) if isinstance(holder, list) else step
    return holder, place


def as_stored(scenario: Scenario, stored: Any) -> Scenario:
    """The scenario that goes on with work that an earlier release began, under that release's defaults.

    `flight` has since gained errors, and some defaults have changed. That is undone, so that the same command
    still resumes. Any other difference, or damage, is left for the comparison of the two jobs to name.
    """
    if not isinstance(stored, dict) or stored.get("version") != 1:
        return scenario
    ours, flight = flattened(scenario), flattened(load_scenario("flight"))
    sections = {title: each for title, each in migrated(stored).items() if isinstance(each, dict)}
    theirs = {f"{title}.{key}": value for title, each in sections.items() for key, value in each.items()}
    undone = {name: _DEFAULTS[name] for name in ours.keys() - theirs.keys() if ours[name] == flight[name]}
    for name, earlier in (_EARLIER_DEFAULTS | PAPER_MEASUREMENT | {"run.table_frame": "GCRF"}).items():
        if (theirs.get(name), ours[name]) == (earlier, _DEFAULTS[name]):
            undone[name] = earlier
    if lost := ", ".join(sorted(name for name, value in undone.items() if ours[name] and not value)):
        logging.getLogger("ccns").warning("This work goes on without %s, as it began", lost)
    return changed(scenario, undone)


def parse_setting(text: str) -> tuple[str, Any]:
    """Split `section.key=value`. The value is TOML, or else a bare string."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--set {text}: expected section.key=value")
    return name, parse_value(value)


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    spelling = text.lower() if text.lower() in ("true", "false") else text
    try:
        return tomllib.loads(f"value = {spelling}")["value"]
    except (ValueError, RecursionError):
        return text


def validated(
    model: type[Model], content: dict[str, Any], origin: str, folder: Path, changed_keys: Collection[str] = ()
) -> Model:
    """Check sections of settings against a model. Keys may be in any letter case.

    Paths start from `folder`, except those of `changed_keys`.
    """
    context = {"folder": folder, "changed_keys": changed_keys}
    try:
        return model.model_validate(_lower_keys(content, origin), context=context)
    except ValidationError as error:
        raise InputError("\n".join(f"{origin}: {_explain(model, e)}" for e in error.errors()[:10])) from None


def _lower_keys(content: Any, origin: str) -> Any:
    if isinstance(content, list):
        return [_lower_keys(item, origin) for item in content]
    if not isinstance(content, dict):
        return content
    lowered: dict[str, Any] = {}
    for key, value in content.items():
        if key.lower() in lowered:
            raise InputError(f"{origin}: {key}: given twice, in different letter case")
        lowered[key.lower()] = _lower_keys(value, origin)
    return lowered


def _explain(model: type[BaseModel], error: ErrorDetails) -> str:
    name = ".".join(str(part) for part in error["loc"])
    if name.startswith("user.burns") and error["type"] in ("extra_forbidden", "missing", "model_type"):
        return f"{name}: a burn is {{time_s = ...}}, with any of {', '.join(list(Burn.model_fields)[1:])}"
    if error["type"] == "extra_forbidden":
        kind = "section" if isinstance(error["input"], dict) else "setting"
        return f"{name}: no such {kind}{_suggestion(model, name, kind == 'section')}"
    if error["type"] == "value_error":
        return f"{name}: " * bool(name) + str(error["ctx"]["error"])
    if name == "version":
        return f"version: {error['input']!r} is unknown; this release reads versions 1 and {VERSION}"
    if error["type"] == "model_type":
        return f"{name}: is a section, to be written [{name}]"
    return f"{name}: {error['msg'].removeprefix('Input ')}, not {error['input']!r}"


def _suggestion(model: type[BaseModel], name: str, is_section: bool = False) -> str:
    known = [full.partition(".")[0] if is_section else full for full in flattened(model())]
    misplaced = [full for full in known if full.rpartition(".")[2] == name.rpartition(".")[2]]
    close = misplaced or difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    return f"; did you mean {close[0]}?" if close else ""
