"""What lets a killed `run` or `navigate` go on: the job that a folder is for, and the latest state of it."""

import hashlib
import logging
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from ccns.scenario.digests import files_digest
from ccns.support.outputs import Inputs
from ccns.support.recognition import is_recognised
from ccns.support.resuming import Layout, job_differences
from ccns.support.snapshots import SnapshotError, Snapshots
from ccns_core.errors import InputError

State = TypeVar("State")

STATE_NAME = "unfinished.state"
SHORTEST_INTERVAL_S = 2.0
# The state grows with the arc. Spacing the saves by what the last one cost keeps them to this share of the
# time, and so keeps their total in proportion to the arc.
TIME_SHARE = 0.02

_PACKAGES = ("ccns", "ccns_core", "ccns_imaging", "ccns_nav", "calibration")
_LIBRARIES = ("numpy", "scipy", "numba", "brahe", "photutils")
_LOG = logging.getLogger("ccns")


class _RunLayout(Layout):
    def resumes(self, folder: Path, job: dict[str, Any]) -> bool:
        _forget_if_nothing_done(folder)
        return super().resumes(folder, job)


LAYOUT = _RunLayout("unfinished.json", "ccns-unfinished-run", 1)


class Checkpoints:
    """Saves a state from time to time, and gives the last one back. Without a folder it does nothing.

    `begin` makes the folder this job's. It waits for `resume`, so that bad input costs no earlier results.
    """

    def __init__(self, folder: Path | None = None, begin: Callable[[], None] = lambda: None) -> None:
        self._folder, self.begin = folder, begin
        self._save: Callable[[object], None] | None = None
        self._due = 0.0

    def resume(self, fresh: State, is_given: Callable[[object], bool]) -> State:
        """The saved state, or else `fresh`. `is_given` picks the parts of it that need no saving."""
        if self._folder is None:
            return fresh
        self.begin()
        path, self._due = self._folder / STATE_NAME, time.monotonic() + SHORTEST_INTERVAL_S
        with self._going_on_unsaved():
            job = hashlib.sha256(LAYOUT.locate(self._folder).read_bytes())
            snapshots = Snapshots(fresh, is_given, job.digest())
            self._save = lambda state: snapshots.save(state, path)
        try:
            return snapshots.load(path) if self._save is not None and path.is_file() else fresh
        except SnapshotError as error:
            _LOG.warning("%s: not used, so the work starts again: %s", path, error)
            path.unlink()
            return fresh

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save_if_due(self, state: Callable[[], object]) -> None:
        if self._save and self.is_due:
            began = time.monotonic()
            with self._going_on_unsaved():
                self._save(state())
            self._due = began + max(SHORTEST_INTERVAL_S, (time.monotonic() - began) / TIME_SHARE)

    @contextmanager
    def _going_on_unsaved(self) -> Iterator[None]:
        """A run is worth more than its checkpoints."""
        try:
            yield
        except (SnapshotError, OSError, MemoryError) as error:
            _LOG.warning("%s: progress is no longer saved: %s", self._folder, str(error) or "out of memory")
            self._save = None


@contextmanager
def resumable(
    folder: Path, job: dict[str, Any], names: Collection[str], inputs: Inputs, overwrite: bool
) -> Iterator[Checkpoints]:
    """Claim a results folder for a job. What it needs for resuming is removed when the block succeeds."""
    job = _software() | job
    # The same job resumes even with `overwrite`, since starting it again would give the same result.
    with suppress(InputError):
        overwrite = overwrite and any(job_differences(LAYOUT.read(folder), job))
    with LAYOUT.claim(folder, job, [*names, STATE_NAME], inputs, overwrite, [STATE_NAME]) as begin:
        try:
            yield Checkpoints(folder, begin)
        except BaseException:
            _forget_if_nothing_done(folder)
            raise
        (folder / STATE_NAME).unlink(missing_ok=True)
        LAYOUT.locate(folder).unlink()


def _forget_if_nothing_done(folder: Path) -> None:
    """A job that left no work behind must not stand in the way of a corrected one."""
    if list(folder.glob("[!.]*")) == [manifest := folder / LAYOUT.manifest] and is_recognised(manifest):
        manifest.unlink()


@cache
def _software() -> dict[str, str]:
    """A state suits only the code that made it. The source counts, since a version may stay as it changes."""
    folders = [Path(spec.origin).parent for name in _PACKAGES if (spec := find_spec(name)) and spec.origin]
    return {
        **{name: version(name) for name in ("ccns", *_LIBRARIES)},
        "python": "{}.{}".format(*sys.version_info),
        "ccns_source": files_digest(path for folder in folders for path in sorted(folder.rglob("*.py")))[:16],
    }
