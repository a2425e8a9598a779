"""What the CCSDS messages share: their kind, their time systems, and the forms in which people save them."""

import re
from collections.abc import Iterable
from typing import Any
from xml.etree import ElementTree

import erfa
import numpy as np

from ccns_nav.constants import DAY_S
from ccns_nav.dynamics.frames import ut1_minus_utc
from ccns_nav.epoch import TIME_SCALES, Epoch
from ccns_nav.errors import NavError

TIME_SYSTEMS = (*TIME_SCALES, "UT1", "TDB", "TCG", "TCB")
HEADER_CHARACTERS = 10_000  # Room for comments before the line that tells a file's format.

_KIND = re.compile(r"CCSDS_([A-Z]{3})_VERS|<(?:\w{1,20}:)?(oem|tdm|opm|omm|aem|apm|cdm|ocm)\b", re.IGNORECASE)
_NEXT_MESSAGE = re.compile(r"(?<=\S\n)\n*(?=CCSDS_[A-Z]{3}_VERS)")
_KEYWORD = re.compile(r"^[a-z_][a-z_\d]*(?= |=|$)|(?<=\d)[tz](?=\d|\s)", re.IGNORECASE | re.MULTILINE)


def message_kind(text: str, wanted: str = "") -> str:
    """Such as "OEM", or empty if the text is no CCSDS message. Of several kinds in one NDM, `wanted` wins."""
    if not (found := _KIND.search(text, 0, HEADER_CHARACTERS)):
        return ""
    if wanted and found[2] and re.search(rf"<(\w{{1,20}}:)?{wanted.lower()}\b", text):
        return wanted
    return (found[1] or found[2]).upper()


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def parse_segments(text: str, kind: str) -> list[Any]:
    """The segments of every OEM, or every TDM, in a text, as ccsds-ndm-py reads them.

    It takes no namespaces in XML, and no indents, tabs or small letters in KVN, so those are put right first.
    """
    import ccsds_ndm

    if is_xml(text):
        messages = [ElementTree.tostring(each, "unicode") for each in xml_elements(parse_xml(text), kind)]
    else:
        lines = [" ".join(line.split()) for line in text.split("\n")]  # Line numbers are kept.
        text = _KEYWORD.sub(lambda found: found[0].upper(), "\n".join(lines) + "\n")
        messages = [each for each in _NEXT_MESSAGE.split(text) if f"CCSDS_{kind}_VERS" in each]
    try:
        parse = getattr(ccsds_ndm, kind.title()).from_str
        return [segment for message in messages for segment in parse(message).segments]
    except (ccsds_ndm.NdmError, ValueError) as error:
        raise NavError(f"not a valid {kind}: {' '.join(str(error).split())[:300]}") from None


def parse_xml(text: str) -> ElementTree.Element:
    """The root element, with every tag out of its namespace."""
    if "<!DOCTYPE" in text:
        raise NavError("a CCSDS message has no DOCTYPE")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise NavError(f"not valid XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def xml_elements(parent: ElementTree.Element, name: str) -> list[ElementTree.Element]:
    return [element for element in parent.iter() if element.tag.upper() == name]


def xml_values(parent: ElementTree.Element) -> dict[str, str]:
    """The text under each tag, by the tag in capitals. Of a tag that comes twice, the first."""
    return {item.tag.upper(): (item.text or "").strip() for item in reversed(list(parent.iter()))}


def parse_times(texts: Iterable[str], system: str, epoch: Epoch) -> np.ndarray:
    """Dates as seconds after an epoch."""
    return np.array([parse_time(text, system) - epoch for text in texts])


def useable_span(start: str | None, stop: str | None, system: str, epoch: Epoch) -> tuple[float, float]:
    """USEABLE_START_TIME and USEABLE_STOP_TIME in seconds after an epoch; infinite where not given."""
    return (
        parse_time(start, system) - epoch if start else -np.inf,
        parse_time(stop, system) - epoch if stop else np.inf,
    )


def parse_time(text: str, system: str) -> Epoch:
    """A date in one of `TIME_SYSTEMS`. Raises `NavError` for any other, such as a mission's own clock."""
    system = system.strip().upper()
    if system in TIME_SCALES:
        return Epoch.parse(text, system)
    if system == "UT1":
        reading = Epoch.parse(text)
        return reading - ut1_minus_utc(reading)
    if system not in TIME_SYSTEMS:
        raise NavError(f"TIME_SYSTEM: {system[:40]} is not one of {', '.join(TIME_SYSTEMS)}")
    reading = Epoch.parse(text, "TT")
    day, fraction = date = reading.julian_date(0.0)
    if system == "TCG":
        date = erfa.tcgtt(*date)
    else:
        date = erfa.tcbtdb(*date) if system == "TCB" else date
        date = erfa.tdbtt(*date, erfa.dtdb(*date, 0.0, 0.0, 0.0, 0.0))
    return reading + ((date[0] - day) + (date[1] - fraction)) * DAY_S
