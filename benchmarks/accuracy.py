"""Runs from frames, against their limits: `python -m benchmarks.accuracy [CASE ...]`.

It also fails if a figure is worse than the manual's, so copy its table there when a change improves them.
Each finished run is kept in a folder, so the same command resumes. Delete it after changing the code.
The Swarm case needs the folder of reference files in CCNS_REFERENCE_DATA.
"""

import argparse
import json
import math
import re
import shlex
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

import ccns
from benchmarks.accuracy_cases import (
    BURN_TIME_S,
    CASES,
    RECOVERED_M,
    SWARM_FILE,
    SWARM_PATH,
    Limits,
    Settings,
)
from ccns.support.parallel import Failure, parallel_map
from ccns.world import World

Summary = dict[str, Any]

_COLUMNS = {
    "first_fix_s": "First fix, s",
    "fix_rms_m": "Fix, m",
    "fix_nees": "Fix NEES",
    "realtime_rms_m": "Real time, m",
    "realtime_nees": "Real-time NEES",
    "protection_median_m": "Protection, m",
    "orbit_rms_m": "Orbit, m",
    "orbit_nees": "Orbit NEES",
}
KEPT_RUNS = Path("out/accuracy")
_MANUAL = Path(__file__).parents[1] / "docs/reference/performance.md"
_ORBIT_S = 6000  # the errors of a shorter arc are those of a few ephemerides
_REGRESSION = 1.15  # the seeds are fixed, so only a change of the code moves a figure


class Run(NamedTuple):
    """One seed of one case."""

    case: str
    seed: int
    folder: Path

    @property
    def settings(self) -> Settings:
        case = CASES[self.case]
        arc = {"run.seed": self.seed, "run.duration_s": case.duration_s}
        return arc | case.settings | case.geometry(self.seed)

    @property
    def command(self) -> str:
        """What a user types for the same result."""
        changes = [f"--set={name}={_toml(value)}" for name, value in self.settings.items()]
        return shlex.join(["ccns", "run", CASES[self.case].scenario, *changes, f"--out={self.path.stem}"])

    @property
    def path(self) -> Path:
        return self.folder / f"{self.case}-{self.seed}.json"

    def kept_summary(self) -> Summary | None:
        """The stored result, if it is that of this very command."""
        stored = json.loads(self.path.read_text()) if self.path.exists() else {}
        return stored["summary"] if stored.get("command") == self.command else None


def _toml(value: Any) -> str:
    """As `--set` takes it."""
    return value if isinstance(value, str) else re.sub(r'"(\w+)": ', r"\1 = ", json.dumps(value))


def recovery_s(scenario: ccns.Scenario, result: ccns.Result) -> float:
    """How long after the burn began the real-time error was last too large."""
    rows = result.realtime[result.realtime["time_s"] > BURN_TIME_S]
    truth = World(scenario).trajectory.states(rows["time_s"])[:, :3]
    errors = np.linalg.norm(np.column_stack([rows[f"{axis}_m"] for axis in "xyz"]) - truth, axis=1)
    return float(np.max(rows["time_s"][~(errors < RECOVERED_M)] - BURN_TIME_S, initial=0.0))


def fly(run: Run) -> None:
    """Make the run, and keep its command and summary."""
    scenario = ccns.load_scenario(CASES[run.case].scenario, run.settings)
    result = ccns.run(scenario, workers=1)
    summary = result.summary | ({"recovery_s": recovery_s(scenario, result)} if scenario.user.burns else {})
    unfinished = run.path.with_suffix(".partial")
    unfinished.write_text(json.dumps({"command": run.command, "summary": summary}, indent=1))
    unfinished.replace(run.path)


def combined(summaries: list[Summary], key: str) -> float:
    """RMS figures combine as RMS, NEES and medians as the mean, others as the worst; NaN if one lacks."""
    figures = [summary.get(key) for summary in summaries]
    values = np.array([len(figure) if isinstance(figure, list) else figure for figure in figures], float)
    if "rms" in key:
        return float(np.sqrt(np.mean(values**2)))
    if "nees" in key or "median" in key:
        return float(values.mean())
    return float(values.min() if "availability" in key else values.max())


def print_table(results: dict[str, list[Summary]]) -> None:
    """The table of docs/reference/performance.md."""
    print(f"| Case | Seeds | {' | '.join(_COLUMNS.values())} |")
    print("|---" * (len(_COLUMNS) + 2) + "|")
    for name, summaries in results.items():
        figures = [combined(summaries, key) for key in _COLUMNS]
        cells = ["none" if math.isnan(figure) else f"{float(f'{figure:.3g}'):g}" for figure in figures]
        print(f"| `{name}` | {len(summaries)} | {' | '.join(cells)} |")


