"""The renderer against GalSim, against itself with every flaw on, and against the machine's limit."""

import os
import subprocess
import sys
import tempfile
import time
import zlib
from functools import partial
from pathlib import Path

import galsim
import numpy as np

from benchmarks.harness import Row, best_time, best_times, format_rows
from benchmarks.machine import against_the_machine
from ccns.scenario import load_scenario
from ccns.world import World
from ccns_imaging.detector.model import Detector
from ccns_imaging.detector.pattern import apply_pattern, pattern_of
from ccns_imaging.detector.readout import column_offsets, read_out, signal_chain
from ccns_imaging.frames.source import Windows
from ccns_imaging.render.labels import Sources
from ccns_imaging.render.renderer import Renderer

STARS = 10_000
TRACKED_S = 128


def rows() -> list[Row]:
    """Every comparison. It takes about two minutes, most of it GalSim's and the compiler's."""
    default, flight = _renderer("default"), _renderer("flight")
    sensor = min(range(len(default.rig.sensors)), key=lambda s: abs(len(default.sources(s, 0)) - STARS))
    return [
        *_against_galsim(default, sensor),
        *_flight_frames(default, flight, sensor),
        _tracking("default", 250),
        _tracking("flight", 100),
        _large_sensor(default, sensor),
        *_stages(default, sensor),
        _vectorised(sensor),
    ]


def _renderer(name: str, settings: dict[str, float] | None = None) -> Renderer:
    return World(load_scenario(name, {"run.duration_s": TRACKED_S, **(settings or {})})).renderer


def _galsim_stars(sources: Sources, sigma: float, method: str) -> galsim.Image:
    image = galsim.ImageF(1024, 1024, xmin=0, ymin=0, scale=1)
    psf, options = galsim.Gaussian(sigma=sigma), {"rng": galsim.BaseDeviate(1)} if method == "phot" else {}
    for x, y, electrons in zip(
        sources.x.tolist(), sources.y.tolist(), sources.electrons.tolist(), strict=True
    ):
        stamp = image[galsim.BoundsI(round(x), round(x), round(y), round(y)).withBorder(5) & image.bounds]
        center = galsim.PositionD(x, y)
        psf.withFlux(electrons).drawImage(stamp, center=center, method=method, add_to_image=True, **options)
    return image


def _against_galsim(renderer: Renderer, sensor: int) -> list[Row]:
    sources, expected = renderer.sources(sensor, 0), renderer.expected_electrons(sensor, 0)
    readout, sigma, sky = (
        renderer.rig.readout,
        renderer.rig.sensors[sensor].psf_sigma_px,
        float(expected.min()),
    )
    random, images, times = galsim.BaseDeviate(2), {}, {}
    inside = np.s_[6:-6, 6:-6]  # stars beyond the edge light our frame, but are not in the list

    def shoot() -> None:
        # Photons carry their own shot noise, so only the sky's and the read noise are added.
        noise = galsim.ImageF(1024, 1024, xmin=0, ymin=0, scale=1)
        noise.addNoise(galsim.CCDNoise(random, sky_level=sky, read_noise=readout.read_noise_e))
        images["phot"] = _galsim_stars(sources, sigma, "phot") + noise + sky + readout.bias_adu
        images["phot"].quantize()

    def scatter(counts: np.ndarray) -> float:
        residuals = (counts - readout.bias_adu - expected) / np.sqrt(
            expected + readout.read_noise_e**2 + 1 / 12
        )
        return float(residuals[inside][expected[inside] < 60_000].std())

    start = time.process_time()
    images["auto"] = _galsim_stars(sources, sigma, "auto") + sky
    times["auto"] = time.process_time() - start
    add_noise = galsim.CCDNoise(random, read_noise=readout.read_noise_e)
    frame = partial(renderer.read_frame, sensor, 0)
    jobs = (lambda: images["auto"].copy().addNoise(add_noise), 2), (shoot, 1), (frame, 30)
    noise_s, shoot_s, ours = np.min([[best_time(*job) for job in jobs] for _ in range(5)], axis=0)

    worst = np.abs(images["auto"].array - expected)[inside].max() / expected[inside].max()
    scatters = (
        f"residual / predicted noise: ours {scatter(frame()):.3f}, theirs {scatter(images['phot'].array):.3f}"
    )
    work, fft_s = f"Default frame, {len(sources):,} sources", times["auto"] + noise_s
    return [
        Row(work, "GalSim, photon shooting", ours, shoot_s, shoot_s / ours, 200, scatters),
        Row(
            work,
            "GalSim, default method",
            ours,
            fft_s,
            fft_s / ours,
            200,
            f"means within {worst:.0e} of the peak",
        ),
        Row(work, "GalSim's noise step alone", ours, noise_s, noise_s / ours, 8),
    ]


