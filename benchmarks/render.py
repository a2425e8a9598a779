"""The renderer against its peers, against itself on harder frames, and against real time.

`--peers` gives only the first. SatSim joins them if `CCNS_SATSIM_PYTHON` names a Python that has it.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import galsim
import numpy as np

from benchmarks.harness import Row, best_time, best_times, format_rows
from benchmarks.numpy_frames import mean_electrons, noisy_counts
from ccns import Simulator
from ccns.scenario import load_scenario
from ccns.sets.recipe import checked_recipe
from ccns.world import World
from ccns_imaging.io.source import Windows
from ccns_imaging.render.labels import SourceLabels
from ccns_imaging.render.renderer import Renderer

STARS = 10_000
TRACKED_S = 128
_UNSATURATED_E = 60_000
_LIMB_POINTING, _EARTH_POINTING = 30, 19  # among the random ones of seed 0
_TRAIL_LIMITS = {5: 2.3, 20: 5}  # by the rate in °/s: the most default frames that one may cost
_TENTH_OF_STARS_MAG = 7.7


def rows(peers_only: bool = False) -> list[Row]:
    """Every comparison. Most of its time is GalSim's."""
    default = _renderer("default")
    sensor = min(range(len(default.rig.sensors)), key=lambda s: abs(len(default.sources(s, 0)) - STARS))
    if peers_only:
        return _against_peers(default, sensor)
    return [
        *_against_peers(default, sensor),
        *_flight_frames(default, _renderer("flight"), sensor),
        *_hard_frames(default, sensor),
        _tracking("default", 470),
        _tracking("flight", 100),
        _large_sensor(default, sensor),
        *_larger_frames(),
        _simulator(),
    ]


def _renderer(name: str, settings: dict[str, Any] | None = None) -> Renderer:
    return World(load_scenario(name, {"run.duration_s": TRACKED_S, **(settings or {})})).renderer


def _pointing(settings: dict[str, Any], index: int = 0) -> Renderer:
    """The renderer of one image of a set of random pointings."""
    return (
        checked_recipe(load_scenario("default", settings), index + 1, None, "random", {})
        .image(index)
        .renderer
    )


def _slewing(deg_per_s: float) -> dict[str, Any]:
    return {"motion.slew_deg_per_s": deg_per_s}


def _galsim_stars(sources: SourceLabels, sigma: float, method: str) -> galsim.Image:
    image = galsim.ImageF(1024, 1024, xmin=0, ymin=0, scale=1)
    psf, options = galsim.Gaussian(sigma=sigma), {"rng": galsim.BaseDeviate(1)} if method == "phot" else {}
    for x, y, electrons in zip(
        sources.x.tolist(), sources.y.tolist(), sources.electrons.tolist(), strict=True
    ):
        stamp = image[galsim.BoundsI(round(x), round(x), round(y), round(y)).withBorder(5) & image.bounds]
        center = galsim.PositionD(x, y)
        psf.withFlux(electrons).drawImage(stamp, center=center, method=method, add_to_image=True, **options)
    return image


