"""Damage to what ccns itself stores: manifests, a-priori data, indexes and recordings."""

import io
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from ccns.scenario.a_priori import read_a_priori
from ccns.sets.manifest import read_manifest, read_stored_names
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import FrameFolder, Recording, Windows

STORED = Path(__file__).parents[1] / "released" / "v0.1.0"
RECORDING = STORED / "run" / "recording"
pytestmark = pytest.mark.fuzz


def test_any_document(tmp_path, fuzz):
    shutil.copytree(STORED / "sequence", tmp_path, dirs_exist_ok=True)
    shutil.copy(RECORDING / "recording.json", tmp_path)
    rig = read_a_priori(tmp_path).rig
    readers = {
        "manifest.json": lambda: (read_stored_names(tmp_path), read_manifest(tmp_path)),
        "briefing.json": lambda: read_a_priori(tmp_path),
        "sequence.json": lambda: FrameFolder(tmp_path, rig),
        "recording.json": lambda: Recording(tmp_path, rig),
    }
    fuzz(lambda path: readers[path.name](), {name: (tmp_path / name).read_bytes() for name in readers})


def test_any_recording(tmp_path, fuzz):
    """The archives are damaged, and so are the arrays inside, which a checksum would otherwise hide."""
    shutil.copy(RECORDING / "recording.json", tmp_path)
    rig = read_a_priori(RECORDING).rig
    arrays = {
        "windows": np.array([[0, 2, 3, 4, 4, 2], [0, 8, 8, 4, 4, 2]]),
        "frames": np.array([0, 1, 0, 1]),
        "present": np.ones(4, bool),
        "counts": np.arange(64, dtype=np.uint16),
    }
    archive = tmp_path / "windows-000000000-000000001.npz"
    np.savez_compressed(archive, **arrays)
    frame = next(RECORDING.glob("frame-00-*")).read_bytes()
    samples = {archive.name: archive.read_bytes(), "frame-00-000000000.npz": frame}
    for name, array in arrays.items():
        np.save(content := io.BytesIO(), array)
        samples[f"{name}.npy"] = content.getvalue()
    for name, content in samples.items():
        (tmp_path / name).write_bytes(content)

    def read(path):
        if path.suffix == ".npy":
            with zipfile.ZipFile(archive, "w") as file:
                for member in tmp_path.glob("*.npy"):
                    file.write(member, member.name)
        recording = Recording(tmp_path, rig)
        windows = Windows(np.array([0]), np.array([[3, 3]]), 8, 8, np.arange(2))
        assert recording.read_windows(windows).counts.shape == (1, 2, 8, 8)
        with suppress(MissingFrameError):
            assert recording.read_frame(0, 0).shape[::-1] == tuple(rig.sizes[0])

    fuzz(read, samples)
