"""File names as text that can be stored and shown."""


def legible(text: str) -> str:
    r"""The text with each byte of a name that is not UTF-8 spelt out, as in ``caf\xe9.fits``.

    Python keeps such a byte as a lone surrogate, which no file, table or figure can hold.
    """
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
