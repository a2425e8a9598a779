"""Draw the pictures of reference/effects.md: `python -m docs.make_effects [FOLDER]`."""

import math
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial.transform import Rotation

from ccns.scenario import load_scenario
from ccns.world.cameras import build_renderer, nominal_rig
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.sky.catalog import direction_of

PLEIADES = direction_of(math.radians(56.7), math.radians(24.2))
STILL = FixedScene(Rotation.align_vectors([[0, 0, 1]], [PLEIADES])[0].as_matrix())
COLUMNS, PANEL_IN = 4, 2.0


@dataclass(frozen=True)
class Panel:
    """A 64 px sensor with the default pixel scale. `shown` settings make the title; `stage` ones do not."""

    shown: dict[str, Any]
    stage: dict[str, Any] = field(default_factory=dict)
    scene: FixedScene = STILL
    title: str = ""
    linear: bool = False
    predicted: bool = False


def off_axis(degrees: float) -> np.ndarray:
    """The inertial direction this far to the right of the boresight."""
    return (
        np.array([math.sin(math.radians(degrees)), 0, math.cos(math.radians(degrees))])
        @ STILL.body_from_inertial
    )


def galleries(psf_file: str, grid_file: str) -> dict[str, list[Panel]]:
    """The panels of each picture."""
    wide, glow = {"optics.psf_sigma_px": 0.8}, {"sky.background_mag": 16, "sky.limiting_mag": -5}
    dark, faint = {"sky.limiting_mag": -5}, {"sky.limiting_mag": 6.5}
    broad = {
        "sensor.fov_deg": 50,
        "sky.limiting_mag": 3.7,
        "sky.background_mag": 28,
        "sensor.aperture_m": 0.05,
    }
    grid = {"optics.psf_file": grid_file, "optics.psf_oversampling": 4}
    fisheye = {"sensor.projection": "fisheye", "sensor.fov_deg": 180, "sensor.aperture_m": 0.015}
    fisheye |= {"sky.limiting_mag": 3, "sky.background_mag": 30}
    turning = replace(STILL, body_rate=(0.05, 0.2, 0))
    bodies = replace(STILL, sun=off_axis(110), moon=off_axis(0.3))
    limb = replace(STILL, sun=off_axis(200), earth=off_axis(68.3), earth_radius=math.radians(68))
    slow = {"sensor.fov_deg": 14, "sky.limiting_mag": -5, "sensor.exposure_s": 2, "sensor.frame_rate_hz": 0.5}
    slow |= {"sensor.aperture_m": 0.04, "sky.background_mag": 28, "sky.satellite_mag": 9}
    return {
        "optics": [
            Panel({}, title="default"),
            Panel({"optics.ellipticity": 0.6}, {**wide, "optics.ellipticity_angle_deg": 30}),
            Panel({"optics.psf": "moffat"}, {"optics.moffat_beta": 2.5}),
            Panel({"optics.psf": "airy"}, {**wide, "sensor.aperture_m": 0.3}),
            Panel({"optics.defocus_waves": 1.0}, {"optics.psf": "airy"}),
            Panel({"optics.psf": "file"}, {"optics.psf_file": psf_file, "optics.psf_oversampling": 4}),
            Panel({"optics.psf_grid": [2, 1]}, {"optics.psf": "file", **grid}),
            Panel({"optics.corner_growth": 2.0}),
            Panel({"optics.coma_px": 20}),
            Panel({"optics.coma_px": -20}),
            Panel({}, fisheye, title="fisheye, 180° wide"),
            Panel({"optics.vignetting": 0.6}, glow, linear=True),
        ],
        "motion": [
            Panel({"motion.smear": True}, scene=turning),
            Panel({"motion.jitter_arcsec": 300}, {"motion.jitter_hz": 20}),
            Panel({"motion.line_time_us": 0}, faint | {"motion.smear": False}, turning, predicted=True),
            Panel({"motion.line_time_us": 300}, faint | {"motion.smear": False}, turning, predicted=True),
        ],
        "detector": [
            Panel({}, glow, title="default, evenly lit", linear=True),
            Panel({"detector.prnu": 0.1}, glow, linear=True),
            Panel({"detector.dsnu": 0.1}, {**dark, "detector.dark_e_per_s": 2e5}, linear=True),
            Panel({"detector.dead_pixel_fraction": 0.01}, glow, linear=True),
            Panel({"detector.hot_pixel_fraction": 0.01}, dark),
            Panel({"detector.column_pattern_e": 15}, dark),
            Panel({"detector.cosmic_rays_per_s": 800}, dark),
            Panel({"detector.blooming": 1.0}, {"detector.full_well_e": 2000}),
            Panel({"detector.colour_filter": "rggb"}, wide),
            Panel({"detector.subpixel_fill": True}, {"optics.psf_sigma_px": 0.2, "sensor.fill_factor": 0.2}),
            Panel(
                {"detector.nonlinearity": 0.5},
                {**glow, "optics.vignetting": 0.6, "detector.full_well_e": 4400},
                linear=True,
            ),
            Panel({"detector.gain_e_per_adu": 100, "detector.bits": 4}, {"detector.bias_adu": 1}),
        ],
        "sky": [
            Panel({}, {"sky.sun": True}, replace(STILL, sun=off_axis(75)), "sun = true, 75° off the axis"),
            Panel({"sky.moon": True}, {"sky.baffle_leaks": [3e-6, 1e-6, 1e-9, 1e-10, 1e-11]}, bodies),
            Panel({"sky.lit_earth": True}, {"sky.baffle_leaks": [1e-12] * 5}, limb),
            Panel({"sky.satellites": 5000}, slow),
        ],
        "rig": [
            Panel({"rig_errors.mounting_arcsec": 400}, faint, predicted=True),
            Panel({"rig_errors.focal_percent": 10}, {**faint, "run.seed": 4}, predicted=True),
            Panel({"rig_errors.principal_point_px": 3}, faint, predicted=True),
            Panel(
                {"optics.distortion": [0.9, 0, 0, 0, 0]},
                {**broad, "rig_errors.unknown_distortion": 1},
                predicted=True,
            ),
        ],
    }


