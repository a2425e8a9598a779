"""Write the tables of reference/scenario.md from the settings themselves: `python -m docs.make_settings`."""

from collections.abc import Iterator
from pathlib import Path

from pydantic.fields import FieldInfo

from ccns import load_scenario
from ccns.scenario.toml_text import choices_of, sections_of, toml_value

PAGE = Path(__file__).parent / "reference" / "scenario.md"
_MARK = "<!-- `make docs` writes the rest of this page. -->"
_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def current_text() -> str:
    """The page, with everything below its mark generated afresh."""
    return "\n".join([PAGE.read_text().partition(_MARK)[0] + _MARK, "", *_tables()])


def _tables() -> Iterator[str]:
    """Markdown, with a table for each section."""
    flight = load_scenario("flight")
    for title, section in sections_of(load_scenario("default")):
        yield from (f"## [{title}]", "", section.__doc__, "")
        yield "| Setting | Default | Allowed | Meaning |"
        yield "|---|---|---|---|"
        for key, field in type(section).model_fields.items():
            default = getattr(section, key)
            in_flight = getattr(getattr(flight, title), key)
            change = "" if in_flight == default else f" (`{toml_value(in_flight)}`)"
            cells = f"`{key}`", f"`{toml_value(default)}`{change}", _allowed(field), field.description
            yield f"| {' | '.join(cells)} |"
        yield ""


def _allowed(field: FieldInfo) -> str:
    limits = [
        f"{sign} {getattr(limit, name):g}"
        for limit in field.metadata
        for name, sign in _SIGNS.items()
        if hasattr(limit, name)
    ]
    return ", ".join(choices_of(field) or limits)


if __name__ == "__main__":
    PAGE.write_text(current_text())
