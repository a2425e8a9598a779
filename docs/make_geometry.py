"""Draw the pictures of reference/theory.md from the built-in scenarios: `python -m docs.make_geometry`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from PIL import Image

from ccns import load_scenario
from ccns.world.world import World
from ccns_imaging import Sensor
from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.geometry import unit

BEACON, USER, CAMERA, GREY = "#d95f02", "#1b7837", "#2166ac", "#999999"
ORBIT_S, BEACON_ORBIT_S = 5700.0, 12100.0


def world_of(name: str) -> World:
    """With simple forces, which are quicker and look the same."""
    forces = {"truth.gravity_degree": 2, "truth.drag": False}
    return World(load_scenario(name, forces | {"run.duration_s": BEACON_ORBIT_S}))


def towards_beacons(world: World, times: np.ndarray) -> np.ndarray:
    """Directions (times, beacons, 3) in the body's axes."""
    lines = world.constellation.states(times) - world.trajectory.states(times)[:, None]
    return unit(lines[..., :3]) @ world.scene.attitudes(times).mT


def in_view(world: World, directions: np.ndarray) -> np.ndarray:
    return world.a_priori.rig.margins(directions).max(axis=1) > 0


def outline(sensor: Sensor, per_side: int = 12) -> np.ndarray:
    """Directions along the edge of a sensor's frame, in the body's axes."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * [sensor.camera.width, sensor.camera.height]
    pixels = np.linspace(corners[:-1], corners[1:], per_side, axis=1).reshape(-1, 2) - 0.5
    return sensor.camera.unproject(pixels) @ sensor.sensor_from_body


def screen_axes(towards_viewer: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Rows to the right, up and out of the page."""
    right = unit(np.cross(up, towards_viewer))
    return np.array([right, np.cross(unit(towards_viewer), right), unit(towards_viewer)])


def arrow(axes: Axes, start: np.ndarray, step: np.ndarray, text: str, colour: str, **place: str) -> None:
    end = np.add(start, step)[:2]
    axes.annotate("", end, start[:2], arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0})
    axes.text(*end, text, color=colour, **place)


