"""The YAML, XML and JSON of camera files, as dictionaries, lists and strings.

OpenCV's own parser is not used: it refuses ordinary YAML, and deep nesting overflows its stack.
"""

import json
import re
from typing import Any
from xml.etree import ElementTree

from ccns_core.text import plain_yaml
from ccns_imaging.errors import ImagingError

_XML_DEPTH = 4  # cameras, a camera, its matrix, and the matrix's data


def parse_camera_text(content: bytes) -> dict[str, Any]:
    """The keys and values of a file, whatever its encoding. Numbers stay text."""
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = "\n".join(text.lstrip("\ufeff").rstrip("\x1a").splitlines()).strip("\n")
    document = _parse_xml(text.strip()) if text.lstrip().startswith("<") else _parse_yaml(text)
    if not isinstance(document, dict):
        raise ImagingError("it has no keys")
    return document


def _parse_yaml(text: str) -> Any:
    """JSON is a kind of YAML. What OpenCV writes or accepts beyond the standard is mended first."""
    text = re.sub(r"^ *(%YAML|//).*", "", text.expandtabs(), flags=re.MULTILINE)
    text = re.sub(r"^( *[\w.]+):(?=\S)", r"\1: ", text, flags=re.MULTILINE).replace("\\'", "'")
    return next(filter(None, plain_yaml(text)), None)


def _parse_xml(text: str) -> Any:
    if "<!ENTITY" in text:
        raise ImagingError("it declares XML entities")
    try:
        return _xml_value(ElementTree.fromstring(text), _XML_DEPTH)
    except (ElementTree.ParseError, ValueError) as error:
        raise ImagingError(str(error)) from None


def _xml_value(element: ElementTree.Element, depth: int) -> Any:
    if not (len(element) and depth):
        return (element.text or "").strip().strip('"')
    if element[0].tag == "_":
        return [_xml_value(item, depth - 1) for item in element]
    return {child.tag: _xml_value(child, depth - 1) for child in element}
