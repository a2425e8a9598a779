"""An image-level simulator and receiver for optical satellite navigation.

The names here are the public interface. Each is imported on first use, so that `ccns --help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccns.runs import Result, navigate, run
    from ccns.scenario import Scenario, format_scenario, load_scenario
    from ccns.sets import ImageSet
    from ccns_imaging.detect import find_sources
    from ccns_imaging.images.reading import read_image

_HOMES = {
    "ImageSet": "ccns.sets",
    "Result": "ccns.runs",
    "Scenario": "ccns.scenario",
    "find_sources": "ccns_imaging.detect",
    "format_scenario": "ccns.scenario",
    "load_scenario": "ccns.scenario",
    "navigate": "ccns.runs",
    "read_image": "ccns_imaging.images.reading",
    "run": "ccns.runs",
}

__all__ = [
    "ImageSet",
    "Result",
    "Scenario",
    "find_sources",
    "format_scenario",
    "load_scenario",
    "navigate",
    "read_image",
    "run",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