def constellation(world: World) -> Figure:
    figure = Figure((7.2, 5.6), layout="constrained")
    axes = figure.subplots()
    user = world.trajectory.states(np.linspace(0, ORBIT_S, 300))
    beacons = world.constellation.states(np.linspace(0, BEACON_ORBIT_S, 300))
    north = np.array([0.0, 0.0, 1.0])
    screen = screen_axes(unit(np.cross(user[0, :3], north)) + 0.3 * (north + unit(user[0, :3])), north)

    def on_page(states: np.ndarray) -> np.ndarray:
        """In Earth radii; NaN behind the Earth."""
        x, y, depth = (states[:, :3] @ screen.T / EARTH_RADIUS).T
        return np.where((depth < 0) & (np.hypot(x, y) < 1), np.nan, [x, y])

    axes.add_patch(Circle((0, 0), 1, color="#dbe9f6"))
    pattern = world.scenario.constellation
    for first in range(0, pattern.satellites, pattern.satellites // pattern.planes):
        axes.plot(*on_page(beacons[:, first]), color=GREY, linewidth=0.6)
    seen = in_view(world, towards_beacons(world, np.zeros(1))[0])
    for beacon in beacons[0, seen]:
        axes.plot(*on_page(np.array([user[0], beacon])), color=BEACON, linewidth=1)
    label = f"{pattern.satellites} beacons in {pattern.planes} planes at {pattern.altitude_km:.0f} km"
    axes.plot(*on_page(beacons[0]), "o", color="#555555", markersize=3.5, label=label)
    axes.plot(*on_page(beacons[0, seen]), "o", color=BEACON, label=f"the {seen.sum()} in view")
    axes.plot(*on_page(user), "-s", color=USER, markevery=[0], label="the user, at 500 km")
    axes.set(aspect="equal")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def rigs(worlds: dict[str, World]) -> Figure:
    def on_sky(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = np.moveaxis(directions, -1, 0)
        return np.arctan2(y, x), np.degrees(np.arccos(z))

    figure = Figure((9, 5), layout="constrained")
    panels = figure.subplots(1, len(worlds), subplot_kw={"projection": "polar"})
    for axes, (name, world) in zip(panels, worlds.items(), strict=True):
        sensors = world.a_priori.rig.sensors
        for number, sensor in enumerate(sensors):
            axes.fill(*on_sky(outline(sensor)), facecolor=f"{CAMERA}22", edgecolor=CAMERA, linewidth=0.8)
            axes.text(*on_sky(sensor.sensor_from_body[2]), number, color=CAMERA, ha="center", va="center")
        paths = on_sky(towards_beacons(world, np.linspace(0, 600, 40)))
        axes.plot(*paths, "-o", color=BEACON, linewidth=0.9, markersize=3, markevery=[-1])
        axes.set(rlim=(0, 90), title=f"{name}: {len(sensors)} sensors")
        axes.set_rgrids([30, 60], ["", ""])
        axes.set_thetagrids([0, 90], ["x", "y"])
    figure.supxlabel(
        "The zenith is at the centre, with circles every 30°. Beacons move for ten minutes, to their dots.",
        fontsize="medium",
    )
    return figure


def frames_of_reference(world: World) -> Figure:
    figure = Figure((9, 4), layout="constrained")
    space, frame = figure.subplots(1, 2)
    sensor = world.a_priori.rig.sensors[0]
    screen = screen_axes(np.array([-0.35, -1.0, 0.9]), np.array([0.0, 0.0, 1.0]))
    origin = np.zeros(3)

    names = (" x: along the track", "y: across it ", "z: radial, to the zenith")
    places = ({"va": "center"}, {"va": "bottom", "ha": "right"}, {"va": "bottom", "ha": "center"})
    for axis, name, place in zip(screen.T, names, places, strict=True):
        arrow(space, origin, axis, name, USER, **place)
    edge = outline(sensor, 2)
    edge = 1.15 * edge / (edge @ sensor.sensor_from_body[2])[:, None] @ screen.T
    space.fill(*edge.T[:2], facecolor=f"{CAMERA}22", edgecolor=CAMERA)
    for corner in edge[::2]:
        space.plot([0, corner[0]], [0, corner[1]], color=CAMERA, linewidth=0.4)
    right, down, ahead = sensor.sensor_from_body @ screen.T
    for axis, name in ((right, " x"), (down, " y"), (ahead, " z: boresight")):
        arrow(space, 1.15 * ahead, 0.42 * axis, name, CAMERA)
    space.set(xlim=(-0.8, 1.5), ylim=(-0.1, 1.3), aspect="equal", title="The body, and cubesat's sensor 0")
    space.set_axis_off()

    columns, rows = 6, 4
    for column, row in np.ndindex(columns, rows):
        frame.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, facecolor=f"{CAMERA}11", edgecolor=GREY))
    arrow(frame, origin[:2], np.array([2.0, 0.0]), " x: column", CAMERA, va="center")
    arrow(frame, origin[:2], np.array([0.0, 2.0]), "y: row", CAMERA, va="top", ha="center")
    centre = ((columns - 1) / 2, (rows - 1) / 2)
    frame.plot(*np.transpose([(0, 0), centre]), "o", color="black", markersize=4)
    frame.annotate(f"centre {centre}", centre, (5, -13), textcoords="offset points")
    frame.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), xticks=range(columns), yticks=range(rows))
    frame.set(aspect="equal", title=f"A frame of {columns} × {rows} pixels")
    return figure


if __name__ == "__main__":
    worlds = {name: world_of(name) for name in ("default", "cubesat")}
    figures = {
        "constellation": constellation(worlds["default"]),
        "rig": rigs(worlds),
        "axes": frames_of_reference(worlds["cubesat"]),
    }
    for name, figure in figures.items():
        path = Path(__file__).parent / "images" / f"{name}.png"
        figure.savefig(path, dpi=110, bbox_inches="tight")
        Image.open(path).convert("RGB").quantize().save(path, optimize=True)
