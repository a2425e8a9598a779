"""`ccns link`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ccns.cli import options
from ccns.support.outputs import claim_file
from ccns_core.errors import InputError

commands = typer.Typer()

_COMMON_ROWS = {
    "altitude_km": "Beacon altitude, km",
    "power_w": "Power, W",
    "beam_deg": "Beam width, deg",
    "minimum_beam_deg": "Least beam width, deg (Eq. 3)",
    "background_noise_e": "Background noise, e- (Eq. 8)",
    "dark_noise_e": "Dark noise, e- (Eq. 10)",
    "read_noise_e": "Read noise, e-",
    "required_e_per_px": "Signal for SNR 5, e-/px (Eq. 13)",
    "pixel_variance_e2": "Variance with the rendered sky, e-^2",
}
_PATH_ROWS = {
    "range_km": "Range, km",
    "flux_w": "Flux at the pupil, W (Eq. 1)",
    "electrons": "Electrons in a frame",
    "signal_e_per_px": "Signal, e-/px in 5 px (Eq. 4)",
    "signal_noise_e": "Signal's photon noise, e- (Eq. 5)",
    "noise_e": "Total noise, e- (Eq. 11)",
    "snr": "SNR (Eq. 12)",
    "minimum_power_w": "Least power for SNR 5, W",
    "centroid_px": "Centroid bound in one frame, px",
    "centroid_arcsec": "Centroid bound in one frame, arcsec",
    "power_for_5_arcsec_w": "Power for 5 arcsec in one frame, W",
    "decoding_margin_db": "Decoding margin, dB",
}
_PATHS = {"": "As the paper", "edge_": "Coverage edge", "overhead_": "Overhead"}


@commands.command()
def link(
    scenario: options.ScenarioName = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Plot beam and power against altitude (Figure 5).")
    ] = None,
    as_json: options.Json = False,
    settings: options.Settings = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Print the link budget: signal, noise, least power, centroid error and decoding margin."""
    from ccns.studies.link.budget import link_budget

    chosen = options.chosen_scenario(scenario, seed, duration, settings)
    options.tell_unused(chosen, "link")
    budget = link_budget(chosen)
    if plot:
        from ccns.studies.link.figure import power_figure
        from ccns.support.page import png_bytes
        from ccns_core.files import write_bytes

        if plot.suffix.lower() != ".png":
            raise InputError(f"{plot}: --plot: the name must end in .png")
        write_bytes(claim_file(plot, overwrite), png_bytes(power_figure(chosen)))
    print(json.dumps(budget, indent=1) if as_json else _as_text(budget))


def _as_text(budget: dict[str, float | None]) -> str:
    from ccns_core.numerals import format_number

    def line(label: str, cells: list[str]) -> str:
        return f"{label:<37}" + "".join(f"{cell:>14}" for cell in cells).replace("–", "-")

    lines = [line(label, [format_number(budget[name])]) for name, label in _COMMON_ROWS.items()]
    lines += ["", line("", list(_PATHS.values()))]
    lines += [
        line(label, [format_number(budget[path + name]) for path in _PATHS])
        for name, label in _PATH_ROWS.items()
    ]
    if (budget["beam_deg"] or 0) < (budget["minimum_beam_deg"] or 0):
        lines += ["", "The beam is narrower than the least width, so some users are outside it."]
    return "\n".join(lines)
