import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference():
    """The folder of third-party reference files, which the project may not carry."""
    folder = os.environ.get("CCNS_REFERENCE_DATA")
    if not folder:
        pytest.skip("set CCNS_REFERENCE_DATA to the folder of reference files")
    return Path(folder)


@pytest.fixture
def ccns_command(capsys):
    """Run the command line in this process; gives its exit status, output and error output."""
    from ccns.cli import main

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return call
