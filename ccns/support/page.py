"""One HTML file that needs no network. All text is escaped, so a user's text cannot become markup."""

import io
import math
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from html import escape
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ccns_core.files import legible, write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LINES = 10  # Matplotlib's colours repeat after ten.
MOST_ROWS = 100
_STYLE = Path(__file__).with_name("page.css").read_text()


def new_figure(width: float = 9.0, height: float = 3.6) -> "Figure":
    """A figure, in inches, that needs no display and touches no global state."""
    from matplotlib.figure import Figure  # Slow to import, and many commands draw nothing.

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def panels(rows: int, columns: int, height: float = 3.8, **layout: Any) -> tuple["Figure", Any]:
    """A figure as wide as a page, and its axes with grid lines. `layout` is that of `Figure.subplots`."""
    figure = new_figure(11, height)
    axes = figure.subplots(rows, columns, **layout)
    for each in figure.axes:
        each.grid(alpha=0.3)
    return figure, axes


def with_legend(figure: "Figure", loc: Any = "outside upper center", **style: Any) -> "Figure":
    """Give a figure one legend, from the labels on its first axes. Dollar signs in them stay as they are."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = {label.replace("$", r"\$"): handle for label, handle in zip(labels, handles, strict=True)}
    figure.legend(entries.values(), entries, loc=loc, frameon=False, **{"ncols": 7} | style)
    return figure


def plain_log(axes: "Axes", which: str, if_wide: bool = False) -> None:
    """Make the axes "x", "y" or "xy" logarithmic, with plain numbers on them. Plot the data first.

    With `if_wide`, only those whose data are positive and span more than a factor of 15.
    """
    from matplotlib.ticker import LogLocator

    for name in which:
        axis = getattr(axes, f"{name}axis")
        least, most = axis.get_data_interval()
        if if_wide and not most > 15 * least > 0:
            continue
        axes.set(**{f"{name}scale": "log"})
        low, high = sorted(axis.get_view_interval())
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter("{x:,g}" if high < 4 * low else "")  # Such a range has few major ticks.


def png_bytes(figure: "Figure") -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


class Page:
    """A report, built from top to bottom. Its `gist` is its verdict, or else its title."""

    def __init__(self, title: str) -> None:
        self._title, self.gist = legible(escape(title)), title
        self._parts: list[str | Callable[[], str]] = [f"<h1>{self._title}</h1>"]
        self.plots: dict[str, Callable[[], Figure]] = {}
        self._pngs: dict[str, bytes] = {}

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def verdict(self, text: str, passed: bool) -> None:
        """The page's conclusion, in a colour that says whether all is well."""
        self.gist = text
        self._parts.append(f'<p class="verdict{" passed" * passed}">{escape(text)}</p>')

    def notice(self, text: str) -> None:
        """A paragraph that the reader must not miss."""
        self._parts.append(f'<p class="notice">{escape(text)}</p>')

    def tiles(self, figures: Mapping[str, str]) -> None:
        """Headline figures, each under its label."""
        tiles = "".join(f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in figures.items())
        self._parts.append(f'<dl class="tiles">{tiles}</dl>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Numbers are set to the right with four significant digits; None and NaN show as a dash."""
        body = [list(row) for row in rows]
        styles = [
            ' class="number"' if any(isinstance(row[k], Real) for row in body) else ""
            for k in range(len(header))
        ]

        def line(tag: str, cells: Sequence[object]) -> str:
            return "".join(f"<{tag}{s}>{_cell(c)}</{tag}>" for s, c in zip(styles, cells, strict=True))

        lines = "".join(f"<tr>{line('td', row)}</tr>" for row in body)
        self._parts.append(f'<div class="scroll"><table><tr>{line("th", header)}</tr>{lines}</table></div>')

    def plot(self, name: str, caption: str, draw: "Callable[..., Figure]", *arguments: Any) -> None:
        """Keep a place for the figure that `draw` makes of these arguments, once it is wanted."""
        self.plots[name] = partial(draw, *arguments)
        self._parts.append(partial(self._picture, name, escape(caption)))

    def listing(self, label: str, text: str) -> None:
        """Preformatted text, folded away."""
        self._parts.append(f"<details><summary>{escape(label)}</summary><pre>{escape(text)}</pre></details>")

    def write(self, path: Path) -> None:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{self._title}</title><style>{_STYLE}</style>'
        )
        html = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{self._body()}\n</body></html>\n'
        write_text(path, html)

    def fragment(self) -> str:
        """The page as a part of another, whose style it leaves alone."""
        style = ".ccns-report {" + _STYLE.replace("body {", "& {") + "}"
        return f'<div class="ccns-report"><style>{style}</style>{self._body()}</div>'

    def _body(self) -> str:
        return legible("\n".join(part() if callable(part) else part for part in self._parts))

    def _picture(self, name: str, caption: str) -> str:
        if name not in self._pngs:
            self._pngs[name] = png_bytes(self.plots[name]())
        image = f'<img src="data:image/png;base64,{b64encode(self._pngs[name]).decode()}" alt="{caption}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _cell(value: object) -> str:
    if isinstance(value, Integral) or not isinstance(value, Real | None):
        return escape(str(value))
    if value is None or math.isnan(number := float(value)):
        return "–"
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e9 else f"{number:.4g}"
