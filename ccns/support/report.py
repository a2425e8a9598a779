"""A study's results, told once and shown three ways: on a terminal, as JSON, and as a folder with a page."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccns.support.page import Page, figure_html, png_bytes
from ccns_core.files import write_bytes, write_text
from ccns_core.numerals import format_number
from ccns_core.tables import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]


class Report(Page):
    """A page with its tables and plots as files beside it, and its gist for a terminal.

    Attributes
    ----------
    summary : dict
        What `--json` prints and `summary.json` holds.
    lines : list of str
        What a terminal shows without `--json`.
    """

    def __init__(self, title: str, summary: Row) -> None:
        super().__init__(title)
        self.summary = summary
        self._remarks: list[str] = []
        self.lines: list[str] = []
        self._tables: dict[str, Sequence[Row]] = {}
        self._plots: dict[str, tuple[int, str, Callable[[], Figure]]] = {}

    def remark(self, texts: Iterable[str]) -> None:
        """Say what the reader must not miss: on the page, and on standard error even with `--json`."""
        for text in dict.fromkeys(texts):
            self._remarks.append(text)
            self.notice(f"Note: {text}.")

    def rows(self, headings: Mapping[str, str], rows: Sequence[Row], digits: int = 3) -> None:
        """Show a table on the page and the terminal: the keys under `headings`, but for empty columns."""
        kept = {name: key for name, key in headings.items() if not all(_is_blank(r.get(key)) for r in rows)}
        cells = [[_rounded(row.get(key), digits) for key in kept.values()] for row in rows]
        self.table(list(kept), cells)
        self.lines += ["", *_aligned(list(kept), cells)]

    def attach(self, name: str, rows: Sequence[Row]) -> None:
        """Keep rows, if there are any, for a CSV file."""
        if rows:
            self._tables[name] = rows

    def plot(self, name: str, caption: str, draw: "Callable[..., Figure]", *arguments: Any) -> None:
        """Keep a place on the page, and a PNG file, for a figure that is drawn only by `save`."""
        self._plots[name] = len(self._parts), caption, lambda: draw(*arguments)
        self._parts.append("")

    def save(self, folder: Path) -> None:
        """Write the tables, the plots, `summary.json` and `report.html`."""
        for name, rows in self._tables.items():
            write_table(folder / name, {key: [row[key] for row in rows] for key in rows[0]})
        for name, (place, caption, draw) in self._plots.items():
            write_bytes(folder / name, picture := png_bytes(draw()))
            self._parts[place] = figure_html(picture, caption)
        write_text(folder / "summary.json", self._json() + "\n")
        self.write(folder / "report.html")
        self.lines += ["", f"See {folder / 'report.html'}"]

    def show(self, as_json: bool) -> None:
        """Print the summary or the lines, and then the remarks."""
        print(self._json() if as_json else "\n".join(self.lines).strip("\n"))
        for remark in self._remarks:
            print(f"ccns: {remark}", file=sys.stderr)

    def _json(self) -> str:
        """JSON has no NaN or infinity: they become null."""
        text = json.dumps(self.summary, default=lambda array: array.tolist())
        return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=1)


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _rounded(value: Any, digits: int) -> Any:
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _aligned(header: list[str], rows: list[list[Any]]) -> list[str]:
    """Lines of text, with words set to the left and numbers to the right."""
    columns = []
    for name, *cells in zip(header, *rows, strict=True):
        texts = [name, *(c if isinstance(c, str) else format_number(c).replace("–", "-") for c in cells)]
        justify = str.rjust if any(isinstance(cell, Real) for cell in cells) else str.ljust
        columns.append([justify(text, max(map(len, texts))) for text in texts])
    return ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
