"""Twins of tetra3's photos by `ccns init --like`, each judged on the photos that it was not made from.

Run `python -m benchmarks.twins`, with CCNS_REFERENCE_DATA set. It exits 1 on a regression. Two further
columns tell the causes apart: the sources when only the sky's brightness is set to that of the judging photo,
and the scatter between two frames of the twin that differ in nothing but their noise.
"""

import math
import os
import sys
from itertools import permutations
from pathlib import Path

from ccns.scenario import Scenario, changed, load_scenario
from ccns.studies.calibrating.solving import ViewingConditions
from ccns.studies.twin.fit import fit_twin
from ccns.studies.twin.photos import Photo, read_photos
from ccns.studies.twin.report import compare, twin_of

FOLDER = "stars/tetra3"
DATE = "2019-07-29T20:47:26"
COUNT_LIMIT, SCATTER_LIMIT_MAG = 0.38, 0.2  # The photos' skies differ, which a twin cannot know.


def judge(twin: Scenario, photo: Photo) -> tuple[list[str], bool]:
    """The cells of a row, and whether it is within both limits."""
    frame, _ = twin_of(photo, twin)
    comparison, bias = compare(photo, frame), twin.detector.bias_adu
    real, drawn, scatter = comparison["photo"], comparison["twin"], comparison["scatter_mag"]
    excess = drawn["sources"] / real["sources"] - 1
    sky_mag = twin.sky.background_mag + 2.5 * math.log10((drawn["sky"] - bias) / (real["sky"] - bias))
    under_its_sky, _ = twin_of(photo, changed(twin, {"sky.background_mag": sky_mag}))
    again, _ = twin_of(photo, changed(twin, {"run.seed": twin.run.seed + 1}))
    is_met = abs(excess) <= COUNT_LIMIT, scatter < SCATTER_LIMIT_MAG
    cells = [
        f"{real['sources']}",
        f"{excess:+.0%}" + " MISSED" * (not is_met[0]),
        f"{len(under_its_sky.sources) / real['sources'] - 1:+.0%}",
        f"{scatter:.3f}" + " MISSED" * (not is_met[1]),
        f"{compare(again, frame)['scatter_mag']:.3f}",
    ]
    return cells, all(is_met)


def main() -> int:
    paths = sorted((Path(os.environ.get("CCNS_REFERENCE_DATA", "")) / FOLDER).glob("*.tiff"))
    if len(paths) < 2:
        sys.exit(f"CCNS_REFERENCE_DATA holds no photos in {FOLDER}")
    names = ["_".join(path.stem.split("_")[1:3]) for path in paths]
    photos = [read_photos([path], ViewingConditions(date=DATE), lambda *_: None, [])[0] for path in paths]
    start = load_scenario("default", {"array.ring_counts": [1], "array.ring_tilts_deg": [0.0]})
    twins = [fit_twin([photo], start, None, []) for photo in photos]
    print("| Judged on | Made from | Sources | Twin | Under that sky | Scatter, mag | From noise alone |")
    print("|---|---|---|---|---|---|---|")
    verdicts = []
    for judged, made in permutations(range(len(paths)), 2):
        cells, is_met = judge(twins[made], photos[judged])
        verdicts.append(is_met)
        print(f"| {' | '.join([names[judged], names[made], *cells])} |")
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
