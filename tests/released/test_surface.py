"""Every name, parameter, command, flag and setting of a release is still offered."""

import dataclasses
import enum
import importlib
import inspect
import json
from pathlib import Path

import pytest
import typer

import ccns
import ccns.cli

RETIRED = {
    "ccns.APrioriData(catalog_edition)",
    "ccns.APrioriData.catalog_edition",
    "ccns_imaging.load_catalog(edition)",
    "sky.edition",
}
"""Names, parameters and settings that have gone on purpose. The changelog gives each one's upgrade step."""


@pytest.fixture(params=["v0.1.0", "v0.1.0-2"])
def surface(request):
    return json.loads((Path(__file__).parent / request.param / "surface.json").read_text())


def resolve(name):
    """The object of a dotted name. A dataclass's field need not be an attribute of its class."""
    package, *path = name.split(".")
    thing = importlib.import_module(package)
    assert path[0] in thing.__all__
    for key in path:
        is_field = dataclasses.is_dataclass(thing) and key in thing.__dataclass_fields__
        thing = getattr(thing, key, None) if is_field else getattr(thing, key)
    return thing


def broken_calls(function, released):
    """The calls that a released signature allowed and `function` does not. `b=` marks an optional `b`."""
    parameters = inspect.signature(function).parameters
    by_position = [p.name for p in parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    positional, _, keyword_only = released.partition("*")
    broken = []
    for place, word in enumerate(positional.split()):
        if by_position[place : place + 1] != [word.rstrip("=")]:
            broken.append(f"{word} has left place {place}")
    words = positional.split() + keyword_only.split()
    broken += [f"{word} is gone" for word in words if word.rstrip("=") not in parameters]
    for name, parameter in parameters.items():
        is_variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.default is parameter.empty and not is_variadic and name not in words:
            broken.append(f"{name} has become required")
    return broken


def test_names_and_signatures(surface):
    broken = {}
    for name, released in surface["names"].items():
        if name in RETIRED:
            continue
        thing = resolve(name)
        if isinstance(thing, enum.Enum):
            assert thing.value == released, name
        elif released is not None:
            kept = [word for word in released.split() if f"{name}({word.rstrip('=')})" not in RETIRED]
            if calls := broken_calls(thing, " ".join(kept)):
                broken[name] = calls
    assert broken == {}


def test_commands_and_flags(surface):
    app = next(thing for thing in vars(ccns.cli).values() if isinstance(thing, typer.Typer))
    root = typer.main.get_command(app)
    for words, flags in surface["commands"].items():
        command = root
        for word in words.split()[1:]:
            command = command.commands[word]
        offered = {flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts}
        assert set(flags.split()) <= offered, words


def test_settings(surface):
    offered = ccns.load_scenario("default").model_dump()
    for section, keys in surface["settings"].items():
        assert {f"{section}.{key}" for key in keys.split() if key not in offered[section]} <= RETIRED


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=0, new=0, *, c=0: None, False),
        (lambda b, a=0, *, c=0: None, True),
        (lambda a, *, b=0, c=0: None, True),
        (lambda a, b, *, c=0: None, True),
        (lambda a, b=0: None, True),
        (lambda a, b=0, *, c=0, new: None, True),
    ],
)
def test_a_changed_signature_is_noticed(function, is_broken):
    assert bool(broken_calls(function, "a b= * c=")) == is_broken
