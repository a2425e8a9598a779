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
from typing import Any, BinaryIO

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

        _dump(fresh, io.BytesIO(), collect)
        self._given, self._purpose = list(found.values()), purpose
        self._places = {identity: place for place, identity in enumerate(found)}

    def save(self, state: object, path: Path) -> None:
        signature = self._new_signature()
        with atomic(path) as partial, partial.open("wb") as file:
            file.seek(_SIGNATURE_BYTES)
            _dump(state, _Signing(file, signature), lambda part: self._places.get(id(part)))
            file.seek(0)
            file.write(signature.digest())

    def load(self, path: Path) -> Any:
        """The bytes are read once, so they cannot change between the check and their use."""
        content, signature = path.read_bytes(), self._new_signature()
        signature.update(memoryview(content)[_SIGNATURE_BYTES:])
        file = io.BytesIO(content)
        if not hmac.compare_digest(file.read(_SIGNATURE_BYTES), signature.digest()):
            raise SnapshotError(f"it is damaged, or was not signed with {key_path()}")
        return _Reader(file, self._given).load()

    def _new_signature(self) -> hmac.HMAC:
        return hmac.new(_own_key(), self._purpose, "sha256")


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


class _Signing:
    """Signs what is written to a file."""

    def __init__(self, file: BinaryIO, signature: hmac.HMAC) -> None:
        self._file, self._signature = file, signature

    def write(self, content: bytes) -> int:
        self._signature.update(content)
        return self._file.write(content)


def _dump(state: object, file: BinaryIO | _Signing, place_of: Callable[[object], int | None]) -> None:
    try:
        _Writer(file, place_of).dump(state)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise SnapshotError(str(error)) from None


class _Writer(pickle.Pickler):
    def __init__(self, file: BinaryIO | _Signing, place_of: Callable[[object], int | None]) -> None:
        super().__init__(file, protocol=5)
        self._place_of = place_of

    def persistent_id(self, part: object) -> int | None:
        return self._place_of(part)

    def reducer_override(self, part: Any) -> Any:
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


class _Reader(pickle.Unpickler):
    def __init__(self, file: BinaryIO, given: list[object]) -> None:
        super().__init__(file)
        self._given = given

    def persistent_load(self, place: int) -> object:
        return self._given[place]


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
