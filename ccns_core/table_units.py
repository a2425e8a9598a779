"""The units that a table states for its columns, as people spell them."""

import re
import warnings
from collections.abc import Iterable

from ccns_core.errors import InputError
from ccns_core.numerals import is_blank

_MAX_UNIT_LENGTH = 40
_NUMBER = re.compile(r"[-+−]?[.,]?\d(?!.*[a-df-z]).*|[-+]?inf", re.IGNORECASE)
_SPELLINGS = {
    **dict.fromkeys(["px", "pixels"], "pix"),
    **dict.fromkeys(["degrees", "°"], "deg"),
    **dict.fromkeys(["arcsecs", "arcseconds", "asec", '"', "″"], "arcsec"),
    **dict.fromkeys(["sec", "secs", "seconds"], "s"),
    **dict.fromkeys(["meters", "metre", "metres"], "m"),
    **dict.fromkeys(["kilometers", "kilometre", "kilometres"], "km"),
    **dict.fromkeys(["e", "e-", "electrons"], "electron"),
    **dict.fromkeys(["µm", "microns"], "um"),
    **dict.fromkeys(["Å", "angstroms"], "Angstrom"),
    "radians": "rad",
}


def bare_unit(cell: str) -> str:
    """A unit without its brackets or comment mark; empty for a cell that states none."""
    text = cell.strip().lstrip("# ")
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1].strip()
    return "" if is_blank(text) else text


def are_units(cells: Iterable[str], strict: bool) -> bool:
    """Whether these cells hold no number and at least one unit; if `strict`, nothing but units."""
    texts = [text for cell in cells if (text := bare_unit(cell))]
    if not texts or any(map(_NUMBER.fullmatch, texts)):
        return False
    return (all if strict else any)(_factor(text, None) for text in texts)


def unit_factor(name: str, stated: str, wanted: str) -> float:
    """What a column's values must be multiplied by."""
    if not (factor := _factor(stated.strip(), wanted)):
        raise InputError(f"{name}: its unit {stated[:_MAX_UNIT_LENGTH]!r} cannot be converted to {wanted}")
    return factor


def _standard(spelling: str) -> str:
    return "/".join(_SPELLINGS.get(part.strip(), part) for part in spelling.split("/"))


def _factor(stated: str, wanted: str | None) -> float | None:
    from astropy.units import Unit

    if len(stated) > _MAX_UNIT_LENGTH:
        return None
    for spelling in (stated, stated.lower()):
        try:
            with warnings.catch_warnings(action="ignore"):
                return float(Unit(_standard(spelling)).to(_standard(wanted or spelling)))
        except (ValueError, ArithmeticError, TypeError):
            continue
    return None