def stated_figures() -> dict[str, dict[str, float]]:
    """The manual's table: for each case, its seeds and those figures that it has."""
    rows = re.findall(
        rf"^\| `([\w-]+)` ((?:\| [\w.+]+ ){{{len(_COLUMNS) + 1}}})\|$", _MANUAL.read_text("utf-8"), re.M
    )
    return {
        name: {
            key: float(cell)
            for key, cell in zip(["seeds", *_COLUMNS], cells.replace("|", "").split(), strict=True)
            if cell != "none"
        }
        for name, cells in rows
    }


def limits_of(name: str, seeds: int) -> Limits:
    """A case's own limits, and those of its NEES."""
    limits = dict(CASES[name].limits)
    if CASES[name].duration_s > _ORBIT_S:
        # An arc may hold a single draw of three errors. The mean over arcs then lies here 99% of the time.
        low, high = chi2.ppf([0.005, 0.995], 3 * seeds) / seeds
        limits |= {"realtime_nees": (low, high), "orbit_nees": (low, high)}
    return limits


def regressions(name: str, summaries: list[Summary]) -> list[str]:
    """The errors and times that are worse than the manual's, over the seeds that it states."""
    stated = stated_figures()[name]
    if len(summaries) < (seeds := int(stated.pop("seeds"))):
        return []
    reached = {key: combined(summaries[:seeds], key) for key in stated if "nees" not in key}
    return [
        f"{key} = {value:.3g}, where the manual has {stated[key]:g}"
        for key, value in reached.items()
        if not value <= _REGRESSION * stated[key]
    ]


def print_checks(results: dict[str, list[Summary]]) -> bool:
    """Say of each limit whether it is met, and return whether all are."""
    all_met = True
    for name, summaries in results.items():
        for key, (low, high) in limits_of(name, len(summaries)).items():
            if key.endswith("_over_baseline"):
                figure = key.replace("over_baseline", "rms_m")
                value = combined(summaries, figure) / combined(results[CASES[name].baseline], figure)
            elif key == "orbit_share":
                value = float(np.mean([summary.get("orbit_rms_m") is not None for summary in summaries]))
            else:
                value = combined(summaries, key)
            met = low <= value <= high
            all_met &= met
            print(f"{'ok  ' if met else 'MISS'} {name}: {key} = {value:.3g}, allowed {low:.3g} to {high:.3g}")
        for regression in regressions(name, summaries):
            all_met = False
            print(f"MISS {name}: {regression}")
    return all_met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    parser.add_argument("--seeds", type=int, help="how many, counting from 0, in place of each case's own")
    parser.add_argument("--workers", type=int, help="processes; by default all cores")
    parser.add_argument("--out", type=Path, default=KEPT_RUNS, help="where runs are kept")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    names = options.cases or list(CASES)
    if not options.cases and not SWARM_PATH.is_file():
        print(f"Leaving out swarm: CCNS_REFERENCE_DATA holds no {SWARM_FILE}", file=sys.stderr)
        names.remove("swarm")
    baselines = [CASES[name].baseline for name in names if "fix_over_baseline" in CASES[name].limits]
    names = list(dict.fromkeys(baselines + names))

    options.out.mkdir(parents=True, exist_ok=True)
    runs = [
        Run(name, seed, options.out) for name in names for seed in range(options.seeds or CASES[name].seeds)
    ]
    # Seed by seed, so that a benchmark that is stopped has tried every case.
    pending = sorted((run for run in runs if run.kept_summary() is None), key=lambda run: run.seed)
    print(f"{len(runs) - len(pending)} runs kept in {options.out}, {len(pending)} to fly", file=sys.stderr)
    for run, outcome in parallel_map(fly, pending, options.workers, ordered=False, isolate=True):
        ending = f"failed: {outcome.message}" if isinstance(outcome, Failure) else "done"
        print(f"{run.command}: {ending}", file=sys.stderr, flush=True)

    # A run that failed has no figures, and so misses every limit of its case.
    results = {name: [run.kept_summary() or {} for run in runs if run.case == name] for name in names}
    print_table(results)
    return 0 if print_checks(results) else 1


if __name__ == "__main__":
    sys.exit(main())