def _flight_frames(default: Renderer, flight: Renderer, sensor: int) -> list[Row]:
    sensors = range(len(default.rig.sensors))
    jobs = [partial(renderer.read_frame, s, 0) for s in sensors for renderer in (flight, default)]
    flawed, plain = np.reshape(best_times(*jobs), (-1, 2)).T
    cases = {
        "`flight` frame, the same stars": sensor,
        "`flight` frame, the worst sensor": np.argmax(flawed / plain),
    }
    return [
        Row(work, "our default frame", flawed[s], plain[s], flawed[s] / plain[s], 3, at_most=True)
        for work, s in cases.items()
    ]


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
        "4096×4096 frame, the same stars", "our default frame", ours, small, ours / small, 16, at_most=True
    )


def _stages(renderer: Renderer, sensor: int) -> list[Row]:
    charge, readout, key = (
        renderer.expected_electrons(sensor, 0)[None, None],
        renderer.rig.readout,
        np.uint64(1),
    )
    one, corner, detector = np.zeros(1, int), np.zeros((1, 2), int), Detector(prnu=0.01)
    chain, offsets = signal_chain(readout, detector), column_offsets(readout, detector, (1, 1024), key)
    pattern, fields = pattern_of(detector, readout.exposure_s, 0.0), renderer.instrument.fields
    jobs = {
        "Default frame": partial(renderer.read_frame, sensor, 0),
        "Its sky and stars": partial(renderer.expected_electrons, sensor, 0),
        "Its noise and readout": partial(
            read_out, charge, one, corner, one, chain, offsets, key, charge.astype("u2")
        ),
        "A fixed pattern": partial(apply_pattern, charge.copy(), one, corner, fields, pattern, key),
    }
    return against_the_machine(jobs)


def _vectorised(sensor: int) -> Row:
    """Two fresh processes compile from nothing, one with the compiler's loop vectoriser switched off."""
    results = []
    for switch in "10":
        with tempfile.TemporaryDirectory() as cache:
            command = [
                sys.executable,
                "-c",
                f"from benchmarks.render import _cold_start; _cold_start({sensor})",
            ]
            settings = {**os.environ, "NUMBA_CACHE_DIR": cache, "NUMBA_LOOP_VECTORIZE": switch}
            printed = subprocess.check_output(command, env=settings, cwd=Path(__file__).parents[1])
            results.append([float(value) for value in printed.split()])
    (cold, ours, checksum), (_, scalar, scalar_checksum) = results
    agreement = (
        f"{'identical' if checksum == scalar_checksum else 'DIFFERENT'} pixels; compiled in {cold:.0f} s"
    )
    return Row("Default frame", "the same, not vectorised", ours, scalar, scalar / ours, None, agreement)


def _cold_start(sensor: int) -> None:
    frame = partial(_renderer("default").read_frame, sensor, 0)
    start = time.process_time()
    checksum = zlib.crc32(frame())
    print(time.process_time() - start, best_time(frame, 20), checksum)


if __name__ == "__main__":
    print(format_rows(rows()))
