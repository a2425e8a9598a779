"""Scenarios as commented TOML."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import tomli_w
from pydantic.fields import FieldInfo

from ccns.scenario.migrations import VERSION
from ccns.scenario.model import Scenario
from ccns.scenario.section import Section, with_portable_names


def format_scenario(scenario: Scenario, folder: str | Path | None = None) -> str:
    """Write a scenario as TOML, with each setting under its description.

    Parameters
    ----------
    scenario : Scenario
        The settings to write.
    folder : str or Path, optional
        Where the text will be stored. Files are then named from there, and not by their full paths.

    Returns
    -------
    str
        Text that `load_scenario` reads back to an equal scenario.
    """
    if folder is not None:
        scenario = with_portable_names(scenario, Path(folder))
    lines = ["# A ccns scenario. A setting that you delete keeps its default.", f"version = {VERSION}"]
    for title, section in sections_of(scenario):
        lines += ["", f"# {section.__doc__}", f"[{title}]"]
        for key, field in type(section).model_fields.items():
            choices = f" One of: {', '.join(choices_)}." if (choices_ := choices_of(field)) else ""
            line = f"{key} = {toml_value(getattr(section, key))}"
            if section is scenario.sensor and key in scenario.sensor.implied():
                line = f"# {key} = {getattr(section, key):.5g} follows from other settings"
            lines += [f"# {field.description}{choices}", line]
    return "\n".join(lines) + "\n"


def sections_of(scenario: Scenario) -> Iterator[tuple[str, Section]]:
    return ((title, value) for title, value in scenario if isinstance(value, Section))


def toml_value(value: Any) -> str:
    if isinstance(value, Section):
        return "{" + ", ".join(f"{key} = {toml_value(item)}" for key, item in value) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(toml_value(item) for item in value)}]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def choices_of(field: FieldInfo) -> list[str]:
    return [str(a) for a in get_args(field.annotation)] if get_origin(field.annotation) is Literal else []
