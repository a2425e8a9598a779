import numpy as np
import pytest

from ccns.sets.rows import Field, format_rows


def test_rows_equal_pythons_own_formatting():
    generator = np.random.default_rng(0)
    whole = generator.integers(-(2**63) + 1, 2**63, 2000) >> generator.integers(0, 64, 2000)
    real = np.round(generator.normal(size=2000) * 10.0 ** generator.integers(-6, 9, 2000), 5) + 0.0
    choice = generator.integers(0, 2, 2000).astype(bool)
    fields = [Field("<", whole), Field(", ", real, 5), Field("", choice, words=("no", "yés"))]
    expected = "".join(
        f"<{a}, {b:.5f}{'yés' if c else 'no'}>\n" for a, b, c in zip(whole, real, choice, strict=True)
    )
    assert format_rows(fields, ">\n").decode() == expected


def test_no_rows_huge_numbers_and_nan():
    assert format_rows([Field("a", np.zeros(0), 2)], "\n") == b""
    assert format_rows([Field("", np.array([4e17, -1e30]), 2)], " ").split() == [
        b"4" + b"0" * 17,
        b"-9" + b"0" * 18,
    ]
    with pytest.raises(ValueError, match="not finite"):
        format_rows([Field("", np.array([np.nan]), 2)], "")
