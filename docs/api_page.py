"""The entries of reference/api.md, from the NumPy docstrings of the public names."""

import enum
import functools
import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

PACKAGES = ("ccns", "ccns_imaging", "ccns_nav", "calibration")

_LIST_SECTIONS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")
_PROPERTIES = (property, functools.cached_property)
_LONGEST_DEFAULT = 24
_LONGEST_TYPED_HEAD = 75


def is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def public_names(package: str) -> dict[str, Any]:
    """What a package exports, by dotted name."""
    module = importlib.import_module(package)
    return {f"{package}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)}


def public_members(kind: type) -> dict[str, Any]:
    """The methods and properties that our own code gives a class."""
    names = [name for owner in kind.__mro__ if is_ours(owner) for name in vars(owner)]
    members = {name: getattr(kind, name, None) for name in names if not name.startswith(("_", "model_"))}
    return {
        name: member
        for name, member in members.items()
        if isinstance(member, _PROPERTIES) or (inspect.isroutine(member) and is_ours(member))
    }


def sections(thing: Any) -> dict[str, str]:
    """A docstring's sections by their titles. The opening text has the title ""."""
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.M)
    return {"": opening.strip()} | {
        title: text.strip("\n") for title, text in zip(rest[::2], rest[1::2], strict=True)
    }


def api_lines() -> Iterator[str]:
    """Markdown, with a heading for each package, name and method."""
    for package in PACKAGES:
        names = public_names(package)
        links = (f"[`{name.partition('.')[2]}`](#{name.replace('.', '').lower()})" for name in names)
        yield from (f"## {package}", "", *(f"- {link}" for link in links), "")
        for name, thing in names.items():
            yield from (f"### {name}", "")
            if inspect.isclass(thing):
                yield from _class(name.partition(".")[2], thing)
            elif callable(thing):
                yield from _signature(name.partition(".")[2], thing)
                yield from _docstring(thing)
            else:
                yield from (f"The constant `{thing!r}`.", "")


def _class(name: str, kind: type) -> Iterator[str]:
    if not issubclass(kind, (enum.Enum, Exception)) and not getattr(kind, "_is_protocol", False):
        yield from _signature(name, kind)
    yield from _docstring(kind)
    if issubclass(kind, enum.Enum):
        values = ", ".join(f"`{key}` = {member.value}" for key, member in kind.__members__.items())
        yield from (f"Values: {values}.", "")
    members = public_members(kind)
    properties = [key for key, member in members.items() if isinstance(member, _PROPERTIES)]
    if properties:
        yield from ("**Properties**", "")
        for key in properties:
            summary = " ".join(sections(members[key])[""].split())
            yield f"- `{key}`: {summary}" if summary else f"- `{key}`"
        yield ""
    for key, method in members.items():
        if key not in properties:
            yield from (f"#### {name}.{key}", "")
            yield from _signature(key, method)
            yield from _docstring(method)


def _signature(name: str, function: Any) -> Iterator[str]:
    """Without annotations, whose text differs between versions of Python and NumPy."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        word = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.default is not parameter.empty:
            is_plain = isinstance(parameter.default, str | int | float | tuple | None)
            default = repr(parameter.default)
            word += f"={default if is_plain and len(default) <= _LONGEST_DEFAULT else '...'}"
        if word != "self":
            words.append(word)
    yield from (f"`{name}({', '.join(words)})`", "")


def _docstring(thing: Any) -> Iterator[str]:
    for title, text in sections(thing).items():
        if title:
            yield from (f"**{title}**", "")
        if title == "Examples":
            yield from ("```pycon", text, "```", "")
        elif title in _LIST_SECTIONS:
            yield from _entries(text)
        elif text:
            yield from (text, "")


def _entries(text: str) -> Iterator[str]:
    """An entry starts at the margin with `name : type`, or with a type alone; its description is indented.

    A long first line is `name : description` instead, and runs on into the next.
    """
    for entry in re.split(r"\n+(?=\S)", text):
        head, _, description = entry.partition("\n")
        if len(head) > _LONGEST_TYPED_HEAD:
            head, description = " ".join(entry.split()), ""
        name, _, kind = head.partition(" : ")
        line = f"- `{name}`" + (f" ({kind})" if kind and description else f": {kind}" if kind else "")
        yield line + (f": {' '.join(description.split())}" if description else "")
    yield ""
