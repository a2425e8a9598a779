"""The study's files: the table, the figures and the report."""

from dataclasses import fields
from pathlib import Path

from ccns.scenario import format_scenario
from ccns.studies.paper.figures import paper_figures
from ccns.studies.paper.study import READINGS, PaperRow, PaperStudy
from ccns.support.page import Page, png_bytes
from ccns_core.files import write_bytes, write_text
from ccns_core.tables import write_table

_TABLES = {
    "Table 4": "the baseline, and the filter's gravity",
    "Table 5": "orbital planes",
    "Table 6": "Walker phasing",
    "Table 7": "ephemeris error",
    "Table 8": "measurement noise",
    "Checks": "what the paper does not print",
    "Figure 5": "the ends of the link budget's curves",
}
_QUANTITIES = {
    "fix_rms_m": "Fix, 3D, m",
    "orbit_rms_m": "Orbit, 3D, m",
    **{f"fix_rms_{axis}_m": f"Fix, {axis.upper()}, m" for axis in "xyz"},
    **{f"orbit_rms_{axis}_m": f"Orbit, {axis.upper()}, m" for axis in "xyz"},
    "fix_bound_m": "Cramér-Rao bound of a fix, m",
    "fix_nees": "Mean NEES (3 for a true covariance)",
    "beacons_least": "Fewest beacons in view",
    "beacons_most": "Most beacons in view",
    "minimum_beam_deg": "Least beam width, degrees",
    "minimum_power_w": "Least power, W",
}


def write_study(study: PaperStudy, folder: Path) -> None:
    """Write `paper.csv`, `scenario.toml`, `figures/figure05.png` to `figure12.png`, and `report.html`."""
    columns = {field.name: [getattr(row, field.name) for row in study.rows] for field in fields(PaperRow)}
    write_table(folder / "paper.csv", columns)
    write_text(folder / "scenario.toml", format_scenario(study.scenario))
    page = _tables_page(study)
    page.heading("Figures")
    for number, caption, figure in paper_figures(study):
        write_bytes(folder / "figures" / f"figure{number:02}.png", png_bytes(figure))
        page.figure(figure, f"Figure {number}. {caption}")
    page.listing("The baseline scenario", format_scenario(study.scenario))
    page.write(folder / "report.html")


def _tables_page(study: PaperStudy) -> Page:
    page = Page("Agreement with the paper")
    fix = study.rows[0]
    page.text(
        "Chen, Mao and Chen, “LEO Satellite Navigation Based on Optical Measurements of a Cooperative "
        f"Constellation”, Aerospace 2023, 10, 431, repeated with {study.runs} runs of a "
        f"{study.scenario.run.duration_s:g} s arc. Errors are RMS; the orbit's is of its initial position."
    )
    labels = [f"Baseline fix: {name.lower()}" for name in ("paper", *READINGS.values())]
    values = (fix.paper, fix.ours, fix.as_stated)
    page.tiles({label: f"{value:.1f} m" for label, value in zip(labels, values, strict=True)})
    page.text(
        "The paper can be read in two ways. As stated, the cameras see a cone and every line of sight "
        "has the same noise. With one pinhole, every beacon above the local horizontal is seen, and the "
        "noise is added to x/z and y/z of a single image plane, which shrinks it off the axis. No camera "
        "works that way, but it is the reading that gives the paper's fixes."
    )
    for table, subject in _TABLES.items():
        page.heading(f"{table}: {subject}")
        rows = [
            [row.case, _QUANTITIES[row.quantity], row.paper, row.ours, _percent(row), row.as_stated]
            for row in study.rows
            if row.table == table
        ]
        page.table(["Case", "Quantity", "Paper", "One pinhole", "Difference, %", "As stated"], rows)
    return page


def _percent(row: PaperRow) -> int | None:
    return round(100 * (row.ours / row.paper - 1)) if row.ours and row.paper else None
