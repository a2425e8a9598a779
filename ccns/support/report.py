"""A study's results, told once and shown three ways: on a terminal, as JSON, and as a folder with a page."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from ccns.support.outputs import Inputs, claim_folder
from ccns.support.page import Page
from ccns.support.progress import Progress, progress_bars
from ccns_core.files import write_bytes, write_document, write_text
from ccns_core.names import legible
from ccns_core.tables import write_table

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
        self._files: dict[str, Sequence[Row] | str] = {}

    def remark(self, texts: Iterable[str]) -> None:
        """Say what the reader must not miss: on the page, and on standard error even with `--json`."""
        for text in dict.fromkeys(texts):
            self._remarks.append(text)
            self.notice(f"Note: {text}.")

    def say(self, text: str) -> None:
        """Show a sentence on the page and the terminal."""
        self.text(text)
        self.lines.append(text)

    def rows(self, headings: Mapping[str, str], rows: Sequence[Row], digits: int = 3) -> None:
        """Show a table on the page and the terminal: the keys under `headings`, but for empty columns."""
        kept = {name: key for name, key in headings.items() if not all(_is_blank(r.get(key)) for r in rows)}
        cells = [[row.get(key) for key in kept.values()] for row in rows]
        self.table(
            list(kept),
            [[float(f"{c:.{digits}g}") if isinstance(c, float) else c for c in row] for row in cells],
        )
        self.lines += ["", text_table(list(kept), cells, digits)]

    def attach(self, name: str, content: Sequence[Row] | str) -> None:
        """Keep a text for a file, or rows for a CSV file. With no content there is no file."""
        if content:
            self._files[name] = content

    def save(self, folder: Path) -> None:
        """Write the tables, the plots, `report.html` and, last, `summary.json`."""
        for name, content in self._files.items():
            if isinstance(content, str):
                write_text(folder / name, content)
            else:
                write_table(folder / name, {key: [row[key] for row in content] for key in content[0]})
        for name, plot in self.plots.items():
            write_bytes(folder / name, plot.png)
        self.write(folder / "report.html")
        write_document(folder / "summary.json", "ccns-study", 1, self._plain_summary())
        self.lines += ["", f"See {folder / 'report.html'}"]

    def show(self, as_json: bool) -> None:
        """Print the summary or the lines, and then the remarks."""
        print(
            json.dumps(self._plain_summary(), indent=1)
            if as_json
            else legible("\n".join(self.lines).strip("\n"))
        )
        for remark in self._remarks:
            print(f"ccns: {legible(remark)}", file=sys.stderr)

    def _plain_summary(self) -> Row:
        """JSON has no NaN or infinity: they become null."""
        text = json.dumps(self.summary, default=lambda array: array.tolist())
        return json.loads(text, parse_constant=lambda _: None)


@dataclass(frozen=True, repr=False)
class Reported:
    """A result that shows its report in a notebook, and hands over its tables and plots.

    Attributes
    ----------
    summary : dict
        The fields of `summary.json`.
    """

    summary: Row
    _report: Report = field(kw_only=True, default_factory=lambda: Report("", {}))

    @property
    def tables(self) -> dict[str, Any]:
        """Astropy tables, by name."""
        from astropy.table import Table

        files = self._report._files.items()
        tables = {Path(name).stem: Table(list(rows)) for name, rows in files if not isinstance(rows, str)}
        return tables | {name: table for name, table in vars(self).items() if isinstance(table, Table)}

    @property
    def plots(self) -> dict[str, Any]:
        """The report's matplotlib figures, by name, drawn anew."""
        return {Path(name).stem: plot.draw() for name, plot in self._report.plots.items()}

    def __repr__(self) -> str:
        tables, plots = ", ".join(self.tables), ", ".join(Path(name).stem for name in self._report.plots)
        return f"<{type(self).__name__}: {self._report.gist}\n tables: {tables}\n plots: {plots}>"

    def _repr_html_(self) -> str:
        return self._report.fragment()


def run_study(
    study: Callable[[Progress], Report], out: Path | None, names: str, inputs: Inputs, overwrite: bool
) -> Report:
    """Do a study under progress bars, and save its report if there is a folder `out`.

    The folder is claimed first, for the files that the report may attach or plot: `names`, parted by spaces.
    """
    files = [*names.split(), "summary.json", "report.html"]
    with claim_folder(out, files, inputs, overwrite) if out else nullcontext():
        with progress_bars() as progress:
            report = study(progress)
        if out:
            report.save(out)
    return report


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int) -> str:
    """Words are set left and numbers right. Floats get `digits` significant digits, or all whole ones."""

    def text(value: Any) -> str:
        if _is_blank(value):
            return "-"
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"

    columns = []
    for column in zip(header, *rows, strict=True):
        texts, justify = (
            list(map(text, column)),
            str.rjust if any(isinstance(c, Real) for c in column) else str.ljust,
        )
        columns.append([justify(each, max(map(len, texts))) for each in texts])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