def draw(axes: Axes, panel: Panel) -> None:
    """One frame, with rings where the nominal camera expects the stars if the panel asks for them."""
    small = {"sensor.width_px": 64, "sensor.height_px": 64, "sensor.fov_deg": 1.92, "run.seed": 3}
    scenario = load_scenario("default", small | panel.stage | panel.shown)
    renderer = build_renderer(scenario, panel.scene, 2022.0, 1)
    electrons = (renderer.read_frame(0, 0) - scenario.detector.bias_adu) * scenario.detector.gain_e_per_adu
    if panel.linear:
        axes.imshow(electrons, cmap="gray", vmin=1000, vmax=6000, interpolation="nearest")
    else:
        axes.imshow(np.arcsinh(electrons / 30), cmap="gray", vmin=-0.6, vmax=5, interpolation="nearest")
    if panel.predicted:
        stars = renderer.sky.catalog.brighter_than(scenario.sky.limiting_mag).directions
        attitude = panel.scene.state(np.array([renderer.true_time(0)])).body_from_inertial[0]
        x, y = nominal_rig(scenario).sensors[0].camera.project(stars @ attitude.T).T
        axes.plot(x, y, "o", markersize=7, markerfacecolor="none", color="orange", scalex=False, scaley=False)
    lines = [f"{key.partition('.')[2]} = {str(value).lower()}" for key, value in panel.shown.items()]
    axes.set_title(panel.title or ", ".join(lines), fontsize=8, pad=3)
    axes.set(xticks=[], yticks=[])


def save(panels: list[Panel], path: Path) -> None:
    """A grid of panels, as a PNG with a small palette."""
    rows = math.ceil(len(panels) / COLUMNS)
    figure = Figure(figsize=(COLUMNS * PANEL_IN, rows * (PANEL_IN + 0.2)), dpi=100, layout="constrained")
    for axes, panel in zip(figure.subplots(rows, COLUMNS).flat, panels, strict=True):
        draw(axes, panel)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    palette = Image.new("P", (1, 1))
    palette.putpalette([*np.repeat(np.linspace(0, 255, 32).astype(int), 3).tolist(), 255, 165, 0])
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize(palette=palette, dither=Image.Dither.NONE).save(path, optimize=True)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    y, x = np.indices((65, 65)) - 32
    coma = sum(
        np.exp(-((x - 2 * k) ** 2 + y**2) / (2 * (2 + 0.6 * k) ** 2)) / (1 + k) ** 2.5 for k in range(8)
    )
    with TemporaryDirectory() as scratch:
        fits.writeto(psf_file := f"{scratch}/coma.fits", coma)
        lines = [np.exp(-((along / 8) ** 2) - (across / 2) ** 2) for along, across in ((x, y), (y, x))]
        fits.writeto(grid_file := f"{scratch}/grid.fits", np.array(lines))
        for name, panels in galleries(psf_file, grid_file).items():
            save(panels, folder / f"effects-{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "images")
