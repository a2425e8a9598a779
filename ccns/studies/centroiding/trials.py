"""Centroiders tried on simulated stamps, and finders on frames. As many trials meet the same pixels."""

import math
import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ccns.studies.centroiding.camera import BenchCamera
from ccns.support.report import Row
from ccns.support.seeds import stream
from ccns.support.statistics import centroid_errors, pair_up
from ccns_core.arrays import Floats
from ccns_imaging.camera import FWHM_PER_SIGMA
from ccns_imaging.centroid import Centroider, Flag
from ccns_imaging.photos import find_sources, find_sources_fast

NEIGHBOUR_SHARE = 0.5
OUTLIER_BOUNDS = 5.0
SWEEPS = {
    "flux_e": (100.0, 225.0, 400.0, 1000.0, 3000.0, 10_000.0, 100_000.0),
    "psf_sigma_px": (0.3, 0.45, 0.6, 0.9, 1.3, 2.0),
    "smear_px": (0.0, 1.0, 2.0, 3.0, 5.0),
    "neighbour_fwhm": (1.0, 1.5, 2.0, 3.0, 4.0, 6.0),
}
FINDERS: dict[str, Any] = {"find_sources": find_sources, "find_sources_fast": find_sources_fast}
THRESHOLDS = (3.5, 4.0, 4.5, 5.0, 5.7)
SNRS = (2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 14.0)

_MAX_FRAME_SIDE = 2048
_TIMED_SHARE = 10
_FITS = ("fit", "gaussian", "psf")  # these can do without a pixel; a moment needs the clipped value
_DIFFERENCE_STEP = 0.03  # of the PSF's sigma
_PHASES = 10  # across a pixel


@dataclass(frozen=True)
class StampCase:
    """A source. Its smear is along x, and so is the neighbour, which is `NEIGHBOUR_SHARE` as bright."""

    psf_sigma_px: float
    flux_e: float = 1000.0
    smear_px: float = 0.0
    neighbour_fwhm: float = math.inf

    @property
    def side(self) -> int:
        return 2 * (math.ceil(3 * self.psf_sigma_px + self.smear_px / 2) + 1) + 1

    def means(self, camera: BenchCamera, xy: Floats) -> Floats:
        """Noise-free stamps of sources at `xy`, in electrons."""
        stamps = camera.spots(self.psf_sigma_px, xy, self.side, self.smear_px)
        if math.isfinite(self.neighbour_fwhm):
            beside = xy + np.array([self.neighbour_fwhm * FWHM_PER_SIGMA * self.psf_sigma_px, 0])
            stamps += NEIGHBOUR_SHARE * camera.spots(self.psf_sigma_px, beside, self.side, self.smear_px)
        return self.flux_e * stamps

    def bound(self, camera: BenchCamera) -> float:
        """The Cramér-Rao bound of the source alone, of unknown flux: the RMS over phase and both axes."""
        side, step = 2 * self.side + 1, _DIFFERENCE_STEP * self.psf_sigma_px
        phases = (np.indices((_PHASES, _PHASES)).reshape(2, -1).T + 0.5) / _PHASES - 0.5

        def light(shift: Floats | float) -> Floats:
            spots = camera.spots(self.psf_sigma_px, side // 2 + phases + shift, side, self.smear_px)
            return self.flux_e * spots.reshape(len(phases), -1)

        by_position = [(light(shift) - light(-shift)) / (2 * step) for shift in step * np.eye(2)]
        jacobian = np.stack([light(0.0), *by_position], axis=-1)
        information = jacobian.mT @ (camera.information(jacobian[..., :1]) * jacobian)
        return math.sqrt(np.linalg.inv(information).diagonal(axis1=1, axis2=2)[:, 1:].mean())


def run_sweep(
    centroider: Centroider, sweep: str, base: StampCase, camera: BenchCamera, trials: int, seed: int
) -> list[Row]:
    """A row of results for each value of one of `SWEEPS`."""
    cases = [replace(base, **{sweep: value}) for value in SWEEPS[sweep]]
    named = {"centroider": centroider.name, "sweep": sweep}
    return [named | asdict(case) | _try_case(centroider, case, camera, trials, seed) for case in cases]


def s_curve(centroider: Centroider, case: StampCase, camera: BenchCamera) -> list[Row]:
    """The error in x of a noise-free source as it crosses a pixel, a quarter of a pixel off its row."""
    phases = np.linspace(-0.48, 0.48, 25)
    xy = case.side // 2 + np.column_stack([phases, np.full_like(phases, 0.25)])
    found = centroider.locate(case.means(camera, xy), case.psf_sigma_px, np.full(len(xy), camera.variance))
    return [
        {"centroider": centroider.name, "phase_px": round(phase, 2), "error_px": error}
        for phase, error in zip(phases.tolist(), (found - xy)[:, 0].tolist(), strict=True)
    ]


def _try_case(centroider: Centroider, case: StampCase, camera: BenchCamera, trials: int, seed: int) -> Row:
    truth = case.side // 2 + stream(seed, "bench phases").uniform(-0.5, 0.5, (trials, 2))
    stamps = camera.expose(case.means(camera, truth), stream(seed, f"bench noise {case}"))
    if centroider.name in _FITS:
        stamps[stamps >= camera.clipped_e] = np.nan
    found = centroider(stamps, case.psf_sigma_px, camera.variance)
    errors, sigmas = found.xy - truth, np.column_stack([found.sigma_x, found.sigma_y])
    bound = case.bound(camera)
    summary = centroid_errors(errors[found.ok], truth[found.ok], sigmas[found.ok])
    far = np.abs(errors).max(axis=1) > max(OUTLIER_BOUNDS * bound, 0.5)

    timed = stamps[: max(trials // _TIMED_SHARE, 5)]
    start = time.process_time()
    centroider.locate(timed, case.psf_sigma_px, np.full(len(timed), camera.variance))
    seconds = time.process_time() - start
    return {
        "trials": trials,
        "bound_px": bound,
        "rms_over_bound": summary["rms_px"] / bound,
        **summary,
        "outlier_rate": float(np.mean(far | ~found.ok)),
        "poor_fit_rate": float(np.mean((found.flags & Flag.POOR_FIT) != 0)),
        "cpu_us_per_source": 1e6 * seconds / len(timed),
    }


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
        alarms = len(find(empty))
        false = {"false_alarms": alarms, "false_alarms_per_mpx": 1e6 * alarms / empty.size}
        for snr, flux_e in zip(SNRS, fluxes, strict=False):
            stars = {"flux_e": flux_e, "stars": np.sum(snrs == snr), "completeness": seen[snrs == snr].mean()}
            rows.append({"finder": finder, "threshold": threshold, "snr": snr} | stars | false)
    return rows
