"""Which beacon is in which camera's field, and whether it can be measured there. No frame is drawn.

The light is that of a round Gaussian spot on an even background, widened by the body's motion. Nearby stars,
the sky's uneven glow and the detector's flaws are left out.
"""

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from ccns.world.world import World
from ccns_core.arrays import Floats
from ccns_imaging.beacons import THRESHOLD_CHIP_SNR, flux_variance
from ccns_imaging.render import SceneState
from ccns_nav.geometry import apply, dot, length

LEAST_CHIP_SNR = 1.5 * THRESHOLD_CHIP_SNR
"""To hold a beacon in a window takes more light than to decode it, as a sweep of its power shows."""

_TIMES_AT_ONCE = 2000


class View(IntEnum):
    """How a camera sees a beacon in its field. Of several cameras' views, the lowest is the best."""

    CLEAR = 0
    SATURATED = 1
    TOO_FAINT = 2
    SUN = 3
    MOON = 4
    EARTH = 5
    NO_FRAMES = 6
    DARK = 7


VIEW_WORDS = {
    View.CLEAR: "in view",
    View.SATURATED: "saturated",
    View.TOO_FAINT: "too faint",
    View.SUN: "blinded by the Sun",
    View.MOON: "blinded by the Moon",
    View.EARTH: "blinded by the Earth",
    View.NO_FRAMES: "in a dead camera",
    View.DARK: "dark in an outage",
}

IN_FIELD = np.dtype(
    [
        ("step", np.int64),  # the place among the times
        ("satellite", np.int64),  # the place in the constellation
        ("sensor", np.int64),
        ("pixel", float, 2),
        ("electrons", float),  # of a fully lit frame
        ("pixel_variance", float),  # without the beacon, in e⁻²
        ("width", float),  # the spot's sigma, in pixels
        ("chip_snr", float),
        ("view", np.int64),
    ]
)


def beacons_in_field(world: World, times: Floats) -> np.ndarray:
    """An IN_FIELD record for each true time, satellite and camera, if the beam reaches that camera's field.

    A beacon behind the Earth has none. The records are in order of time.
    """
    parts = [np.empty(0, IN_FIELD)]
    for first in range(0, len(times), _TIMES_AT_ONCE):
        parts.append(_in_field(world, times[first : first + _TIMES_AT_ONCE]))
        parts[-1]["step"] += first
    return np.concatenate(parts)


def _in_field(world: World, times: Floats) -> np.ndarray:
    state, instrument = world.scene.state(times), world.renderer.instrument
    rig, irradiance = instrument.rig, state.beacon_irradiance[:, : len(world.constellation.ids)]
    # Beacons of no power are too faint, not out of view.
    step, satellite = np.nonzero((irradiance > 0) | (world.scenario.beacon.power_w == 0))
    inertial = state.beacon_directions[step, satellite]
    in_body = apply(state.body_from_inertial[step], inertial)
    seen, sensor = np.divmod(np.flatnonzero(rig.margins(in_body) > 0), len(rig.sensors))
    rows = np.zeros(len(seen), IN_FIELD)
    rows["step"], rows["satellite"], rows["sensor"] = step[seen], satellite[seen], sensor
    rows["pixel"] = rig.project(sensor, in_body[seen])

    is_pinhole = np.array([each.camera.projection == "pinhole" for each in rig.sensors])
    pupil = np.where(is_pinhole[sensor], dot(rig.mountings[sensor, 2], in_body[seen]), 1.0)
    beacon_e = irradiance[step, satellite][seen] * instrument.telescope.responsivity * rig.readout.exposure_s
    if instrument.motion.smear:
        turned = world.scene.attitudes(times + rig.readout.exposure_s)[rows["step"]]
        trail = length(apply(turned, inertial[seen]) - in_body[seen])
        rows["width"] = np.hypot(trail / math.sqrt(24), instrument.motion.jitter) * rig.lenses[sensor, 0]
    _judge(world, rows, beacon_e * pupil, _glare_e(world, state, rows, inertial[seen]))

    for event in world.scenario.faults.events:
        during = event.holds(times[rows["step"]])
        if event.kind == "camera":
            rows["view"][during & (sensor == event.id)] = View.NO_FRAMES
        elif event.kind == "outage":
            rows["view"][during & ((rows["satellite"] + 1 == event.id) | (event.id == 0))] = View.DARK
    return rows


