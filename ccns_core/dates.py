"""Dates as people and spreadsheets write them, put into ISO order."""

import re
from datetime import datetime

from ccns_core.errors import InputError

# The seconds and the zone stay text: dateutil has no leap second, and reads UTC+3 as three hours behind.
_PARTS = re.compile(
    r"(?P<day>\d{4}\W\w+\W\d\d?|(?:\d\d?\W+\w+|[a-z]+\W+\d\d?)\W+\d{4})"
    r"(?:[ ,T]+(?P<minute>\d\d?:\d\d)(?P<second>:[\d.,]+)? *(?P<half>[AP]M)?)?(?P<zone>|[-+ ZU].*)",
    re.IGNORECASE | re.ASCII,
)
_UNLIKE_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)


def in_iso_order(text: str) -> str:
    """Rewrite "21 Feb 2022 1:30 PM", "21.02.2022" or "2/21/2022" in ISO 8601; other text comes back as it is.

    Raises `InputError` if either number could be the month, as in 01/02/2022. With dots, the day is first.
    """
    from dateutil.parser import parse

    if not (found := _PARTS.fullmatch(text)):
        return text
    day, minute, second, half, zone = found.groups("")
    is_year_first, is_dotted = day[:4].isdigit(), bool(re.match(r"\d\d?\.", day))
    try:
        one, other = (
            parse(f"{day} {minute} {half}", default=default, dayfirst=dayfirst, ignoretz=True)
            for default, dayfirst in zip(_UNLIKE_DEFAULTS, (is_dotted, not is_year_first), strict=True)
        )
    except (ValueError, OverflowError):
        return text
    if one != other:  # Also if the text lacks a part, which the defaults then gave.
        raise InputError("could have its day or its month first; write the year first, as in 2022-02-21")
    return f"{one:%Y-%m-%dT%H:%M}{second}{zone}"
