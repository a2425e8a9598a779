"""Dates as people and spreadsheets write them, put into ISO order.

dateutil is not used: it reads 01.02.2022 as in January, guesses at 01/02/2022, and has no leap seconds.
"""

import re

from ccns_core.errors import InputError

_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_YEAR_LAST = re.compile(
    r"(\d\d?|[a-z]{3,9})([-/. ])\s*(\d\d?|[a-z]{3,9})[-/., ]\s*(\d{4}),?(?!\d)(.*)", re.I | re.A
)
_HALF_DAY = re.compile(r"(.*[ T])(0?[1-9]|1[0-2])(:[\d:.,]+) *([AP])M(.*)", re.I | re.A)


def in_iso_order(text: str) -> str:
    """Rewrite "21 Feb 2022 1:30 PM", "21.02.2022" or "2/21/2022" with the year first and a 24-hour clock.

    Other text comes back as it is.

    Raises
    ------
    InputError
        If either number could be the month, as in 01/02/2022.
    """
    ordered = text
    if clock := _HALF_DAY.fullmatch(ordered):
        hour = int(clock[2]) % 12 + (12 if clock[4].upper() == "P" else 0)
        ordered = f"{clock[1]}{hour}{clock[3]}{clock[5]}"
    if not (found := _YEAR_LAST.fullmatch(ordered)):
        return ordered
    first, separator, second, year, rest = found.groups()
    if not (first.isdigit() and second.isdigit()):
        day, name = (first, second) if first.isdigit() else (second, first)
        months = [k for k, month in enumerate(_MONTHS, 1) if month.startswith(name.lower())]
        return f"{year}-{months[0]}-{day}{rest}" if months else text
    if separator == "." or int(first) > 12 or int(first) == int(second):
        return f"{year}-{second}-{first}{rest}"
    if int(second) > 12:
        return f"{year}-{first}-{second}{rest}"
    raise InputError(
        f"{text[:60]!r} could have its day or its month first; write the year first, as in 2022-02-21"
    )
