"""The benchmarks are too slow to run here, but they must import, and report truthfully."""

import importlib
import shlex
from pathlib import Path

import pytest

import ccns
from benchmarks import accuracy, accuracy_cases
from ccns.scenario import parse_setting


def test_every_benchmark_imports():
    names = [path.stem for path in Path(accuracy.__file__).parent.glob("*.py")]
    names.remove("satsim_frames")  # It runs in an environment of its own.
    assert len([importlib.import_module(f"benchmarks.{name}") for name in names]) > 5


@pytest.mark.parametrize("geometry", [accuracy_cases.moved_orbit, accuracy_cases.moved_beacons])
def test_each_seed_has_its_own_geometry(geometry):
    assert len({str(geometry(seed)) for seed in range(20)}) == 20


@pytest.mark.parametrize("case", accuracy.CASES)
def test_a_run_has_a_command_that_repeats_it(case, tmp_path):
    run = accuracy.Run(case, 3, tmp_path)
    words = shlex.split(run.command)
    settings = dict(parse_setting(word.removeprefix("--set=")) for word in words[3:-1])
    assert ccns.load_scenario(words[2], settings) == ccns.load_scenario(words[2], run.settings)


@pytest.mark.parametrize("case", accuracy.CASES)
def test_a_figure_worse_than_the_manual_states_is_a_regression(case):
    stated = accuracy.stated_figures()[case]
    seeds = int(stated["seeds"])
    assert accuracy.regressions(case, [stated] * seeds) == []
    worse = stated | {"orbit_rms_m": 1.2 * stated["orbit_rms_m"]}
    assert len(accuracy.regressions(case, [worse] * seeds + [stated])) == 1


def test_a_run_without_figures_misses_its_limits():
    good = {"first_fix_s": 23, "fix_availability": 1, "fix_nees": 3, "false_ids": 0, "excluded_beacons": []}
    good |= {"realtime_nees": 3, "orbit_nees": 3, "fix_rms_m": 80, "orbit_rms_m": 7}
    good |= {"protection_violations": 0}
    assert accuracy.print_checks({"no-stars": [good, good]})
    for change in ({"orbit_rms_m": None}, {"orbit_rms_m": 12}, {"excluded_beacons": [4]}):
        assert not accuracy.print_checks({"no-stars": [good, good | change]})
