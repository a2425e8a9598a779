"""Print the `surface.json` of the installed release."""

import dataclasses
import enum
import importlib
import inspect
import json

import typer

import ccns
import ccns.cli


def signature(thing):
    if isinstance(thing, enum.Enum):
        return thing.value
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    positional, keyword_only = (
        [p.name + "=" * (p.default is not p.empty) for p in parameters if p.kind is kind]
        for kind in (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    )
    return " ".join(positional + ["*"] * bool(keyword_only) + keyword_only)


def members(kind):
    own = (owner for owner in kind.__mro__ if owner.__module__.startswith(("ccns", "calibration")))
    keys = {key for owner in own for key in vars(owner)}
    keys |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(key for key in keys if not key.startswith(("_", "model_")))


def names():
    for package in map(importlib.import_module, ("calibration", "ccns", "ccns_imaging", "ccns_nav")):
        for key in sorted(package.__all__):
            name, thing = f"{package.__name__}.{key}", getattr(package, key)
            yield name, None if isinstance(thing, enum.EnumType) else signature(thing)
            for member in members(thing) if inspect.isclass(thing) else ():
                yield f"{name}.{member}", signature(getattr(thing, member, None))


def commands(words, command):
    flags = (flag for p in command.params for flag in p.opts + p.secondary_opts if flag.startswith("-"))
    yield words, " ".join(sorted(flags))
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(f"{words} {name}", child)


app = next(thing for thing in vars(ccns.cli).values() if isinstance(thing, typer.Typer))
sections = ccns.load_scenario("default").model_dump()
surface = {
    "names": dict(names()),
    "commands": dict(commands("ccns", typer.main.get_command(app))),
    "settings": {title: " ".join(sorted(keys)) for title, keys in sections.items() if isinstance(keys, dict)},
}
print(json.dumps(surface, indent=1))
