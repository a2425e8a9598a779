"""How many true sources the finders see, and how many false ones, on simulated frames."""

import math
from functools import partial
from typing import Any

import numpy as np

from ccns.studies.centroiding.camera import BenchCamera
from ccns.studies.centroiding.trials import StampCase
from ccns.support.report import Row
from ccns.support.seeds import stream
from ccns.support.statistics import pair_up
from ccns_imaging.photos import find_sources, find_sources_fast

FINDERS: dict[str, Any] = {"find_sources": find_sources, "find_sources_fast": find_sources_fast}
THRESHOLDS = (3.5, 4.0, 4.5, 5.0, 5.7)
SNRS = (2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 14.0)

_MAX_FRAME_SIDE = 2048


def run_detection(finder: str, case: StampCase, camera: BenchCamera, trials: int, seed: int) -> list[Row]:
    """A row for each threshold and SNR, from a grid of about `trials` stars and an empty frame of its size.

    The SNR is the matched filter's on the background's noise, as the threshold is.
    """
    sigma, cell = case.psf_sigma_px, 2 * case.side + 1
    across = max(len(SNRS), min(math.ceil(math.sqrt(trials)), _MAX_FRAME_SIDE // cell))
    random = stream(seed, "bench detection")
    within = cell // 2 + random.uniform(-0.5, 0.5, (across**2, 2))
    spots = camera.spots(sigma, within, cell)
    snrs = np.resize(SNRS, across**2)
    fluxes = snrs * math.sqrt(camera.variance / np.mean(np.sum(spots**2, axis=(1, 2))))
    tiles = (fluxes[:, None, None] * spots).reshape(across, across, cell, cell)
    means = tiles.swapaxes(1, 2).reshape(across * cell, -1)
    truth = within + cell * np.column_stack(np.divmod(np.arange(across**2), across)[::-1])
    starry, empty = camera.expose(np.array([means, np.zeros_like(means)]), random)
    rows = []
    for threshold in THRESHOLDS:
        find = partial(FINDERS[finder], psf_sigma=sigma, gain=1.0, threshold=threshold)
        seen = np.zeros(len(truth), bool)
        seen[pair_up(find(starry).xy, truth, max(1.5, 2 * sigma))[1]] = True
        false_alarms = len(find(empty))
        rows += [
            {
                "finder": finder,
                "threshold": threshold,
                "snr": snr,
                "flux_e": float(fluxes[snrs == snr][0]),
                "stars": int(np.sum(snrs == snr)),
                "completeness": float(seen[snrs == snr].mean()),
                "false_alarms": false_alarms,
                "false_alarms_per_mpx": 1e6 * false_alarms / empty.size,
            }
            for snr in SNRS
        ]
    return rows
