import subprocess
import sys

import numba
import pytest

from ccns.runs import rehearsal


@pytest.fixture
def started(monkeypatch):
    """The processes that are started, each of which only waits."""
    processes, start = [], subprocess.Popen

    def waiting(arguments, **options):
        assert arguments[-1] == "ccns.runs.rehearsal"
        processes.append(start([sys.executable, "-c", "import time; time.sleep(60)"], **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", waiting)
    return processes


def test_one_process_starts_with_the_first_compilation_and_ends_with_the_run(started):
    def interrupted():
        with rehearsal.rehearsing():
            assert not started
            assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
            assert [process.poll() for process in started] == [None]
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert started[0].returncode


def test_the_rehearsal_reaches_the_finder_and_the_tracker_without_the_renderer():
    probe = """
import gc, numba
from ccns.runs.rehearsal import rehearse
rehearse()
kernels = [each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher)]
print(*{kernel.__module__ for kernel in kernels if kernel.signatures})
"""
    used = subprocess.check_output([sys.executable, "-c", probe], text=True)
    assert "ccns_imaging.centroid" in used
    assert "ccns_imaging.beacons.beacon_fit" in used
    assert "ccns_imaging.render" not in used
