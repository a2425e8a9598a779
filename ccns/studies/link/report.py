"""The link budget as tables, and the paper's Figure 5."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ccns.scenario import Scenario, load_scenario
from ccns.studies.link.budget import THRESHOLD_SNR, Link, link_budget
from ccns.support.page import panels
from ccns.support.report import Report, Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMMON_ROWS = {
    "altitude_km": "Beacon altitude, km",
    "power_w": "Power, W",
    "beam_deg": "Beam width, deg",
    "minimum_beam_deg": "Least beam width, deg (Eq. 3)",
    "dark_noise_e": "Dark noise, e- (Eq. 10)",
    "read_noise_e": "Read noise, e-",
    "pixel_variance_e2": "Variance of an empty pixel, e-^2",
}
_PATH_ROWS = {
    "range_km": "Range, km",
    "flux_w": "Flux at the pupil, W (Eq. 1)",
    "electrons": "Electrons in a frame",
    "signal_e_per_px": "Signal, e-/px in 5 px (Eq. 4)",
    "signal_noise_e": "Signal's photon noise, e- (Eq. 5)",
    "background_noise_e": "Sky's photon noise, e- (Eq. 8)",
    "noise_e": "Total noise, e- (Eq. 11)",
    "snr": "SNR (Eq. 12)",
    "required_e_per_px": "Signal for SNR 5, e-/px (Eq. 13)",
    "minimum_power_w": "Least power for SNR 5, W",
    "centroid_px": "Centroid bound in one frame, px",
    "centroid_arcsec": "Centroid bound in one frame, arcsec",
    "power_for_5_arcsec_w": "Power for 5 arcsec in one frame, W",
    "decoding_margin_db": "Decoding margin, dB",
}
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
    for labels, paths in ((_COMMON_ROWS, {"Value": ""}), (_PATH_ROWS, _PATHS)):
        rows = [{"label": labels[key]} | {p: budget[p + key] for p in paths.values()} for key in labels]
        report.rows({"": "label"} | paths, rows, digits=4)
    by_path = {key: [budget[path + key] for path in _PATHS.values()] for key in _PATH_ROWS}
    report.attach("paths.csv", {"path": list(_PATHS)} | by_path)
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
