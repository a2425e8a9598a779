"""How often a light that carries no code is given an ID: `python -m benchmarks.false_ids [LIGHTS]`.

Windows of the `flight` scenario, with its beacons off, follow empty sky and bright stars; to others a
glint is added. Each light is demodulated and offered to the decoder every second for 36 s, the longest
that the tracker waits. The tracker's own test for blinking, which would drop most of them, is skipped.
"""

import sys
from collections import Counter
from functools import cache

import numpy as np

from ccns import load_scenario
from ccns.support.parallel import Failure, parallel_map
from ccns.world import World
from ccns_core.arrays import Floats
from ccns_imaging.beacons.decoder import EVIDENCE_BITS, Decoder
from ccns_imaging.beacons.demodulate import demodulate
from ccns_imaging.beacons.patch import make_patch
from ccns_imaging.beacons.spot import light_curve
from ccns_imaging.io import Windows
from ccns_imaging.stars.blocks import Blocks

KINDS = ("sky", "star", "tumbling glint", "random glint")
SECONDS, BATCH, ARC_S = 36, 200, 5400


@cache
def _world() -> World:
    return World(load_scenario("flight", {"beacon.power_w": 0, "run.duration_s": ARC_S}))


def _glint(kind: str, frames: int, rng: np.random.Generator) -> Floats:
    """Electrons in each frame. A random glint is the worst case: it mimics chips in all but their code."""
    electrons = 10 ** rng.uniform(2.2, 4)
    if kind == "tumbling glint":
        cycles = np.arange(frames) / 10 ** rng.uniform(0.5, 2) + rng.uniform()
        return rng.poisson(electrons * (cycles % 1 < rng.uniform(0.1, 0.6))).astype(float)
    if kind == "random glint":
        return rng.poisson(electrons * np.repeat(rng.integers(0, 2, frames // 2), 2)).astype(float)
    return np.zeros(frames)


def run_batch(batch: int) -> list[tuple[str, float, bool]]:
    """For each light: its kind, the most evidence that it ever had, and whether it was named."""
    renderer, rng = _world().renderer, np.random.default_rng(batch)
    rig, blocks = renderer.rig, Blocks(0.0, renderer.rig.readout.frame_period_s)
    first, sensor = int(rng.integers(ARC_S - SECONDS)), int(rng.integers(len(rig.sensors)))
    kinds = [KINDS[k % len(KINDS)] for k in range(BATCH)]
    on_star = np.array([kind == "star" for kind in kinds])
    centres = rng.uniform(100, 900, (BATCH, 2))
    sources = renderer.sources(sensor, int(blocks.frames(first)[25]))
    brightest = rng.permutation(np.argsort(-sources.electrons)[:1000])[: on_star.sum()]
    centres[np.flatnonzero(on_star)[: len(brightest)]] = np.column_stack([sources.x, sources.y])[brightest]
    glints = [_glint(kind, SECONDS * blocks.frames_each, rng).reshape(SECONDS, -1) for kind in kinds]
    decoders, peaks = [Decoder() for _ in kinds], np.zeros(BATCH)
    middle, no_offsets = np.array([[4.0, 4.0], [0, 0], [0, 0]]), np.zeros((blocks.frames_each, 9))
    for second in range(SECONDS):
        corners = np.clip(np.rint(centres).astype(np.int64) - 4, 0, rig.sizes[sensor] - 9)
        windows = Windows(np.full(BATCH, sensor), corners, 9, 9, blocks.frames(first + second))
        pixels = renderer.read_windows(windows)
        for k, decoder in enumerate(decoders):
            patch = make_patch(pixels.counts[k], pixels.present[k], rig.readout, no_offsets)
            flux, gain = light_curve(patch, blocks.times, middle, 0.6)
            chips = demodulate(
                flux + glints[k][second], gain * patch.variance, blocks.times * 25, 0.5, 13.5 + 25 * second
            )
            decoder.feed(chips.first_chip, chips.log_odds)
            peaks[k] = max(peaks[k], decoder.evidence_bits)
            if on_star[k]:
                centres[k] = (
                    windows.corners[k] + divmod(patch.electrons[..., -5:].sum(axis=2).argmax(), 9)[::-1]
                )
    return [
        (kind, peak, d.beacon_id is not None) for kind, peak, d in zip(kinds, peaks, decoders, strict=True)
    ]


def main(lights: int = 84_000) -> int:
    results = []
    for _, batch in parallel_map(run_batch, range(-(-lights // BATCH))):
        if isinstance(batch, Failure):
            raise RuntimeError(batch.message)
        results += batch
    named = Counter(kind for kind, _, is_named in results if is_named)
    steps = (16, 20, 24, 28, 32)
    print(
        f"| Light | Lights | Decisions | Named | Most bits, of {EVIDENCE_BITS:.0f} | Reached {steps} bits |"
    )
    print("|---|---|---|---|---|---|")
    for kind in KINDS:
        peaks = np.array([peak for own, peak, _ in results if own == kind])
        reached = ", ".join(str(int((peaks >= bits).sum())) for bits in steps)
        counts = f"{len(peaks):,} | {len(peaks) * SECONDS:,} | {named[kind]}"
        print(f"| {kind} | {counts} | {peaks.max():.1f} | {reached} |")
    return int(bool(named))


if __name__ == "__main__":
    from benchmarks import false_ids  # Workers cannot find a cached function of `__main__`.

    sys.exit(false_ids.main(*map(int, sys.argv[1:])))
