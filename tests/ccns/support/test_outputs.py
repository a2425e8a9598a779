import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ccns.support.outputs import RECORD_NAME, claim_files, claim_folder
from ccns_core.errors import InputError
from ccns_core.files import write_text

HOLDER = """
import pathlib, sys
from ccns.support.outputs import claim_folder
with claim_folder(folder := pathlib.Path(sys.argv[1]), ["*.json"], [], False):
    (folder / "ours.json").write_text('{"format": "ccns-summary"}')
    print(flush=True)
    sys.stdin.read()
"""
WRITERS = [
    "render",
    "sweep --level link",
    "paper",
    "study centroid",
    "study score truth/s00_f000000.ecsv --truth .",
]


def write(folder, *names, inputs=()):
    with claim_folder(folder, names, inputs, overwrite=True):
        for name in names:
            write_text(folder / name, "result")


def listed(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*")} - {RECORD_NAME}


@pytest.mark.parametrize("command", WRITERS)
def test_a_second_command_is_refused_even_with_overwrite(tmp_path, ccns_command, command, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2] / "released/v0.1.0/sequence")
    with claim_folder(tmp_path, [], [], False):
        (tmp_path / "report.html").write_text("the first's")
        status, _, error = ccns_command(*command.split(), "--out", tmp_path, "--overwrite")
    assert status == 2 and "another ccns command is writing to it" in error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["the first's"]


def test_a_killed_job_leaves_no_lock_and_its_files_are_known_by_their_content(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another ccns command"), claim_folder(tmp_path, [], [], True):
            pass
        holder.kill()
    (tmp_path / ".ours.json.123.partial").touch()
    (tmp_path / "mine.json").write_text("{}")
    write(tmp_path, "new.txt")
    assert listed(tmp_path) == {"mine.json", "new.txt"}


def test_refused_work_leaves_no_folder(tmp_path):
    with pytest.raises(InputError), claim_folder(tmp_path / "out", ["a"], [], False):
        raise InputError
    assert not any(tmp_path.iterdir())


def test_stale_results_go_from_a_copied_folder_but_not_inputs_or_edited_ones(tmp_path):
    write(tmp_path / "first", "a", "stale/b", "edited", "read", "data/c")
    folder = shutil.copytree(tmp_path / "first", tmp_path / "copy", copy_function=shutil.copyfile)
    (folder / "edited").write_text("RESULT")
    write(folder, "a", inputs=[folder / "read", folder / "data", None])
    assert listed(folder) == {"a", "edited", "read", "data", "data/c"}
    with pytest.raises(InputError, match="edited: is not as an earlier ccns job left it"):
        write(folder, "edited")
    write(folder, "a")
    assert listed(folder) == {"a", "edited"}


def test_a_job_that_fails_before_it_writes_changes_nothing(tmp_path):
    write(tmp_path, "a", "b")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt), claim_folder(tmp_path, ["a"], [], True):
        raise KeyboardInterrupt
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_links_are_the_users_and_hide_no_input(tmp_path):
    write(out := tmp_path / "out", "a", "b")
    (tmp_path / "alias").symlink_to(out / "a")
    with pytest.raises(InputError, match="a: is an input"):
        write(out, "a", inputs=[tmp_path / "alias"])
    (out / "b").rename(tmp_path / "moved")
    (out / "b").symlink_to(tmp_path / "moved")
    (out / "c").symlink_to(tmp_path / "nothing")
    for name in "bc":
        with pytest.raises(InputError, match=f"{name}: is not as"):
            write(out, name)
    write(out, "a")
    assert listed(out) == {"a", "b", "c"}


def test_a_record_cannot_reach_outside_its_folder(tmp_path):
    write(tmp_path, "a")
    record = json.loads((tmp_path / RECORD_NAME).read_text())
    write_text(tmp_path / "out" / RECORD_NAME, json.dumps(record | {"files": {"../a": record["files"]["a"]}}))
    with pytest.raises(InputError, match="outside its folder"):
        write(tmp_path / "out", "b")


def test_a_single_file_is_replaced_until_the_user_changes_it_and_no_folder_job_takes_it(tmp_path):
    file = tmp_path / "sources.csv"
    for text in ("first", "second"):
        with claim_files([file, None], [], overwrite=True):
            write_text(file, text)
    write(tmp_path, "a")
    with pytest.raises(InputError, match="pass --overwrite"), claim_files([file], [], overwrite=False):
        pass
    with file.open("a") as opened:
        opened.write(", and my notes")
    with pytest.raises(InputError, match="is not as"), claim_files([file], [], overwrite=True):
        pass
    assert file.read_text() == "second, and my notes"
