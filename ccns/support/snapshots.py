"""An object's state as a file and back, to the last bit.

The file is a pickle, and loading a pickle can run any code. So each is signed with a key that only its user
has, as Jupyter signs notebooks, and a file that lacks the right signature is never unpickled.
"""

import hmac
import io
import os
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ccns_core.files import atomic

_KEY_BYTES = _SIGNATURE_BYTES = 32


class SnapshotError(Exception):
    """A state cannot be saved, or a file cannot be trusted."""


class Snapshots:
    """Saves and loads the later states of an object.

    Parameters
    ----------
    fresh : the object as it is first made.
    is_given : picks those of its parts that whoever loads a state makes again, and that are not saved.
    purpose : is signed with each state, which therefore serves no other.
    """

    def __init__(self, fresh: object, is_given: Callable[[object], bool], purpose: bytes) -> None:
        found: dict[int, object] = {}

        def collect(part: object) -> int | None:
            if not is_given(part):
                return None
            found[id(part)] = part
            return 0

        _pickled(fresh, collect)
        self._given, self._purpose = list(found.values()), purpose
        self._places = {identity: place for place, identity in enumerate(found)}

    def save(self, state: object, path: Path) -> None:
        content = _pickled(state, lambda part: self._places.get(id(part)))
        with atomic(path) as partial, partial.open("wb") as file:
            file.writelines([self._signature(content), content])

    def load(self, path: Path) -> Any:
        """The bytes are read once, so they cannot change between the check and their use."""
        with path.open("rb") as file:
            signature, content = file.read(_SIGNATURE_BYTES), file.read()
        if not hmac.compare_digest(signature, self._signature(content)):
            raise SnapshotError(f"it is damaged, or was not signed with {key_path()}")

        class Reader(pickle.Unpickler):
            persistent_load = self._given.__getitem__

        return Reader(io.BytesIO(content)).load()

    def _signature(self, content: bytes) -> bytes:
        return hmac.digest(_own_key() + self._purpose, content, "sha256")


def key_path() -> Path:
    """Where the user's key is kept."""
    return Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser() / "ccns" / "checkpoint.key"


def _own_key() -> bytes:
    try:
        path = key_path()
        path.parent.mkdir(parents=True, exist_ok=True)
        # Of two processes that both append a first key, both then read the same one.
        with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600), "r+b", 0) as file:
            if len(file.read(_KEY_BYTES)) < _KEY_BYTES:
                file.write(secrets.token_bytes(_KEY_BYTES))
            file.seek(0)
            return file.read(_KEY_BYTES)
    except (OSError, RuntimeError) as error:  # The second if the user has no home.
        raise SnapshotError(
            f"no key to sign with ({error}); set XDG_STATE_HOME to a folder of yours"
        ) from None


def _pickled(state: object, place_of: Callable[[object], int | None]) -> bytes:
    """A part that has a place is stored as that place alone."""

    class Writer(pickle.Pickler):
        persistent_id = staticmethod(place_of)
        reducer_override = staticmethod(_reduced_array)

    try:
        Writer(file := io.BytesIO(), protocol=5).dump(state)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise SnapshotError(str(error)) from None
    return file.getvalue()


def _reduced_array(part: Any) -> Any:
    """A view stays a view, with its strides: they decide the order of sums, and so their last bits."""
    if type(part) is not np.ndarray or part.dtype.hasobject or not part.size:
        return NotImplemented
    owner = part
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    memory: np.ndarray | bytes
    if owner is not part and _is_dense(owner):
        memory, offset = owner, part.ctypes.data - owner.ctypes.data
    elif _is_dense(part):
        memory, offset = part.ravel("K").tobytes(), 0
    else:
        return NotImplemented
    return _array, (memory, offset, part.dtype, part.shape, part.strides, part.flags.writeable)


def _is_dense(array: np.ndarray) -> bool:
    """Whether it fills one block of memory, with its axes in any order."""
    return array.flags.forc or array.transpose(np.argsort(array.strides)).flags.f_contiguous


def _array(
    memory: np.ndarray | bytes,
    offset: int,
    dtype: np.dtype,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    is_writeable: bool,
) -> np.ndarray:
    block = memory.ravel("K") if isinstance(memory, np.ndarray) else bytearray(memory)
    array = np.ndarray(shape, dtype, block, offset, strides)
    array.flags.writeable &= is_writeable
    return array
