"""The site of `make docs`. The pages are plain Markdown, so what only Sphinx can read is added here."""

import importlib
import re
import subprocess
import sys
import tomllib
from enum import Enum
from functools import cached_property
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

ROOT = Path(__file__).parent.parent

project = "ccns"
release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
copyright = "the ccns contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the "--" of an option into a dash.

default_role = "py:obj"
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseModel,BaseException,Sequence,int,str,tuple",
}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ccns {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
html_math_renderer = "mathml"


def _moved_from_root(name: str) -> str:
    """A page of the project's root, with its links as seen from this folder."""
    text = re.sub(r"\]\((?!https?:|#)", "](../", (ROOT / name).read_text())
    return text.replace("](../docs/", "](").replace("](../CHANGELOG.md", "](changelog.md")


def _toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", *options, *pages, "```", ""])


def _front_page() -> str:
    """The README, whose table of pages is also the site's contents."""
    text = _moved_from_root("README.md")
    for part, links in re.findall(r"^\| ([\w -]+) \| (\[.*\.md\)) \|$", text, re.M):
        text += _toctree(re.findall(r"\]\((.*?)\.md\)", links), f":caption: {part}")
    return text


def _commands() -> str:
    command = [sys.executable, "-m", "typer", "ccns.cli", "utils", "docs", "--name", "ccns"]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return text[text.index("\n## ") :]


def _package(name: str) -> str:
    """A table of a package's public names, and then each in full."""
    package = importlib.import_module(name)
    things = {key: getattr(package, key) for key in sorted(package.__all__, key=str.lower)}
    lines = ["", ".. autosummary::", "   :signatures: none", ""]
    lines += [f"   {key}" for key, thing in things.items() if callable(thing)]
    for key, thing in things.items():
        if callable(thing):
            lines += ["", f".. auto{'class' if isinstance(thing, type) else 'function'}:: {key}"]
        else:
            lines += ["", f".. data:: {key}", f"   :value: {thing!r}"]
    return "\n".join(lines)


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    match page:
        case "index":
            source[0] = _front_page()
        case "changelog":
            source[0] = _moved_from_root("CHANGELOG.md")
        case "reference/commands":
            source[0] += _commands()
        case "reference/api":
            source[0] += _toctree(re.findall(r"\]\((api/\w+)\.rst\)", source[0]))
        case _ if page.startswith("reference/api/"):
            source[0] += _package(page.rpartition("/")[2])


def _write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, where Sphinx's default fetches MathJax from the network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def _skip_fields(
    app: Sphinx, scope: str, name: str, member: object, skip: bool, options: object
) -> bool | None:
    """A class's docstring describes its fields, so they need no entries of their own."""
    is_entry = callable(member) or isinstance(member, property | cached_property | Enum)
    return None if is_entry else True


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _skip_fields)
    app.connect("source-read", _complete)
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