def _satsim_frame(python: str, **field: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        files = f"{folder}/field.npz", f"{folder}/frame.npz"
        np.savez(files[0], **field)
        one_thread = {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "1"}
        script = Path(__file__).with_name("satsim_frames.py")
        subprocess.run([python, script, *files], env=os.environ | one_thread, check=True)
        return dict(np.load(files[1]))


def _against_peers(renderer: Renderer, sensor: int) -> list[Row]:
    """Each job makes one whole noisy frame. The peers are handed the sources' pixels and electrons."""
    sources, expected = renderer.sources(sensor, 0), renderer.expected_electrons(sensor, 0)
    readout, sigma = renderer.rig.readout, renderer.rig.sensors[sensor].psf_sigma_px
    sky, xy = float(expected.min()), np.column_stack([sources.x, sources.y])
    numpy_random, galsim_random = np.random.default_rng(2), galsim.BaseDeviate(2)
    inside = np.s_[6:-6, 6:-6]  # Stars beyond the edge light our frame, but are not in the list.
    means, frames = {}, {}

    def ours() -> None:
        frames[ours] = renderer.read_frame(sensor, 0)

    def plain_numpy() -> None:
        means[plain_numpy] = mean = mean_electrons(xy, sources.electrons, sigma, sky, len(expected))
        frames[plain_numpy] = noisy_counts(mean, readout.read_noise_e, readout.bias_adu, numpy_random)

    def galsim_photons() -> None:
        # Photons carry their own shot noise, so only the sky's and the read noise are added.
        noise = galsim.ImageF(1024, 1024, xmin=0, ymin=0, scale=1)
        noise.addNoise(galsim.CCDNoise(galsim_random, sky_level=sky, read_noise=readout.read_noise_e))
        image = _galsim_stars(sources, sigma, "phot") + noise + sky
        frames[galsim_photons] = np.rint(image.array + readout.bias_adu)

    def galsim_default() -> None:
        image = _galsim_stars(sources, sigma, "auto") + sky
        means[galsim_default] = image.array.copy()
        image.addNoise(galsim.CCDNoise(galsim_random, read_noise=readout.read_noise_e))
        frames[galsim_default] = np.rint(image.array + readout.bias_adu)

    def scatter(job: object) -> float:
        noise = np.sqrt(expected + readout.read_noise_e**2 + 1 / 12)
        residuals = (frames[job] - readout.bias_adu - expected) / noise
        return float(residuals[inside][expected[inside] < _UNSATURATED_E].std())

    def row(peer: str, job: object, target: float | None) -> Row:
        agreement = f"residual / predicted noise: ours {scatter(ours):.3f}, theirs {scatter(job):.3f}"
        if job in means:
            worst = np.abs(means[job] - expected)[inside].max() / expected[inside].max()
            agreement += f"; means within {worst:.0e} of the peak"
        work = f"Default frame, {len(sources):,} sources"
        return Row(work, peer, times[ours], times[job], times[job] / times[ours], target, agreement)

    jobs = ours, plain_numpy, galsim_photons, galsim_default
    times = dict(zip(jobs, best_times(*jobs[:2]) + best_times(*jobs[2:], repeats=1), strict=True))
    compared = [
        row("plain NumPy", plain_numpy, 10),
        row("GalSim, photon shooting", galsim_photons, 165),
        row("GalSim, default method", galsim_default, 650),
    ]
    if python := os.environ.get("CCNS_SATSIM_PYTHON"):
        stars = {"xy": xy, "electrons": sources.electrons, "sigma_px": sigma, "side_px": len(expected)}
        levels = {"sky_e": sky, "read_noise_e": readout.read_noise_e, "bias_adu": readout.bias_adu}
        made = _satsim_frame(python, **stars, **levels)
        frames[python], means[python], times[python] = made["counts"], made["mean"], float(made["seconds"])
        compared.append(row("SatSim, ePSF mode", python, None))
    return compared


def _flight_frames(default: Renderer, flight: Renderer, sensor: int) -> list[Row]:
    sensors = range(len(default.rig.sensors))
    jobs = [partial(renderer.read_frame, s, 0) for s in sensors for renderer in (flight, default)]
    flawed, plain = np.reshape(best_times(*jobs), (-1, 2)).T
    cases = {
        "`flight` frame, the same stars": sensor,
        "`flight` frame, the worst sensor": np.argmax(flawed / plain),
    }
    return [
        Row(work, "our default frame", flawed[s], plain[s], flawed[s] / plain[s], 2.6, at_most=True)
        for work, s in cases.items()
    ]


def _hard_frames(default: Renderer, sensor: int) -> list[Row]:
    """The Earth and trails."""
    earth = {"sky.lit_earth": True, "sky.keep_out_deg": 0}
    cases = {
        "Frame half filled by the lit Earth": (_pointing(earth, _LIMB_POINTING), 2.2),
        "Frame filled by the lit Earth": (_pointing(earth, _EARTH_POINTING), 1.3),
    }
    for rate, limit in _TRAIL_LIMITS.items():
        spinning = {"user.spin_deg_per_s": [rate, 0, 0]}
        cases[f"Frame of a sequence at {rate}°/s"] = _renderer("default", spinning), limit
        cases[f"Single pointing at {rate}°/s"] = _pointing(_slewing(rate)), limit
    jobs = [partial(renderer.read_frame, 0, 0) for renderer, _ in cases.values()]
    plain, *times = best_times(partial(default.read_frame, sensor, 0), *jobs)
    return [
        Row(work, "our default frame", t, plain, t / plain, limit, _contents(renderer), at_most=True)
        for (work, (renderer, limit)), t in zip(cases.items(), times, strict=True)
    ]


def _contents(renderer: Renderer) -> str:
    sources = renderer.sources(0, 0)
    trail = np.median(np.linalg.norm(sources.end - sources.start, axis=1)) if len(sources) else 0
    return f"{len(sources):,} sources" + (f", trails of {trail:.0f} px" if trail else "")


def _tracking(name: str, target: float) -> Row:
    """A receiver's reads: 8 windows of 15 px on beacons in every frame, and 42 of 9 px in every fifth."""
    renderer, random = _renderer(name), np.random.default_rng(0)
    labels = [(s, renderer.sources(s, frame)) for s in range(21) for frame in (0, 2, 4, 6)]
    seen = {
        i: (s, x, y)
        for s, of in labels
        for i, x, y, k in zip(of.id, of.x, of.y, of.kind, strict=True)
        if k == "beacon"
    }
    beacons = np.resize(np.array(list(seen.values()), int), (8, 3))
    corners = np.clip(beacons[:, 1:] - 7, 0, 1009)
    stars = np.arange(42) // 2, random.integers(0, 1015, (42, 2))

    def second(number: int, source: Renderer = renderer) -> None:
        source.read_windows(Windows(beacons[:, 0], corners, 15, 15, 50 * number + np.arange(50)))
        source.read_windows(Windows(*stars, 9, 9, 50 * number + np.arange(0, 50, 5)))

    # The windows hold their beacons only in the first second, so that one is timed, and sampling apart.
    reading = best_time(partial(second, 0), 30)
    fresh = _renderer(name)
    start = time.process_time()
    for frame in range(0, fresh.frame_count, 500):
        fresh.velocity(frame)
    ours = reading + (time.process_time() - start) / TRACKED_S
    return Row(f"One second of tracking windows, `{name}`", "real time", ours, 1.0, 1 / ours, target)


def _large_sensor(default: Renderer, sensor: int) -> Row:
    large = _renderer(
        "default", {"sensor.width_px": 4096, "sensor.height_px": 4096, "sky.background_mag": 20}
    )
    ours, small = best_times(partial(large.read_frame, sensor, 0), partial(default.read_frame, sensor, 0))
    return Row(
        "4096×4096 frame, the same stars", "our default frame", ours, small, ours / small, 13, at_most=True
    )


def _larger_frames() -> list[Row]:
    """A frame with trails, labels and a mask, against the same with ten times the pixels, stars or trail."""
    usual, side = _slewing(2), round(1024 * 10**0.5)
    pairs: dict[str, tuple] = {
        "pixels": (usual, usual | {"sensor.width_px": side, "sensor.height_px": side}, 5.5, 9.2),
        "stars": (usual | {"sky.limiting_mag": _TENTH_OF_STARS_MAG}, usual, 3, 1.3),
        "length of trail": (usual, _slewing(20), 4, 2),
    }
    found = []
    for what, (*pair, most_time, most_memory) in pairs.items():
        renderers = [_pointing(settings) for settings in pair]
        jobs = [partial(renderer.labelled_frame, 0, 0, mask=True) for renderer in renderers]
        small, large = best_times(*jobs, repeats=3)
        small_mb, large_mb = map(_peak_megabytes, jobs)
        work, sizes = f"Frame with labels and mask, 10 times the {what}", map(_contents, renderers[::-1])
        compared, memory = ("the smaller", large, small), f"{large_mb:.0f} MB against {small_mb:.0f} MB"
        found.append(Row(work, *compared, large / small, most_time, "; against ".join(sizes), at_most=True))
        found.append(
            Row("Its peak memory", *compared, large_mb / small_mb, most_memory, memory, at_most=True)
        )
    return found


def _peak_megabytes(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def _simulator() -> Row:
    """A camera that feeds a test bench, at five places around its orbit."""
    simulator, world = Simulator("cubesat"), World(load_scenario("cubesat", {"run.duration_s": 5000}))
    times = np.arange(100.0, 5000, 1000)
    flight = zip(times, world.trajectory.states(times), world.scene.attitudes(times), strict=True)
    jobs = [partial(simulator.frame, *sample, (0, 0.001, 0)) for sample in flight]
    ours = sum(best_times(*jobs)) / len(jobs)
    period_s = world.renderer.rig.readout.frame_period_s
    return Row("`Simulator.frame`, one `cubesat` camera", "real time", ours, period_s, period_s / ours, 4)


if __name__ == "__main__":
    print(format_rows(rows("--peers" in sys.argv)))
