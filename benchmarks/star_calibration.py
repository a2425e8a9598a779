"""Accuracy and cost of the star calibration: `flight` from 12 frames, a whole arc, and lost in space."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from calibration import StarObservations, calibrate_rig, find_attitude, mounting_errors
from calibration.stars.solve import FieldSearch
from calibration.stars.survey import observe_stars
from ccns.scenario import load_scenario
from ccns.world.cameras import build_renderer, nominal_rig, true_rig
from ccns_imaging.camera.projection import Camera
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.sky import load_catalog
from ccns_imaging.sky.catalog import ARCSEC

YEAR, FRAMES, SEEDS = 2022.14, 12, 5
VELOCITY = np.array([-1.4e4, -2.4e4, 1e4])


def first_frames() -> None:
    """Errors against the true rig, and the errors that the fit predicted, as RMS over sensors and seeds."""
    catalog, squares = load_catalog(YEAR), []
    for seed in range(SEEDS):
        scenario = load_scenario("flight", {"run.seed": seed})
        attitude = Rotation.random(rng=seed).as_matrix()
        scene = FixedScene(attitude, body_rate=np.array([0, 1.1e-3, 0]), velocity=VELOCITY)
        renderer = build_renderer(scenario, scene, YEAR, FRAMES)
        survey = observe_stars(renderer, nominal_rig(scenario), catalog, range(FRAMES), VELOCITY)
        fit = calibrate_rig(survey.observations, survey.rig, catalog, VELOCITY)
        errors = mounting_errors(fit.rig, renderer.rig)
        found = np.column_stack([errors.pointing, errors.direction_rms, errors.raw])
        predicted = np.column_stack([fit.pointing_sigma, fit.direction_sigma, fit.sigmas[:, :3]])
        squares.append(np.mean(np.square([found, predicted]), axis=1))
    names = "pointing x", "pointing y", "pointing roll", "direction", "raw x", "raw y", "raw roll"
    for name, (found, predicted) in zip(names, np.sqrt(np.mean(squares, axis=0)).T / ARCSEC, strict=True):
        print(f"flight, {FRAMES} frames: {name}: {found:.3f} arcsec, predicted {predicted:.3f}")


def whole_arc(epochs: int) -> None:
    """Two stars a sensor at each epoch, with errors of 0.005 px and 1% of outliers."""
    catalog, scenario, rng = load_catalog(YEAR), load_scenario("flight"), np.random.default_rng(0)
    true, bright = true_rig(scenario), catalog.directions[:600]
    parts = []
    for epoch, attitude in enumerate(Rotation.random(epochs, rng=rng).as_matrix()):
        body = bright @ attitude.T
        inside = true.margins(body) > 0
        stars, sensors = np.nonzero(inside & (inside.cumsum(axis=0) <= 2))
        pixels = rng.normal(true.project(sensors.copy(), body[stars]), 0.005)
        pixels += (rng.random((len(stars), 1)) < 0.01) * rng.normal(0, 1, pixels.shape)
        parts.append(StarObservations(0 * stars + epoch, sensors, stars, pixels, np.full(len(stars), 0.005)))
    observations, believed = StarObservations.join(parts), nominal_rig(scenario)
    calibrate_rig(parts[0], believed, catalog)
    start = time.process_time()
    fit = calibrate_rig(observations, believed, catalog)
    seconds = time.process_time() - start
    tracemalloc.start()
    calibrate_rig(observations, believed, catalog)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    summary = {name: round(value, 3) for name, value in mounting_errors(fit.rig, true).summary().items()}
    print(f"{len(observations):,} stars at {epochs:,} epochs: {seconds:.1f} s, {peak_mb:.0f} MB, {summary}")


def lost_in_space(fov_deg: float, trials: int = 40) -> None:
    """Up to 40 centroids, a tenth false, with distortion, half mirrored, and no width given.

    The distortion is up to 0.5% for each degree of width, and 5% at most. A field under 3 degrees has
    a pointing that is 1 degree off.
    """
    catalog, rng = load_catalog(YEAR), np.random.default_rng(0)
    right = wrong = rich = rich_right = 0
    for trial, attitude in enumerate(Rotation.random(trials, rng=rng).as_matrix()):
        camera = Camera.from_fov(1200, 900, np.radians(fov_deg))
        k1 = rng.uniform(-1, 1) * min(0.05, 0.005 * fov_deg) / np.tan(camera.corner_angle) ** 2
        camera = replace(camera, distortion=(k1, 0, 0, 0, 0))
        stars = catalog.within(attitude[2], camera.corner_angle)[:2400]
        pixels = camera.project(catalog.directions[stars] @ attitude.T)
        stars, pixels = stars[camera.contains(pixels)][:400], pixels[camera.contains(pixels)][:400]
        pixels = rng.normal(pixels[np.argsort(rng.normal(catalog.magnitudes[stars], 0.3))[:40]], 0.2)
        pixels[9::10] = rng.uniform(0, 900, pixels[9::10].shape)
        mirrored = trial % 2 == 1
        stored = pixels * (-1, 1) + (1199, 0) if mirrored else pixels
        sources = stored, np.tile(0.2**2 * np.eye(2), (len(pixels), 1, 1))
        near = np.array([np.sin(np.radians(1)), 0, np.cos(np.radians(1))]) @ attitude if fov_deg < 3 else None
        found = FieldSearch((900, 1200), catalog, np.zeros(3), None, near).verified(*sources)
        good = False
        if found:
            miss_px = np.linalg.norm(found.plate.project(attitude[2]) - (599.5, 449.5))
            good = bool(miss_px < 2 and found.candidate.mirrored == mirrored)
        right += good
        wrong += bool(found) and not good
        rich += len(pixels) >= 7
        rich_right += good and len(pixels) >= 7
    print(f"{fov_deg:g} deg: {right} right, {wrong} wrong of {trials}; of {rich} with 7 stars, {rich_right}")


def false_alarms(trials: int = 200) -> None:
    catalog, rng, camera = load_catalog(YEAR), np.random.default_rng(0), Camera.from_fov(1024, 1024, 0.52)
    fields = (rng.uniform(0, 1023, (rng.integers(8, 200), 2)) for _ in range(trials))
    solved = sum(find_attitude(pixels, camera, catalog) is not None for pixels in fields)
    print(f"random points: {solved} of {trials} solved")


if __name__ == "__main__":
    first_frames()
    for count in (720, 7200):
        whole_arc(count)
    for width in (1, 2, 3, 5, 10, 30, 90):
        lost_in_space(width)
    false_alarms()
