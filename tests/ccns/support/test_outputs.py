import subprocess
import sys

import pytest

from ccns.support.outputs import claimed_folder
from ccns_core.errors import InputError

HOLDER = """
import pathlib, sys
from ccns.support.outputs import claimed_folder
with claimed_folder(pathlib.Path(sys.argv[1]), False):
    print(flush=True)
    sys.stdin.read()
"""
WRITERS = [
    "render",
    "sweep --level link",
    "paper",
    "study centroid",
    "study score table.csv --truth set",
]


@pytest.mark.parametrize("command", WRITERS)
def test_a_second_command_is_refused_even_with_overwrite(tmp_path, ccns_command, command):
    with claimed_folder(tmp_path, overwrite=False):
        (tmp_path / "report.html").write_text("the first's")
        status, _, error = ccns_command(*command.split(), "--out", tmp_path, "--overwrite")
    assert status == 2 and "another ccns command is writing to it" in error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["the first's"]


def test_a_killed_process_leaves_no_lock(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another ccns command"), claimed_folder(tmp_path, True):
            pass
        holder.kill()
    (tmp_path / ".manifest.json.123.partial").touch()
    with claimed_folder(tmp_path, overwrite=False):
        pass
    assert [path.name for path in tmp_path.iterdir()] == [".manifest.json.123.partial"]


def test_refused_work_leaves_no_folder(tmp_path):
    with pytest.raises(InputError), claimed_folder(tmp_path / "out", overwrite=False):
        raise InputError
    assert not any(tmp_path.iterdir())
