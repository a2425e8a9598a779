"""The link budget as tables, and the paper's Figure 5."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ccns.scenario import Scenario, load_scenario
from ccns.studies.link.budget import THRESHOLD_SNR, Link, budget_lines, link_budget
from ccns.support.page import panels
from ccns.support.report import Report, Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATHS = {"As the paper": "", "Coverage edge": "edge_", "Overhead": "overhead_"}
_PRINTED_KM, _PRINTED_DEG, _PRINTED_W = (5000, 36_000), (108, 23), (89, 110)


def link(scenario: Scenario | str | Path = "default") -> Reported:
    """Work out the link budget: signal, noise, least power, centroid error and decoding margin.

    Parameters
    ----------
    scenario : Scenario, str or Path
        The settings, a TOML file, or the name of a built-in scenario.

    Returns
    -------
    Reported
        Its summary is what ``ccns link --json`` prints.

    Examples
    --------
    >>> import ccns
    >>> round(ccns.link().summary["minimum_beam_deg"], 1)
    94.8
    """
    report = link_report(scenario if isinstance(scenario, Scenario) else load_scenario(scenario))
    return Reported(report.summary, _report=report)


def link_report(scenario: Scenario) -> Report:
    report = Report("Link budget", budget := link_budget(scenario))
    common, by_path = budget_lines(scenario)
    for lines, paths in ((common, {"Value": ""}), (by_path[""], _PATHS)):
        rows = [{"label": label} | {p: budget[p + key] for p in paths.values()} for key, label, _ in lines]
        report.rows({"": "label"} | paths, rows, digits=4)
    columns = {key: [budget[path + key] for path in _PATHS.values()] for key, _, _ in by_path[""]}
    report.attach("paths.csv", {"path": list(_PATHS)} | columns)
    report.plot("power.png", "The least beam and power at each altitude.", power_figure, scenario)
    report.say("\nThe paper's column has the paper's dark sky in Eqs. 8-13. All else has the scenario's.")
    if (budget["beam_deg"] or 0) < (budget["minimum_beam_deg"] or 0):
        report.say("The beam is narrower than the least width, so some users are outside it.")
    return report


def power_figure(scenario: Scenario) -> "Figure":
    """The least beam (Eq. 3) at each altitude, and the least power with that beam, beside the paper's."""
    link, altitudes = Link(scenario), np.linspace(*_PRINTED_KM, 125)
    beams, paths = zip(*map(link.paths, altitudes), strict=True)
    figure, (beam, power) = panels(1, 2)
    beam.plot(altitudes, np.degrees(beams), label="Eq. 3")
    for path, line, label in (("", "-", "Range equal to the altitude"), ("edge_", "--", "Edge of coverage")):
        power.plot(altitudes, [each[path].minimum_power_w for each in paths], line, label=label)
    for axes, printed, label in (
        (beam, _PRINTED_DEG, "Least beam width, degrees"),
        (power, _PRINTED_W, f"Least power for SNR {THRESHOLD_SNR:g}, W"),
    ):
        axes.plot(_PRINTED_KM, printed, "ko", label="Printed in the paper")
        axes.set(xlabel="Beacon altitude, km", ylabel=label, ylim=(0, None))
        axes.legend()
    return figure
