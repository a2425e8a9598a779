import os
from pathlib import Path

import pytest

# The quick tier: the shared core, rendering, centroiding, geometry, files and one short run.
QUICK = (
    "ccns_core/",
    "ccns_imaging/camera/",
    "ccns_imaging/centroid/",
    "ccns_imaging/io/",
    "ccns_imaging/render/",
    "ccns_nav/dynamics/",
    "ccns_nav/files/",
    "ccns_nav/positioning/",
    "ccns/receiver/test_receiver.py",
    "ccns/scenario/test_reading.py",
    "ccns/studies/link/",
    "calibration/test_bundle.py",
    "calibration/test_solve.py",
    "released/",
)


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/").startswith(QUICK):
        item.add_marker("quick")


@pytest.fixture(scope="session")
def reference():
    """The folder of third-party reference files, which the project may not carry."""
    folder = os.environ.get("CCNS_REFERENCE_DATA")
    if not folder:
        pytest.skip("set CCNS_REFERENCE_DATA to the folder of reference files")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def own_state_folder(tmp_path_factory):
    """Keep the key that signs checkpoints out of the developer's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture
def ccns_command(capsys):
    """Run the command line in this process; gives its exit status, output and error output."""
    from ccns.cli import main

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return call


def pytest_addoption(parser):
    parser.addoption("--fuzz-seconds", type=float, default=0, help="CPU time for each property test.")


@pytest.fixture
def fuzz(request, tmp_path, capsys):
    """A `Fuzzer`. A long run prints what it did."""
    from tests.fuzzing import Fuzzer

    fuzzer = Fuzzer(tmp_path, request.config.getoption("--fuzz-seconds"))
    yield fuzzer
    if fuzzer.seconds:
        counts = f"{fuzzer.examples:,} examples, {fuzzer.refused:,} refused"
        with capsys.disabled():
            print(f" {request.node.name}: {counts}, {fuzzer.spent_s:.0f} CPU s")
