"""`ccns predict` beside the runs that `make accuracy` has kept: `python -m benchmarks.predictions [FOLDER]`.

It prints the table of docs/reference/predictions.md.
"""

import sys
from pathlib import Path

import ccns
from benchmarks.accuracy import KEPT_RUNS, Run, combined
from benchmarks.accuracy_cases import CASES

_NAMES = ("cubesat", "default", "flight", "buildable")
_COLUMNS = {"fix_rms_m": "Fix, m", "realtime_rms_m": "Real time, m", "orbit_rms_m": "Orbit, m"}


def main(folder: Path) -> None:
    print(f"| Scenario | Runs | {' | '.join(_COLUMNS.values())} |\n" + "|---" * (len(_COLUMNS) + 2) + "|")
    coverage_gaps = []
    for name in _NAMES:
        case = CASES[name]
        runs = [Run(name, seed, folder) for seed in range(case.seeds)]
        flown = [summary for run in runs if (summary := run.kept_summary())]
        if len(flown) < len(runs):
            sys.exit(f"{folder} lacks runs of {name}; make them with: python -m benchmarks.accuracy {name}")
        predicted = [ccns.predict(ccns.load_scenario(case.scenario, run.settings)).summary for run in runs]
        cells = [f"{combined(predicted, key):.3g}, {combined(flown, key):.3g}" for key in _COLUMNS]
        print(f"| `{name}`, {case.duration_s / 3600:g} h | {len(runs)} | {' | '.join(cells)} |", flush=True)
        for ours, theirs in zip(predicted, flown, strict=True):
            coverage_gaps += [abs(ours[key] - theirs[key]) for key in ("coverage_one", "coverage_two")]
    print(f"Coverage agrees to {100 * max(coverage_gaps):.1f} points in every run.")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else KEPT_RUNS)
