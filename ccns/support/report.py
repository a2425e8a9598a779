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
from ccns_core.files import legible, write_bytes, write_document, write_text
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
        self._files: dict[str, Row | str] = {}

    def remark(self, texts: Iterable[str]) -> None:
        """Say what the reader must not miss: on the page, and on standard error even with `--json`."""
        for text in dict.fromkeys(texts):
            self._remarks.append(text)
            self.notice(f"Note: {text}.")

    def verdict(self, text: str, passed: bool) -> None:
        super().verdict(text, passed)
        self.lines.append(text)

    def say(self, text: str) -> None:
        """Show a sentence on the page and the terminal."""
        self.text(text)
        self.lines.append(text)

    def rows(self, headings: Mapping[str, str], rows: Sequence[Row], digits: int = 3) -> None:
        """Show a table on the page and the terminal: the keys under `headings`, but for empty columns."""
        columns = {name: [_rounded(row.get(key), digits) for row in rows] for name, key in headings.items()}
        columns = {name: cells for name, cells in columns.items() if any(c is not None for c in cells)}
        self.table(list(columns), zip(*columns.values(), strict=True))
        aligned = [_aligned(name, cells) for name, cells in columns.items()]
        self.lines += ["", *("  ".join(line).rstrip() for line in zip(*aligned, strict=True))]

    def attach(self, name: str, content: list[Row] | Row | str) -> None:
        """Keep a text for a file, or rows or columns for a CSV file. With no content there is no file."""
        if isinstance(content, list):
            content = {key: [row[key] for row in content] for key in next(iter(content), {})}
        if content:
            self._files[name] = content

    def save(self, folder: Path) -> None:
        """Write the tables, `report.html`, its plots and, last, `summary.json`."""
        for name, content in self._files.items():
            if isinstance(content, str):
                write_text(folder / name, content)
            else:
                write_table(folder / name, content)
        self.write(folder / "report.html")
        for name, png in self._pngs.items():
            write_bytes(folder / name, png)
        write_document(folder / "summary.json", "ccns-study", 1, self._plain_summary())
        self.lines += ["", f"See {folder / 'report.html'}"]

    def show(self, as_json: bool) -> None:
        """Print the summary or the lines, and then the remarks."""
        words = legible("\n".join(self.lines).strip("\n"))
        print(json.dumps(self._plain_summary(), indent=1) if as_json else words)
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
        tables = {Path(name).stem: Table(each) for name, each in files if not isinstance(each, str)}
        return tables | {name: table for name, table in vars(self).items() if isinstance(table, Table)}

    @property
    def plots(self) -> dict[str, Any]:
        """The report's matplotlib figures, by name, drawn anew."""
        return {Path(name).stem: draw() for name, draw in self._report.plots.items()}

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


def _rounded(value: Any, digits: int) -> Any:
    """A float to so many significant digits, or to all its whole ones; None for NaN."""
    if not isinstance(value, float):
        return value
    whole = 10 ** (digits - 1) <= abs(value) < 1e9
    return None if math.isnan(value) else float(f"{value:.0f}" if whole else f"{value:.{digits}g}")


def _aligned(heading: str, cells: list[Any]) -> list[str]:
    """Words are set left, and numbers right."""
    texts = [heading, *("-" if c is None else f"{c:.9g}" if isinstance(c, float) else str(c) for c in cells)]
    justify = str.rjust if any(isinstance(cell, Real) for cell in cells) else str.ljust
    width = max(map(len, texts))
    return [justify(text, width) for text in texts]
