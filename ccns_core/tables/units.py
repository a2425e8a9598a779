"""The units that a table states for its columns, as people spell them."""

import re
import warnings
from contextlib import suppress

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


def units_of_row(cells: dict[str, str], strict: bool) -> dict[str, str]:
    """Each column's unit, if these cells hold no number and a unit; if `strict`, nothing but units."""
    bare = {name: re.sub(r"^[(\[]\s*(.*)[)\]]$", r"\1", cell.strip("# \t")) for name, cell in cells.items()}
    units = {name: text.strip() for name, text in bare.items() if not is_blank(text)}
    if any(map(_NUMBER.fullmatch, units.values())):
        return {}
    return units if (all if strict else any)(_factor(text, None) for text in units.values()) else {}


def unit_factor(name: str, stated: str, wanted: str) -> float:
    """What a column's values must be multiplied by."""
    if not (factor := _factor(stated.strip(), wanted)):
        raise InputError(f"{name}: its unit {stated[:_MAX_UNIT_LENGTH]!r} cannot be converted to {wanted}")
    return factor


def _standard(spelling: str) -> str:
    return "/".join(_SPELLINGS.get(part.strip(), part) for part in spelling.split("/"))


def _factor(stated: str, wanted: str | None) -> float | None:
    from astropy.units import Unit

    for spelling in (stated, stated.lower()) if len(stated) <= _MAX_UNIT_LENGTH else ():
        with suppress(ValueError, ArithmeticError, TypeError), warnings.catch_warnings(action="ignore"):
            return float(Unit(_standard(spelling)).to(_standard(wanted or spelling)))
    return None
