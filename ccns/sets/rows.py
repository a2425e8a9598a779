"""Rows of rounded numbers as text. A general CSV writer spends longer on them than a frame takes to draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bits, Ints
from ccns_core.jit import helper, kernel

_WORD = -1  # in place of a column's decimals: its cells are indices of words
_NAN = np.iinfo(np.int64).min
_LARGEST_EXACT = 2.0**53
_WIDEST_CELL = 22
_COMMA, _NEWLINE, _MINUS, _POINT, _ZERO = b",\n-.0"
_HUNDRED = np.uint64(100)
_PAIRS = np.array([list(b"%02d" % number) for number in range(100)], np.uint8)


def format_rows(
    columns: Sequence[NDArray[Any]], decimals: Sequence[int], words: Sequence[str]
) -> bytes | None:
    """Lines of cells with commas between them, or None if a number is too large for its decimals.

    A column of text holds only `words`, which are short and need no quotes.
    """
    vocabulary = np.array(["NaN", "False", "True", *sorted(words)])
    cells, places = np.empty((len(columns), len(columns[0])), np.int64), np.array(decimals)
    for k, values in enumerate(columns):
        if values.dtype.kind == "U":
            cells[k], places[k] = 3 + vocabulary[3:].searchsorted(values), _WORD
        elif values.dtype.kind == "b":
            cells[k], places[k] = 1 + values, _WORD
        elif values.dtype.kind == "f":
            scaled = np.rint(values * 10.0 ** decimals[k])
            if (np.abs(scaled) > _LARGEST_EXACT).any():
                return None
            cells[k] = np.fmax(scaled, _NAN)
        else:
            cells[k] = values
    text = np.empty(cells.size * _WIDEST_CELL, np.uint8)
    letters = vocabulary.astype(bytes)[:, None].view(np.uint8)
    return text[_write_backwards(cells, places, letters, text) :].tobytes()


@helper(inline=True)
def _put_pair(text: Bits, at: np.uint64, number: np.uint64) -> np.uint64:
    """Write a number's last two digits before a place, and return where they begin."""
    pair = _PAIRS[number % _HUNDRED]
    text[at - np.uint64(2)], text[at - np.uint64(1)] = pair[0], pair[1]
    return at - np.uint64(2)


@kernel
def _write_backwards(cells: Ints, decimals: Ints, letters: Bits, text: Bits) -> int:
    """Fill `text` from its end, since division yields the last digit first. Returns where it begins."""
    one, ten = np.uint64(1), np.uint64(10)  # Unsigned indices spare numba's test for negative ones.
    at = np.uint64(len(text))
    for row in range(cells.shape[1] - 1, -1, -1):
        for column in range(len(cells) - 1, -1, -1):
            at -= one
            text[at] = _NEWLINE if column == len(cells) - 1 else _COMMA
            cell, places = cells[column, row], decimals[column]
            if places == _WORD or (places > 0 and cell == _NAN):
                for letter in letters[max(cell, 0), ::-1]:
                    if letter:
                        at -= one
                        text[at] = letter
                continue
            rest = np.uint64(abs(cell))
            while places > 1 and rest % ten == 0:
                rest, places = rest // ten, places - 1
            if places:
                for _ in range(places // 2):
                    at, rest = _put_pair(text, at, rest), rest // _HUNDRED
                if places % 2:
                    at -= one
                    text[at], rest = _ZERO + rest % ten, rest // ten
                at -= one
                text[at] = _POINT
            while rest >= _HUNDRED:
                at, rest = _put_pair(text, at, rest), rest // _HUNDRED
            at = _put_pair(text, at, rest) + np.uint64(rest < ten)  # without a leading zero
            if cell < 0:
                at -= one
                text[at] = _MINUS
    return int(at)