def _glare_e(world: World, state: SceneState, rows: np.ndarray, directions: Floats) -> Floats:
    """(rows, 3) what the Sun, the Moon and the Earth put into a pixel at each beacon, in one exposure."""
    instrument, sky, sensor = world.renderer.instrument, world.renderer.sky, rows["sensor"]
    steps, step = np.unique(rows["step"], return_inverse=True)
    places = state.sun_direction, state.moon_direction, state.earth_direction, state.earth_radius
    discs = sky.bodies.discs(*(values[steps] for values in places))
    is_on_disc = dot(directions[:, None], discs[step, :, :3]) > np.cos(discs[step, :, 3])
    flux = is_on_disc * discs[step, :, 4] * instrument.solid_angles[sensor, None]
    boresights = instrument.rig.mountings[:, 2] @ state.body_from_inertial[steps]
    unlit = replace(sky.bodies, sun=False, moon=False, lit_earth=False)
    for column, body in enumerate(("sun", "moon", "lit_earth")):
        if len(rows) and getattr(sky.bodies, body):
            stray = replace(unlit, **{body: True}).stray_flux(discs, boresights)  # type: ignore[arg-type]
            flux[:, column] += (stray / instrument.rig.sizes.prod(axis=1))[step, sensor]
    return flux * instrument.zero_magnitude_e(sky)


def _judge(world: World, rows: np.ndarray, beacon_e: Floats, glare_e: Floats) -> None:
    """Fill in the light and the view. A body blinds a beacon that would be clear without the glare."""
    instrument, sensor = world.renderer.instrument, rows["sensor"]
    readout, optics, fields = instrument.rig.readout, instrument.optics, instrument.fields[sensor]
    radius2 = np.square(rows["pixel"] - fields[:, :2]).sum(axis=1) * fields[:, 2]
    response = 1 - optics.vignetting * radius2
    if instrument.pupil_areas is not None:
        response *= instrument.pupil_areas[sensor]
    electrons, width = beacon_e * response, instrument.widths[sensor] * (1 + optics.corner_growth * radius2)
    width = rows["width"] = np.hypot(rows["width"], width)
    sky_e = instrument.background_e(world.renderer.sky)[sensor] * response
    sky_e += instrument.detector.dark_e_per_s * readout.exposure_s
    peak_e = electrons / (math.tau * (width**2 + 1 / 12))
    full_e = (readout.saturation_adu - readout.bias_adu) * readout.gain_e_per_adu
    frames_per_chip = world.scenario.chip_s / readout.frame_period_s

    def over(background_e: Floats) -> tuple[Floats, np.ndarray]:
        variance = flux_variance(electrons / 2, background_e + readout.variance_e2, width)  # type: ignore[arg-type]
        snr = electrons * np.sqrt(frames_per_chip / variance)
        flaws = [background_e + peak_e > full_e, snr < LEAST_CHIP_SNR]
        return snr, np.select(flaws, [View.SATURATED, View.TOO_FAINT], View.CLEAR)

    background_e = sky_e + glare_e.sum(axis=1) * response
    rows["electrons"], rows["pixel_variance"] = electrons, background_e + readout.variance_e2
    (rows["chip_snr"], in_glare), (_, in_shade) = over(background_e), over(sky_e)
    is_blinded = (in_shade == View.CLEAR) & (in_glare != View.CLEAR)
    rows["view"] = np.where(is_blinded, View.SUN + glare_e.argmax(axis=1), in_shade)
