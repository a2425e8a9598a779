"""The centroiding bench: every centroider, on every sweep, beside the bound."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from ccns.scenario import Scenario
from ccns.scenario.unused import unused_notes
from ccns.studies.centroiding.camera import BenchCamera
from ccns.studies.centroiding.detection import FINDERS, run_detection
from ccns.studies.centroiding.trials import SWEEPS, StampCase, run_sweep, s_curve
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress, silent
from ccns.world.cameras import nominal_rig
from ccns_core.errors import InputError
from ccns_imaging.centroid import CENTROIDER_NAMES, get_centroider

MIN_TRIALS, MAX_TRIALS = 20, 100_000
SLOW_CENTROIDERS, SLOW_SHARE = ("gaussian", "psf"), 20
"""These take milliseconds a stamp, and get this many times fewer trials."""

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class CentroiderStudy:
    """A bench's settings and tables, a message for each centroider that broke, and notes on settings."""

    base: StampCase
    camera: BenchCamera
    accuracy: Rows
    s_curves: Rows
    detection: Rows
    failures: list[str]
    notes: list[str]


def study_centroiders(
    scenario: Scenario,
    names: Sequence[str] = CENTROIDER_NAMES,
    trials: int = 4000,
    workers: int | None = 1,
    progress: Progress = silent,
) -> CentroiderStudy:
    """Try centroiders on the first sensor's PSF and detector. Only the timings depend on `workers`."""
    if not MIN_TRIALS <= trials <= MAX_TRIALS:
        raise InputError(f"trials: must be from {MIN_TRIALS} to {MAX_TRIALS:,}, not {trials}")
    base, camera = StampCase(nominal_rig(scenario).sensors[0].psf_sigma_px), BenchCamera.of(scenario)
    centroiders = {each.name: each for each in map(get_centroider, names)}
    curves = [row for each in centroiders.values() for row in s_curve(each, base, camera)]
    study = CentroiderStudy(base, camera, [], curves, [], [], unused_notes(scenario, "bench"))
    tasks = [(name, sweep) for name in centroiders for sweep in SWEEPS] + [(finder, "") for finder in FINDERS]
    work = partial(_run, base=base, camera=camera, trials=trials, seed=scenario.run.seed)
    with closing(parallel_map(work, tasks, workers)) as results:
        for done, ((name, sweep), rows) in enumerate(results, start=1):
            if isinstance(rows, Failure):
                study.failures.append(f"{name}, {sweep or 'detection'}: {rows.message}")
            else:
                (study.accuracy if sweep else study.detection).extend(rows)
            progress("Centroiding", done / len(tasks))
    return study


def _run(task: tuple[str, str], base: StampCase, camera: BenchCamera, trials: int, seed: int) -> Rows:
    """A centroider on a sweep or, with no sweep, a finder."""
    name, sweep = task
    if not sweep:
        return run_detection(name, base, camera, trials, seed)
    count = max(trials // SLOW_SHARE, MIN_TRIALS) if name in SLOW_CENTROIDERS else trials
    return run_sweep(get_centroider(name), sweep, base, camera, count, seed)
