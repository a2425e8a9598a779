"""The public names load lazily, are documented in full, and need no internal name to be used."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import re
import subprocess
import sys
import typing

import numpy as np
import pytest

PACKAGES = ("ccns", "ccns_imaging", "ccns_nav", "calibration")

_PROPERTIES = (property, functools.cached_property)


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def public_names(package):
    """What a package exports, by dotted name."""
    module = importlib.import_module(package)
    return {f"{package}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)}


def public_members(kind):
    """The methods and properties that our own code gives a class."""
    names = [name for owner in kind.__mro__ if is_ours(owner) for name in vars(owner)]
    members = {name: getattr(kind, name, None) for name in names if not name.startswith(("_", "model_"))}
    return {
        name: member
        for name, member in members.items()
        if isinstance(member, _PROPERTIES) or (inspect.isroutine(member) and is_ours(member))
    }


def sections(thing):
    """A docstring's sections by their titles. The opening text has the title ""."""
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.M)
    return {"": opening.strip()} | {
        title: text.strip("\n") for title, text in zip(rest[::2], rest[1::2], strict=True)
    }


def public_things(package):
    """Every exported class and function, and every method and property of those classes."""
    things = {name: thing for name, thing in public_names(package).items() if callable(thing)}
    for name, thing in list(things.items()):
        if inspect.isclass(thing):
            things |= {f"{name}.{key}": member for key, member in public_members(thing).items()}
    return things


def undocumented(function):
    """The parameters that a function's docstring leaves out, and "Returns" if it needs that section."""
    signature, found = inspect.signature(function), sections(function)
    heads = re.findall(r"^(\S.*?)(?: :.*)?$", found.get("Parameters", ""), re.M)
    described = {name.strip(" *") for head in heads for name in head.split(",")}
    missing = [name for name in signature.parameters if name not in described | {"self"}]
    if signature.return_annotation not in (None, "None") and not {"Returns", "Yields"} & set(found):
        missing.append("Returns")
    return missing


def types_in(annotation):
    """The classes that an annotation names, however deeply."""
    if isinstance(annotation, list):
        return [kind for part in annotation for kind in types_in(part)]
    if arguments := typing.get_args(annotation):
        return types_in([typing.get_origin(annotation), *arguments])
    return [annotation] if inspect.isclass(annotation) else []


def signature_types(thing):
    """What a caller passes or gets: for a class, its constructor's arguments and its public fields."""
    if inspect.isclass(thing):
        # A scenario's sections are given as mappings, and reference/scenario.md describes them.
        fields = {} if hasattr(thing, "model_fields") else typing.get_type_hints(thing)
        hints = fields | (typing.get_type_hints(thing.__init__) if is_ours(thing.__init__) else {})
    else:
        hints = typing.get_type_hints(getattr(thing, "fget", None) or getattr(thing, "func", thing))
    return types_in([hint for name, hint in hints.items() if not name.startswith("_")])


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_has_a_full_docstring(package):
    things = public_things(package)
    gaps = {name: ["any text"] for name, thing in things.items() if not thing.__doc__}
    for name, thing in things.items():
        if inspect.isroutine(thing) and callable(thing) and (missing := undocumented(thing)):
            gaps[name] = missing
    assert not gaps, gaps


@pytest.mark.parametrize("package", PACKAGES)
def test_the_fields_of_a_public_class_are_in_its_docstring(package):
    """The manual shows no string that stands under a field."""
    gaps = [
        name
        for name, thing in public_names(package).items()
        if (dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"))
        and not {"Parameters", "Attributes"} & set(sections(thing))
    ]
    assert gaps == []


def test_a_gap_in_a_docstring_is_noticed():
    def function(told, untold) -> int:
        """Summary.

        Parameters
        ----------
        told : int
            untold
        """

    assert undocumented(function) == ["untold", "Returns"]


@pytest.mark.parametrize("package", PACKAGES)
def test_every_type_in_a_public_signature_is_public(package):
    public = [thing for each in PACKAGES for thing in public_names(each).values()]
    internal = {
        f"{name}: {kind.__name__}"
        for name, thing in public_things(package).items()
        for kind in signature_types(thing)
        if is_ours(kind) and kind not in public
    }
    assert not internal, sorted(internal)


@pytest.mark.parametrize("package", PACKAGES)
def test_the_docstring_examples_run(package, tmp_path, monkeypatch):
    """As a reader of reference/api.md would run them: with `np` and the public names imported."""
    monkeypatch.chdir(tmp_path)
    names = {"np": np}
    for each in (*PACKAGES, package):  # The package's own names win: there are two called `navigate`.
        names |= {name.partition(".")[2]: thing for name, thing in public_names(each).items()}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name, thing in public_things(package).items():
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(thing) or "", names, name, None, None))
    assert runner.tries > 0
    assert runner.failures == 0


def test_help_loads_no_heavy_library():
    probe = "import sys, ccns.cli; print({'numpy', 'numba', 'astropy', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"
