"""The kinds of photo that `benchmarks.photos` is asked to draw: some by name, and random mixtures of them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.photos import SCENERIES, PhotoKind

FISHEYES = ("equidistant", "equisolid", "stereographic")


def _slanted(length: float) -> tuple[float, float]:
    return length * math.cos(0.5), length * math.sin(0.5)


KINDS = {
    "round": PhotoKind(),
    "trail 5": PhotoKind(trail=_slanted(5), faintest_e=5000),
    "trail 20": PhotoKind(trail=_slanted(20), faintest_e=5000),
    "trail 60": PhotoKind(trail=_slanted(60), faintest_e=5000),
    "trail 100": PhotoKind(trail=_slanted(100), faintest_e=8000, stars=30),
    "rolling": PhotoKind(trail=(8, -5), roll=0.1, faintest_e=5000),
    "satellite": PhotoKind(trail=_slanted(25), faintest_e=5000, satellite=True),
    "ring": PhotoKind(ring=6, faintest_e=10_000),
    "trailed ring": PhotoKind(ring=5, trail=_slanted(15), faintest_e=20_000),
    "coma": PhotoKind(coma=5, faintest_e=5000),
    "field coma": PhotoKind(field_coma=6, softening=0.3, faintest_e=5000),
    "sigma 0.25": PhotoKind(sigma=0.25, faintest_e=5000),
    "sigma 0.2": PhotoKind(sigma=0.2, faintest_e=5000),
    "saturated": PhotoKind(sigma=1.2, faintest_e=100_000, full_scale=4095, stars=20),
    "saturated Bayer": PhotoKind(sigma=1.3, faintest_e=100_000, full_scale=4095, stars=20, bayer=True),
    **{name: PhotoKind(scenery=name, sky_e=300, faintest_e=4000) for name in SCENERIES},
    "JPEG": PhotoKind(jpeg_quality=60, sigma=1.0),
    "black level": PhotoKind(black_level=0.3, sigma=1.0),
}
HARDER_KINDS = {
    "spikes": PhotoKind(spikes=0.06, faintest_e=30_000, stars=150, sigma=1.1, sky_e=200),
    "bleeding": PhotoKind(bleeds=True, full_scale=4095, faintest_e=12_000, stars=100),
    "hot columns": PhotoKind(hot_columns=12, stars=120, sky_e=40),
    "charge tails": PhotoKind(charge_tail=0.05, stars=300, faintest_e=1500, sigma=0.9, sky_e=40),
    "crowd": PhotoKind(crowd=9000, stars=300, faintest_e=8000, sigma=1.0, sky_e=40),
    "leaves": PhotoKind(leaves=400, sky_e=200, faintest_e=2500, sigma=0.9),
    "short exposure": PhotoKind(sky_e=0.3, read_noise_e=0.3, faintest_e=60),
    "jump": PhotoKind(jump=_slanted(9), faintest_e=5000, stars=100),
    "slew": PhotoKind(slew=_slanted(16), late_share=0.2, faintest_e=6000, stars=100),
    "tracked": PhotoKind(trail=_slanted(22), faintest_e=8000, stars=150, targets=3),
}
LENSES = {
    "fisheye": PhotoKind(shape=(540, 960), fov_deg=88, projection="equidistant", stars=300),
    "action camera": PhotoKind(shape=(540, 960), fov_deg=120, projection="stereographic", stars=300),
    "all sky": PhotoKind(shape=(800, 800), fov_deg=180, projection="equisolid", stars=500, sky_e=100),
    "axis off the frame": PhotoKind(fov_deg=30, axis_offset=(400, -250), stars=150),
    "tall pixels": PhotoKind(shape=(288, 720), pixel_aspect=1.8, stars=150),
}


def random_kind(seed: int, shape: tuple[int, int] = (384, 512)) -> PhotoKind:
    """A mixture of all kinds, with slews to 3°/s in exposures of 0.05 to 1 s and trails to 100 px."""
    random = np.random.default_rng([seed, 1])

    def sometimes(chance: float, value: Any, otherwise: Any = 0) -> Any:
        return value if random.random() < chance else otherwise

    kind = PhotoKind(shape=shape, fov_deg=random.uniform(10, 30))
    axis = Rotation.random(random_state=random).apply([0, 0, 1])
    turn = axis * sometimes(0.6, math.radians(random.uniform(0, 3)) * random.uniform(0.05, 1))
    turn /= max(1, math.hypot(*turn[:2]) * kind.focal_px / 100)
    lenses: list[dict[str, float]] = [
        {"sigma": random.uniform(0.5, 1.5)},
        {"sigma": random.uniform(0.2, 0.3)},
        {"ring": random.uniform(3, 8)},
        {"coma": random.uniform(2, 6)},
        {"field_coma": random.uniform(2, 7), "softening": random.uniform(0, 0.4)},
    ]
    lens: dict[str, Any] = lenses[random.choice(len(lenses), p=[0.5, 0.1, 0.2, 0.1, 0.1])]
    scenery = sometimes(0.5, str(random.choice(SCENERIES)), "")
    flaws: list[dict[str, Any]] = [
        {},
        {"full_scale": 4095},
        {"full_scale": 4095, "bayer": True, "sigma": max(lens.get("sigma", 0), 1.0)},
        {"black_level": random.uniform(-0.5, 1)},
        {"jpeg_quality": int(random.integers(60, 95))},
    ]
    flaw = flaws[random.choice(len(flaws), p=[0.6, 0.1, 0.1, 0.1, 0.1])]
    return replace(
        kind,
        stars=int(random.integers(20, 100)),
        faintest_e=10 ** random.uniform(3.2, 4.3),
        trail=(turn[1] * kind.focal_px, -turn[0] * kind.focal_px),
        roll=turn[2],
        sky_e=random.uniform(100, 400) if scenery else random.uniform(5, 60),
        scenery=scenery,
        satellite=sometimes(0.15, True, False),
        hot_pixels=sometimes(0.3, 30),
        **lens | flaw,
    )


def harder_kind(seed: int, shape: tuple[int, int] = (384, 512)) -> PhotoKind:
    """`random_kind`, half of the time with a flaw of `HARDER_KINDS` and a quarter with one of `LENSES`."""
    kind, random = random_kind(seed, shape), np.random.default_rng([seed, 2])
    step = tuple(random.uniform(6, 20) * Rotation.from_euler("z", random.uniform(0, 7)).apply([1, 0, 0])[:2])
    at_rest = {"trail": (0.0, 0.0), "roll": 0.0}
    flaws: list[dict[str, Any]] = [
        {"spikes": random.uniform(0.02, 0.1)},
        {"bleeds": True, "full_scale": 4095},
        {"hot_columns": int(random.integers(2, 15))},
        {"charge_tail": random.uniform(0.02, 0.08)},
        {"crowd": int(random.integers(2000, 9000)), "ring": 0.0, **at_rest},
        {"leaves": int(random.integers(100, 500))},
        {"sky_e": random.uniform(0.1, 2), "read_noise_e": 0.3, "faintest_e": kind.faintest_e / 10},
        {"jump": step, "late_share": random.uniform(0.1, 0.4), **at_rest},
        {"slew": step, "late_share": random.uniform(0.1, 0.4), **at_rest},
        {"targets": 3, "trail": step},
    ]
    lenses: list[dict[str, Any]] = [
        {"projection": str(random.choice(FISHEYES)), "fov_deg": random.uniform(60, 180)},
        {"axis_offset": tuple(random.uniform(-1, 1, 2) * shape[::-1])},
        {"pixel_aspect": random.uniform(0.9, 2)},
    ]
    flaw, lens = flaws[random.integers(len(flaws))], lenses[random.integers(len(lenses))]
    return replace(kind, **(flaw if random.random() < 0.5 else {}) | (lens if random.random() < 0.25 else {}))
