"""Rows of numbers as text, compiled: Python would spend longer on a frame's truth than on its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ccns_imaging.arrays import Bits, Ints
from ccns_imaging.jit import kernel

_LARGEST = 9e18
_WIDEST_NUMBER = 21
_MINUS, _POINT, _ZERO = b"-.0"


@dataclass(frozen=True)
class Field:
    """A column: finite numbers with fixed `decimals`, or indices into `words`. `lead` precedes each."""

    lead: str
    values: NDArray[np.generic]
    decimals: int = 0
    words: Sequence[str] = ()


def format_rows(fields: Sequence[Field], end: str) -> bytes:
    """For each row, every field after its lead, and then `end`. Numbers are clipped at ±9e18."""
    texts = [field.lead for field in fields] + [end]
    values = np.empty((len(fields), len(fields[0].values)), np.int64)
    decimals = np.full(len(fields), -1)
    for k, field in enumerate(fields):
        if field.words:
            values[k] = field.values.astype(np.int64) + len(texts)
            texts += field.words
        else:
            values[k], decimals[k] = _fixed_point(field)
    encoded = [text.encode() for text in texts]
    starts = np.cumsum([0, *map(len, encoded)])
    out = np.empty(values.shape[1] * (starts[-1] + _WIDEST_NUMBER * len(fields)), np.uint8)
    size = _write_rows(values, decimals, np.frombuffer(b"".join(encoded), np.uint8), starts, out)
    return out[:size].tobytes()


def _fixed_point(field: Field) -> tuple[Ints, int]:
    if field.values.dtype.kind != "f":
        return field.values.astype(np.int64), 0
    numbers, decimals = field.values.astype(float), field.decimals
    largest = np.abs(numbers).max(initial=0.0)
    if not np.isfinite(largest):
        raise ValueError(f"the column after {field.lead!r} is not finite")
    while decimals and largest * 10**decimals > _LARGEST:
        decimals -= 1
    return np.rint(np.clip(numbers * 10**decimals, -_LARGEST, _LARGEST)).astype(np.int64), decimals


@kernel
def _write_rows(values: Ints, decimals: Ints, texts: Bits, starts: Ints, out: Bits) -> int:
    # Unsigned indices spare numba's test for negative ones, on every character.
    one, ten = np.uint64(1), np.uint64(10)
    edges, digits = starts.astype(np.uint64), np.empty(_WIDEST_NUMBER, np.uint8)
    at = np.uint64(0)
    for row in range(values.shape[1]):
        for k in range(len(values) + 1):
            for source in range(edges[k], edges[k + 1]):
                out[at] = texts[source]
                at += one
            if k == len(values):
                break
            value, point = values[k, row], decimals[k]
            if point < 0:
                for source in range(edges[value], edges[value + 1]):
                    out[at] = texts[source]
                    at += one
                continue
            if value < 0:
                out[at] = _MINUS
                at += one
            rest, count = np.uint64(abs(value)), 0
            while rest or count <= point:
                digits[np.uint64(count)] = _ZERO + np.uint8(rest % ten)
                rest //= ten
                count += 1
            for place in range(count - 1, -1, -1):
                if place == point - 1:
                    out[at] = _POINT
                    at += one
                out[at] = digits[np.uint64(place)]
                at += one
    return int(at)
